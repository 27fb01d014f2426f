"""k-means and Ward's method, under metrics that show different kinds of groups."""

from functools import cached_property

import numpy as np

from msdbfa._core.graph.kmeans import Points, ward_tree
from msdbfa._fit import tuning
from msdbfa._preprocess.principal_components import principal_components
from msdbfa._typing import Floats, Ints


def _evenly(n: int, most: int) -> Ints:
    return np.arange(min(n, most)) * n // min(n, most)


class Partitioner:
    """StartingPartitions complete, standardised rows. It keeps the work that all G share.

    A metric is "raw", "standardised", "logarithmic", "half-whitened" or "locally whitened". All but
    the first keep only the leading principal components of a wide table.
    """

    def __init__(self, X: Floats, weights: Floats) -> None:
        self.X, self.weights = X, weights
        self._coordinates: dict[str, tuple[Floats, Points]] = {}
        self._trees: dict[str, tuple[Ints, Floats]] = {}
        n = len(X)
        self._n_axes = min(tuning.MAX_AXES, max(n // tuning.ROWS_PER_AXIS, 2))
        self._tree_rows = _evenly(n, tuning.MAX_TREE_ROWS)

    @cached_property
    def _components(self) -> tuple[Floats, Floats]:
        return principal_components(self.X, self.weights, self._n_axes)

    def _make_coordinates(self, metric: str) -> Floats:
        if metric == "raw" or (metric == "standardised" and self.X.shape[1] <= tuning.MAX_AXES):
            return self.X
        if metric == "logarithmic":
            return self._logarithms()
        white, spread = self._components
        if metric == "locally whitened":
            return self._locally_whitened(white)
        return white * (np.sqrt(spread) if metric == "half-whitened" else spread)

    def _in_metric(self, metric: str) -> tuple[Floats, Points]:
        if metric not in self._coordinates:
            X = np.ascontiguousarray(self._make_coordinates(metric))
            self._coordinates[metric] = X, Points(X)
        return self._coordinates[metric]

    def _logarithms(self) -> Floats:
        """Measure each column on a log scale from its denser end, whatever its origin."""
        X = self.X * np.where(np.einsum("ij,ij,ij->j", self.X, self.X, self.X) < 0, -1.0, 1.0)
        X -= X.min(axis=0)
        k = int(tuning.LOG_OFFSET_SHARE * len(X))
        offset = np.partition(X, k, axis=0)[k]
        logs = np.log(X + np.where(offset > 0, offset, X.mean(axis=0) + np.finfo(float).tiny))
        logs = (logs - logs.mean(axis=0)) / np.maximum(logs.std(axis=0), np.finfo(float).eps)
        if logs.shape[1] <= tuning.MAX_AXES:
            return logs
        white, spread = principal_components(logs, self.weights, self._n_axes)
        return white * spread

    def _locally_whitened(self, white: Floats) -> Floats:
        """Whiten by the differences between near neighbours, which mostly share a group."""
        rows = white[_evenly(len(white), tuning.MAX_NEIGHBOUR_ROWS)]
        n, d = rows.shape
        k = min(max(int(tuning.NEIGHBOUR_SHARE * n), tuning.MIN_NEIGHBOURS), n - 1)
        root = np.eye(d)
        if not k:
            return white
        for _ in range(tuning.WHITENING_ROUNDS):
            turned = (rows @ root).astype(np.float32)
            distances = np.einsum("ij,ij->i", turned, turned) - 2 * turned @ turned.T
            near = (distances <= np.partition(distances, k, axis=1)[:, [k]]).astype(np.float64)
            cross, degrees = rows.T @ (near @ rows), near.sum(axis=0) + near.sum(axis=1)
            variances, vectors = np.linalg.eigh(rows.T * degrees @ rows - cross - cross.T)
            relative = np.maximum(variances, 0) / max(variances[-1], np.finfo(float).tiny)
            root = vectors / np.sqrt(relative + tuning.WHITENING_RIDGE)
        return white @ root

    def ward(self, metric: str, G: int) -> Ints:
        """Cut Ward's tree into G groups. Rows outside the tree join their nearest neighbour."""
        (X, points), rows = self._in_metric(metric), self._tree_rows
        if metric not in self._trees:
            self._trees[metric] = ward_tree(X[rows])
        groups = _cut_tree(*self._trees[metric], G)
        return groups if len(rows) == len(X) else groups[points.nearest_of(X[rows])]

    def k_means(self, metric: str, G: int, rng: np.random.Generator, n_runs: int = 1) -> Ints:
        """Return the groups of the best of some runs of k-means.

        Parameters
        ----------
        metric : str
            One of those of this class.
        G : int
            The number of groups.
        rng : np.random.Generator
            Seeds the runs.
        n_runs : int
        """
        points, draws = (
            self._in_metric(metric)[1],
            rng.random((n_runs, G, tuning.SEEDING_CANDIDATES)),
        )
        return min((points.k_means(self.weights, d) for d in draws), key=lambda run: run[1])[0]

    def halve(self, rows: Ints, rng: np.random.Generator) -> tuple[Ints, float]:
        """Return one half that k-means makes of some rows, and the fall in their sum of squares."""
        X, weights = self._in_metric("locally whitened")[0][rows], self.weights[rows]
        groups, within = Points(X).k_means(weights, rng.random((2, tuning.SEEDING_CANDIDATES)))
        centred = X - np.einsum("i,ij->j", weights, X) / weights.sum()
        return rows[groups == 1], float(np.einsum("i,ij,ij->", weights, centred, centred) - within)


def _cut_tree(pairs: Ints, costs: Floats, G: int) -> Ints:
    """Make all but the G - 1 costliest merges. In each, the first row goes on to stand for both."""
    n = len(pairs) + 1
    parent, made = np.arange(n), pairs[np.argsort(costs, kind="stable")[: max(n - G, 0)]]
    parent[made[:, 1]] = made[:, 0]
    for _ in range(n.bit_length()):
        parent = parent[parent]
    return (np.cumsum(parent == np.arange(n)) - 1)[parent]
