"""The labels and the log-likelihood of a large table, without integrating every row."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

from catalogue import with_holes
from msdbfa import MSDBFA, MTFA
from msdbfa._data.rows import Block
from msdbfa._data.subsample import sample_by_weight
from msdbfa._fit import assessment


def sharp_groups(n):
    """Overlapping groups with sharp edges, on which the E-step is off by over 0.001 a row."""
    rng = np.random.default_rng(0)
    shared = 0.3 * rng.normal(size=(n, 1)) * [1, -1, 1, -1, 1]
    skewed = np.abs(rng.normal(size=(n, 5))) + 0.15 * rng.normal(size=(n, 5))
    return skewed + shared + (np.arange(n) % 2)[:, None] * [1.5, 0, 0, 0, 0.5]


X = sharp_groups(20_000)


@pytest.fixture(scope="module")
def model():
    return MSDBFA(2, random_state=0).fit(X)


def test_the_corrected_likelihood_is_within_its_reported_error(model):
    error = model.fit_report_.log_likelihood_error
    assert 0 < error < 1e-3 and "sampled rows" in repr(model.fit_report_)
    assert abs(model.log_likelihood_ / len(X) - model.score(X)) < error
    assert abs(model.log_likelihood_ / len(X) - model.score(X)) < abs(e_step_error(model))


def e_step_error(model):
    quick = model._fitted_model().predictor.log_joint(X, need="fitting")
    return np.logaddexp.reduce(quick, axis=1).mean() - model.score(X)


def test_labels_and_memberships_are_those_of_the_exact_densities(model):
    exact = softmax(model._fitted_model().predictor.log_joint(X), axis=1)
    assert_allclose(model.predict_proba(X), exact, atol=1e-5)
    assert_array_equal(model.predict(X), exact.argmax(axis=1))
    assert_array_equal(model.labels_, exact.argmax(axis=1))


def test_a_sample_that_is_too_small_grows(monkeypatch):
    monkeypatch.setattr(assessment, "SAMPLED_ROWS", 20)
    monkeypatch.setattr(assessment, "MAX_ERROR_PER_ROW", 3e-4)
    model = MSDBFA(2, random_state=0).fit(X)
    assert 0 < model.fit_report_.log_likelihood_error <= 3e-4
    assert model.log_likelihood_ / len(X) == pytest.approx(model.score(X), abs=3e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_holes_heavy_weights_and_blocks_keep_the_error():
    rows, weights = with_holes(X, 0.05), np.r_[3000, np.arange(len(X) - 1) % 3]
    model = MSDBFA(2, random_state=0).fit(da.from_array(rows, (7000, -1)), sample_weight=weights)
    exact = np.average(model.score_samples(rows), weights=weights)
    assert abs(model.log_likelihood_ / weights.sum() - exact) < 1e-3


@pytest.mark.parametrize(("cls", "n"), [(MSDBFA, 2000), (MTFA, 20_000)])
def test_small_tables_and_closed_forms_are_scored_in_full(cls, n):
    model = cls(2, random_state=0).fit(X[:n])
    assert model.fit_report_.log_likelihood_error == 0
    assert model.log_likelihood_ == pytest.approx(model.score_samples(X[:n]).sum(), rel=1e-12)


def test_rows_are_drawn_in_proportion_to_their_weights_or_repeats():
    weights = np.r_[500, 1 + np.arange(len(X) - 1) % 2 * 3]
    rows, chances = sample_by_weight(Block(X, weights.astype(float)), 0.02)
    assert_allclose(np.bincount(rows.weights.astype(int))[[1, 4, 500]], [200, 800, 1], rtol=0.2)
    assert_allclose(chances, np.minimum(0.02 * rows.weights, 1))
    assert_array_equal(sample_by_weight(Block(X.repeat(weights, 0)[::-1]), 0.02)[0].X, rows.X)
