import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_wine
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis

import msdbfa
from catalogue import MODELS, groups, name_of, normal_groups, with_holes
from msdbfa import MFA, MTFA, MatrixMixture, MixtureClassifier

NAMES = np.array(["Barolo", "Grignolino", "Barbera"], dtype=object)


def test_the_wines_with_holes_and_stored(tmp_path):
    X, y = load_wine(return_X_y=True, as_frame=True)
    X, y = X.mask(np.random.default_rng(0).random(X.shape) < 0.05), NAMES[y]
    fitted = MixtureClassifier(random_state=0).fit(X[::2], y[::2])
    assert fitted.score(X[1::2], y[1::2]) > 0.94 and list(fitted.classes_) == sorted(NAMES)
    assert fitted.estimator_weights_.sum() == pytest.approx(1) and len(fitted.estimators_) > 1
    fitted.save(tmp_path / "model.npz")
    twin = MixtureClassifier(random_state=0, n_jobs=2).fit(X[::2], y[::2])
    for copy in (msdbfa.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(fitted)), twin):
        assert_array_equal(copy.predict_proba(X), fitted.predict_proba(X))
        assert_array_equal(copy.predict(X), fitted.predict(X))


@pytest.mark.parametrize("priors", [None, [0.05, 0.95]])
def test_full_normal_classes_are_quadratic_discriminant_analysis(priors):
    X, y = normal_groups(0, [3000, 1000], [0, 1], 3)
    ours = MixtureClassifier(MFA(n_factors=2, tol=1e-6), priors=priors).fit(X, y)
    theirs = QuadraticDiscriminantAnalysis(priors=priors).fit(X, y)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=2e-3)
    assert_allclose(ours.priors_, priors or [0.75, 0.25], atol=1e-4)


@pytest.mark.parametrize("n_components", [2, [2, 2], {"a": 2, "b": 3}, "auto"], ids=str)
@pytest.mark.parametrize("estimator", [None, MTFA(constraints="CCU")], ids=name_of)
def test_a_class_may_have_several_components(estimator, n_components):
    X, cell = normal_groups(0, [60] * 4, [[0, 0], [7, 0], [14, 0], [21, 0]], 2)
    y = np.array(["a", "b"])[cell % 2]
    known = np.where(np.arange(240) % 3, y, "-1")
    fitted = MixtureClassifier(estimator, n_components=n_components, random_state=0).fit(X, known)
    assert fitted.score(X, y) > 0.98 and np.bincount(fitted.component_classes_)[0] == 2


@pytest.mark.parametrize("cls", MODELS, ids=name_of)
def test_unlabelled_rows_help(cls):
    X, y = groups(400, gap=5.0)
    few = np.where(np.arange(400) % 100 == 0, 10 * y + 3, -1)
    fitted = MixtureClassifier(cls(), random_state=0).fit(da.from_array(X, (150, -1)), few)
    assert list(fitted.classes_) == [3, 13] and fitted.score(X, 10 * y + 3) > 0.98


def test_wide_data_and_matrices():
    X, y = normal_groups(0, [40, 40], [[0] * 200, [1.5] * 20 + [0] * 180], 200)
    assert MixtureClassifier(random_state=0).fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.9
    X = with_holes(X, 0.02).reshape(80, 10, 20)
    fitted = MixtureClassifier(MatrixMixture(law="t"), random_state=0).fit(X[::2], y[::2])
    assert fitted.score(X[1::2], y[1::2]) > 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": [0.5, 0.6]}, "priors must be 2 probabilities"),
        ({"priors": [1.0]}, "priors must be 2 probabilities"),
        ({"n_components": [1, 1, 1]}, "3 numbers for 2 classes"),
        ({"n_components": {5: 2}}, "names 5"),
        ({"n_components": 16}, "Class 0 has 15 distinct rows"),
        ({"n_components": "many"}, "n_components must be"),
        ({"estimator": "MFA"}, "estimator must be"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        MixtureClassifier(**options).fit(*groups(30))


def one_in_ten(n, seed):
    X, y = np.random.default_rng(seed).normal(size=(n, 30)), (np.arange(n) < n // 10).astype(int)
    X[:, 0] += y
    return X, y


def test_a_class_of_one_in_ten_gets_a_tenth_of_the_probability():
    classifier = MixtureClassifier(random_state=0).fit(*one_in_ten(300, 0))
    found = classifier.predict_proba(one_in_ten(10_000, 1)[0])
    assert found[:, 1].mean() == pytest.approx(0.1, abs=0.04)


def test_two_rows_a_class_do_not_make_it_sure_of_noise():
    rng = np.random.default_rng(0)
    classifier = MixtureClassifier(random_state=0).fit(rng.normal(size=(4, 20)), [0, 1, 0, 1])
    assert classifier.predict_proba(rng.normal(size=(2000, 20))).max(axis=1).mean() < 0.7


def test_sixty_classes_fit_without_an_array_of_all_their_pairs():
    rng, y = np.random.default_rng(0), np.arange(60).repeat(20)
    X = 2 * rng.normal(size=(60, 10))[y] + rng.normal(size=(1200, 10))
    tracemalloc.start()
    try:
        classifier = MixtureClassifier(random_state=0).fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 300e6 and classifier.score(X, y) > 0.9


def test_an_empty_row_gets_the_priors_that_were_given():
    rng = np.random.default_rng(0)
    y = rng.random(400) < 0.12
    X = rng.normal(size=(400, 25)) + 0.3 * y[:, None]
    model = MixtureClassifier(priors=[0.5, 0.5], random_state=0).fit(X, y)
    assert model.predict_proba(np.full((1, 25), np.nan))[0, 1] == pytest.approx(0.5, abs=1e-3)
    # Among rows in the given proportions, calibrated probabilities average to those proportions.
    new = rng.normal(size=(2000, 25)) + 0.3 * (np.arange(2000) % 2)[:, None]
    new[:, 3:] = np.nan
    assert model.predict_proba(new)[:, 1].mean() == pytest.approx(0.5, abs=0.03)
