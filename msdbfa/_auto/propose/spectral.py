"""The graph of nearest neighbours, which shows where the valleys between groups lie."""

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator, eigsh

from msdbfa._auto import tuning
from msdbfa._auto.valleys.communities import neighbour_graph, neighbours_of
from msdbfa._core.threads import one_blas_thread
from msdbfa._fit.starts.partitioner import Partitioner
from msdbfa._typing import Floats, Ints

LINKAGES = ("smaller", "product")


class Graph:
    """Each complete row's (n, k) nearest others. The rows' shares sum to 1."""

    def __init__(self, X: Floats, shares: Floats) -> None:
        n = len(X)
        k = max(tuning.MIN_NEIGHBOURS, n // tuning.ROWS_PER_NEIGHBOUR)
        self.neighbours = neighbours_of(X, min(k, tuning.MAX_NEIGHBOURS, n - 1))
        self.shares = shares

    def _eigenvectors(self, count: int, rng: np.random.Generator) -> Floats:
        """Return the leading ones of the normalised adjacency matrix."""
        n, k = self.neighbours.shape
        links, background = neighbour_graph(self.neighbours), 2 * tuning.BACKGROUND_LINKS * k / n
        units = 1 / np.sqrt(links.sum(axis=1) + n * background)[:, None]

        def times(vectors: Floats) -> Floats:
            scaled = units * vectors.reshape(n, -1)
            return units * (links @ scaled + background * scaled.sum(axis=0))

        with one_blas_thread():  # LAPACK's last digits depend on its threads
            if n <= max(tuning.MAX_DENSE_ROWS, 2 * count):
                return eigh(times(np.eye(n)), subset_by_index=[n - count, n - 1])[1]
            matrix = LinearOperator((n, n), times, dtype=float)
            return eigsh(matrix, count, which="LA", v0=rng.random(n), tol=tuning.SPECTRAL_TOL)[1]

    def split(self, G: int, rng: np.random.Generator) -> Ints:
        """Return the spectral clustering of Ng, Jordan and Weiss."""
        vectors = self._eigenvectors(G, rng)
        directions = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        return Partitioner(directions, self.shares).k_means("raw", G, rng, tuning.SPECTRAL_RUNS)

    def links(self, groups: Ints) -> Floats:
        """Return the share of the edges that join each pair of groups, as a symmetric matrix."""
        G, k = groups.max() + 1, self.neighbours.shape[1]
        pairs = (groups[:, None] * G + groups[self.neighbours]).ravel()
        table = np.bincount(pairs, np.repeat(self.shares / k, k), G * G).reshape(G, G)
        return (table + table.T) / 2

    def merge(self, pieces: Ints, G: int, linkage: str) -> Ints:
        """Join the two most linked pieces until G are left.

        Their links count against the "smaller" one's size, or against the "product" of both.
        """
        pieces = np.unique(pieces, return_inverse=True)[1]
        links, sizes = self.links(pieces), np.bincount(pieces, self.shares)
        owner = np.arange(len(sizes))
        against = np.minimum if linkage == "smaller" else np.multiply
        while len(sizes) > G:
            # Of pieces with no links at all, the smallest go together.
            strength = (links + np.finfo(float).eps) / against.outer(sizes, sizes)
            np.fill_diagonal(strength, -1)
            a, b = sorted(np.unravel_index(strength.argmax(), strength.shape))
            links[a] += links[b]
            links[:, a] += links[:, b]
            sizes[a] += sizes[b]
            links, sizes = np.delete(np.delete(links, b, 0), b, 1), np.delete(sizes, b)
            owner = np.where(owner == b, a, owner - (owner > b))
        return owner[pieces]
