"""The numbers of clusters that are tried."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._selection.consensus import tuning


@dataclass(frozen=True)
class Counts:
    """The numbers that may be tried, in rising order. Those that the user listed all are."""

    allowed: list[int]
    are_listed: bool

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
        return cls(allowed, True)

    @classmethod
    def up_to(cls, max_clusters: int, data: Dataset) -> Self:
        """Return the numbers that "auto" may try. Known classes set the least."""
        labels = data.subsample.row_labels
        least = max(1, int(labels.max()) + 1)
        most = min(max_clusters, max(len(labels) // tuning.ROWS_PER_CLUSTER, 2))
        return cls(cls.listed(list(range(least, max(least, most) + 1)), data).allowed, False)

    @property
    def least(self) -> int:
        """The first."""
        return self.allowed[0]

    @property
    def most(self) -> int:
        """The last."""
        return self.allowed[-1]

    def less(self, n: int) -> Self:
        """Return the numbers that are left for the other rows, once n clusters are settled."""
        return type(self)([G - n for G in self.allowed if n < G], self.are_listed)

    def after(self, G: int) -> list[int]:
        """Return the next number, if there is one. The steps grow with the numbers."""
        if self.are_listed or self.most <= G:
            return []
        return [min(G + max(round(tuning.COUNT_STEP * G), 1), self.most)]

    def first(self, n_apart: int) -> list[int]:
        """Return the numbers that are always tried, given how many clusters valleys keep apart."""
        if self.are_listed:
            return self.allowed
        counts = self.allowed[: tuning.FIRST_COUNTS]
        while counts[-1] < min(n_apart, self.most):
            counts.append(min(self.after(counts[-1])[0], n_apart))
        return counts
