"""Models with no factors or with common loadings take every input, and give every output."""

import pickle

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

from catalogue import draw, with_holes
from mixed import patients
from msdbfa import MCFUSTFA, MFA, MSDBFA, MSTFA, MTFA, inference, load

ESTIMATORS = [cls(2, 0, random_state=0) for cls in (MFA, MTFA, MSDBFA, MSTFA)]
ESTIMATORS += [cls(2, 2, constraints="common", random_state=0) for cls in (MFA, MTFA, MSTFA)]
ESTIMATORS += [MCFUSTFA(2, 2, skew_in="factors", constraints="common", random_state=0)]


def label_of(estimator):
    return f"{type(estimator).__name__}-{estimator.n_factors}-{estimator.constraints}"


each_estimator = pytest.mark.parametrize("estimator", ESTIMATORS, ids=label_of)


def rows_of(estimator, n, seed=0):
    """Return shuffled rows of two groups that follow an estimator's model, and the groups."""
    rng, q = np.random.default_rng(seed), estimator.n_factors
    basis = np.array([[1.0, 0.8, -0.9, 0.7, 1.1, -0.6], [0.9, -1.0, 0.2, 0.8, -0.5, -0.9]]).T
    noise = np.linspace(0.3, 0.8, 6)
    parts = []
    for centre, spread in (([0, 0], [[0.6, 0], [0.3, 1.3]]), ([7, 2], [[1.3, 0], [-0.3, 0.6]])):
        skewness = basis @ [0.3, 1.2]
        skewness = skewness[:, None] if hasattr(estimator, "n_skew") else skewness
        loadings = (basis @ spread)[:, :q]
        parts.append(
            draw(type(estimator), n // 2, 5 + basis @ centre, skewness, loadings, noise, 7, rng)
        )
    order = rng.permutation(n)
    return np.vstack(parts)[order], (order >= n // 2).astype(int)


@each_estimator
def test_missing_values_and_labels(estimator):
    X, y = rows_of(estimator, 400)
    holed = with_holes(X, 0.1)
    model = clone(estimator).fit(holed, labels=np.where(np.arange(400) < 20, 1 - y, -1))
    assert np.mean(model.labels_ == 1 - y) > 0.97
    observed = np.flatnonzero(~np.isnan(row := holed[np.isnan(holed).any(axis=1)][0]))
    marginal = model.marginal(observed.tolist()).logpdf(row[None, observed])
    assert_allclose(model.score_samples(row[None]), marginal, atol=1e-5)
    is_missing = np.isnan(holed)
    errors = [(filled - X)[is_missing] for filled in (model.impute(holed), X.mean(axis=0))]
    assert np.std(errors[0]) < 0.6 * np.std(errors[1])


@each_estimator
@pytest.mark.filterwarnings("ignore:.*distinct rows are repeated")
def test_a_weight_counts_as_copies(estimator):
    X = rows_of(estimator, 200)[0]
    weights = np.random.default_rng(0).integers(1, 4, len(X))
    weighted = clone(estimator).fit(X, sample_weight=weights)
    repeated = clone(estimator).fit(X.repeat(weights, axis=0))
    assert weighted.log_likelihood_ == pytest.approx(repeated.log_likelihood_, abs=0.05)


@each_estimator
def test_dask_gives_the_fit_of_memory(estimator):
    X = rows_of(estimator, 12_000)[0]
    source = da.from_array(X, (5000, 6))
    lazy, plain = clone(estimator).fit(source), clone(estimator).fit(X)
    assert_allclose(lazy.log_likelihood_, plain.log_likelihood_, rtol=1e-5)
    assert_allclose(plain.transform(source).compute(), plain.transform(X), atol=1e-12)


@each_estimator
def test_files_and_pickles_keep_the_model(estimator, tmp_path):
    X = np.column_stack([rows_of(estimator, 200)[0], np.ones(200)])
    with pytest.warns(UserWarning, match="constant"):
        model = clone(estimator).fit(X)
    model.save(tmp_path / "model.npz")
    for copy in (load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(copy.score_samples(X), model.score_samples(X))
        assert_array_equal(copy.transform(X), model.transform(X))
        assert copy.summary() == model.summary()


@each_estimator
def test_batches_and_warm_starts_reach_the_fit_of_all_the_rows(estimator):
    X = rows_of(estimator, 900)[0]
    best = clone(estimator).fit(X).log_likelihood_
    batched = clone(estimator)
    for batch in np.split(X, 3):
        batched.partial_fit(batch)
    assert best - 3 < 900 * batched.score(X) < best + 0.5
    assert batched.set_params(warm_start=True).fit(X).log_likelihood_ > best - 0.1


@each_estimator
def test_frozen_laws_are_those_of_the_draws(estimator):
    model = clone(estimator).fit(rows_of(estimator, 400)[0])
    draws = model.sample(2000, random_state=0)[0]
    assert stats.kstest(draws[:, 1], model.marginal(1).cdf).pvalue > 0.01
    row = draws[:1]
    given = model.conditional({0: row[0, 0]}).logpdf(row[:, 1:])
    assert_allclose(
        given + model.marginal(0).logpdf(row[0, 0]), model.score_samples(row), atol=1e-4
    )


@each_estimator
def test_standard_errors_are_those_of_the_bootstrap(estimator):
    X = rows_of(estimator, 1000)[0]
    model = clone(estimator).fit(X)
    errors = inference.standard_errors(model, X)
    resampled = inference.standard_errors(
        model, X, method="bootstrap", n_resamples=50, random_state=0
    )
    for name in ("means_", "noise_variance_", "loadings_"):
        ratios = errors[name] / resampled[name]
        assert ((ratios > 0.5) & (ratios < 2)).all()
        assert not ratios.size or 0.85 < np.median(ratios) < 1.18


@pytest.mark.parametrize("estimator", [e for e in ESTIMATORS if e._takes_kinds], ids=label_of)
def test_every_kind_of_column(estimator):
    frame, options, y = patients(holes=0.05)
    model = clone(estimator).set_params(**options).fit(frame)
    assert model.converged_ and adjusted_rand_score(y, model.labels_) > 0.85
    assert np.isfinite(model.transform(frame)).all()
    assert np.isfinite(inference.standard_errors(model, frame)["means_"][:, :4]).all()


@pytest.mark.parametrize("estimator", [e for e in ESTIMATORS if not e.n_factors], ids=label_of)
def test_aecm_reaches_the_same_optimum(estimator):
    X = with_holes(rows_of(estimator, 300)[0], 0.05)
    model = clone(estimator).set_params(algorithm="aecm").fit(X)
    assert model.history_[-1] == pytest.approx(clone(estimator).fit(X).history_[-1], abs=0.3)
