"""The clusters that valleys keep apart, in each of several spaces."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from msdbfa._auto.valleys import tuning
from msdbfa._auto.valleys.graph import communities, links_between, neighbour_graph
from msdbfa._auto.valleys.saddles import merge_across_saddles
from msdbfa._auto.valleys.significance import valley_pvalue
from msdbfa._auto.valleys.spaces import Spaces, effective_counts
from msdbfa._core.graph.ward import cut_tree, ward_tree
from msdbfa._core.threads import one_blas_thread
from msdbfa._parallel import ThreadPool
from msdbfa._preprocess.metrics import Metrics, group_means, within_group_whitening
from msdbfa._preprocess.rand_index import similarity_matrix
from msdbfa._typing import Floats, Ints


class PieceTree(NamedTuple):
    """The pieces of one graph, which are its Louvain communities, and the order of their merges."""

    pieces: Ints  # each row's piece, numbered from 0
    merges: Ints  # (n_pieces - 1, 2): first across shallow saddles, and then by Ward's method
    n_clusters: int  # the number that valleys keep apart

    @classmethod
    def build(cls, X: Floats, counts: Floats, rng: np.random.Generator) -> Self:
        """Return the tree of some rows, whose weights are ``counts``."""
        graph = neighbour_graph(X)
        pieces = communities(graph, tuning.RESOLUTION, rng)
        links = links_between(graph, pieces).toarray()
        merges = merge_across_saddles(X, counts, pieces, links)
        roots = np.setdiff1d(np.arange(len(links)), merges[:, 1])
        groups = cut_tree(merges, len(links))[pieces]
        sizes = np.bincount(groups, counts).astype(float)
        ward_merges = ward_tree(group_means(X, counts, groups), sizes)[0]
        return cls(pieces, np.vstack([merges, roots[ward_merges]]), len(roots))

    @property
    def n_pieces(self) -> int:
        """The most clusters that a cut can have."""
        return len(self.merges) + 1

    def cut(self, G: int) -> Ints:
        """Return each row's cluster, when the tree is cut into G."""
        return cut_tree(self.merges[: self.n_pieces - G], self.n_pieces)[self.pieces]

    @property
    def groups(self) -> Ints:
        """Each row's cluster, when the tree is cut only at valleys."""
        return self.cut(self.n_clusters)


@dataclass(frozen=True)
class Valleys:
    """The result of the search for valleys.

    Attributes
    ----------
    trees : list of PieceTree
        One for each space. The tree whose clusters are most like the others' comes first.
    agreement : float
        The first tree's mean adjusted Rand index with the others. A single cluster counts as 0.
    pvalue : float
        The p-value of the test for a valley.
    n_rows : float
        The number of independent rows that were searched.
    coverage : float
        The fraction of the table's columns that were searched.
    """

    trees: list[PieceTree]
    agreement: float
    pvalue: float
    n_rows: float
    coverage: float = 1.0

    @classmethod
    def search(cls, spaces: Spaces, seed: int, pool: ThreadPool) -> Self:
        """Search all the spaces, and one more that is whitened within the pieces of the first."""
        counts, coordinates = spaces.counts, list(spaces.coordinates.values())

        def build_tree(k: int) -> PieceTree:
            return PieceTree.build(coordinates[k], counts, np.random.default_rng([seed, k]))

        with one_blas_thread():  # the last digits of BLAS depend on its threads
            trees = [build_tree(0)]
            whitening = within_group_whitening(coordinates[0], counts, trees[0].pieces)
            coordinates.append(coordinates[0] @ whitening)
            trees += pool.map(build_tree, range(1, len(coordinates)))
            pvalue = valley_pvalue(spaces, np.random.default_rng(seed))
        aris = similarity_matrix(np.array([tree.groups for tree in trees]), counts / counts.sum())
        is_split = np.array([tree.n_clusters > 1 for tree in trees])
        aris *= np.outer(is_split, is_split) * (1 - np.eye(len(trees)))
        agreements = aris.sum(axis=1).round(9) / (len(trees) - 1)  # rounded so that copies tie
        trees = [trees[k] for k in np.argsort(-agreements, kind="stable")]
        return cls(trees, float(agreements.max()), pvalue, float(counts.sum()))

    @classmethod
    def pieces_only(
        cls, X: Floats, weights: Floats, pvalue: float, rng: np.random.Generator
    ) -> Self:
        """Return one tree whose valleys have no weight, and the ``pvalue`` of a separate test."""
        counts = effective_counts(weights)
        tree = PieceTree.build(Metrics(X, counts).euclidean(), counts, rng)
        return cls([tree], 0.0, pvalue, float(counts.sum()))

    def take(self, rows: Ints) -> Self:
        """Return the valleys with the pieces of only some of the rows."""
        return replace(self, trees=[tree._replace(pieces=tree.pieces[rows]) for tree in self.trees])

    @property
    def are_stable(self) -> bool:
        """Whether most of the spaces show the same valleys."""
        return self.agreement > tuning.STABLE_AGREEMENT and self.n_rows >= tuning.MIN_STABLE_ROWS

    @property
    def are_found(self) -> bool:
        """Whether the rows are surely more than one group."""
        return self.pvalue < tuning.TEST_LEVEL or self.are_stable

    @property
    def n_clusters(self) -> int:
        """The number of clusters that stable valleys keep apart."""
        return self.trees[0].n_clusters if self.are_stable else 1

    @property
    def weight(self) -> float:
        """How far to believe that the clusters between valleys are the groups, from 0 to 1.

        With few rows, or with columns that were not searched, a valley may go unseen, so the
        clusters may be too coarse.
        """
        n = self.n_rows
        return self.coverage * self.agreement**2 * n / (n + tuning.HALF_WEIGHT_ROWS)
