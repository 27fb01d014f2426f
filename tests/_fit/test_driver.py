"""The fitting loop: its optima, its two algorithms, the constraints and the starts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from catalogue import MODELS, groups, name_of, objective, wine, with_holes
from msdbfa import MCFUSTFA, MFA, MSDBFA, MSTFA, MTFA


@pytest.mark.parametrize(("q", "best", "ari"), [(1, -2272.7, 0.93), (2, -2182.6, 0.96)])
def test_wine_reaches_the_reference_objective(kernel, q, best, ari):
    X, y = wine()
    model = MSDBFA(3, q, random_state=0).fit(X)
    assert model.converged_ and objective(model) > best - 1
    assert adjusted_rand_score(y, model.labels_) >= ari
    assert_allclose(model.history_[-1], objective(model), atol=0.2)


def test_wine_does_not_depend_on_the_seed():
    reached = [objective(MSDBFA(3, random_state=seed).fit(wine()[0])) for seed in range(10)]
    assert np.ptp(reached) < 1


@pytest.mark.parametrize(("q", "constraints", "bic"), [(1, "UUU", 5343.6), (2, "CUU", 5318.1)])
def test_mfa_matches_pgmm(q, constraints, bic):
    X, _ = wine()
    assert MFA(3, q, constraints=constraints, random_state=0).fit(X).bic(X) <= bic


@pytest.mark.parametrize("algorithm", ["auto", "aecm"])
@pytest.mark.parametrize("cls", MODELS, ids=name_of)
def test_fitted_attributes_agree(cls, algorithm):
    X = with_holes(groups()[0], 0.05) * [1, 10, 100, 0.1]
    model = cls(2, algorithm=algorithm, tol=0.05, random_state=0).fit(X)
    assert_allclose(model.log_likelihood_, model.score_samples(X).sum(), rtol=1e-12)
    assert_array_equal(model.labels_, model.predict(X))
    assert model.converged_ and model.n_iter_ == len(model.history_)
    assert np.diff(model.history_).min() > -2e-3
    k, deviance = model.n_parameters_, -2 * model.log_likelihood_
    entropy = -np.log(model.predict_proba(X).max(axis=1)).sum()
    assert_allclose(model.bic(X), deviance + k * np.log(len(X)))
    assert_allclose(model.aic(X), deviance + 2 * k)
    assert_allclose(model.icl(X), model.bic(X) + 2 * entropy)


@pytest.mark.parametrize("cls", [MSDBFA, MSTFA, MCFUSTFA], ids=name_of)
def test_threads_change_no_bit(cls):
    X, _ = groups(4000, 10)
    one, three = (cls(2, n_threads=n, random_state=0).fit(X) for n in (1, 3))
    assert_array_equal(one.history_, three.history_)
    assert_array_equal(one.skewness_, three.skewness_)
    assert one.log_likelihood_ == three.log_likelihood_


@pytest.mark.parametrize("algorithm", ["auto", "aecm"])
def test_an_unconverged_fit_warns_once(algorithm):
    with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
        model = MSDBFA(3, algorithm=algorithm, max_iter=2, random_state=0).fit(wine()[0])
    assert len(caught) == 1 and not model.converged_ and model.n_iter_ <= 2
    assert "DID NOT CONVERGE" in model.summary()


def test_a_run_on_wide_data_seldom_oversteps():
    """Strong factors magnify any error within their span, and that can spoil most steps."""
    rng = np.random.default_rng(1)
    X = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 2000)) + rng.gamma(2, size=(30, 2000))
    model = MTFA(1, 2, random_state=0).fit(X / np.sqrt(rng.chisquare(8, (30, 1))))
    assert model.converged_ and model.fit_report_.n_passes < 1.3 * model.n_iter_ + 3
