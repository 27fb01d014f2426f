"""k-means and Ward's method, under metrics that show different kinds of groups."""

from collections.abc import Callable

import numpy as np

from msdbfa._core.graph.kmeans import Points
from msdbfa._core.graph.ward import cut_tree, ward_tree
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
    components of a wide table.
    """

    def __init__(self, X: Floats, weights: Floats) -> None:
        self.X = X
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
        draws = rng.random((n_runs, G, tuning.SEEDING_CANDIDATES))
        runs = (points.k_means(self.weights, run_draws) for run_draws in draws)
        return min(runs, key=lambda run: run[1])[0]

    def halve(self, rows: Ints, rng: np.random.Generator) -> tuple[Ints, float]:
        """Return one half that k-means makes of some rows, and the fall in their sum of squares."""
        X = self._in_metric("locally whitened")[0][rows]
        weights = self.weights[rows]
        groups, within = Points(X).k_means(weights, rng.random((2, tuning.SEEDING_CANDIDATES)))
        centred = X - np.einsum("i,ij->j", weights, X) / weights.sum()
        return rows[groups == 1], float(np.einsum("i,ij,ij->", weights, centred, centred) - within)
