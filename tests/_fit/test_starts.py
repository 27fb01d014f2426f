"""Groups that are plainly there are found."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.cluster.hierarchy import fcluster, ward
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

from catalogue import everything, finds, groups, name_of, normal_groups, warnings_of
from msdbfa import MFA, MSDBFA, MTFA, ModelSearch
from msdbfa._fit.starts.partitioner import Partitioner


def test_starting_labels_number_the_components():
    X, y = groups(G=3)
    assert_array_equal(MSDBFA(3, init=2 - y).fit_predict(X), 2 - y)


def test_many_groups_of_unequal_size_are_found():
    rng = np.random.default_rng(0)
    y = np.repeat(np.arange(7), [900, 500, 60, 40, 40, 30, 30])
    X = rng.normal(size=(len(y), 7)) + 8 * np.eye(7)[y]
    assert adjusted_rand_score(y, MSDBFA(7, random_state=0).fit_predict(X)) > 0.99


@pytest.mark.parametrize(
    ("sizes", "distance", "p", "seed"),
    [([37, 3], 5, 5, 28), ([37, 3], 6, 8, 1), ([993, 7], 30, 5, 0), ([1500, 4], 8, 10, 2),
     ([39_980, 20], 12, 12, 0), ([30_000, 5], 1000, 4, 3)],
)  # fmt: skip
@pytest.mark.parametrize("cls", [MFA, MTFA, MSDBFA], ids=name_of)
def test_a_small_distant_group_gets_a_component(cls, sizes, distance, p, seed):
    X, truth = normal_groups(seed, sizes, [0, distance], p)
    assert adjusted_rand_score(truth, cls(2, random_state=seed).fit_predict(X)) == 1


@pytest.mark.parametrize("cls", [MFA, MSDBFA], ids=name_of)
def test_two_rare_groups_beside_two_large_ones(cls):
    centres = [[0] * 6, [6] * 6, [25, -25] * 3, [-20] * 6]
    X, truth = normal_groups(0, [9000, 6000, 12, 6], centres, 6)
    assert adjusted_rand_score(truth, cls(4, random_state=0).fit_predict(X)) == 1


def test_a_search_finds_five_distant_rows_in_a_hundred():
    X, truth = normal_groups(1, [95, 5], [0, 100], 5)
    search = ModelSearch(MSDBFA(random_state=0), [1, 2, 3, 4], 1)
    assert adjusted_rand_score(truth, search.fit_predict(X)) == 1


@pytest.mark.parametrize("n", [200, 20_000])
@pytest.mark.parametrize("algorithm", ["auto", "aecm"])
def test_a_given_start_is_not_undone(n, algorithm):
    X, truth = normal_groups(0, [n, n, 2], [0, 6, 60], 4)
    model = MSDBFA(3, init=truth, algorithm=algorithm, tol=0.5).fit(X)
    assert_array_equal(model.labels_, truth)


@pytest.mark.parametrize("sizes", [[100, 100, 100], [400, 60, 30], [30, 60, 400]])
@pytest.mark.parametrize("sign", [1, -1])
def test_log_normal_groups_a_decade_apart(sizes, sign):
    Z, truth = normal_groups(0, sizes, np.log([1, 10, 100]) / 0.4, 4)
    assert finds(MSDBFA(3, random_state=0).fit(sign * np.exp(0.4 * Z)), truth)


@pytest.mark.parametrize(
    "centres", [[0, 8, 1e4], [0, 8, -1e7], [-1e4, 0, 8, 1e4], [0, 8, 1e5, 1e5 + 8]], ids=str
)
@pytest.mark.parametrize("cls", [MFA, MSDBFA], ids=name_of)
def test_a_far_group_does_not_merge_the_near_ones(cls, centres):
    X, truth = normal_groups(0, [100] * len(centres), centres, 4)
    model = cls(len(centres), random_state=0).fit(X)
    assert finds(model, truth) and np.median(model.noise_variance_) < 1.5


@pytest.mark.parametrize("share", [0.5, 0.1])
@pytest.mark.parametrize("cls", [MFA, MSDBFA], ids=name_of)
def test_an_unrelated_binary_column_does_not_take_over(cls, share):
    X, truth = normal_groups(0, [200, 200], [0, 2.5], 4)
    smoker = np.random.default_rng(9).random(400) < share
    found = cls(2, random_state=0).fit_predict(np.column_stack([X, smoker]))
    assert adjusted_rand_score(truth, found) > 0.9


@pytest.mark.parametrize("estimator", everything(), ids=name_of)
def test_one_column_just_works(estimator):
    X, truth = normal_groups(0, [100, 100], [0, 8], 1)
    model, said = warnings_of(clone(estimator).fit, X)
    assert finds(model, truth) and not said
    assert np.isfinite(model.score_samples(model.sample(5)[0])).all()
    if name_of(estimator) != "SDBMixture":  # which has no factors
        assert np.allclose(model.transform(X), 0)


@pytest.mark.parametrize("seed", range(5))
def test_wards_cuts_are_scipys(seed):
    X = np.random.default_rng(seed).normal(size=(60 + seed, 1 + seed))
    for G in (2, 3, 9):
        expected = fcluster(ward(X), G, "maxclust")
        assert adjusted_rand_score(expected, Partitioner(X, np.ones(len(X))).ward("raw", G)) == 1


def test_ward_cuts_tied_rows_into_as_many_groups_as_asked():
    X = np.random.default_rng(0).integers(0, 2, (100, 2)).astype(float)
    assert len(set(Partitioner(X, np.ones(100)).ward("raw", 7))) == 7
