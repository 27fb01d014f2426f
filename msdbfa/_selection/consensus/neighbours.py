"""The graph of nearest neighbours, which shows where the valleys between groups lie."""

from functools import cached_property

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from msdbfa._core.threads import one_blas_thread
from msdbfa._fit.starts.partitioner import Partitioner
from msdbfa._selection.consensus import tuning
from msdbfa._typing import Floats, Ints

LINKAGES = ("smaller", "product")


class Graph:
    """Each complete row's (n, k) nearest others. The rows' shares sum to 1."""

    def __init__(self, X: Floats, shares: Floats, most_clusters: int) -> None:
        n = len(X)
        k = max(tuning.FEWEST_NEIGHBOURS, n // tuning.ROWS_PER_NEIGHBOUR)
        k = min(k, tuning.MOST_NEIGHBOURS, n - 1)
        distances = cdist(X, X, "sqeuclidean")
        np.fill_diagonal(distances, np.inf)
        self.neighbours = np.argpartition(distances, k - 1, axis=1)[:, :k].copy()
        self.shares, self._n_vectors = shares, min(most_clusters, n)

    @cached_property
    def _eigenvectors(self) -> Floats:
        """Those of the normalised adjacency matrix, the leading one first."""
        n, k = self.neighbours.shape
        links = np.full((n, n), tuning.BACKGROUND_LINKS * k / n)
        links[np.arange(n)[:, None], self.neighbours] += 1
        links += links.T
        roots = np.sqrt(links.sum(axis=1))
        links /= np.outer(roots, roots)
        with one_blas_thread():  # LAPACK's last digits depend on its threads
            return eigh(links, subset_by_index=[n - self._n_vectors, n - 1])[1][:, ::-1]

    def split(self, G: int, rng: np.random.Generator) -> Ints:
        """Return the spectral clustering of Ng, Jordan and Weiss."""
        vectors = self._eigenvectors[:, :G]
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
