import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import load_wine, make_moons
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import Pipeline

import msdbfa
from catalogue import finds, groups, normal_groups, warnings_of, with_holes
from msdbfa import MSDBFA, AutoCluster

WINE, CULTIVAR = load_wine(return_X_y=True, as_frame=True)


def auto(*arguments, **options):
    return AutoCluster(*arguments, **{"random_state": 0} | options)


def decades(n=300, seed=0):
    """Return log-normal groups that only a transform makes plain."""
    X, truth = normal_groups(seed, [n // 2, n // 3, n // 6], [[0, 0, 0], [6, 6, 0], [0, 7, 7]], 3)
    return np.exp(X), truth


@pytest.fixture(scope="module")
def wines():
    return auto(max_clusters=5).fit(WINE)


@pytest.fixture(scope="module")
def transformed():
    return auto(3).fit(pd.DataFrame(decades()[0], columns=list("abc")))


def test_the_wines(wines):
    assert wines.n_clusters_ == 3 and adjusted_rand_score(CULTIVAR, wines.labels_) > 0.9
    assert (np.diff(np.bincount(wines.labels_)) < 0).all()
    assert_array_equal(wines.predict(WINE), wines.labels_)
    assert_array_equal(wines.estimator_.predict(WINE), wines.labels_)
    assert_allclose(wines.predict_proba(WINE), wines.estimator_.predict_proba(WINE))
    results = pd.DataFrame(wines.results_).set_index("n_clusters")
    assert list(results.index) == [1, 2, 3, 4, 5] and results["support"].idxmax() == 3


def test_the_summary_is_in_the_users_units(wines):
    text = wines.summary()
    barolo = wines.labels_ == wines.labels_[0]
    median = WINE["proline"][barolo].quantile(0.5, "lower")
    assert ["high", "proline", f"{median:g}"] in [line.split()[:3] for line in text.splitlines()]
    assert "Runner-up" in text and "Transform" in text and max(map(len, text.splitlines())) <= 80


def test_doubt_follows_the_overlap():
    near, far = (normal_groups(0, [150, 150], [[0, 0], [gap, 0]], 2) for gap in (2.5, 10))
    unsure, sure = auto(2).fit(near[0]), auto(2).fit(far[0])
    assert unsure.agreement_ < 0.9 < 0.97 < sure.agreement_ <= 1
    assert sure.certainty_.min() > 0.95 and not sure.alternatives_
    between = np.abs(near[0][:, 0] - 1.25) < 0.3
    assert unsure.certainty_[between].mean() < 0.85 < 0.95 < unsure.certainty_[~between].mean()


def test_a_second_structure_is_an_alternative():
    X, cell = normal_groups(0, [80] * 4, [[0, 0, 0], [8, 0, 0], [0, 8, 0], [8, 8, 0]], 3)
    fitted = auto(2).fit(X)
    rival = fitted.alternatives_[0]
    for found in (fitted.labels_, rival.labels):
        assert all(np.ptp(found[cell == k]) == 0 for k in range(4))
    assert adjusted_rand_score(fitted.labels_, rival.labels) < 0.5 and rival.n_clusters == 2
    assert 0.1 < fitted.alternatives_[0].support < 0.6


@pytest.mark.parametrize("law", ["normal", "t", "gamma", "lognormal"])
@pytest.mark.parametrize("mixed", [False, True])
def test_one_group_is_one_cluster(law, mixed):
    rng, shape = np.random.default_rng(1), (400, 3)
    X = {
        "normal": rng.normal(size=shape),
        "t": rng.standard_t(3, shape),
        "gamma": rng.gamma(1.5, size=shape),
        "lognormal": rng.lognormal(size=shape),
    }[law] @ (np.eye(3) + mixed * rng.normal(size=(3, 3)) / 2)
    fitted = auto(max_clusters=3).fit(X)
    assert fitted.n_clusters_ == 1 and not fitted.labels_.any() and fitted.agreement_ > 0.5
    assert "1 cluster in 400 rows" in fitted.summary()


def test_a_view_goes_in_front_and_takes_any_value(transformed):
    assert finds(transformed, decades()[1]) and isinstance(transformed.estimator_, Pipeline)
    assert isinstance(transformed.estimator_[-1], MSDBFA)
    assert "logarithm of a, b, c" in transformed.summary()
    new = pd.DataFrame([[-5, 0, 1], [1e30, 1e-30, np.nan], [np.nan] * 3], columns=list("abc"))
    assert_allclose(transformed.predict_proba(new).sum(axis=1), 1)
    with pytest.raises(ValueError, match="feature names"):
        transformed.predict(new[["b", "a", "c"]])
    assert finds(clone(transformed.estimator_).fit(decades()[0])[-1], decades()[1])


def test_curved_groups_are_kept_where_one_component_each_would_lose_them():
    X, moon = make_moons(400, noise=0.06, random_state=0)
    X[:, 1] -= 0.3 * moon
    fitted, said = warnings_of(auto(2).fit, X)
    maximum = MSDBFA(2, init=fitted.labels_).fit_predict(X)
    assert (
        adjusted_rand_score(moon, maximum) < 0.3 < 0.75 < adjusted_rand_score(moon, fitted.labels_)
    )
    assert len(fitted.component_clusters_) > 2 and not said


def test_clusters_that_no_maximum_has_are_held():
    fitted = auto(8).fit(normal_groups(0, [300], [0], 2)[0])
    assert fitted._final_mixture().fit_report_.stop_reason == "held"
    assert "were held" in " ".join(fitted.summary().split())


def test_groups_that_are_a_maximum_are_not_held(transformed):
    assert transformed._final_mixture().converged_ and "held" not in transformed.summary()


@pytest.mark.parametrize("shape", [(20, 10), (30, 300), (50, 30), (100, 30)])
def test_noise_with_few_rows_for_its_columns_is_one_group(shape):
    X = np.random.default_rng(1).normal(size=shape)
    assert auto(max_clusters=4).fit(X).n_clusters_ == 1


@pytest.mark.parametrize("seed", range(3))
def test_wide_data_with_holes(seed):
    X, truth = normal_groups(seed, [30, 20], [[0] * 300, [2] * 60 + [0] * 240], 300)
    fitted = auto(max_clusters=4).fit(with_holes(X, 0.1))
    assert fitted.n_clusters_ == 2 and finds(fitted, truth)
    assert "principal components" in " ".join(fitted.summary().split())
    assert_array_equal(fitted.predict(X), truth)


@pytest.mark.parametrize("n_rare", [8, 20])
def test_a_rare_group_among_many_rows(n_rare):
    X, truth = normal_groups(0, [12_000, 8000, n_rare], [[0, 0, 0], [7, 0, 0], [0, 15, 15]], 3)
    fitted = auto(max_clusters=4).fit(X)
    assert fitted.n_clusters_ == 3 and finds(fitted, truth)
    assert_array_equal(fitted.labels_ == 2, truth == 2)
    assert fitted.certainty_.shape == (len(X),) and fitted.certainty_.mean() > 0.95


@pytest.mark.parametrize("sizes", [[77, 3], [993, 7]])
def test_a_rare_group_does_not_split_the_rest(sizes):
    X, truth = normal_groups(0, sizes, [0, 12], 3)
    assert_array_equal(auto(max_clusters=5).fit_predict(X), truth)


def test_known_labels_keep_their_numbers():
    X, truth = groups(G=3)
    names = np.where(np.arange(240) % 20 == 0, np.array(["b", "", "a"])[truth], "")
    fitted = auto(max_clusters=5).fit(X, labels=names)
    assert_array_equal(fitted.labels_, np.array([1, 2, 0])[truth])
    assert list(fitted.classes_) == ["a", "b"] and "0 (a)" in fitted.summary()
    assert (fitted.certainty_[names != ""] == 1).all()
    assert_array_equal(auto().fit(X, labels=truth).labels_, truth)


def same(first, second, rows=slice(None)):
    assert_array_equal(np.asarray(first.labels_)[rows], second.labels_)
    assert_allclose(np.asarray(first.certainty_)[rows], second.certainty_, atol=1e-9)
    assert_allclose(first.results_["support"], second.results_["support"], atol=1e-9)
    for a, b in zip(first.alternatives_, second.alternatives_, strict=True):
        assert_array_equal(np.asarray(a.labels)[rows], b.labels)


def test_the_answer_depends_on_the_rows_alone(tmp_path):
    X = with_holes(decades(120)[0], 0.05)
    model = auto([2, 3])
    plain, order = clone(model).fit(X), np.random.default_rng(0).permutation(120)
    same(plain, clone(model).fit(X[order]), order)
    same(auto([2, 3], n_jobs=2).fit(X), plain)
    same(auto([2, 3], n_threads=2).fit(X), plain)
    np.save(tmp_path / "x.npy", X)
    same(clone(model).fit(np.load(tmp_path / "x.npy", mmap_mode="r")), plain)
    lazy = clone(model).fit(da.from_array(X, chunks=(50, -1)))
    same(lazy, plain)
    same(pickle.loads(pickle.dumps(lazy)), plain)
    assert_array_equal(lazy.predict(da.from_array(X, chunks=(50, -1))).compute(), plain.labels_)
    counts = np.arange(120) % 3
    weighted = clone(model).fit(X, sample_weight=counts)
    same(weighted, clone(model).fit(X.repeat(counts, 0)), np.arange(120).repeat(counts))


@pytest.mark.parametrize("name", ["wines", "transformed"])
def test_it_is_stored_whole(name, request, tmp_path):
    fitted = request.getfixturevalue(name)
    fitted.save(tmp_path / "model.npz")
    pickled = pickle.dumps(fitted)
    assert b"msdbfa._" not in pickled
    rows = pd.DataFrame(np.ones((1, fitted.n_features_in_)), columns=fitted.feature_names_in_)
    for copy in (msdbfa.load(tmp_path / "model.npz"), pickle.loads(pickled)):
        same(copy, fitted)
        assert copy.summary() == fitted.summary() and copy.get_params() == fitted.get_params()
        assert_array_equal(copy.predict_proba(rows), fitted.predict_proba(rows))


def test_warnings_come_once_and_are_in_the_summary():
    X = decades()[0]
    frame = pd.DataFrame(X, columns=list("abc")).assign(site=1.0)
    fitted, said = warnings_of(auto(max_clusters=2).fit, frame)
    assert len(said) == 2 and "'site' (constant)" in said[0] and "max_clusters=4" in said[1]
    assert fitted.summary().count("Warning") == 2


@pytest.mark.filterwarnings("ignore:In component")
def test_one_column_and_very_few_rows():
    X, truth = normal_groups(0, [60, 40], [0, 9], 1)
    assert finds(auto(max_clusters=4).fit(X), truth)
    assert len(auto().fit(X[:2]).labels_) == 2
    assert sorted(auto(3).fit_predict(X[:3])) == [0, 1, 2]


@pytest.mark.parametrize(
    ("options", "labels", "message"),
    [
        ({"n_clusters": "many"}, None, "n_clusters must be one of 'auto'"),
        ({"n_clusters": 0}, None, "n_clusters must be an integer"),
        ({"n_clusters": []}, None, "n_clusters must not be empty"),
        ({"n_clusters": range(1, 10**9)}, None, "at most 200"),
        ({"n_clusters": 31}, None, "n_clusters=31 is more than the 30 distinct rows"),
        ({"n_clusters": 2}, np.arange(30) % 3, "3 classes, but n_clusters is at most 2"),
        ({"max_clusters": 2.5}, None, "max_clusters"),
        ({"n_jobs": 0}, None, "n_jobs"),
    ],
)
def test_bad_requests_are_named_and_lose_nothing(options, labels, message):
    X = groups(30)[0]
    fitted = auto(2).fit(X)
    with pytest.raises(ValueError, match=message):
        fitted.set_params(**options).fit(X, labels=labels)
    assert fitted.n_clusters_ == 2 and len(fitted.predict(X)) == 30


@pytest.mark.parametrize("n", [20, 3000], ids=["few rows", "more than the sample"])
def test_the_summarys_medians_are_those_of_pandas(n):
    rng = np.random.default_rng(0)
    dose = np.r_[rng.uniform(100, 2000, n), rng.uniform(20_000, 22_000, n)]
    X = pd.DataFrame({"dose": dose})
    X[["a", "b"]] = rng.normal(size=(2 * n, 2)) + 9 * (dose[:, None] > 10_000)
    found = AutoCluster(2, random_state=0).fit(X)
    for median in X.dose.groupby(found.labels_).median():
        assert f"{median:.6g}" in found.summary()


def test_no_line_of_the_summary_shows_equal_values_as_a_difference():
    X, truth = normal_groups(0, [200, 200], [0, 6], 2)
    visits = np.random.default_rng(0).poisson(0.02 + 0.5 * truth)
    found = AutoCluster(2, random_state=0).fit(
        pd.DataFrame(X).add_prefix("c").assign(visits=visits)
    )
    lines = [line.split() for line in found.summary().splitlines() if " visits " in line]
    traits = [words for words in lines if words[0] in ("high", "low")]
    assert traits and all(words[-1] != words[-2] for words in traits)


def test_a_column_with_negative_values_is_not_said_to_be_logged():
    rng, truth = np.random.default_rng(0), np.arange(600) % 2
    logs = 0.8 * rng.normal(size=(600, 3)) + truth[:, None] * [3, -3, 2] + 5
    X = pd.DataFrame(np.exp(logs) + 20 * rng.normal(size=(600, 3)) - 100, columns=list("abc"))
    text = AutoCluster(2, random_state=0).fit(X).summary()
    assert "the logarithm of" not in text and "Johnson" in text


def test_plainly_placed_rows_with_holes_are_certain():
    rng, y = np.random.default_rng(0), np.repeat([0, 1, 2], [5000, 3000, 2000])
    X = 3 * rng.normal(size=(3, 8))[y] + rng.normal(size=(10_000, 8))
    X[np.random.default_rng(0).random(X.shape) < 0.3] = np.nan
    found = AutoCluster(3, random_state=0).fit(X)
    plain = (found.predict_proba(X).max(axis=1) > 0.99) & (found.labels_ == y)
    assert plain.mean() > 0.9 and np.sum(found.certainty_[plain] < 0.1) <= 5


def test_the_pipeline_gives_frames_with_the_rows_index():
    X = WINE.set_index(WINE.index + 1000)
    model = AutoCluster(3, random_state=0).fit(X).estimator_
    assert model.set_output(transform="pandas").transform(X).index.equals(X.index)


def test_uniform_noise_is_one_cluster():
    X = np.random.default_rng(3).random((400, 3))
    assert AutoCluster(random_state=0).fit(X).n_clusters_ == 1
