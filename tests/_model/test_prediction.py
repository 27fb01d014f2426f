"""Scores and imputation, on any rows."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

from catalogue import MODELS, everything, groups, is_finite, name_of, wine, winner, with_holes
from msdbfa import MSDBFA

X, Y = groups()


@pytest.fixture(params=everything(), ids=name_of)
def estimator(request):
    return clone(request.param)


@pytest.mark.parametrize("df", ["free", np.inf])
@pytest.mark.parametrize("cls", MODELS, ids=name_of)
def test_a_far_row_gets_a_finite_score(cls, df):
    model = cls(2, random_state=0)
    model = (model.set_params(df=df) if hasattr(model, "df") else model).fit(X)
    side = np.sign(getattr(model, "skewness_", np.ones((2, 4))).reshape(2, 4))
    far = 1e9 * np.vstack([-side, side, np.eye(4)])
    assert np.isfinite(model.score_samples(far)).all()
    assert_allclose(model.predict_proba(far).sum(axis=1), 1)


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(
    cls=st.sampled_from(MODELS),
    n=st.integers(8, 60),
    p=st.integers(2, 6),
    G=st.integers(1, 3),
    holes=st.floats(0, 0.4),
    power=st.integers(-9, 9),
    seed=st.integers(0, 999),
)
def test_any_shape_scale_and_pattern_gives_a_usable_model(cls, n, p, G, holes, power, seed):
    rng = np.random.default_rng(seed)
    data = with_holes(rng.standard_t(4, (n, p)) * 10.0 ** (power * rng.random(p)), holes, seed)
    model = cls(G, max_iter=50, random_state=seed).fit(data)
    assert is_finite(model)
    assert_allclose(model.predict_proba(data).sum(axis=1), 1)
    assert_allclose(model.score_samples(data).sum(), model.log_likelihood_)
    seen = ~np.isnan(data)
    assert_array_equal(model.impute(data)[seen], data[seen])
    assert np.isfinite(model.impute(data)[:, seen.any(axis=0)]).all()


def test_wine_with_a_fifth_missing():
    full, y = wine()
    scores = []
    for seed in range(5):
        holed = with_holes(full, 0.2, seed)
        model, gone = MSDBFA(3, random_state=seed).fit(holed), np.isnan(holed)
        scores.append(adjusted_rand_score(y, model.labels_))
        by_means = (np.nanmean(holed, axis=0) - full)[gone]
        assert np.sum((model.impute(holed) - full)[gone] ** 2) < 0.7 * np.sum(by_means**2)
    assert np.mean(scores) >= 0.85


def test_an_empty_row_adds_nothing(estimator):
    padded = np.vstack([X, np.full((3, 4), np.nan)])
    plain, model = winner(clone(estimator).fit(X)), winner(estimator.fit(padded))
    assert_array_equal(model.locations_, plain.locations_)
    assert_allclose(model.predict_proba(padded)[-1], model.weights_)
    assert_allclose(model.score_samples(padded)[-1], 0, atol=1e-12)
    assert_allclose(model.bic(padded), plain.bic(X))


@pytest.mark.parametrize("cls", MODELS, ids=name_of)
def test_a_mislabelled_row_counts_by_its_exact_density(cls):
    truth = np.arange(400) % 2
    rows = np.random.default_rng(0).gamma(2, size=(400, 4)) + 12 * truth[:, None]
    labels = np.r_[1 - truth[:4], truth[4:]]
    model = cls(2, random_state=0)
    model = (model.set_params(df=30) if hasattr(model, "df") else model).fit(rows, labels=labels)
    total, alone = 0.0, clone(model).set_params(n_components=1).fit(rows)
    for g, weight in enumerate(model.weights_):
        for name in model._arrays.keys() - {"weights_"}:
            setattr(alone, name, getattr(model, name)[[g]])
        total += np.sum(alone.score_samples(rows[labels == g]) + np.log(weight))
    assert model.log_likelihood_ == pytest.approx(total, abs=0.05)
