"""The tree of an ``AutoCluster``'s subclusters."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.cluster.hierarchy import leaves_list

from msdbfa._auto.describe.result import NOT_KEPT
from msdbfa._estimators import AutoCluster
from msdbfa._estimators.cluster_names import cluster_names
from msdbfa.plot import _style
from msdbfa.plot._arguments import check_fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROW_INCHES = 0.19  # for each subcluster, so that the labels never overlap
_BETWEEN_CLUSTERS = "0.55"  # the grey of a join of different clusters


def tree(model: AutoCluster, *, ax: Axes | None = None) -> Axes:
    """Draw how the subclusters join into the clusters, and those into one group.

    Each leaf has its subcluster's number and its share of the rows. The branches within a cluster
    have its colour, and its name stands where they meet.

    Parameters
    ----------
    model : fitted AutoCluster
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_fitted("model", model, AutoCluster)
    if not hasattr(model, "linkage_"):
        raise ValueError(NOT_KEPT.format("tree of clusters"))
    linkage = model.linkage_
    clusters = model._description.tree.clusters.tolist()  # of each node; -1 if it joins several
    n = len(clusters)
    sizes = np.bincount(np.asarray(model.subclusters_), minlength=n)
    ax = _style.axes(ax, (7.0, max(3.0, 0.9 + _ROW_INCHES * n)))
    order = leaves_list(linkage) if n > 1 else np.zeros(1, dtype=int)
    # The leaves begin just before the first join, so that no room goes to the variance within them.
    start = max(0.0, linkage[0, 2] - 0.1 * (1 - linkage[0, 2]) - 0.01) if n > 1 else 0.0
    x, y = [start] * n, np.argsort(order).tolist()  # of each node
    for leaf, g in enumerate(clusters):
        ax.plot(start, y[leaf], _style.marker(g), color=_style.colour(g), markersize=4)
    for first, second, height, _ in linkage:
        a, b = int(first), int(second)
        g = clusters[a] if clusters[a] == clusters[b] else -1
        colour = _style.colour(g) if g >= 0 else _BETWEEN_CLUSTERS
        ax.plot([x[a], height, height, x[b]], [y[a], y[a], y[b], y[b]], color=colour)
        clusters.append(g)
        x.append(height)
        y.append((y[a] + y[b]) / 2)
    roots = {g: (x[node], y[node]) for node, g in enumerate(clusters) if g >= 0}
    names = list(map(_style.shortened, cluster_names(model)))
    for g, root in sorted(roots.items()):
        box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": _style.colour(g)}
        style = {"va": "center", "size": "small", "bbox": box, **_style.PLAIN_TEXT}
        ax.annotate(names[g], root, (7, 0), textcoords="offset points", **style)
    ax.set_yticks(range(n), [f"{k} ({sizes[k] / sizes.sum():.1%})" for k in order], size="small")
    ax.set(xlabel="share of the variance within the groups", ylabel="subcluster")
    ax.set_ylim(n - 0.4, -0.6)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
