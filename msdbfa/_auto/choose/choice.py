"""The rule that gives each candidate, and one group, a probability; and the choice among them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, softmax

from msdbfa._auto.choose import coefficients
from msdbfa._auto.choose.gains import gain_per_row
from msdbfa._auto.choose.terms import Evidence, best_mixtures
from msdbfa._auto.propose.pool import Candidate
from msdbfa._fit.starts.partitions import align_with_labels
from msdbfa._fit.starts.start import disagreement
from msdbfa._typing import Floats, Ints

# The rule is fitted to spread its belief over all the good candidates. The choice squares the
# probabilities, or else it would favour a compromise that none of them holds.
SHARPNESS = 2.0
# The best mixtures always keep this much of the belief. That decides between near copies of one
# clustering, whose boundaries a mixture draws better than a graph.
MIXTURES_SHARE = 0.125
MAX_PROBABILITY_OF_ONE = 0.95  # since nothing can rule out groups that overlap
TYPICAL_GAIN = 0.03  # for each row; larger gains and losses count by their logarithms


class Choice(NamedTuple):
    """The allowed clusterings of some rows, from the fewest clusters up.

    Attributes
    ----------
    clusterings : ndarray of shape (m, n)
    probabilities : ndarray of shape (m,)
    best : ndarray of int
        For each number of clusters, the index of its best clustering.
    results : dict of ndarray
        The columns of ``results_``, with an entry for each of the ``best``.
    has_one_group : bool
        Whether the first clustering takes the rows, apart from any rare groups, as one group.
    """

    clusterings: Ints
    probabilities: Floats
    best: Ints
    results: dict[str, NDArray[Any]]
    has_one_group: bool

    @property
    def winner(self) -> int:
        """The index of the clustering with the highest expected adjusted Rand index (ARI)."""
        return int(self.best[self.results["support"].argmax()])


def scores_of(
    measures: Mapping[str, Floats], context: Mapping[str, float], rule: Mapping[str, float]
) -> Floats:
    """Return the candidates' log probabilities, up to a constant.

    A term of the ``rule`` is a measure, or the product "measure x context".
    """
    terms = []
    for name, weight in rule.items():
        measure, _, factor = name.partition(" x ")
        terms.append(weight * measures[measure] * (context[factor] if factor else 1))
    return np.sum(terms, axis=0)


def expected_aris(scores: Floats, similarities: Floats, like_best: Floats) -> Floats:
    """Return the ARI that each candidate can expect with the truth, if one of them is the truth.

    ``like_best`` has each candidate's mean ARI with the best mixtures.
    """
    by_rule = np.sum(similarities * softmax(SHARPNESS * scores), axis=1)
    # Without the rounding, error would decide between candidates that are the same clustering.
    return ((1 - MIXTURES_SHARE) * by_rule + MIXTURES_SHARE * like_best).round(9)


def one_group_terms(
    measures: Mapping[str, Floats],
    context: Mapping[str, float],
    gain: float,
    winner: int,
    expected_ari: float,
) -> dict[str, float]:
    """Return the terms of the log odds of one group, against the best split of the rows."""
    gain = float(np.arcsinh(gain / TYPICAL_GAIN))
    depth = float(measures["valley depth"].max())
    return {
        "intercept": 1.0,
        "gain in likelihood": gain,
        "gain in likelihood x discrete columns": gain * context["discrete columns"],
        "deepest valleys": depth,
        "deepest valleys x log rows": depth * context["log rows"],
        "like its mixtures": float(measures["like its mixtures"][winner]),
        "like the cuts": float(measures["like the cuts"][winner]),
        "expected ARI": expected_ari,
    }


def _with_known_labels(candidate: Candidate, labels: Ints) -> Ints | None:
    """Return a candidate's groups with the numbers of the known labels, unless it breaks those."""
    if labels.max() >= candidate.n_clusters:
        return None
    groups = align_with_labels(candidate.groups, labels, candidate.n_clusters)
    return None if labels.max() >= 0 and disagreement(groups, candidate.groups) else groups


def _icl_shares(evidence: Evidence, counts: Ints) -> Floats:
    """Return the proportion of the views and scales whose ICL prefers each number of clusters."""
    mixtures = [fit for fit in evidence.leading.mixtures if fit.n_components in counts]
    best = best_mixtures(mixtures, lambda fit: (fit.view, fit.scale))
    return np.array([sum(fit.n_components == G for fit in best) for G in counts]) / max(
        len(best), 1
    )


def choose(evidence: Evidence, allowed: list[int], labels: Ints) -> Choice:
    """Weigh the candidates that have an allowed number of clusters and keep the known labels."""
    aligned = [_with_known_labels(candidate, labels) for candidate in evidence.candidates]
    sizes = np.array([candidate.n_clusters for candidate in evidence.candidates])
    is_valid = np.array([groups is not None for groups in aligned]) & (sizes > 1)
    kept = np.flatnonzero(is_valid & np.isin(sizes, allowed))
    kept = kept[np.argsort(sizes[kept], kind="stable")]
    has_one_group = 1 in allowed or not len(kept)
    clusterings, sizes = [aligned[i] for i in kept], sizes[kept]
    probabilities, support, agreement, best = np.empty(0), np.empty(0), np.empty(0), []
    probability_of_one = 1.0
    if len(kept):
        measures = {name: values[kept] for name, values in evidence.measures.items()}
        scores = scores_of(measures, evidence.context, coefficients.CANDIDATES)
        similarities = evidence.similarities[np.ix_(kept, kept)]
        like_best = measures["like the best mixtures"]
        probabilities, support = softmax(scores), expected_aris(scores, similarities, like_best)
        winner = int(support.argmax())
        for G in np.unique(sizes):
            among = np.flatnonzero(sizes == G)
            expected = expected_aris(
                scores[among], similarities[np.ix_(among, among)], like_best[among]
            )
            best.append(winner if sizes[winner] == G else among[expected.argmax()])
            by_mixtures = similarities[best[-1], among] @ softmax(scores[among])
            agreement = np.append(agreement, by_mixtures)
        support, probability_of_one = support[best], 0.0
        if has_one_group:
            gain = gain_per_row(evidence.leading)
            terms = one_group_terms(measures, evidence.context, gain, winner, support.max())
            log_odds = sum(weight * terms[name] for name, weight in coefficients.ONE_GROUP.items())
            probability_of_one = min(float(expit(log_odds)), MAX_PROBABILITY_OF_ONE)
    views = [evidence.candidates[kept[i]].view for i in best]
    if has_one_group:
        clusterings, sizes = [np.zeros_like(labels), *clusterings], np.append(1, sizes)
        probabilities = np.append(probability_of_one, (1 - probability_of_one) * probabilities)
        support = np.append(probability_of_one, (1 - probability_of_one) * support)
        agreement = np.append(probability_of_one, agreement)
        best, views = [0, *(i + 1 for i in best)], ["raw", *views]
    results = {
        "n_clusters": sizes[best],
        "support": support,
        "agreement": agreement,
        "icl_share": _icl_shares(evidence, sizes[best]),
        "n_candidates": np.unique(sizes, return_counts=True)[1],
        "view": np.array(views),
    }
    return Choice(
        np.array(clusterings, np.int16), probabilities, np.array(best), results, has_one_group
    )
