"""The candidates as a fitted model keeps them, and what they say of any clustering."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from msdbfa._auto.choose.choice import Choice
from msdbfa._auto.cluster_counts import MAX_CLUSTERS
from msdbfa._preprocess.metrics import evenly_spaced_rows
from msdbfa._preprocess.rand_index import cross_tables, rand_indices, similarity_matrix
from msdbfa._typing import Floats, Ints

CERTAINTY_POWER = 2  # of the ARI with the result: a different structure says little about a row
SAME_CLUSTERING = 0.6  # an adjusted Rand index (ARI) above which two clusterings count as the same
MAX_ALTERNATIVES, MIN_SUPPORT = 3, 0.05  # one with less support rests on a candidate or two
COMPARED_ROWS = 500  # are enough to tell which alternatives are the same


class Voters(NamedTuple):
    """The distinct candidates, as clusterings of the sampled rows."""

    clusterings: NDArray[np.uint8]  # (m, n)
    probabilities: Floats  # (m,)
    row_weights: Floats  # (n,), which sum to 1
    row_hashes: NDArray[np.uint64]  # (n,), by which the rows are found in the table again

    @classmethod
    def of(cls, choice: Choice, row_weights: Floats, row_hashes: NDArray[np.uint64]) -> Self:
        """Return a choice's candidates, with the probabilities of equal ones added up."""
        assert np.iinfo(np.uint8).max >= MAX_CLUSTERS
        clusterings, numbers = choice.clusterings.astype(np.uint8), dict[bytes, int]()
        copies = [numbers.setdefault(groups.tobytes(), len(numbers)) for groups in clusterings]
        probabilities = np.bincount(copies, choice.probabilities).astype(float)
        return cls(clusterings[np.unique(copies, True)[1]], probabilities, row_weights, row_hashes)

    def given(self, n_clusters: int) -> Self:
        """Return the voters as they are if the number of clusters is known, where any have it."""
        has_count = self.clusterings.max(axis=1) == n_clusters - 1
        if not (total := self.probabilities[has_count].sum()):
            return self
        return self._replace(probabilities=self.probabilities * has_count / total)

    def _aris(self, groups: Ints) -> Floats:
        return np.clip(
            rand_indices(groups, self.clusterings.astype(np.intp), self.row_weights), 0, 1
        )

    def agreement(self, groups: Ints) -> float:
        """Return the ARI that some groups can expect with the truth, if a candidate is true."""
        return min(float(np.sum(self._aris(groups) * self.probabilities)), 1.0)

    def votes(self, groups: Ints, G: int) -> Floats:
        """Return the (n, G) proportions of the candidates that put each row in each of the groups.

        A candidate's cluster stands for the group that it overlaps most.
        """
        weights = self.probabilities * self._aris(groups) ** CERTAINTY_POWER + np.finfo(float).tiny
        clusterings = self.clusterings.astype(np.intp)
        matches = cross_tables(groups, clusterings, self.row_weights).argmax(axis=1)
        cells = np.take_along_axis(matches, clusterings, axis=1) + G * np.arange(len(groups))
        votes = np.bincount(cells.ravel(), weights.repeat(len(groups)), G * len(groups))
        return votes.reshape(-1, G) / weights.sum()

    def alternatives(self, groups: Ints) -> list[tuple[Ints, float]]:
        """Return a few splits that are unlike some groups and each other, the best supported first.

        Each comes with the proportion of the votes that go to candidates like it.
        """
        is_other = (self._aris(groups) < SAME_CLUSTERING) & self.clusterings.any(axis=1)
        # The rule rewards likeness to the majority, which counts against any second structure. So
        # the votes go by the roots of the probabilities.
        votes = np.sqrt(self.probabilities) / np.sqrt(self.probabilities).sum()
        others, unused = self.clusterings[is_other].astype(np.intp), votes[is_other]
        if not len(others):
            return []
        rows = evenly_spaced_rows(len(groups), COMPARED_ROWS)
        aris = similarity_matrix(
            others[:, rows], self.row_weights[rows] / self.row_weights[rows].sum()
        )
        are_alike, found = aris >= SAME_CLUSTERING, []
        for _ in range(MAX_ALTERNATIVES):
            best = int(np.argmax(np.sum(are_alike * aris * unused, axis=1).round(9) * (unused > 0)))
            found.append((others[best], float(unused[are_alike[best]].sum())))
            unused = unused * ~are_alike[best]
        return sorted((pair for pair in found if pair[1] >= MIN_SUPPORT), key=lambda pair: -pair[1])
