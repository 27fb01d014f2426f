"""k-means and Ward's method, under metrics that show different kinds of groups."""

from collections.abc import Callable
from operator import itemgetter

import numpy as np

from msdbfa._core.graph.kmeans import Points
from msdbfa._core.graph.ward import cut_tree, ward_tree
from msdbfa._core.optimise.hartigan import improve_groups
from msdbfa._fit import tuning
from msdbfa._preprocess.metrics import Metrics, evenly_spaced_rows
from msdbfa._typing import Floats, Ints

_METRICS: dict[str, Callable[[Metrics], Floats]] = {
    "raw": lambda metrics: metrics.X,
    "standardised": Metrics.euclidean,
    "logarithmic": Metrics.logarithmic,
    "half-whitened": Metrics.half_whitened,
    "locally whitened": Metrics.locally_whitened,
}


class Partitioner:
    """Partitions complete, standardised rows, and keeps the work that all G share.

    Each ``metric`` is a key of ``_METRICS``. All but "raw" keep only the leading principal
    components of a wide table. If ``is_thorough``, then ``best_k_means`` and ``halve`` make so many
    runs that their result seldom depends on the random numbers.
    """

    def __init__(self, X: Floats, weights: Floats, is_thorough: bool = False) -> None:
        self.X = X
        self._is_thorough = is_thorough
        self.weights = weights
        self._metrics = Metrics(X, weights)
        self._coordinates: dict[str, tuple[Floats, Points]] = {}
        self._merges: dict[str, Ints] = {}

    def _in_metric(self, metric: str) -> tuple[Floats, Points]:
        """Return the rows' coordinates under a metric, as an array and as k-means takes them."""
        if metric not in self._coordinates:
            X = np.ascontiguousarray(_METRICS[metric](self._metrics))
            self._coordinates[metric] = X, Points(X)
        return self._coordinates[metric]

    def ward(self, metric: str, G: int) -> Ints:
        """Cut Ward's tree into G groups. Rows outside the tree join their nearest neighbour."""
        X, points = self._in_metric(metric)
        leaves = X[evenly_spaced_rows(len(X), tuning.MAX_TREE_ROWS)]
        n = len(leaves)
        if metric not in self._merges:
            self._merges[metric] = ward_tree(leaves, np.ones(n), single_precision=True)[0]
        groups = cut_tree(self._merges[metric][: max(n - G, 0)], n)
        return groups if n == len(X) else groups[points.nearest_centre(leaves)]

    def k_means(self, metric: str, G: int, rng: np.random.Generator, n_runs: int = 1) -> Ints:
        """Return the G groups with the least sum of squares in ``n_runs`` runs of k-means."""
        points = self._in_metric(metric)[1]
        return min(_k_means_runs(points, self.weights, G, rng, n_runs), key=itemgetter(1))[0]

    def best_k_means(self, metric: str, G: int, rng: np.random.Generator) -> Ints:
        """Return the G groups of k-means that a fit starts from."""
        X, points = self._in_metric(metric)
        return self._best_run(X, points, self.weights, G, rng, tuning.K_MEANS_RUNS)[0]

    def halve(self, rows: Ints, rng: np.random.Generator) -> tuple[Ints, float]:
        """Return one half that k-means makes of some rows, and the fall in their sum of squares."""
        X = self._in_metric("locally whitened")[0][rows]
        weights = self.weights[rows]
        groups, within = self._best_run(X, Points(X), weights, 2, rng, 1)
        centred = X - np.einsum("i,ij->j", weights, X) / weights.sum()
        return rows[groups == 1], float(np.einsum("i,ij,ij->", weights, centred, centred) - within)

    def _best_run(
        self,
        X: Floats,
        points: Points,
        weights: Floats,
        G: int,
        rng: np.random.Generator,
        n_runs: int,
    ) -> tuple[Ints, float]:
        """Return the groups and the sum of squares of the best of ``n_runs`` runs of k-means.

        Thorough runs are the best few of many, each carried on by Hartigan's method.
        """
        if not self._is_thorough:
            return min(_k_means_runs(points, weights, G, rng, n_runs), key=itemgetter(1))
        runs = _k_means_runs(points, weights, G, rng, n_runs * tuning.THOROUGH_K_MEANS_RUNS)
        by_squares = {squares: groups for groups, squares in runs}  # equal runs count once
        best = [by_squares[squares] for squares in sorted(by_squares)[:n_runs]]
        return min((improve_groups(X, weights, groups, G) for groups in best), key=itemgetter(1))


def _k_means_runs(
    points: Points, weights: Floats, G: int, rng: np.random.Generator, n_runs: int
) -> list[tuple[Ints, float]]:
    """Return the groups and the sum of squares of each of ``n_runs`` runs of k-means."""
    draws = rng.random((n_runs, G, tuning.SEEDING_CANDIDATES))
    return [points.k_means(weights, run_draws) for run_draws in draws]
