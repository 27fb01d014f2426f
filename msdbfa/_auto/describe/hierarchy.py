"""The subclusters within the clusters, and the tree in which they join."""

from typing import NamedTuple, Self

import numpy as np

from msdbfa._core.graph.kmeans import Points
from msdbfa._core.graph.ward import ward_tree
from msdbfa._fit.starts.partitioner import Partitioner
from msdbfa._preprocess.metrics import group_means
from msdbfa._typing import Floats, Ints

SUBCLUSTER_ROWS = 5  # of the sample; a smaller part of a piece has only strayed over a boundary
_MIN_RISE = 1e-9  # of a merge over the one before, so that each cut of the tree has a height


class Hierarchy(NamedTuple):
    """Subclusters are numbered in the order of their clusters."""

    leaves: Ints  # (rows, components): a row's nearest subcluster, if it is in that component
    clusters: Ints  # the cluster of each subcluster
    sizes: Floats  # each subcluster's proportion of the sample
    linkage: Floats  # in SciPy's format
    means: Floats  # of the subclusters, in units of the total variance; empty if not stored

    def merged(self, new_clusters: Ints) -> Self:
        """Return the hierarchy in which each cluster g is part of cluster ``new_clusters[g]``."""
        order = np.argsort(new_clusters[self.clusters], kind="stable")
        clusters, sizes, means = (
            new_clusters[self.clusters][order],
            self.sizes[order],
            self.means[order],
        )
        leaves = np.argsort(order)[self.leaves]
        return type(self)(leaves, clusters, sizes, _linkage(means, sizes, clusters), means)


def _subclusters(points: Floats, weights: Floats, pieces: Ints) -> Ints:
    """Return the subclusters of one cluster's rows: the pieces that the cluster has enough of.

    A cluster that is a single piece is cut in two by k-means, so that there is always a finer view.
    """
    if np.sum(np.bincount(pieces) >= SUBCLUSTER_ROWS) < 2:
        pieces = Partitioner(points, weights).k_means("raw", 2, np.random.default_rng(0))
    pieces = np.unique(pieces, return_inverse=True)[1]
    counts, sizes = np.bincount(pieces), np.bincount(pieces, weights)
    is_large = counts >= min(SUBCLUSTER_ROWS, counts.max())
    large = np.flatnonzero(is_large)[np.argsort(-sizes[is_large], kind="stable")]
    nearest = Points(points).nearest_centre(group_means(points, weights, pieces)[large])
    numbers = np.zeros(len(counts), dtype=np.intp)
    numbers[large] = np.arange(len(large))
    return np.where(is_large[pieces], numbers[pieces], nearest)


def _ward_merges(means: Floats, sizes: Floats, clusters: Ints) -> tuple[Ints, Floats]:
    """Return Ward's merges of subclusters and their costs, with those within a cluster first."""
    members = [np.flatnonzero(clusters == g) for g in range(clusters.max() + 1)]
    trees = [ward_tree(means[leaves], sizes[leaves]) for leaves in members]
    merges = np.vstack([leaves[tree[0]] for leaves, tree in zip(members, trees, strict=True)])
    costs = np.concatenate([tree[1] for tree in trees])
    order = np.argsort(costs, kind="stable")
    cluster_sizes = np.bincount(clusters, sizes).astype(float)
    top_merges, top_costs = ward_tree(group_means(means, sizes, clusters), cluster_sizes)
    first_leaves = np.searchsorted(clusters, top_merges)
    return np.vstack([merges[order], first_leaves]), np.append(costs[order], top_costs)


def _linkage(means: Floats, sizes: Floats, clusters: Ints) -> Floats:
    """Return the tree of the subclusters in SciPy's format, where all the rows have variance 1.

    A height is the fraction of the variance that lies within the groups after a merge.
    """
    merges, costs = _ward_merges(means, sizes + np.finfo(float).eps, clusters)
    n, within = len(means), max(1 - costs.sum(), 0)
    nodes, linkage = np.arange(n), np.empty((n - 1, 4))  # each leaf's highest node so far
    for k, merge in enumerate(merges):
        is_merged = np.isin(nodes, nodes[merge])
        linkage[k, :2], linkage[k, 3] = np.sort(nodes[merge]), is_merged.sum()
        nodes[is_merged] = n + k
    rises = costs + _MIN_RISE
    linkage[:, 2] = (within + rises.cumsum()) / (within + rises.sum())
    return linkage


def build_hierarchy(
    points: Floats, weights: Floats, pieces: Ints, groups: Ints, component_clusters: Ints
) -> Hierarchy:
    """Return the hierarchy of a sample's rows, given each row's piece of the graph and its cluster.

    The weights sum to 1. A cluster without rows in the sample is a single subcluster.
    """
    G, points = int(component_clusters.max()) + 1, points - np.einsum("i,ij->j", weights, points)
    points /= np.sqrt(np.einsum("i,ij,ij->", weights, points, points)) or 1
    leaves = np.zeros((len(groups), G), dtype=np.intp)
    all_points = Points(points)
    for g in np.unique(groups):
        rows = groups == g
        subclusters = _subclusters(points[rows], weights[rows], pieces[rows])
        leaves[:, g] = subclusters[all_points.nearest_centre(points[rows])]
        leaves[rows, g] = subclusters
    clusters = np.repeat(np.arange(G), leaves.max(axis=0) + 1)
    leaves += np.searchsorted(clusters, np.arange(G))
    row_leaves = leaves[np.arange(len(groups)), groups]
    sizes = np.bincount(row_leaves, weights, len(clusters)).astype(float)
    means = np.zeros((len(clusters), points.shape[1]))
    np.add.at(means, row_leaves, points * (weights / sizes[row_leaves])[:, None])
    linkage = _linkage(means, sizes, clusters)
    return Hierarchy(leaves[:, component_clusters], clusters, sizes, linkage, means)
