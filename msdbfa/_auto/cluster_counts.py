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
        most = len(classes) + int(np.sum(labels < 0))
        if counts[-1] < n_known:
            raise ValueError(
                f"labels holds {n_known} classes, but n_clusters is at most {counts[-1]}."
            )
        if not (allowed := [G for G in counts if n_known <= G <= most]):
            rows = "distinct rows in X" if not n_known else "classes and unlabelled rows"
            raise ValueError(f"n_clusters={counts[-1]} is more than the {most} {rows}.")
        return cls(allowed, True, allowed[-1], max(n_known, 1))

    @classmethod
    def up_to(cls, max_clusters: int | None, data: Dataset) -> Self:
        """Return the numbers that "auto" may try. Known classes set the least.

        Without a limit it seeks up to the root of the rows. Beyond that the clusters are so small
        that mixtures agree on them whether or not they are groups.
        """
        labels = data.subsample.row_labels
        least, most = max(1, int(labels.max()) + 1), max(len(labels) // tuning.ROWS_PER_CLUSTER, 2)
        most = min(most, max_clusters or tuning.MAX_CLUSTERS)
        allowed = cls.listed(list(range(least, max(least, most) + 1)), data).allowed
        return cls(allowed, False, max_clusters or math.isqrt(len(labels)), least)

    @property
    def least(self) -> int:
        """The first."""
        return self.allowed[0]

    @property
    def most(self) -> int:
        """The last."""
        return self.allowed[-1]

    def less(self, n: int) -> Self:
        """Return the numbers that are left for the other rows, once n clusters are set aside."""
        return replace(self, allowed=[G - n for G in self.allowed if n + self.n_settled <= G])

    def after(self, G: int) -> list[int]:
        """Return the next number to seek, if there is one."""
        most = min(self.most, self.max_sought)
        return [] if self.are_listed or most <= G else [min(_next_count(G), most)]

    def first(self, n_apart: int, with_gap: bool) -> list[int]:
        """Return the numbers that are always tried, up to that of the clusters between valleys.

        With a gap, none is tried between the first few and that one.
        """
        if self.are_listed:
            return self.allowed
        counts, last = self.allowed[: tuning.FIRST_COUNTS], min(n_apart, self.most)
        while counts[-1] < last:
            counts.append(last if with_gap else min(_next_count(counts[-1]), last))
        return counts
