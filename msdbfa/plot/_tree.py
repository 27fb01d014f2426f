"""The tree of an ``AutoCluster``'s subclusters."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.cluster.hierarchy import leaves_list

from msdbfa._auto.describe.result import NOT_KEPT
from msdbfa._estimators import AutoCluster
from msdbfa.plot import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROW_INCHES = 0.19  # for each subcluster, so that the labels never overlap
_BETWEEN_CLUSTERS = "0.55"  # the grey of a join of different clusters


def tree(model: AutoCluster, *, ax: Axes | None = None) -> Axes:
    """Draw how the subclusters join into the clusters, and those into one group.

    Each leaf has its subcluster's number and its share of the rows. The branches within a cluster
    have its colour, and its number stands where they meet.

    Parameters
    ----------
    model : fitted AutoCluster
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    _style.check_fitted("model", model, AutoCluster)
    if not hasattr(model, "linkage_"):
        raise ValueError(NOT_KEPT.format("tree of clusters"))
    linkage, clusters = model.linkage_, model._description.tree.clusters.tolist()
    n, sizes = len(clusters), np.bincount(np.asarray(model.subclusters_), minlength=len(clusters))
    ax = _style.axes(ax, (7.0, max(3.0, 0.9 + _ROW_INCHES * n)))
    order = leaves_list(linkage) if n > 1 else np.zeros(1, dtype=int)
    # The leaves begin a little before the first join, since the variance within them is no news.
    start = max(0.0, linkage[0, 2] - 0.1 * (1 - linkage[0, 2]) - 0.01) if n > 1 else 0.0
    places, heights, roots = np.argsort(order).tolist(), [start] * n, {}
    for node, g in enumerate(clusters):
        ax.plot(start, places[node], _style.marker(g), color=_style.colour(g), markersize=4)
        roots[g] = node
    for first, second, height, _ in linkage:
        a, b = int(first), int(second)
        g = clusters[a] if clusters[a] == clusters[b] else -1
        ax.plot(
            [heights[a], height, height, heights[b]],
            [places[a], places[a], places[b], places[b]],
            color=_style.colour(g) if g >= 0 else _BETWEEN_CLUSTERS,
        )
        roots[g] = len(clusters)
        clusters.append(g)
        heights.append(height)
        places.append((places[a] + places[b]) / 2)
    for g in range(model.n_clusters_):
        point = heights[roots[g]], places[roots[g]]
        box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": _style.colour(g)}
        ax.annotate(
            str(g), point, (7, 0), textcoords="offset points", va="center", size="small", bbox=box
        )
    ax.set_yticks(range(n), [f"{k} ({sizes[k] / sizes.sum():.1%})" for k in order], size="small")
    ax.set(xlabel="share of the variance within the groups", ylabel="subcluster")
    ax.set_ylim(n - 0.4, -0.6)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
