"""Probabilities under a singular scale, against closed forms, SciPy and simulation."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from scipy.integrate import IntegrationWarning

from msdbfa.stats import sdb_skew_t, t_cdf, t_logcdf

pytestmark = pytest.mark.filterwarnings("error")
INF = np.inf


def tukey(k):
    """Return the scale of all the differences between k means."""
    contrasts = np.array([a - b for a, b in combinations(np.eye(k), 2)])
    return contrasts @ contrasts.T


@pytest.mark.parametrize(
    ("k", "df", "q"), [(3, 10, 3.5), (3, INF, 0.01), (4, 2.5, 4), (5, 20, 7), (10, 30, 4.8)]
)
def test_tukeys_contrasts_give_the_studentised_range(k, df, q):
    found, error = t_cdf(q, tukey(k), df, lower=-q, return_error=True)
    assert found == pytest.approx(stats.studentized_range.cdf(q, k, df), rel=5e-4)
    assert error <= 5e-4 * found


def test_a_finer_tolerance_is_met():
    expected = stats.studentized_range.cdf(3.5, 3, 10)
    assert t_cdf(3.5, tukey(3), 10, lower=-3.5, rtol=3e-6) == pytest.approx(expected, rel=3e-6)


@pytest.mark.parametrize("k", [3, 5, 7])
def test_every_order_of_some_means_is_as_likely(k):
    assert t_logcdf(0, tukey(k), 4) == pytest.approx(-special.gammaln(k + 1), abs=5e-4)


@pytest.mark.parametrize(("df", "upper"), [(INF, -30), (3, -1e100), (40, -20), (0.05, -2)])
def test_redundant_limits_change_nothing_far_in_a_tail(df, upper):
    neighbours = np.diff(np.eye(4), axis=0)
    expected = t_logcdf(upper, neighbours @ neighbours.T, df)
    assert t_logcdf(upper, tukey(4), df) == pytest.approx(expected, abs=5e-4)


def test_a_tiny_triangle_has_its_area_times_the_density():
    area = 3 * np.sqrt(3) * 1.5e-8  # its inscribed circle has the squared radius 1.5e-8
    assert t_cdf(1e-4, np.eye(3) - 1 / 3, 5) == pytest.approx(area / (2 * np.pi), rel=5e-4)


@pytest.mark.parametrize("seed", range(6))
def test_random_polytopes_against_simulation(seed):
    rng, n, rank, d = np.random.default_rng(seed), 100_000, 2 + seed % 3, 5 + seed
    root = rng.normal(size=(d, rank)) * 10.0 ** rng.integers(-3, 4, (d, 1))
    sd = np.linalg.norm(root, axis=1)
    loc = root @ rng.normal(size=rank) / 2
    upper = sd * rng.uniform(0.3, 2, d)
    lower = np.where(rng.random(d) < 0.5, -INF, -sd * rng.uniform(0.3, 2, d))
    draws = loc + rng.normal(size=(n, rank)) @ root.T / np.sqrt(rng.chisquare(5, (n, 1)) / 5)
    share = np.mean(((lower < draws) & (draws <= upper)).all(axis=1))
    found = t_cdf(upper, root @ root.T, 5, lower=lower, loc=loc, rtol=2e-3)
    assert found == pytest.approx(share, abs=4 * np.sqrt(share / n))


def test_repeated_and_constant_coordinates_are_exact():
    scale = np.outer([1, -2, 0], [1, -2, 0])
    found = t_cdf([[1, 1, 0], [1, 1, -0.1], [-1, 1, 0], [INF, INF, 0]], scale, 3)
    assert_allclose(found, [stats.t.cdf(1, 3) - stats.t.cdf(-0.5, 3), 0, 0, 1], rtol=1e-7)
    assert_array_equal(t_cdf([[0], [-1]], [[0]], 3), [1, 0])
    pair = t_cdf([1, 0.5], tukey(3)[:2, :2], 3)
    assert t_cdf([1, 0.5, INF], tukey(3), 3) == pytest.approx(pair, rel=1e-6)


@pytest.mark.parametrize("upper", [0, -1e-6, -5])
def test_limits_that_contradict_each_other_have_no_probability(upper):
    assert t_logcdf(upper, np.eye(4) - 1 / 4, 3, return_error=True) == (-INF, 0)


def test_a_row_has_the_same_bits_in_any_batch():
    upper = np.random.default_rng(0).uniform(1, 3, (3, 6))
    assert_array_equal(t_cdf(upper, tukey(4), 7), [t_cdf(row, tukey(4), 7) for row in upper])


def test_a_scale_that_is_singular_to_single_precision_is_taken():
    contrasts = np.array([a - b for a, b in combinations(np.eye(4), 2)])
    scale = contrasts / [3, 7, 11, 13] @ contrasts.T
    single, double = (t_cdf(1, s, 9, lower=-1, rtol=2e-3) for s in (scale.astype("f4"), scale))
    assert single == pytest.approx(double, rel=4e-3)


def test_a_tolerance_that_is_out_of_reach_is_warned_of(monkeypatch):
    monkeypatch.setattr("msdbfa.stats._singular.MAX_DRAWS", 1)
    with pytest.warns(IntegrationWarning):
        t_cdf(3, tukey(4), 5, lower=-3, rtol=1e-9)


def test_a_density_needs_a_positive_definite_scale():
    with pytest.raises(ValueError, match="positive definite"):
        sdb_skew_t(0, 1, tukey(3), 5)
