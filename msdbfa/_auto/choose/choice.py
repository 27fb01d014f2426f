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


def _icl_fractions(options: Sequence[Consensus]) -> Floats:
    """Return the fraction of the recipes whose best ICL is at each number of clusters."""
    scores: dict[Recipe, Floats] = defaultdict(lambda: np.full(len(options), np.inf))
    for k, option in enumerate(options):
        for candidate in option.candidates:
            if np.isfinite(candidate.icl):
                scores[candidate.recipe][k] = candidate.icl
    choices = np.array([row.argmin() for row in scores.values()], dtype=np.intp)
    return np.bincount(choices, minlength=len(options)) / max(len(choices), 1)


def _odds(options: Sequence[Consensus], icl_fractions: Floats, n_apart: int) -> Floats:
    """Return the odds of each option, where valleys keep ``n_apart`` clusters apart.

    Mixtures can tile any shape with more clusters, so each further cluster is less likely.
    """
    agreement = np.array([option.agreement for option in options])
    prior = np.minimum(n_apart / np.array([option.G for option in options]), 1)
    odds = agreement**tuning.AGREEMENT_POWER * np.exp(tuning.ICL_GAIN * icl_fractions * agreement)
    return prior * odds


@dataclass(frozen=True)
class Choice:
    """The numbers of clusters that were compared, and the evidence for each.

    Attributes
    ----------
    options : sequence of Consensus
        One for each number, from the fewest clusters up.
    probabilities : ndarray
        How far each is believed to be the true clustering. They sum to 1.
    support : ndarray
        The adjusted Rand index that each can expect with the truth, under those probabilities.
    icl_fractions : ndarray
        The fraction of the recipes whose ICL prefers each number to the others above 1.
    has_single : bool
        Whether the first option takes the rows, apart from any rare groups, as one group.
    """

    options: Sequence[Consensus]
    probabilities: Floats
    support: Floats
    icl_fractions: Floats
    has_single: bool = False

    @classmethod
    def among(cls, options: Sequence[Consensus], n_apart: int = 1) -> Self:
        """Compare numbers of clusters, by their agreement and by ICL."""
        icl_fractions = _icl_fractions(options)
        odds = _odds(options, icl_fractions, n_apart)
        return cls._from_probabilities(options, odds / odds.sum(), icl_fractions)

    @classmethod
    def _from_probabilities(
        cls, options: Sequence[Consensus], probabilities: Floats, icl_fractions: Floats
    ) -> Self:
        medoids = np.array([option.medoid.groups for option in options])
        similarities = tuning.OTHER_COUNT * similarity_matrix(medoids, options[0].row_weights)
        np.fill_diagonal(similarities, 1)
        return cls(
            options, probabilities, np.sum(similarities * probabilities, axis=1), icl_fractions
        )

    def with_belief_in(self, G: int, weight: float) -> Self:
        """Return the choice with ``weight`` of the probability moved to the number nearest G."""
        probabilities = (1 - weight) * self.probabilities
        probabilities[np.argmin([abs(option.G - G) for option in self.options])] += weight
        return self._from_probabilities(self.options, probabilities, self.icl_fractions)

    def likeliest(self, n: int) -> list[int]:
        """Return the n numbers of clusters with the most support, in rising order."""
        return sorted(self.options[k].G for k in np.argsort(-self.support, kind="stable")[:n])

    def refined_by(self, refined: Sequence[Consensus], n_apart: int) -> Self:
        """Return the choice in which some numbers have a consensus of more candidates.

        Many candidates agree less than a few do, so only the ratios among these numbers change.
        """
        refined = [option for option in refined if option.has_all_clusters]
        if not refined:
            return self
        options, probabilities = list(self.options), self.probabilities.copy()
        indices = np.searchsorted(
            [option.G for option in options], [option.G for option in refined]
        )
        odds = _odds(refined, self.icl_fractions[indices], n_apart)
        probabilities[indices] = probabilities[indices].sum() * odds / odds.sum()
        for k, option in zip(indices, refined, strict=True):
            options[k] = option
        return self._from_probabilities(options, probabilities, self.icl_fractions)

    def with_one_cluster(self, single: Consensus, probability: float) -> Self:
        """Return the choice with one cluster as its first option, at the given probability."""
        return type(self)(
            [single, *self.options],
            np.append(probability, (1 - probability) * self.probabilities),
            np.append(probability, (1 - probability) * self.support),
            np.append(0.0, self.icl_fractions),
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
        row_weights = self.options[0].row_weights
        clusterings = np.array([rival.groups for rival in pooled])
        weights = np.array([rival.support for rival in pooled])
        weights[rand_indices(chosen, clusterings, row_weights) >= tuning.SAME_CLUSTERING] = 0
        rivals = [
            Alternative(clusterings[k], support)
            for k, support in modes(similarity_matrix(clusterings, row_weights), weights)
            if support >= tuning.MIN_SUPPORT
        ]
        return sorted(rivals, key=lambda rival: -rival.support)[: tuning.MAX_ALTERNATIVES]
