"""What sets each cluster apart, as a heat map."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.cluster.hierarchy import leaves_list, linkage

from msdbfa._estimators import AutoCluster
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._typing import Floats
from msdbfa.plot import _style
from msdbfa.plot._arguments import fitted_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_COLUMNS = 40
_MAX_DIFFERENCE = 3.0  # the colours stop here, so that one far cluster does not leave the rest pale
_CELL_INCHES = 0.24


def _cluster_order(model: Clusterer, differences: Floats) -> list[int]:
    """Return the clusters as ``tree`` has them, or else with similar ones together."""
    if len(differences) < 2:
        return [0]
    if isinstance(model, AutoCluster) and hasattr(model, "linkage_"):
        clusters = model._description.tree.clusters[leaves_list(model.linkage_)].tolist()
        return list(dict.fromkeys([*clusters, *range(len(differences))]))
    return leaves_list(linkage(differences, "ward", optimal_ordering=True)).tolist()


def profiles(
    model: Clusterer,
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
    fitted = fitted_model(model, needs_columns=True)
    header, G = fitted.header, fitted.mixture.model.n_components
    profile = model._profile(X, sample_weight, by_level=("nominal",))
    table = {name: values.reshape(G, -1) for name, values in profile.items()}
    positions = np.array([header.position(key, "X") for key in table["column"][0]])
    clipped = np.clip(np.nan_to_num(table["difference"]), -_MAX_DIFFERENCE, _MAX_DIFFERENCE)
    if columns is None:
        shown = np.sort(np.argsort(-np.sum(clipped**2, axis=0), kind="stable")[:_MAX_COLUMNS])
    else:
        named = [header.position(key, "columns") for key in np.array(columns, object, ndmin=1)]
        shown = np.array([k for j in named for k in np.flatnonzero(positions == j)], dtype=np.intp)
        if not len(shown):
            raise ValueError("columns must hold at least one column that is not ignored.")
    column_names = header.display_names()
    names = [
        _style.shortened(column_names[j] + ("" if level is None else f": {level}"))
        for j, level in zip(positions[shown], table["level"][0, shown], strict=True)
    ]
    height = 0.6 + 0.07 * max(map(len, names)) + _CELL_INCHES * max(G, 7)
    ax = _style.axes(ax, (3.4 + _CELL_INCHES * max(len(shown), 10), height))
    order, sizes = _cluster_order(model, clipped), table["size"][:, 0]
    cells = np.where(np.isnan(table["difference"]), np.nan, clipped)[order][:, shown]
    limit = max(np.abs(clipped[:, shown]).max(), 1e-3)
    image = ax.imshow(cells, "RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="none")
    ax.set_facecolor("0.8")
    extend: Any = "both" if limit == _MAX_DIFFERENCE else "neither"
    ax.figure.colorbar(image, ax=ax, label="difference from\nthe rest, in s.d.", extend=extend)
    ax.set_xticks(range(len(shown)), names, rotation=90, **_style.PLAIN_TEXT)
    ax.set_yticks(range(G), [f"{g}: {sizes[g]:,.0f} ({sizes[g] / sizes.sum():.1%})" for g in order])
    ax.tick_params(axis="x", length=0)
    ax.tick_params(axis="y", pad=6)
    for tick, g in zip(ax.yaxis.get_major_ticks(), order, strict=True):
        tick.tick1line.set(marker="s", markersize=8, mfc=_style.colour(g), mec="white")
    ax.set_ylabel("cluster: rows")
    return ax
