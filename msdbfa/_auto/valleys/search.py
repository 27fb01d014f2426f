"""The clusters that valleys keep apart, in each of several spaces."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from msdbfa._auto.valleys import tuning
from msdbfa._auto.valleys.communities import cut_into_pieces
from msdbfa._auto.valleys.saddles import shallow_joins
from msdbfa._auto.valleys.significance import valley_pvalue
from msdbfa._auto.valleys.spaces import Spaces, group_means, whitening
from msdbfa._auto.valleys.ward import owners_after, ward_joins
from msdbfa._core.threads import one_blas_thread
from msdbfa._parallel import ThreadPool
from msdbfa._preprocess.rand_index import similarity_matrix
from msdbfa._typing import Floats, Ints


class PieceTree(NamedTuple):
    """The pieces of one graph, and the order in which they join.

    Attributes
    ----------
    pieces : ndarray of shape (n,)
        Each row's piece, numbered from 0.
    pairs : list of tuple
        The joins across shallow saddles, and then Ward's, which end in one cluster.
    n_clusters : int
        The number that valleys keep apart.
    """

    pieces: Ints
    pairs: list[tuple[int, int]]
    n_clusters: int

    @classmethod
    def of(cls, X: Floats, counts: Floats, rng: np.random.Generator) -> Self:
        """Return the tree of some rows with weights."""
        pieces, edges = cut_into_pieces(X, rng)
        pairs = shallow_joins(X, counts, pieces, edges)
        left = np.setdiff1d(np.arange(len(edges)), [absorbed for _, absorbed in pairs]).tolist()
        groups = owners_after(pairs, len(edges))[pieces]
        means, sizes = group_means(X, counts, groups), np.bincount(groups, counts).astype(float)
        later = [(left[a], left[b]) for a, b, _ in ward_joins(means, sizes, np.arange(len(left)))]
        return cls(pieces, pairs + later, len(left))

    @property
    def n_pieces(self) -> int:
        """The most clusters that a cut can have."""
        return len(self.pairs) + 1

    def cut(self, G: int) -> Ints:
        """Return each row's cluster, where there are G."""
        return owners_after(self.pairs[: self.n_pieces - G], self.n_pieces)[self.pieces]

    @property
    def groups(self) -> Ints:
        """Each row's cluster, where only valleys part them."""
        return self.cut(self.n_clusters)


@dataclass(frozen=True)
class Valleys:
    """What the search found.

    Attributes
    ----------
    trees : list of PieceTree
        One for each space. The one whose clusters are most like the others' comes first.
    agreement : float
        Its mean adjusted Rand index with the others, where a single cluster counts as 0.
    pvalue : float
        That of the test for a valley.
    n_rows : float
        The number of independent rows that were searched.
    coverage : float
        The share of the table's columns that were searched.
    """

    trees: list[PieceTree]
    agreement: float
    pvalue: float
    n_rows: float
    coverage: float = 1.0

    @classmethod
    def of(cls, spaces: Spaces, seed: int, pool: ThreadPool) -> Self:
        """Search all the spaces, and one more that is whitened by the pieces of the first."""
        counts, coordinates = spaces.counts, list(spaces.coordinates.values())

        def grow(k: int) -> PieceTree:
            rng = np.random.default_rng([seed, k])
            return PieceTree.of(coordinates[k], counts, rng)

        with one_blas_thread():  # the last digits of BLAS depend on its threads
            trees = [grow(0)]
            coordinates.append(coordinates[0] @ whitening(coordinates[0], counts, trees[0].pieces))
            trees += pool.map(grow, range(1, len(coordinates)))
            pvalue = valley_pvalue(spaces, np.random.default_rng(seed))
        alike = similarity_matrix(np.array([tree.groups for tree in trees]), counts / counts.sum())
        is_split = np.array([tree.n_clusters > 1 for tree in trees])
        alike *= np.outer(is_split, is_split) * (1 - np.eye(len(trees)))
        agreements = alike.sum(axis=1).round(9) / (len(trees) - 1)  # so that copies tie
        trees = [trees[k] for k in np.argsort(-agreements, kind="stable")]
        return cls(trees, float(agreements.max()), pvalue, float(counts.sum()))

    @classmethod
    def of_pieces(cls, X: Floats, weights: Floats, pvalue: float, rng: np.random.Generator) -> Self:
        """Return one tree of pieces whose valleys are not believed, and a test from elsewhere."""
        spaces = Spaces.of_points(X, weights)
        tree = PieceTree.of(spaces.coordinates["raw"], spaces.counts, rng)
        return cls([tree], 0.0, pvalue, float(spaces.counts.sum()))

    def of_rows(self, rows: Ints) -> Self:
        """Return the same for some of the rows."""
        return replace(self, trees=[tree._replace(pieces=tree.pieces[rows]) for tree in self.trees])

    @property
    def are_stable(self) -> bool:
        """Whether most of the spaces show the same valleys."""
        return self.agreement > tuning.STABLE and self.n_rows >= tuning.MIN_STABLE_ROWS

    @property
    def are_found(self) -> bool:
        """Whether the rows are surely more than one group."""
        return self.pvalue < tuning.LEVEL or self.are_stable

    @property
    def n_clusters(self) -> int:
        """The number of clusters that stable valleys keep apart."""
        return self.trees[0].n_clusters if self.are_stable else 1

    @cached_property
    def weight(self) -> float:
        """How far to believe that these clusters are the groups, from 0 to 1.

        With few rows a shallow valley goes unseen, so the clusters may be too coarse. So they
        may if other columns were not searched.
        """
        return (
            self.coverage
            * self.agreement**2
            * self.n_rows
            / (self.n_rows + tuning.HALF_WEIGHT_ROWS)
        )
