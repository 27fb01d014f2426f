"""Box probabilities and truncated moments for a general scale matrix."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import catalogue
from msdbfa._core.integrate.general import general_t

RTOL = 1e-3
INF = np.inf
DFS = [0.3, 1.0, 2.1, 7.5, 300.0, 1e12, INF]


def rows(limits):
    return np.ascontiguousarray(np.atleast_2d(limits), dtype=float)


def log_p(lower, upper, scale, df, rtol=RTOL):
    return general_t.log_probability(rows(lower), rows(upper), rows(scale), df, rtol, 1)[0]


def moments(lower, upper, scale, df, rtol=RTOL):
    mean, cov, _ = general_t.moments(rows(lower), rows(upper), rows(scale), df, rtol, 1)
    return mean[0], cov[0]


def equicorrelated(d, rho):
    return np.full((d, d), rho) + (1 - rho) * np.eye(d)


def random_scale(rng, d, noise=0.3):
    root = rng.normal(size=(d, d))
    return root @ root.T / d + noise * np.eye(d)


def assert_moments_close(found, expected, tolerance):
    sd = np.sqrt(np.diag(expected[1]))
    assert_allclose((found[0] - expected[0]) / sd, 0, atol=tolerance)
    assert_allclose((found[1] - expected[1]) / sd / sd[:, None], 0, atol=5 * tolerance)


def on_lattice(lower, upper, scale):
    """Pad a box to four dimensions with limits too far away to matter."""
    d = len(scale)
    padded = np.eye(4)
    padded[:d, :d] = scale
    return np.r_[lower, [-INF] * (4 - d)], np.r_[upper, [1e250] * (4 - d)], padded


def reference(name):
    cases = catalogue.reference(name)
    for case in cases:
        loadings, upper = np.array(case["loadings"]), rows(case["upper"])
        scale = loadings @ loadings.T + np.diag(case["noise"])
        yield case, (np.full_like(upper, -INF), upper, scale, float(case["df"]))


def test_reference_probabilities(kernel):
    for case, box in reference("t_logcdf"):
        atol = 1e-8 if len(case["noise"]) <= 3 else 1e-3
        assert_allclose(log_p(*box), case["logcdf"], rtol=0, atol=atol)


def test_reference_moments(kernel):
    for case, box in reference("truncated_t_moments"):
        expected = np.array(case["mean"]), np.array(case["cov"])
        assert_moments_close(moments(*box), expected, 1e-8 if len(case["noise"]) <= 3 else 1e-3)


@pytest.mark.parametrize("df", [0.01, *DFS])
def test_one_dimension(df):
    upper = np.array([-30, -3, -0.1, 0, 2, 50.0])[:, None]
    expected = np.log(special.stdtr(df, upper[:, 0]))
    assert_allclose(log_p(np.full_like(upper, -INF), 2 * upper, [[4]], df), expected, atol=1e-9)


@pytest.mark.parametrize("df", DFS)
@pytest.mark.parametrize("rho", [-1 + 1e-9, -0.9, 0.3, 0.999, 1 - 1e-9])
def test_orthants_in_two_and_three_dimensions(df, rho):
    found = log_p([-INF] * 2, [0, 0], equicorrelated(2, rho), df)
    assert_allclose(found, np.log(np.arccos(-rho) / (2 * np.pi)), atol=1e-7)
    scale = [[1, 0.5, 0.5 * rho], [0.5, 1, rho], [0.5 * rho, rho, 1]]
    angles = np.arccos(-rho) + np.arcsin(0.5) + np.arcsin(0.5 * rho)
    assert_allclose(log_p([0] * 3, [INF] * 3, scale, df), np.log(angles / 4 / np.pi), atol=1e-7)


@pytest.mark.parametrize(("d", "df"), [(4, 0.3), (9, 5.0), (30, INF), (100, 1e12)])
def test_orthant_with_correlation_one_half(d, df):
    assert_allclose(
        log_p([-INF] * d, [0] * d, equicorrelated(d, 0.5), df), -np.log(d + 1), atol=2e-3
    )


def test_largest_dimension():
    d = general_t.MAX_DIMENSION
    found = log_p([0] * d, [INF] * d, equicorrelated(d, 0.5), 6.0, rtol=1e-2)
    assert_allclose(found, -np.log(d + 1), atol=1e-2)


@given(st.integers(0, 10**6), st.integers(2, 6), st.sampled_from(DFS[2:]), st.floats(0, 20))
def test_halves_of_a_box_add_up(seed, d, df, distance):
    rng = np.random.default_rng(seed)
    scale = random_scale(rng, d, 1e-4 if d <= 3 else 0.3)
    inside = distance * rng.normal(size=d)
    lower = np.where(rng.random(d) < 0.4, -INF, inside - rng.exponential(size=d))
    upper = np.where(rng.random(d) < 0.4, INF, inside + rng.exponential(size=d))
    first = np.arange(d) == 0
    halves = (lower, np.where(first, inside, upper)), (np.where(first, inside, lower), upper)
    logs = np.array([log_p(*half, scale, df)[0] for half in halves])
    tolerance = 2e-7 if d <= 3 else 2e-3
    assert_allclose(log_p(lower, upper, scale, df), np.logaddexp(*logs), rtol=1e-11, atol=tolerance)

    shares = special.softmax(logs)
    means, covs = map(np.array, zip(*[moments(*half, scale, df) for half in halves], strict=True))
    mean = shares @ means
    cov = np.tensordot(shares, covs, 1) + (shares * (means - mean).T) @ (means - mean)
    assert_moments_close(moments(lower, upper, scale, df), (mean, cov), tolerance)


@pytest.mark.parametrize("kept", [1, 2, 3, 4])
@pytest.mark.parametrize("df", [2.1, 9.0, INF])
def test_infinite_and_huge_limits_marginalise(kept, df):
    rng = np.random.default_rng(kept)
    scale, upper = random_scale(rng, kept + 2), rng.normal(size=kept)
    alone = log_p([-INF] * kept, upper, scale[1:-1, 1:-1], df)
    free = [-INF] * (kept + 2), np.r_[INF, upper, INF], scale, df
    huge = [-1e160] * (kept + 2), np.r_[1e160, upper, 1e160], scale, df
    assert_array_equal(log_p(*free), alone)
    assert_allclose(log_p(*huge), alone, atol=1e-7 if kept == 1 else 2e-3)
    assert_moments_close(moments(*huge), moments(*free), 1e-7 if kept == 1 else 2e-3)


def test_no_limits_at_all():
    scale = equicorrelated(5, 0.4)
    box = [-INF] * 5, [INF] * 5, scale, 2.5
    assert log_p(*box) == 0
    assert_moments_close(moments(*box), (np.zeros(5), 5 * scale), 1e-14)


@pytest.mark.parametrize("d", [1, 2, 3, 5])
@pytest.mark.parametrize("df", [0.5, 4.0])
def test_far_tail_is_a_power_law(d, df):
    scale = random_scale(np.random.default_rng(d), d)
    near, far = (log_p([-INF] * d, [-size] * d, scale, df) for size in (1e8, 1e160))
    assert_allclose(far, near - df * np.log(1e152), rtol=0, atol=1e-7 if d <= 3 else 2e-3)


@pytest.mark.parametrize("d", [2, 3, 6])
@pytest.mark.parametrize("limit", [-40.0, -1e3, -1e7])
def test_far_normal_tail(d, limit):
    box = [-INF] * d, [limit] * d, np.eye(d), INF
    with mp.workdps(80):
        ratio = mp.npdf(limit) / mp.ncdf(limit)
        expected = np.full(d, -float(ratio)), float(1 - ratio * (limit + ratio)) * np.eye(d)
    assert_allclose(log_p(*box), d * special.log_ndtr(limit), rtol=1e-8)
    assert_moments_close(moments(*box), expected, 2e-3 if d > 3 else 1e-7)


@pytest.mark.parametrize("d", [1, 2, 3, 5])
@pytest.mark.parametrize("df", [0.5, 6.0, INF])
def test_narrow_far_box_is_uniform(d, df):
    scale = random_scale(np.random.default_rng(d), d)
    lower = 300.0 * (-1) ** np.arange(d)
    upper = lower + 2.0**-27
    middle = (lower + upper) / 2
    law = stats.multivariate_t(shape=scale, df=df) if df < INF else None
    density = (law or stats.multivariate_normal(cov=scale)).logpdf(middle)
    found = log_p(lower, upper, scale, df)
    assert_allclose(found, density - 27 * d * np.log(2), rtol=0, atol=1e-7 if d <= 3 else 1e-3)
    assert_moments_close(
        moments(lower, upper, scale, df), (middle, 2.0**-54 / 12 * np.eye(d)), 1e-3
    )


@pytest.mark.parametrize("df", [2.001, 2.1, 3.0])
@pytest.mark.parametrize("d", [1, 2, 3, 5])
def test_orthant_moments_that_barely_exist(df, d):
    size = np.sqrt(df / np.pi) * special.gamma((df - 1) / 2) / special.gamma(df / 2)
    cov = df / (df - 2) * equicorrelated(d, 2 / np.pi) - size**2
    found = moments([0] * d, [INF] * d, np.eye(d), df)
    assert_moments_close(found, (np.full(d, size), cov), 1e-7 if d <= 3 else 1e-3)


@pytest.mark.parametrize("lattice", [False, True])
def test_cauchy_with_a_bounded_coordinate(lattice):
    """On [0, 1] the first coordinate is a cut Cauchy, and the second has a linear regression."""
    box = [0, -INF], [1, 1e250], equicorrelated(2, 0.6)
    mean, cov = moments(*(on_lattice(*box) if lattice else box), 1.0)
    first = 2 * np.log(2) / np.pi
    variance, tolerance = 4 / np.pi - 1 - first**2, 2e-3 if lattice else 1e-7
    assert_allclose(mean[:2], [first, 0.6 * first], atol=tolerance)
    assert_allclose(cov[0, :2], [variance, 0.6 * variance], atol=tolerance)
    assert cov[1, 1] == INF


@pytest.mark.parametrize("lattice", [False, True])
def test_cauchy_variance_within_huge_limits(lattice):
    box = [-1e160], [1e160], [[1.0]]
    _, cov = moments(*(on_lattice(*box) if lattice else box), 1.0)
    assert_allclose(cov[0, 0], 2e160 / np.pi, rtol=5e-3 if lattice else 1e-7)


def test_missing_moments_are_not_finite():
    mean, cov = moments([0, 0], [INF, INF], np.eye(2), 1.0)
    assert np.isnan(mean).all() and np.isnan(cov).all()
    mean, cov = moments([0, -INF], [INF, INF], np.eye(2), 2.0)
    assert np.isfinite(mean).all() and not np.isfinite(cov).any()


@pytest.mark.parametrize("d", [2, 5])
def test_a_flat_box_conditions(d):
    scale = equicorrelated(d, 0.5)
    lower, upper = np.r_[1.0, [-INF] * (d - 1)], np.r_[1.0, [1e100] * (d - 1)]
    assert log_p(lower, upper, scale, 5.0) == -INF
    mean, cov = moments(lower, upper, scale, 5.0)
    assert mean[0] == 1 and not cov[0].any()
    expected = np.full(d - 1, 0.5), 1.5 * (scale[1:, 1:] - 0.25)
    assert_moments_close((mean[1:], cov[1:, 1:]), expected, 1e-3)


def one_factor_log_cdf(upper, loadings, df):
    """Integrate over the radius and the factor by the trapezoid rule."""
    log_t, z = np.linspace(-9, 2, 140), np.linspace(-9, 9, 121)
    t = np.exp(log_t)
    terms = special.log_ndtr(t[:, None, None] * upper - z[:, None] * loadings).sum(axis=2)
    weights = (df * (log_t - t * t / 2))[:, None] - z * z / 2
    return special.logsumexp(terms + weights) - special.logsumexp(weights)


@pytest.mark.parametrize("d", [2, 3, 4, 8, 13])
def test_error_estimates_cover_true_errors(d):
    rng = np.random.default_rng(d)
    loadings = rng.normal(size=d)
    scale = np.outer(loadings, loadings) + np.eye(d)
    upper = (rng.normal(size=(40, d)) + rng.uniform(-1, 2, (40, 1))) * np.sqrt(np.diag(scale))
    found, estimate = general_t.log_probability(
        np.full_like(upper, -INF), upper, scale, 6.0, RTOL, 1
    )
    error = abs(found - [one_factor_log_cdf(row, loadings, 6.0) for row in upper])
    assert estimate.max() <= (1e-7 if d <= 3 else RTOL)
    assert np.mean(error <= estimate) >= 0.95
    assert np.all(error <= 2 * estimate)


def test_tight_tolerance_is_met_or_reported():
    for d, met in ((4, True), (20, False)):
        box = np.zeros((1, d)), np.full((1, d), INF), equicorrelated(d, 0.5)
        found, estimate = general_t.log_probability(*box, 4.0, 1e-5, 1)
        assert abs(found + np.log(d + 1)) <= estimate
        assert (estimate <= 1e-5) == met


@pytest.mark.parametrize("function", [general_t.log_probability, general_t.moments])
def test_a_row_has_the_same_bits_in_any_batch(function):
    rng = np.random.default_rng(0)
    scale, upper = random_scale(rng, 5), rng.normal(size=(12, 5))
    upper[rng.random(upper.shape) < 0.3] = INF
    lower = np.where(rng.random(upper.shape) < 0.3, -3.0, -INF)
    together = function(lower, upper, scale, 5.0, RTOL, 3)
    for i in range(len(upper)):
        alone = function(lower[i : i + 1], upper[i : i + 1], scale, 5.0, RTOL, 1)
        for one, many in zip(alone, together, strict=True):
            assert_array_equal(one[0], many[i])


@pytest.mark.parametrize("d", [2, 3, 4])
@pytest.mark.parametrize("df", [0.2, 3.0, 1e6, INF])
def test_extreme_limits_give_no_nan(d, df):
    ends = [-INF, -1e300, -1e160, -1e20, -1.0, 0, 1e-200, 1e9, 1e160, INF]
    pairs = np.array(list(itertools.combinations(ends, 2)))
    rng = np.random.default_rng(d)
    lower, upper = map(rows, pairs[rng.integers(len(pairs), size=(25, d))].transpose(2, 0, 1))
    scale = random_scale(rng, d)
    found = log_p(lower, upper, scale, df, rtol=1e-2)
    assert np.all(found <= 0)
    assert df == INF or np.isfinite(found).all()
    if df > 2:
        mean, cov, _ = general_t.moments(lower, upper, scale, df, 1e-2, 1)
        assert np.all((lower <= mean) & (mean <= upper))
        assert np.all(np.diagonal(cov, axis1=1, axis2=2) >= 0)


def test_shapes_and_arguments_are_checked():
    box, big = np.zeros((2, 3)), general_t.MAX_DIMENSION + 1
    with pytest.raises(ValueError, match="shape"):
        general_t.log_probability(box, box[:1], np.eye(3), 1.0, RTOL, 1)
    with pytest.raises(ValueError, match="shape"):
        general_t.moments(box, box, np.eye(2), 1.0, RTOL, 1)
    with pytest.raises(ValueError, match="df"):
        general_t.moments(box, box, np.eye(3), np.nan, RTOL, 1)
    with pytest.raises(ValueError, match="dimensions"):
        log_p([0] * big, [1] * big, np.eye(big), 1.0)
    assert general_t.moments(box[:0], box[:0], np.eye(3), 1.0, RTOL, 1)[1].shape == (0, 3, 3)
