"""The colours, markers, labels and legends that all the pictures share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from msdbfa._typing import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The first eight are Okabe and Ito's, which readers with any colour vision can tell apart. Each of
# the rest is the farthest in CIELAB from all before it, among colours that show on white.
COLOURS = (
    "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#F0E442",
    "#4411AA", "#55DD44", "#FF0066", "#555500", "#EE22BB", "#771122", "#AA88FF", "#CC9977",
    "#770066", "#556666", "#AACC77", "#117700", "#223388", "#FF7777", "#553355", "#CCBBFF",
    "#FF3333", "#00DD88", "#0066FF", "#55CCCC", "#88AA00", "#884411", "#FF88EE", "#BB2266",
    "#115533", "#990000", "#CC55EE", "#AAAABB", "#99AA88", "#AA9933", "#664433", "#0088FF",
)  # fmt: skip
MARKERS = "os^Dv<>PX"
# Column names are the user's text, never mathematics or TeX.
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
AT_RIGHT: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}  # for a legend
MAX_DISTINCT_COLOURS = 8  # more components cannot be told apart by their colours alone
_MAX_LABEL_LENGTH = 30
_LEGEND_ROWS = 16
_RARE_PROPORTION = 0.1  # a cluster with fewer of the points gets larger ones, so that it is seen
_NAME_SPACING = 0.06  # the least distance between two clusters' names, as a part of each axis


def pyplot() -> Any:
    """Import Matplotlib, which the package itself does not need."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("msdbfa.plot needs Matplotlib: pip install matplotlib") from error
    return plt


def axes(ax: Axes | None, size: tuple[float, float] = (6.0, 4.0)) -> Axes:
    """Return the given axes, or those of a new figure."""
    return pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def colour(g: int) -> str:
    """Return cluster g's colour."""
    return COLOURS[g % len(COLOURS)]


def marker(g: int) -> str:
    """Return cluster g's marker. With the colours, they tell 360 components apart."""
    return MARKERS[g % len(MARKERS)]


def shortened(name: str) -> str:
    """Return a name that is short enough for an axis."""
    return name if len(name) <= _MAX_LABEL_LENGTH else name[: _MAX_LABEL_LENGTH - 1] + "…"


def scatter(ax: Axes, x: Floats, y: Floats, labels: Ints) -> None:
    """Draw points in their clusters' colours; the more points, the smaller and fainter."""
    # Snapped to the pixels, a small cross can vanish.
    style: dict[str, Any] = {"linewidths": 0, "snap": False, "rasterized": len(x) > 1000}
    for g in np.unique(labels):
        rows = labels == g
        n_points = min(len(x), rows.sum() / _RARE_PROPORTION)
        size = np.clip(2500 / n_points, 1.5, 14)
        alpha = np.clip(1500 / n_points, 0.35, 0.8)
        ax.scatter(x[rows], y[rows], size, color=colour(g), marker=marker(g), alpha=alpha, **style)


def histogram(ax: Axes, values: Floats, labels: Ints, g: int, edges: Floats) -> float:
    """Draw cluster g's part of the density of the observed values, and return its height."""
    is_observed = ~np.isnan(values)
    counts = np.histogram(values[is_observed & (labels == g)], edges)[0]
    heights = counts / (max(is_observed.sum(), 1) * np.diff(edges))
    ax.stairs(heights, edges, fill=True, color=colour(g), alpha=0.3)
    return heights.max()


def name_clusters(ax: Axes, x: Floats, y: Floats, labels: Ints, names: list[str]) -> None:
    """If there are many clusters, write the name of each at its median, where there is room."""
    is_drawn = ~np.isnan(x + y)
    if labels.max() < MAX_DISTINCT_COLOURS or not is_drawn.any():
        return
    points, labels = np.column_stack([x, y])[is_drawn], labels[is_drawn]
    spacing = _NAME_SPACING * np.diff(np.quantile(points, [0.005, 0.995], axis=0), axis=0)
    named = [np.full(2, np.inf)]
    for g in np.unique(labels).tolist():
        median = np.median(points[labels == g], axis=0)
        if not (np.abs(named - median) < spacing).all(axis=1).any():
            named.append(median)
            box = {"boxstyle": "round,pad=0.1", "fc": "white", "ec": colour(g), "alpha": 0.85}
            style = {"ha": "center", "va": "center", "size": "x-small", "bbox": box, **PLAIN_TEXT}
            ax.annotate(shortened(names[g]), tuple(median), **style)


def add_legend(parent: Axes | Figure, names: list[str], **options: Any) -> None:
    """Say which colour is which cluster."""
    handles = [
        pyplot().Line2D([], [], color=colour(g), marker=marker(g), linestyle="", label=str(g))
        for g in range(len(names))
    ]
    if len(names) > MAX_DISTINCT_COLOURS:
        options.setdefault("ncols", -(-len(names) // _LEGEND_ROWS))
        options |= {"fontsize": "small", "handletextpad": 0, "columnspacing": 0.3}
    legend = parent.legend(handles=handles, title="cluster", frameon=False, **options)
    # The names are set afterwards, since Matplotlib drops a label that starts with an underscore.
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=shortened(name), **PLAIN_TEXT)
