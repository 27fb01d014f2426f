"""The consensus of the candidate clusterings that have one number of clusters."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from msdbfa._auto import tuning
from msdbfa._auto.propose.candidates import Candidate
from msdbfa._preprocess.rand_index import cross_tables, rand_indices, similarity_matrix
from msdbfa._typing import Floats, Ints


class Alternative(NamedTuple):
    """A clustering, with the total weight of the candidates that are like it."""

    groups: Ints
    support: float


@dataclass(frozen=True)
class Consensus:
    """The candidates for one number of clusters, and the one that is most like the others.

    Attributes
    ----------
    G : int
        The number of clusters.
    candidates : sequence of Candidate
    row_weights : ndarray of shape (n,)
        The rows' weights, which sum to 1.
    weights : ndarray of shape (m,)
        The candidates' weights, which sum to 1.
    similarities : ndarray of shape (m, m)
        The adjusted Rand index (ARI) of each pair of candidates, or 0 where that is negative.
    medoid_index : int
        The candidate that is most like the others.
    """

    G: int
    candidates: Sequence[Candidate]
    row_weights: Floats
    weights: Floats
    similarities: Floats
    medoid_index: int

    @classmethod
    def find(
        cls,
        G: int,
        candidates: Sequence[Candidate],
        row_weights: Floats,
        valley_weight: float = 0.0,
    ) -> Self:
        """Weight the candidates by their kind, and find their medoid.

        The candidates of the kind "valleys" share ``valley_weight``. They have their own numbers of
        clusters, so none of them can be the medoid.
        """
        kinds = [candidate.kind for candidate in candidates]
        weights = np.array([tuning.KIND_WEIGHTS.get(kind, 0) / kinds.count(kind) for kind in kinds])
        weights /= weights.sum()
        if (is_voter := np.array(kinds) == "valleys").any():
            weights = (1 - valley_weight) * weights + valley_weight * is_voter / is_voter.sum()
        similarities = similarity_matrix(
            np.array([candidate.groups for candidate in candidates]), row_weights
        )
        # Without the rounding, error would decide between candidates that are the same clustering.
        closeness = np.sum(similarities**tuning.CLOSENESS_POWER * weights, axis=1).round(9)
        medoid_index = max(
            np.flatnonzero(~is_voter).tolist(),
            key=lambda k: (len(np.unique(candidates[k].groups)), closeness[k], -candidates[k].icl),
        )
        return cls(G, candidates, row_weights, weights, similarities, medoid_index)

    @property
    def medoid(self) -> Candidate:
        """The consensus clustering. One with all G clusters is preferred, and then the best ICL."""
        return self.candidates[self.medoid_index]

    @property
    def clusterings(self) -> Ints:
        """The (m, n) groups of all the candidates."""
        return np.array([candidate.groups for candidate in self.candidates])

    @property
    def has_all_clusters(self) -> bool:
        """Whether the medoid leaves no cluster empty."""
        return len(np.unique(self.medoid.groups)) == self.G

    @property
    def agreement(self) -> float:
        """The candidates' mean ARI with the medoid."""
        return min(float(np.sum(self.similarities[self.medoid_index] * self.weights)), 1.0)

    def with_isolated_rows(self, isolated: Ints, row_weights: Floats) -> Self:
        """Return the consensus with more rows, in groups on which all candidates agree.

        ``isolated`` has each new row's group, and -1 in the places of the present rows.
        """
        candidates = []
        for candidate in self.candidates:
            n_groups = candidate.groups.max() + 1 if candidate.kind == "valleys" else self.G
            groups = n_groups + isolated
            groups[isolated < 0] = candidate.groups
            candidates.append(replace(candidate, groups=groups))
        G = self.G + int(isolated.max()) + 1
        return replace(self, G=G, candidates=candidates, row_weights=row_weights)

    def agreement_with(self, groups: Ints) -> float:
        """Return the candidates' mean ARI with a clustering."""
        indices = rand_indices(groups, self.clusterings, self.row_weights)
        return float(np.clip(np.sum(np.maximum(indices, 0) * self.weights), 0, 1))

    def votes(self, groups: Ints, G: int) -> Floats:
        """Return the (n, G) fractions of the candidates that put each row in each of the groups.

        A candidate's cluster stands for the group that it overlaps most.
        """
        clusterings = self.clusterings
        similarity = np.maximum(rand_indices(groups, clusterings, self.row_weights), 0)
        weights = self.weights * similarity**tuning.CERTAINTY_POWER + np.finfo(float).tiny
        matches = cross_tables(groups, clusterings, self.row_weights).argmax(axis=1)
        votes = np.zeros((len(groups), G))
        for weight, match, clustering in zip(weights, matches, clusterings, strict=True):
            votes[np.arange(len(groups)), match[clustering]] += weight
        return votes / votes.sum(axis=1, keepdims=True)

    def distinct_clusterings(self) -> Iterator[Alternative]:
        """Yield candidates that are unlike each other, the best supported first."""
        for k, support in modes(self.similarities, self.weights):
            yield Alternative(self.candidates[k].groups, support)


def modes(similarities: Floats, weights: Floats) -> Iterator[tuple[int, float]]:
    """Yield a few clusterings by index, each with the weight of all that are like it.

    Each clustering's weight goes to the first yielded clustering that is like it.
    """
    unused, alike = weights.copy(), similarities >= tuning.SAME_CLUSTERING
    for _ in range(tuning.MAX_ALTERNATIVES + 1):
        if not unused.any():
            return
        nearby_weight = np.sum(alike * similarities * unused, axis=1)
        k = int(np.argmax(np.where(unused > 0, nearby_weight, 0)))
        yield k, float(unused[alike[k]].sum())
        unused[alike[k]] = 0
