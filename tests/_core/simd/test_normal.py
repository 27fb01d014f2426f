"""The normal kernel, which one variable without factors reaches with no integral around it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from msdbfa._core.integrate.factor import factor_t

STANDARD = np.zeros(1), np.zeros((1, 0)), np.ones(1), np.inf, 1e-12, 1


def evaluate(a):
    """Return log Phi(a) and phi(a) / Phi(a)."""
    limits = np.full((len(a), 1), -np.inf), a[:, None]
    return factor_t.log_probability(*limits, *STANDARD)[0], -factor_t.moments(*limits, *STANDARD)[
        0
    ][:, 0]


def test_left_side_matches_erfcx(kernel):
    a = -np.concatenate([np.linspace(0, 40, 4000), np.geomspace(1e-12, 1e29, 400)])
    log_cdf, ratio = evaluate(a)
    assert_allclose(log_cdf, special.log_ndtr(a), rtol=5e-14)
    expected, by_kernel = np.sqrt(2 / np.pi) / special.erfcx(-a / np.sqrt(2)), a >= -25
    assert_allclose(ratio[by_kernel], expected[by_kernel], rtol=5e-14)
    assert_allclose(ratio[~by_kernel], expected[~by_kernel], rtol=2e-13)  # an asymptotic series


def test_right_side_matches_ndtr(kernel):
    a = np.linspace(0, 24, 4000)
    log_cdf, ratio = evaluate(a)
    assert_allclose(np.exp(log_cdf), special.ndtr(a), rtol=5e-14)
    assert_allclose(ratio, np.exp(-a * a / 2) / np.sqrt(2 * np.pi) / special.ndtr(a), rtol=1e-13)


def test_huge_arguments_give_no_nan(kernel):
    log_cdf, ratio = evaluate(np.array([1e160, 1e300, 50, -1e100, -1e40, -1e31]))
    assert_allclose(log_cdf, [0, 0, 0, -0.5e200, -0.5e80, -0.5e62], atol=1e-15)
    assert_allclose(ratio, [0, 0, 0, 1e100, 1e40, 1e31], atol=1e-100)


@pytest.mark.parametrize("n_variables", [1, 3, 9])
def test_phi_is_exactly_one_far_on_the_right(kernel, n_variables):
    upper = np.geomspace(12, 1e40, 500)[:, None].repeat(n_variables, axis=1)
    law = np.zeros(n_variables), np.zeros((n_variables, 0)), np.ones(n_variables), np.inf
    log_cdf = factor_t.log_probability(np.full_like(upper, -np.inf), upper, *law, 1e-12, 1)[0]
    assert_array_equal(log_cdf, 0)
