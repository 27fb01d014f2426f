"""The subclusters within the clusters, and the tree in which they join."""

from typing import NamedTuple

import numpy as np

from msdbfa._auto import tuning
from msdbfa._auto.sample.candidate_rows import Sample
from msdbfa._auto.valleys.spaces import group_means
from msdbfa._auto.valleys.ward import ward_joins
from msdbfa._core.graph.kmeans import Points
from msdbfa._fit.starts.partitioner import Partitioner
from msdbfa._typing import Floats, Ints

_MIN_RISE = 1e-9  # of a join over the one before it, so that every cut of the tree is one height


class Hierarchy(NamedTuple):
    """Subclusters are numbered by their clusters, and within each from the largest down."""

    leaves: Ints  # (n, G): in each cluster, the subcluster that is nearest to a row of the sample
    clusters: Ints  # the cluster of each subcluster
    sizes: Floats  # its share of the sample
    linkage: Floats  # in SciPy's format


def _split(points: Floats, shares: Floats, pieces: Ints) -> Ints:
    """Return the subclusters of one cluster's rows: the pieces that it has enough of.

    A cluster that is a single piece is cut in two by k-means, so that there is always a finer view.
    """
    if np.sum(np.bincount(pieces) >= tuning.SUBCLUSTER_ROWS) < 2:
        pieces = Partitioner(points, shares).k_means("raw", 2, np.random.default_rng(0))
    pieces = np.unique(pieces, return_inverse=True)[1]
    counts, sizes = np.bincount(pieces), np.bincount(pieces, shares)
    is_kept = counts >= min(tuning.SUBCLUSTER_ROWS, counts.max())
    kept = np.flatnonzero(is_kept)[np.argsort(-sizes[is_kept], kind="stable")]
    nearest = Points(points).nearest_centre(group_means(points, shares, pieces)[kept])
    numbers = np.zeros(len(counts), dtype=np.intp)
    numbers[kept] = np.arange(len(kept))
    return np.where(is_kept[pieces], numbers[pieces], nearest)


def _linkage(means: Floats, sizes: Floats, clusters: Ints, within: float) -> Floats:
    """Return Ward's tree, in which a height is the share of the variance that lies within groups.

    Parameters
    ----------
    means, sizes, clusters : ndarray
        Those of the subclusters.
    within : float
        The sum of squares within them.
    """
    n = len(sizes)
    nodes, counts, rows = list(range(n)), [1] * n, []
    for a, b, cost in ward_joins(means, sizes, clusters):
        counts[a] += counts[b]
        rows.append([*sorted((nodes[a], nodes[b])), cost, counts[a]])
        nodes[a] = n + len(rows) - 1
    linkage = np.array(rows, dtype=float).reshape(-1, 4)
    rises = linkage[:, 2] + _MIN_RISE * (within + linkage[:, 2].sum() or 1.0)
    linkage[:, 2] = (within + rises.cumsum()) / (within + rises.sum())
    return linkage


def hierarchy_of(sample: Sample, pieces: Ints, groups: Ints, G: int) -> Hierarchy:
    """Return the hierarchy of a sample's rows.

    Parameters
    ----------
    sample : Sample
    pieces : ndarray of int
        Each row's piece of the graph of neighbours.
    groups : ndarray of int
        Each row's cluster.
    G : int
        The number of clusters. One without rows in the sample is a single subcluster.
    """
    points, shares = sample.points, sample.shares
    leaves, clusters = np.zeros((len(groups), G), dtype=np.intp), list[int]()
    laid_out = Points(points)
    for g in range(G):
        if (rows := groups == g).any():
            own = _split(points[rows], shares[rows], pieces[rows])
            leaves[:, g] = own[laid_out.nearest_centre(points[rows])]
            leaves[rows, g] = own
        n_own = leaves[:, g].max() + 1
        leaves[:, g] += len(clusters)
        clusters += [g] * n_own
    own = leaves[np.arange(len(groups)), groups]
    sizes = np.bincount(own, shares, len(clusters)).astype(float)
    means = np.zeros((len(clusters), points.shape[1]))
    np.add.at(means, own, points * (shares / sizes[own])[:, None])
    within = float(np.sum(shares[:, None] * (points - means[own]) ** 2))
    linkage = _linkage(means, sizes + np.finfo(float).eps, np.array(clusters), within)
    return Hierarchy(leaves, np.array(clusters, dtype=np.intp), sizes, linkage)
