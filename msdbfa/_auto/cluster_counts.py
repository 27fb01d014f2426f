"""The numbers of clusters that are tried."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from msdbfa._data.dataset import Dataset

MAX_CLUSTERS = 200  # the choice is made on a few thousand rows, which cannot support more
ROWS_PER_CLUSTER = 5  # "auto" tries no number of clusters that leaves fewer on average
THOROUGH_COUNT = 6  # up to this number, every kind of mixture is fitted
EVERY_CUT = 10  # up to this number, the graph is cut for every number, which costs little
COUNT_STEP = 0.25  # the relative step to later numbers, as close ones give much the same clusters


def _steps(low: int, high: int) -> list[int]:
    """Return numbers from ``low`` that grow by ``COUNT_STEP``, until one reaches ``high``."""
    counts = [low]
    while counts[-1] < high:
        counts.append(counts[-1] + max(round(COUNT_STEP * counts[-1]), 1))
    return counts


@dataclass(frozen=True)
class ClusterCounts:
    """The numbers that may be tried.

    Attributes
    ----------
    allowed : list of int
        In rising order.
    are_listed : bool
        Whether the user listed them, so that all are tried.
    max_sought : int
        The most components that a mixture is given, unless more are listed.
    n_settled : int
        The clusters that there must be: the known classes, or one.
    n_rows : int
        The number of distinct rows in the subsample.
    """

    allowed: list[int]
    are_listed: bool
    max_sought: int
    n_settled: int
    n_rows: int

    @classmethod
    def listed(cls, counts: list[int], data: Dataset) -> Self:
        """Return those of the user's numbers that the rows and their labels allow."""
        labels = data.subsample.row_labels
        n_known, classes = int(labels.max()) + 1, np.unique(labels[labels >= 0])
        high = len(classes) + int(np.sum(labels < 0))
        if counts[-1] < n_known:
            raise ValueError(
                f"labels holds {n_known} classes, but n_clusters is at most {counts[-1]}."
            )
        if not (allowed := [G for G in counts if n_known <= G <= high]):
            rows = "distinct rows in X" if not n_known else "classes and unlabelled rows"
            raise ValueError(f"n_clusters={counts[-1]} is more than the {high} {rows}.")
        return cls(allowed, True, allowed[-1], max(n_known, 1), len(labels))

    @classmethod
    def up_to(cls, max_clusters: int | None, data: Dataset) -> Self:
        """Return the numbers that "auto" may try. Known classes set the minimum.

        Without a limit, the search ends at the square root of the number of rows. More clusters are
        so small that mixtures agree on them whether or not they are groups.
        """
        labels = data.subsample.row_labels
        low = max(1, int(labels.max()) + 1)
        high = max(len(labels) // ROWS_PER_CLUSTER, 2)
        high = min(high, max_clusters or MAX_CLUSTERS)
        allowed = cls.listed(list(range(low, max(low, high) + 1)), data).allowed
        return cls(allowed, False, max_clusters or math.isqrt(len(labels)), low, len(labels))

    @property
    def minimum(self) -> int:
        """The fewest clusters that are allowed."""
        return self.allowed[0]

    @property
    def maximum(self) -> int:
        """The most clusters that are allowed."""
        return self.allowed[-1]

    def minus(self, n: int) -> Self:
        """Return the numbers that are left for the other rows, once n clusters are set aside."""
        return replace(self, allowed=[G - n for G in self.allowed if n + self.n_settled <= G])

    def to_fit(self, n_communities: int) -> list[int]:
        """Return the mixtures' numbers of components, given the graph's number of communities.

        Communities are seldom fewer than the groups. Listed numbers get one larger mixture too,
        whose components are merged. One component is always fitted, as the others' baseline.
        """
        if self.are_listed:
            larger = 2 * self.maximum + 2
            is_useful = self.maximum > 1 and larger * ROWS_PER_CLUSTER <= self.n_rows
            return sorted({1, *self.allowed, *[larger] * is_useful})
        high = max(min(n_communities, self.max_sought), self.minimum + THOROUGH_COUNT - 1)
        return sorted({1, *(min(G, self.maximum) for G in _steps(self.minimum, high))})

    def to_cut(self, n_communities: int) -> list[int]:
        """Return the numbers into which the graph is cut. Those that are not allowed only vote."""
        high = min(n_communities, math.isqrt(self.n_rows))
        counts = {*range(2, min(EVERY_CUT, self.n_rows // ROWS_PER_CLUSTER) + 1), *_steps(2, high)}
        return sorted(counts.union(set(self.to_fit(n_communities)) & set(self.allowed)) - {1})
