import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from catalogue import everything, groups, name_of, wine, winner, with_holes
from msdbfa import MFA, MSDBFA, ModelSearch, load

X, Y = groups(G=3)


@pytest.fixture(params=everything(3), ids=name_of)
def estimator(request):
    return clone(request.param)


@pytest.mark.parametrize("known_share", [0.05, 1.0])
def test_component_g_is_label_g(estimator, known_share):
    classes = np.array([2, 0, 1])[Y]
    labels = np.where(np.random.default_rng(0).random(len(Y)) < known_share, classes, -1)
    assert_array_equal(estimator.fit_predict(X, labels=labels), classes)
    assert_array_equal(estimator.predict(X), classes)


def test_all_labels_known_is_discriminant_analysis():
    Z, y = wine()
    model = MFA(3, tol=1e-6).fit(Z, labels=y)
    assert_allclose(model.weights_, np.bincount(y) / len(y), atol=1e-4)
    assert_allclose(model.locations_, [Z[y == g].mean(axis=0) for g in range(3)], atol=1e-3)


def test_a_known_label_is_kept_against_the_evidence():
    labels = np.where(np.arange(len(Y)) == 0, 2, Y)
    assert MSDBFA(3).fit(X, labels=labels).labels_[0] == 2


def test_a_class_without_labels_is_still_found():
    labels = np.where((Y < 2) & (np.arange(len(Y)) % 8 == 0), Y, -1)
    assert_array_equal(ModelSearch(MSDBFA(random_state=0)).fit_predict(X, labels=labels), Y)


def test_y_is_ignored():
    plain, with_y = (MSDBFA(3, random_state=0).fit(X, y) for y in (None, Y[::-1]))
    assert_array_equal(plain.locations_, with_y.locations_)


def test_integer_weights_are_repeated_rows(estimator):
    weights, data = np.random.default_rng(0).integers(0, 4, len(X)), with_holes(X, 0.05)
    data[weights == 0] *= 1000  # what has no weight must not count
    repeated = np.repeat(data, weights, axis=0)
    plain = winner(clone(estimator).fit(repeated))
    weighted = winner(estimator.fit(data, sample_weight=weights))
    assert_array_equal(weighted.locations_, plain.locations_)
    assert_allclose(weighted.log_likelihood_, plain.log_likelihood_)
    for name in ("bic", "icl", "aic", "score"):
        assert_allclose(
            getattr(weighted, name)(data, sample_weight=weights), getattr(plain, name)(repeated)
        )


def test_weights_that_sum_to_one_still_cluster():
    model = MFA(3, random_state=0).fit(X, sample_weight=np.full(len(X), 1 / len(X)))
    assert_allclose(model.locations_, MFA(3, random_state=0).fit(X).locations_, atol=0.01)


KNOWN = np.arange(len(Y)) % 10 == 0
WORDS = np.array(["ill", "cured", "well"])[Y]


@pytest.mark.parametrize(
    "labels",
    [np.ma.array(np.where(KNOWN, Y, 0), mask=~KNOWN), np.where(KNOWN, Y, np.nan),
     pd.Series(Y, dtype="Int64").where(KNOWN), np.where(KNOWN, Y, None).tolist(),
     pl.Series(np.where(KNOWN, Y, None).tolist())],
    ids=["masked", "NaN", "NA", "None", "null"],
)  # fmt: skip
def test_every_spelling_of_an_unknown_label(labels):
    expected = MFA(3, random_state=0).fit(X, labels=np.where(KNOWN, Y, -1))
    assert_array_equal(MFA(3, random_state=0).fit(X, labels=labels).locations_, expected.locations_)


@pytest.mark.parametrize(
    "labels",
    [WORDS, np.where(KNOWN, WORDS, None), pd.Series(WORDS, dtype="category").where(KNOWN),
     np.ma.array(WORDS, mask=~KNOWN), [w if k else -1 for w, k in zip(WORDS, KNOWN, strict=True)],
     [w if k else np.nan for w, k in zip(WORDS, KNOWN, strict=True)], pl.Series(WORDS)],
    ids=["all", "None", "category", "masked", "-1", "NaN", "Polars"],
)  # fmt: skip
def test_text_labels_are_numbered_in_sorted_order(labels, tmp_path):
    MFA(3, random_state=0).fit(X, labels=labels).save(tmp_path / "model")
    model = load(tmp_path / "model")
    assert list(model.classes_) == ["cured", "ill", "well"] and "cured" in model.summary()
    assert_array_equal(model.classes_[model.labels_], WORDS)
    assert not hasattr(model.fit(X), "classes_")


def test_a_row_with_a_masked_weight_does_not_count():
    weights = np.ma.masked_equal(np.where(KNOWN, 999.0, 1.0), 999.0)
    model = MFA(3, random_state=0).fit(X, sample_weight=weights)
    assert_array_equal(model.locations_, MFA(3, random_state=0).fit(X[~KNOWN]).locations_)
    assert_allclose(model.bic(X, weights), model.bic(X[~KNOWN]))


def test_a_series_in_another_order_is_pointed_out():
    frame, labels = pd.DataFrame(X).set_axis(np.arange(len(X)) * 7 % 241), pd.Series(Y)
    labels = labels.set_axis(frame.index).sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match=r"labels.reindex\(X.index\)"):
        MFA(3).fit(frame, labels=labels)
    assert_array_equal(MFA(3).fit_predict(frame, labels=labels.reindex(frame.index)), Y)
