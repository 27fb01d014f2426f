"""Colours, labels, axes and samples of rows, as all the pictures use them."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from msdbfa import _options
from msdbfa._data.header import Header
from msdbfa._data.reading import check_values
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._data.rows import Block
from msdbfa._estimators import AutoCluster, ModelSearch
from msdbfa._estimators.mixture import BaseMixture
from msdbfa._preprocess.transforms import Transform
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
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_MAX_LABEL_LENGTH = 30
FEW = 8  # components; more cannot be told apart by their colours alone
_LEGEND_ROWS = 16
_RARE_SHARE = 0.1  # of the points; a smaller cluster gets larger ones, or it would not be seen
_NUMBER_ROOM = 0.06  # of each axis, between two clusters' numbers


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
    """Return component g's colour."""
    return COLOURS[g % len(COLOURS)]


def marker(g: int) -> str:
    """Return component g's marker. With the colours, they tell 360 components apart."""
    return MARKERS[g % len(MARKERS)]


def check_fitted(name: str, model: Any, kind: type) -> None:
    """Raise unless the argument of this name is a fitted estimator of one class."""
    if not isinstance(model, kind):
        raise ValueError(f"{name} must be a fitted {kind.__name__}; got {model!r}.")
    check_is_fitted(model)


def mixture_of(model: Any, needs: str | None = None) -> Any:
    """Return the fitted mixture behind a model, which must have the attribute ``needs``."""
    if not isinstance(model, BaseMixture | ModelSearch | AutoCluster):
        raise ValueError(f"model must be a fitted msdbfa estimator or search; got {model!r}.")
    check_is_fitted(model)
    mixture: Any = model._final_mixture()
    if needs == "columns":
        if mixture._takes_matrices:
            raise ValueError("This picture is of columns, so it does not take a MatrixMixture.")
    elif needs and not hasattr(mixture, needs):
        raise ValueError(f"{type(mixture).__name__} has no {needs.rstrip('_')} to plot.")
    elif needs and not mixture._mixture.columns.used.any():
        raise ValueError(f"A model of nominal columns alone has no {needs.rstrip('_')} to plot.")
    return mixture


def shortened(name: str) -> str:
    """Return a name that is short enough for an axis."""
    return name if len(name) <= _MAX_LABEL_LENGTH else name[: _MAX_LABEL_LENGTH - 1] + "…"


def labels_of(mixture: Any, columns: Sequence[int] | Ints) -> list[str]:
    """Return the names of some columns."""
    names = mixture._header.display_names()
    return [shortened(names[j]) for j in columns]


def view_of(model: Any) -> Transform | None:
    """Return the view in front of a model's mixture, if there is one."""
    transform = model._fitted_model().transform
    return None if transform.is_raw else transform


def positions_of(model: Any, columns: Any) -> list[int]:
    """Return the positions in a model's mixture of columns, given by name or by position.

    Principal components stand for the user's columns, where the mixture is of those.
    """
    view, owner = view_of(model), mixture_of(model)
    by_user = view is not None and view.axes is None
    used = (view.columns if view is not None and by_user else owner._mixture.columns).is_modelled
    names, positions = (model if by_user else owner)._header.display_names(), []
    is_one = isinstance(columns, str | Integral) or str(columns) in names
    for column in [columns] if is_one else columns:
        if isinstance(column, Integral) and -len(names) <= int(column) < len(names):
            positions.append(int(column) % len(names))
        elif str(column) in names:  # the header holds a tuple or a date as text
            positions.append(names.index(str(column)))
        else:
            raise ValueError(f"columns holds {column!r}, which is not a column of the model.")
        if not used[positions[-1]]:
            raise ValueError(f"columns holds {column!r}, which was left out of the model.")
    if not positions or len(set(positions)) < len(positions):
        raise ValueError("columns must hold at least one column, and none twice.")
    return [view.sources.index(j) for j in positions] if view and by_user else positions


def level_names(model: Any, j: int) -> list[str]:
    """Return the levels of a column of a model's mixture, as the user knows them."""
    view = view_of(model)
    header = (mixture_of(model) if view is None else model)._header
    names = header.kinds[j if view is None else view.sources[j]].level_names()
    return [shortened(str(name)) for name in names]


def _pick(block: Block, chosen: Ints, header: Header) -> Floats:
    check_values(block, header)
    return block.X[
        chosen[(chosen >= block.first_row) & (chosen < block.first_row + len(block.X))]
        - block.first_row
    ]


def some_rows(model: Any, X: Any, max_rows: int) -> Floats:
    """Return at most ``max_rows`` rows of X as the mixture takes them, the same ones every time."""
    max_rows = _options.check_integer("max_rows", max_rows, 1)
    table = getattr(model, "best_estimator_", model)._read(X, RowMetadata(), as_fitted=True)
    n = table.rows.count()
    chosen = np.random.default_rng(0).choice(n, min(n, max_rows), replace=False)
    rows, view = table.rows.joined(_pick, np.sort(chosen), table.header), view_of(model)
    return rows if view is None else view.apply(rows)


def scatter(ax: Axes, x: Floats, y: Floats, groups: Any) -> None:
    """Draw points in their components' colours; the more points, the smaller and fainter."""
    for g in np.unique(groups):
        rows = groups == g
        crowd = min(len(x), rows.sum() / _RARE_SHARE)
        size, alpha = np.clip(2500 / crowd, 1.5, 14), np.clip(1500 / crowd, 0.35, 0.8)
        style: dict[str, Any] = {
            "color": colour(g),
            "marker": marker(g),
            "linewidths": 0,
            "alpha": alpha,
            "snap": False,  # a small cross that is snapped to the pixels can vanish
        }
        ax.scatter(x[rows], y[rows], size, rasterized=len(x) > 1000, **style)


def number_clusters(ax: Axes, x: Floats, y: Floats, groups: Ints) -> None:
    """If there are many clusters, write the number of each at its median, where there is room."""
    is_drawn, taken = ~np.isnan(x + y), [np.full(2, np.inf)]
    if groups.max() < FEW or not is_drawn.any():
        return
    points = np.column_stack([x, y])[is_drawn]
    room = _NUMBER_ROOM * np.diff(np.quantile(points, [0.005, 0.995], axis=0), axis=0)
    for g in np.unique(groups[is_drawn]).tolist():
        point = np.median(points[groups[is_drawn] == g], axis=0)
        if (np.abs(taken - point) < room).all(axis=1).any():
            continue
        taken.append(point)
        box = {
            "boxstyle": "round,pad=0.1",
            "facecolor": "white",
            "edgecolor": colour(g),
            "alpha": 0.85,
        }
        ax.annotate(str(g), tuple(point), ha="center", va="center", size="x-small", bbox=box)


def add_legend(parent: Axes | Figure, n_components: int, **options: Any) -> None:
    """Say which colour is which component."""
    handles = [
        pyplot().Line2D([], [], color=colour(g), marker=marker(g), linestyle="", label=str(g))
        for g in range(n_components)
    ]
    if n_components > FEW:
        n_columns = -(-n_components // _LEGEND_ROWS)
        options = {
            "ncols": n_columns,
            "fontsize": "small",
            "handletextpad": 0,
            "columnspacing": 0.3,
        } | options
    parent.legend(handles=handles, title="component", frameon=False, **options)
