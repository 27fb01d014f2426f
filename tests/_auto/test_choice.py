"""The rule that weighs the candidates, and their votes, on clusterings that are written out."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score

from msdbfa._auto.choose import choice, coefficients
from msdbfa._auto.choose.terms import Evidence
from msdbfa._auto.describe.votes import Voters
from msdbfa._auto.procedure import with_rare_clusters
from msdbfa._auto.propose.pool import Candidate
from msdbfa._preprocess.rand_index import similarity_matrix

N = 120
WEIGHTS, UNKNOWN = np.full(N, 1 / N), np.full(N, -1)
THIRDS, ACROSS = np.arange(N) // 40, np.arange(N) % 3


def blurred(groups, n_moved, seed):
    """Return a clustering with some rows put in the next group."""
    moved, rows = groups.copy(), np.random.default_rng(seed).choice(N, n_moved, replace=False)
    moved[rows] = (moved[rows] + 1) % (groups.max() + 1)
    return moved


@pytest.fixture
def choose(monkeypatch):
    """Return a function that chooses by given scores, and given log odds of one group."""

    def by_scores(clusterings, scores, allowed, labels=UNKNOWN, log_odds=0.0):
        monkeypatch.setattr(coefficients, "CANDIDATES", {"score": 1.0})
        monkeypatch.setattr(coefficients, "ONE_GROUP", {"intercept": log_odds})
        monkeypatch.setattr(choice, "one_group_terms", lambda *_: {"intercept": 1.0})
        leading = SimpleNamespace(mixtures=[], comparable_views=[])
        candidates = [Candidate("merger", groups) for groups in clusterings]
        similarities = similarity_matrix(np.array(clusterings), WEIGHTS)
        measures = {
            "score": np.array(scores, dtype=float),
            "like the best mixtures": np.zeros(len(scores)),
        }
        chosen = choice.choose(
            Evidence(leading, candidates, similarities, measures, {}), allowed, labels
        )
        return chosen, chosen.clusterings[chosen.winner]

    return by_scores


def test_the_winner_has_the_highest_expected_ari(choose):
    clusterings = [ACROSS, *(blurred(THIRDS, 12, seed) for seed in range(4)), THIRDS]
    scores = np.array([0.3, 0, 0, 0, 0, 0])
    chosen, winner = choose(clusterings, scores, [3])
    assert_array_equal(winner, THIRDS)
    aris = [max(adjusted_rand_score(THIRDS, groups), 0) for groups in clusterings]
    assert_allclose(chosen.results["support"], 7 / 8 * np.average(aris, weights=np.exp(2 * scores)))
    assert_allclose(chosen.probabilities, np.exp(scores) / np.exp(scores).sum())


def test_a_number_of_clusters_or_known_labels_only_narrow_the_pool(choose):
    clusterings, scores = [THIRDS // 2, THIRDS, ACROSS], [9, 5, 0]
    assert_array_equal(choose(clusterings, scores, [2, 3])[1], THIRDS // 2)
    assert_array_equal(choose(clusterings, scores, [3])[1], THIRDS)
    labels = np.r_[1, 0, UNKNOWN[2:]]  # only the last candidate separates the first two rows
    assert_array_equal(choose(clusterings, scores, [2, 3], labels)[1], np.array([1, 0, 2])[ACROSS])


@pytest.mark.parametrize(("log_odds", "G"), [(-1.0, 3), (1.0, 1), (20.0, 1)])
def test_one_group_wins_by_its_probability_which_is_never_1(choose, log_odds, G):
    chosen, winner = choose([THIRDS], [0], [1, 2, 3], log_odds=log_odds)
    assert winner.max() + 1 == G and chosen.probabilities.sum() == pytest.approx(1)
    assert chosen.probabilities[0] == pytest.approx(min(1 / (1 + np.exp(-log_odds)), 0.95))


def test_rare_clusters_join_every_candidate():
    wider = with_rare_clusters(np.array([THIRDS, THIRDS // 2]), np.r_[0, 0, UNKNOWN, 1])
    assert_array_equal(wider, [np.r_[3, 3, THIRDS, 4], np.r_[2, 2, THIRDS // 2, 3]])


def voters_of(clusterings):
    probabilities = np.full(len(clusterings), 1 / len(clusterings))
    return Voters(np.array(clusterings, np.uint8), probabilities, WEIGHTS, np.zeros(N, np.uint64))


def test_votes_show_the_rows_on_which_candidates_differ():
    other = np.r_[1, 1, THIRDS[2:]]
    votes = voters_of([THIRDS, (THIRDS + 1) % 3, other, other]).votes(THIRDS, 3)
    assert_allclose(votes[2:], np.eye(3)[THIRDS[2:]])
    assert_allclose(votes[:2], [[0.5, 0.5, 0]] * 2, atol=0.03)


def test_an_alternative_is_unlike_the_choice_and_has_the_weight_of_its_copies():
    copies = [blurred(groups, 2, seed) for seed, groups in enumerate([THIRDS] * 7 + [ACROSS] * 3)]
    ((groups, support),) = voters_of(copies).alternatives(THIRDS)
    assert adjusted_rand_score(ACROSS, groups) > 0.9 and support == pytest.approx(0.3)


def test_the_manual_prints_the_coefficients():
    page = (Path(__file__).parents[2] / "docs" / "auto-cluster.md").read_text("utf-8")
    cells = re.findall(r"^\|.*\| (−?\d.*) \|$", page[page.index("## The rule") :], re.MULTILINE)
    printed = re.findall(r"-?\d+\.\d\d", " ".join(cells).replace("− ", "-").replace("−", "-"))
    fitted = [*coefficients.CANDIDATES.values(), *coefficients.ONE_GROUP.values()]
    assert sorted(map(float, printed)) == sorted(fitted)
