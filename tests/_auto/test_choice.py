"""The consensus and the choice of the number of clusters, on clusterings that are written out."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score

from msdbfa._auto.choose.choice import Choice
from msdbfa._auto.choose.consensus import Consensus
from msdbfa._auto.propose.candidates import Candidate, Recipe
from msdbfa._preprocess.rand_index import rand_indices

N = 120
SHARES = np.full(N, 1 / N)
THIRDS, ACROSS = np.arange(N) // 40, np.arange(N) % 3


def blurred(groups, n_moved, seed):
    """Return a clustering with some rows put in the next group."""
    moved, rows = groups.copy(), np.random.default_rng(seed).choice(N, n_moved, replace=False)
    moved[rows] = (moved[rows] + 1) % (groups.max() + 1)
    return moved


def consensus_of(clusterings, icl=np.inf, G=None):
    candidates = [
        Candidate("mixture", Recipe(0, k, "UUU", "auto"), groups, icl)
        for k, groups in enumerate(clusterings)
    ]
    return Consensus.find(G or int(np.max(clusterings)) + 1, candidates, SHARES)


@given(st.integers(0, 1000), st.integers(2, 40), st.integers(1, 8), st.integers(1, 8))
def test_the_rand_index_is_scikit_learns(seed, n, G, K):
    rng = np.random.default_rng(seed)
    first = rng.integers(G, size=n)
    others = np.where(rng.random((3, n)) < [[0], [0.5], [1]], first, rng.integers(K, size=(3, n)))
    expected = [adjusted_rand_score(first, other) for other in others]
    assert_allclose(rand_indices(first, others, np.full(n, 1 / n)), expected, atol=1e-12)


def test_a_pair_of_rows_counts_by_the_product_of_their_weights():
    rng = np.random.default_rng(0)
    shares, (first, second) = rng.dirichlet(np.ones(25)), rng.integers(3, size=(2, 25))
    i, j = np.transpose(list(combinations(range(25), 2)))
    a, b, both = (
        np.average(together, weights=shares[i] * shares[j])
        for together in (
            first[i] == first[j],
            second[i] == second[j],
            (first[i] == first[j]) & (second[i] == second[j]),
        )
    )
    assert_allclose(
        rand_indices(first, second[None], shares), (both - a * b) / ((a + b) / 2 - a * b)
    )


@pytest.mark.parametrize("spread", [0, 0.7])
def test_independent_clusterings_of_few_rows_have_no_agreement(spread):
    rng = np.random.default_rng(0)
    weights = rng.lognormal(0, spread, 40)
    indices = rand_indices(
        np.arange(40) % 8, rng.integers(8, size=(2000, 40)), weights / weights.sum()
    )
    assert abs(indices.mean()) < 0.005


def test_the_medoid_is_the_clustering_that_the_others_are_near():
    clusterings = [ACROSS, *(blurred(THIRDS, 12, seed) for seed in range(4)), (THIRDS + 1) % 3]
    consensus = consensus_of(clusterings)
    assert consensus.medoid_index == 5
    expected = np.mean([max(adjusted_rand_score(THIRDS, one), 0) for one in clusterings])
    assert_allclose([consensus.agreement, consensus.agreement_with(THIRDS)], expected)


def test_a_medoid_has_all_its_clusters_if_any_candidate_has():
    halves = THIRDS // 2
    assert consensus_of([halves, halves, halves, THIRDS]).medoid_index == 3
    assert not consensus_of([halves, halves], G=3).has_all_clusters


def test_a_kind_of_candidate_has_one_share_however_many_there_are():
    recipe = Recipe(0, 1, "UUU", "auto")
    many = [Candidate("pieces", recipe, ACROSS) for _ in range(20)]
    assert (
        Consensus.find(3, [*many, Candidate("mixture", recipe, THIRDS)], SHARES).medoid_index == 20
    )


def test_votes_show_the_rows_on_which_candidates_differ():
    other = THIRDS.copy()
    other[:2] = 1
    votes = consensus_of([THIRDS, (THIRDS + 1) % 3, other, other]).votes(THIRDS, 3)
    assert_allclose(votes[2:], np.eye(3)[THIRDS[2:]])
    assert_allclose(votes[:2], [[0.5, 0.5, 0]] * 2, atol=0.03)


def test_isolated_rows_join_every_candidate():
    isolated = np.r_[0, 0, np.full(N, -1), 1]
    wider = consensus_of([THIRDS, ACROSS]).with_isolated_rows(isolated, np.full(N + 3, 1 / (N + 3)))
    assert wider.G == 5
    assert_array_equal(wider.clusterings, [np.r_[3, 3, THIRDS, 4], np.r_[3, 3, ACROSS, 4]])


def test_the_number_on_which_candidates_agree_is_chosen():
    two = consensus_of([(k == THIRDS).astype(int) for k in range(3)])
    three = consensus_of([blurred(THIRDS, 2, seed) for seed in range(3)])
    four = consensus_of([np.where((k == THIRDS) & (ACROSS == 0), 3, THIRDS) for k in range(3)])
    choice = Choice.among([two, three, four])
    assert choice.winner is three and choice.probabilities.sum() == pytest.approx(1)
    assert choice.support[1] > choice.support[2] > choice.support[0]


@pytest.mark.parametrize(("icls", "G"), [((10, 20), 2), ((20, 10), 3)])
def test_icl_decides_between_numbers_with_equal_agreement(icls, G):
    options = [
        consensus_of([groups] * 3, icl)
        for groups, icl in zip((THIRDS // 2, THIRDS), icls, strict=True)
    ]
    choice = Choice.among(options)
    assert choice.winner.G == G and choice.icl_fractions[G - 2] == 1


@pytest.mark.parametrize(("probability", "G"), [(0.1, 3), (0.9, 1)])
def test_one_cluster_wins_by_its_probability(probability, G):
    several = Choice.among([consensus_of([THIRDS] * 2)])
    assert several.with_one_cluster(consensus_of([0 * THIRDS]), probability).winner.G == G


def test_an_alternative_is_unlike_the_choice_and_has_the_weight_of_its_copies():
    copies = [blurred(groups, 2, seed) for seed, groups in enumerate([THIRDS] * 7 + [ACROSS] * 3)]
    (other,) = Choice.among([consensus_of(copies)]).alternatives(THIRDS)
    assert adjusted_rand_score(ACROSS, other.groups) > 0.9 and other.support == pytest.approx(0.3)
