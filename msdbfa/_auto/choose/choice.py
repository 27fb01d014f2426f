"""The choice of the number of clusters, given the consensus for each number."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from msdbfa._auto import tuning
from msdbfa._auto.choose.consensus import Alternative, Consensus, modes
from msdbfa._auto.propose.candidates import Recipe
from msdbfa._preprocess.rand_index import rand_indices, similarity_matrix
from msdbfa._typing import Floats, Ints


def _icl_shares(options: Sequence[Consensus]) -> Floats:
    """Return the share of the recipes whose best ICL is at each number of clusters."""
    scores: dict[Recipe, Floats] = defaultdict(lambda: np.full(len(options), np.inf))
    for k, option in enumerate(options):
        for candidate in option.candidates:
            if np.isfinite(candidate.icl):
                scores[candidate.recipe][k] = candidate.icl
    choices = np.array([row.argmin() for row in scores.values()], dtype=np.intp)
    return np.bincount(choices, minlength=len(options)) / max(len(choices), 1)


def _odds(options: Sequence[Consensus], icl_shares: Floats, n_apart: int) -> Floats:
    """Return the odds of each option, where valleys keep so many clusters apart.

    Mixtures can tile any shape with more clusters than that, so each further one is less likely.
    """
    agreement = np.array([one.agreement for one in options])
    prior = np.minimum(n_apart / np.array([one.G for one in options]), 1)
    odds = agreement**tuning.AGREEMENT_POWER * np.exp(tuning.ICL_GAIN * icl_shares * agreement)
    return prior * odds


@dataclass(frozen=True)
class Choice:
    """The numbers of clusters that were compared, with one value of each kind for each.

    Attributes
    ----------
    options : sequence of Consensus
        One for each number, from the fewest clusters up.
    probabilities : ndarray
        How far each is believed to be the true clustering. They sum to 1.
    support : ndarray
        The adjusted Rand index that each can expect with the truth, under those probabilities.
    icl_shares : ndarray
        The share of the kinds of mixture whose ICL prefers each to the others above 1.
    has_single : bool
        Whether the first option takes the rows, apart from any rare groups, as one group.
    """

    options: Sequence[Consensus]
    probabilities: Floats
    support: Floats
    icl_shares: Floats
    has_single: bool = False

    @classmethod
    def among(cls, options: Sequence[Consensus], n_apart: int = 1) -> Self:
        """Compare numbers of clusters, by their agreement and by ICL."""
        icl_shares = _icl_shares(options)
        odds = _odds(options, icl_shares, n_apart)
        return cls._of(options, odds / odds.sum(), icl_shares)

    @classmethod
    def _of(cls, options: Sequence[Consensus], probabilities: Floats, icl_shares: Floats) -> Self:
        medoids = np.array([one.medoid.groups for one in options])
        similarities = tuning.OTHER_COUNT * similarity_matrix(medoids, options[0].shares)
        np.fill_diagonal(similarities, 1)
        return cls(options, probabilities, np.sum(similarities * probabilities, axis=1), icl_shares)

    def with_belief_in(self, G: int, weight: float) -> Self:
        """Return the choice in which the number nearest to G has this much more belief."""
        probabilities = (1 - weight) * self.probabilities
        probabilities[np.argmin([abs(option.G - G) for option in self.options])] += weight
        return self._of(self.options, probabilities, self.icl_shares)

    def likeliest(self, n: int) -> list[int]:
        """Return the n numbers of clusters with the most support, in rising order."""
        return sorted(self.options[k].G for k in np.argsort(-self.support, kind="stable")[:n])

    def with_closer_look(self, closer: Sequence[Consensus], n_apart: int) -> Self:
        """Return the choice in which some numbers have a consensus of more candidates.

        Those agree less than a few do, so only the ratios among these numbers change.
        """
        closer = [option for option in closer if option.has_all_clusters]
        if not closer:
            return self
        options, probabilities = list(self.options), self.probabilities.copy()
        places = np.searchsorted([option.G for option in options], [option.G for option in closer])
        odds = _odds(closer, self.icl_shares[places], n_apart)
        probabilities[places] = probabilities[places].sum() * odds / odds.sum()
        for k, option in zip(places, closer, strict=True):
            options[k] = option
        return self._of(options, probabilities, self.icl_shares)

    def with_one_cluster(self, single: Consensus, probability: float) -> Self:
        """Return the choice with one cluster as its first option, which has this probability."""
        return type(self)(
            [single, *self.options],
            np.append(probability, (1 - probability) * self.probabilities),
            np.append(probability, (1 - probability) * self.support),
            np.append(0.0, self.icl_shares),
            has_single=True,
        )

    @property
    def winner(self) -> Consensus:
        """The option with the most support."""
        return self.options[int(self.support.argmax())]

    def alternatives(self, chosen: Ints) -> list[Alternative]:
        """Return the best supported clusterings that are unlike the chosen one, and each other."""
        pooled = [
            Alternative(groups, support * probability)
            for option, probability in zip(self.options, self.probabilities, strict=True)
            for groups, support in option.distinct_clusterings()
        ]
        clusterings, shares = np.array([one.groups for one in pooled]), self.options[0].shares
        weights = np.array([one.support for one in pooled])
        weights[rand_indices(chosen, clusterings, shares) >= tuning.SAME_CLUSTERING] = 0
        found = [
            Alternative(clusterings[k], support)
            for k, support in modes(similarity_matrix(clusterings, shares), weights)
            if support >= tuning.MIN_SUPPORT
        ]
        return sorted(found, key=lambda one: -one.support)[: tuning.MAX_ALTERNATIVES]
