"""The numbers of clusters that are tried."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from msdbfa._auto import tuning
from msdbfa._data.dataset import Dataset


def _next_count(G: int) -> int:
    return G + max(round(tuning.COUNT_STEP * G), 1)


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
        The most that are tried unless valleys show more.
    n_settled : int
        The clusters that there must be: the known classes, or one.
    """

    allowed: list[int]
    are_listed: bool
    max_sought: int
    n_settled: int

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
        return cls(allowed, True, allowed[-1], max(n_known, 1))

    @classmethod
    def up_to(cls, max_clusters: int | None, data: Dataset) -> Self:
        """Return the numbers that "auto" may try. Known classes set the minimum.

        Without a limit, the search ends at the square root of the number of rows. More clusters are
        so small that mixtures agree on them whether or not they are groups.
        """
        labels = data.subsample.row_labels
        low = max(1, int(labels.max()) + 1)
        high = max(len(labels) // tuning.ROWS_PER_CLUSTER, 2)
        high = min(high, max_clusters or tuning.MAX_CLUSTERS)
        allowed = cls.listed(list(range(low, max(low, high) + 1)), data).allowed
        return cls(allowed, False, max_clusters or math.isqrt(len(labels)), low)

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

    def after(self, G: int) -> list[int]:
        """Return the number to try after G, if there is one."""
        high = min(self.maximum, self.max_sought)
        return [] if self.are_listed or high <= G else [min(_next_count(G), high)]

    def first(self, n_apart: int, skip_between: bool) -> list[int]:
        """Return the numbers that are always tried, up to the ``n_apart`` that valleys separate.

        With ``skip_between``, no number between the first few and ``n_apart`` is tried.
        """
        if self.are_listed:
            return self.allowed
        counts, last = self.allowed[: tuning.FIRST_COUNTS], min(n_apart, self.maximum)
        while counts[-1] < last:
            counts.append(last if skip_between else min(_next_count(counts[-1]), last))
        return counts
