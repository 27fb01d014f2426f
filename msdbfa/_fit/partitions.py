"""Varied first guesses at the groups, from several views of the pilot's rows."""

from collections.abc import Iterator
from functools import cached_property
from itertools import count

import numpy as np
from scipy.cluster import hierarchy

from msdbfa._core.partition import k_means
from msdbfa._typing import Floats, Ints

_MOST_AXES = 30
_MOST_TREE_ROWS = 400
_SEEDING_CANDIDATES = 3


class Partitioner:
    """Proposes partitions of complete, standardised rows. It keeps the work that all G share."""

    def __init__(self, X: Floats, weights: Floats) -> None:
        self.X, self.weights = X, weights
        self._trees: dict[str, Floats] = {}

    @cached_property
    def _axes(self) -> tuple[Floats, Floats]:
        """The leading principal components with unit variance, and their standard deviations."""
        share = self.weights / self.weights.sum()
        centred = self.X - np.einsum("i,ij->j", share, self.X)
        scaled = centred * np.sqrt(share)[:, None]
        n, p = scaled.shape
        n_axes = min(_MOST_AXES, p, max(n // 5, 2))
        if p > 2 * _MOST_AXES:
            # Subspace iteration, since even the smaller Gram matrix may be large.
            basis = np.random.default_rng(0).standard_normal((p, min(n_axes + 10, n)))
            for _ in range(3):
                basis = np.linalg.qr(scaled.T @ (scaled @ basis))[0]
            centred, scaled = centred @ basis, scaled @ basis
        variances, vectors = np.linalg.eigh(scaled.T @ scaled)
        keep = np.flatnonzero(variances > 1e-8 * variances[-1])[::-1][:n_axes]
        spread = np.sqrt(variances[keep]) if len(keep) else np.ones(1)
        return centred @ vectors[:, keep if len(keep) else [0]] / spread, spread

    @cached_property
    def views(self) -> dict[str, Floats]:
        """The rows under metrics that expose different kinds of groups."""
        white, spread = self._axes
        views = {
            "plain": self.X if self.X.shape[1] <= _MOST_AXES else white * spread,
            "half-white": white * np.sqrt(spread),
            "local": self._locally_whitened(white),
        }
        return {name: np.ascontiguousarray(view) for name, view in views.items()}

    @cached_property
    def _tree_rows(self) -> Ints:
        n = len(self.X)
        return np.linspace(0, n - 1, min(n, _MOST_TREE_ROWS)).round().astype(np.intp)

    def _locally_whitened(self, white: Floats) -> Floats:
        """Whiten by the differences between near neighbours, which mostly share a group."""
        rows = white[self._tree_rows]
        n, d = rows.shape
        n_neighbours = min(max(n // 20, 3), n - 1)
        root = np.eye(d)
        for _ in range(4 if n_neighbours else 0):
            distances = _squared_distances(rows @ root, rows @ root)
            nearest = np.argpartition(distances, n_neighbours, axis=1)[:, : n_neighbours + 1]
            gaps = (rows[nearest] - rows[:, None]).reshape(-1, d)
            variances, vectors = np.linalg.eigh(gaps.T @ gaps)
            root = vectors / np.sqrt(variances / variances[-1] + 1e-3)
        return white @ root

    def ward(self, view: str, G: int) -> Ints:
        """Cut Ward's tree of a view. Rows outside the tree join their nearest neighbour."""
        X, rows = self.views[view], self._tree_rows
        if view not in self._trees:
            self._trees[view] = hierarchy.ward(X[rows])
        groups = hierarchy.fcluster(self._trees[view], G, "maxclust").astype(np.intp) - 1
        if len(rows) == len(X):
            return groups
        return groups[_squared_distances(X, X[rows]).argmin(axis=1)]

    def k_means(self, view: str, G: int, rng: np.random.Generator, n_runs: int = 1) -> Ints:
        """Return the best of some runs of k-means on a view."""
        X = self.X if view == "raw" else self.views[view]
        draws = rng.random((n_runs, G, _SEEDING_CANDIDATES))
        return min((k_means(X, self.weights, d) for d in draws), key=lambda run: run[1])[0]

    def halve(self, rows: Ints, rng: np.random.Generator) -> tuple[Ints, float]:
        """Return one half that k-means makes of some rows, and the fall in their sum of squares."""
        X, weights = self.views["local"][rows], self.weights[rows]
        groups, within = k_means(X, weights, rng.random((2, _SEEDING_CANDIDATES)))
        centred = X - np.einsum("i,ij->j", weights, X) / weights.sum()
        return rows[groups == 1], float(np.einsum("i,ij,ij->", weights, centred, centred) - within)

    def varied(self, G: int, rng: np.random.Generator) -> Iterator[Ints]:
        """Yield partitions without end, those that most often serve first."""
        for view in self.views:
            yield self.k_means(view, G, rng, n_runs=4)
            yield self.ward(view, G)
        names = list(self.views)
        for k in count():
            yield self.k_means(names[k % len(names)], G, rng)


def _squared_distances(A: Floats, B: Floats) -> Floats:
    """Return squared distances between rows, less a constant in each row of the result."""
    return np.einsum("ij,ij->i", B, B) - 2 * A @ B.T


def disagreement(first: Ints, second: Ints, G: int) -> float:
    """Return the share of rows on which two partitions differ, whatever their numbering."""
    table = np.bincount(first * G + second, minlength=G * G).reshape(G, G)
    return 1 - min(table.max(axis=0).sum(), table.max(axis=1).sum()) / len(first)
