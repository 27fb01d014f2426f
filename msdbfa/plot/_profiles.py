"""What sets each cluster apart, as a heat map."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.cluster.hierarchy import leaves_list, linkage

from msdbfa._typing import Floats
from msdbfa.plot import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_COLUMNS = 40
_WIDEST = 3.0  # standardised difference; one far cluster must not leave all the others pale
_CELL_INCHES = 0.24


def _order(model: Any, differences: Floats) -> list[int]:
    """Return the clusters as ``tree`` has them, or else with similar ones together."""
    if len(differences) < 2:
        return [0]
    if hasattr(model, "linkage_"):
        clusters = model._description.tree.clusters[leaves_list(model.linkage_)].tolist()
        return list(dict.fromkeys([*clusters, *range(len(differences))]))
    return leaves_list(linkage(differences, "ward", optimal_ordering=True)).tolist()


def profiles(
    model: Any,
    X: ArrayLike,
    columns: Sequence[str | int] | None = None,
    *,
    sample_weight: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the clusters by the columns, coloured by the ``difference`` in their ``profile``.

    Each cluster has its size beside it, and those of an ``AutoCluster`` are in the order of its
    tree. A nominal column has a cell for each level, and an ordinal one counts by its numbers. A
    cell without any value is grey.

    Parameters
    ----------
    model : fitted vector mixture, AutoCluster or ModelSearch
    X : array-like or data frame of shape (n_samples, n_features)
        The rows.
    columns : sequence of str or int, optional
        Names or positions. The default is all, or the 40 cells with the largest differences.
    sample_weight : array-like of shape (n_samples,), optional
        How many times each row counts.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    G, model = (
        len(_style.mixture_of(model, "columns").weights_),
        getattr(model, "best_estimator_", model),
    )
    header, long = model._header, model._profile(X, sample_weight, ("nominal",))
    table = {name: values.reshape(G, -1) for name, values in long.items()}
    positions = np.array([header.position(key, "X") for key in table["column"][0]])
    drawn = np.clip(np.nan_to_num(table["difference"]), -_WIDEST, _WIDEST)
    if columns is None:
        shown = np.sort(np.argsort(-np.sum(drawn**2, axis=0), kind="stable")[:_MAX_COLUMNS])
    else:
        asked = [header.position(one, "columns") for one in np.array(columns, object, ndmin=1)]
        shown = np.array([k for j in asked for k in np.flatnonzero(positions == j)], dtype=np.intp)
        if not len(shown):
            raise ValueError("columns must hold at least one column that is not ignored.")
    plain, order, sizes = header.display_names(), _order(model, drawn), table["size"][:, 0]
    names = [
        _style.shortened(plain[j] if level is None else f"{plain[j]}: {level}")
        for j, level in zip(positions[shown], table["level"][0, shown], strict=True)
    ]
    below = 0.07 * max(map(len, names))
    ax = _style.axes(
        ax, (3.4 + _CELL_INCHES * max(len(shown), 10), 0.6 + below + _CELL_INCHES * max(G, 7))
    )
    cells = np.where(np.isnan(table["difference"]), np.nan, drawn)[order][:, shown]
    reach = max(np.abs(drawn[:, shown]).max(), 1e-3)
    image = ax.imshow(cells, "RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="none")
    ax.set_facecolor("0.8")
    extend: Any = "both" if reach == _WIDEST else "neither"
    ax.figure.colorbar(image, ax=ax, label="difference from\nthe rest, in s.d.", extend=extend)
    ax.set_xticks(range(len(shown)), names, rotation=90, **_style.PLAIN)
    ax.set_yticks(range(G), [f"{g}: {sizes[g]:,.0f} ({sizes[g] / sizes.sum():.1%})" for g in order])
    ax.tick_params(axis="x", length=0)
    ax.tick_params(axis="y", pad=6)
    for tick, g in zip(ax.yaxis.get_major_ticks(), order, strict=True):
        tick.tick1line.set(
            marker="s", markersize=8, markerfacecolor=_style.colour(g), markeredgecolor="white"
        )
    ax.set_ylabel("cluster: rows")
    return ax
