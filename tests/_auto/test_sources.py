"""One group as independent sources, against true likelihoods."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.isotonic import isotonic_regression

from msdbfa._auto.choose.sources import _falling_heights, log_densities


@given(st.integers(0, 1000), st.integers(1, 20))
def test_grenanders_estimate_is_an_isotonic_regression(seed, n):
    masses, widths = np.random.default_rng(seed).uniform(0.1, 1, (2, n))
    expected = isotonic_regression(masses / widths, sample_weight=widths, increasing=False)
    assert_allclose(_falling_heights(masses, widths), expected)


@pytest.mark.parametrize("law", [stats.uniform(), stats.gamma(2), stats.lognorm(1), stats.t(3)])
def test_independent_sources_come_near_the_true_likelihood(law):
    rng, n, p = np.random.default_rng(0), 2000, 4
    sources, mixing = law.rvs((n, p), random_state=rng), np.eye(p) + rng.normal(0, 0.5, (p, p))
    X, true = sources @ mixing, law.logpdf(sources).sum() / n - np.linalg.slogdet(mixing)[1]
    found, normal = log_densities(X, np.full(n, 1 / n))
    assert found / p == pytest.approx(true / p, abs=0.03)
    fitted_normal = stats.multivariate_normal(X.mean(axis=0), np.cov(X.T, ddof=0))
    assert normal == pytest.approx(fitted_normal.logpdf(X).mean())


def test_a_source_cannot_have_two_peaks():
    x = np.random.default_rng(0).normal(size=4000) + 6 * (np.arange(4000) % 2)
    true = np.log(stats.norm.pdf(x) + stats.norm.pdf(x, 6)).mean() - np.log(2)
    assert log_densities(x[:, None], np.full(4000, 1 / 4000))[0] < true - 0.15
