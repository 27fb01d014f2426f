"""Expectations that involve the mixing weight W, for a t vector X in a box."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from msdbfa._core.integrate.general import general_t


def one_factor_expectations(lower, loadings, df):
    """Return log P, E[W], E[log W], E[X], E[W X] and E[W X X'] above `lower`, by brute force.

    Given t = sqrt(W) and the factor z, the coordinates of t X are independent truncated normals.
    """
    log_t = np.linspace(-22, 2.5, 500) if df < np.inf else np.zeros(1)
    log_t, z = (axis.ravel() for axis in np.meshgrid(log_t, np.linspace(-10, 10, 161)))
    t, centre = np.exp(log_t), z[:, None] * loadings
    prior = -z * z / 2 + (df * (log_t - t * t / 2) if df < np.inf else 0)
    a = t[:, None] * lower - centre
    posterior = prior + special.log_ndtr(-a).sum(axis=1)
    weights = special.softmax(posterior)
    hazard = np.sqrt(2 / np.pi) / special.erfcx(a / np.sqrt(2))
    y = centre + hazard
    second = (weights * y.T) @ y + np.diag(weights @ (1 + hazard * (a - hazard)))
    log_p = special.logsumexp(posterior) - special.logsumexp(prior)
    return log_p, weights @ t**2, 2 * weights @ log_t, weights / t @ y, weights * t @ y, second


def problem(d):
    rng = np.random.default_rng(d)
    loadings = rng.normal(size=d)
    lower = rng.normal(size=(3, d)) + np.array([[-2], [0], [2]])
    return lower, np.full_like(lower, np.inf), np.outer(loadings, loadings) + np.eye(d), loadings


@pytest.mark.parametrize("df", [2.5, 40.0, np.inf])
@pytest.mark.parametrize(("d", "fixed_points"), [(1, 0), (2, 0), (3, 0), (5, 0), (5, 16384)])
def test_against_brute_force(d, fixed_points, df, kernel):
    lower, upper, scale, loadings = problem(d)
    rtol, tolerance = (1e-6, 1e-6) if d <= 3 else (3e-4, 3e-3)
    found = general_t.weighted_moments(lower, upper, scale, df, rtol, 1, fixed_points)
    for i, row in enumerate(lower):
        expected = one_factor_expectations(row, loadings, df)
        for value, exact in zip(found[:-1], expected, strict=True):
            assert_allclose(value[i], exact, rtol=0, atol=tolerance * max(1, np.abs(exact).max()))


@pytest.mark.parametrize("d", [2, 3])
def test_far_tail_scales(d):
    """Far out, W falls as the square of the distance, and W X X' settles."""
    _, upper, scale, _ = problem(d)
    lower = np.array([[30.0], [1e5], [1e9]]) * np.ones(d)
    _, weight, log_weight, _, _, second, _ = general_t.weighted_moments(
        lower, upper, scale, 5, 1e-7, 1
    )
    for value in (weight * lower[:, 0] ** 2, log_weight + 2 * np.log(lower[:, 0]), second):
        assert_allclose(value[1], value[2], rtol=1e-6)
        assert_allclose(value[0], value[2], rtol=3e-2)


@pytest.mark.parametrize("d", [1, 2, 3, 5])
def test_results_are_smooth_in_the_limits(d):
    """A jump would stand out in the third differences."""
    lower, _, scale, _ = problem(d)
    path = lower[1] + np.linspace(-0.5, 0.5, 401)[:, None] * np.cos(np.arange(d))
    found = general_t.weighted_moments(path, np.full_like(path, np.inf), scale, 9.3, 1e-6, 1, 1024)
    for value in found[:-1]:
        assert abs(np.diff(value, 3, axis=0)).max() < (1e-7 if d <= 3 else 1e-5)
