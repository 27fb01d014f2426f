import itertools

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from scipy.integrate import IntegrationWarning
from threadpoolctl import threadpool_limits

from catalogue import reference
from msdbfa.stats import FactorScale, t_cdf, t_logcdf, truncated_t_moments
from msdbfa.stats._t import MATRIX_FIRST

pytestmark = pytest.mark.filterwarnings("error")
INF = np.inf


@pytest.fixture(autouse=True, scope="module", params=[MATRIX_FIRST, 0], ids=["default", "factors"])
def choice_of_path(request):
    """By default, small problems with many factors take the general path. Test the other too."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("msdbfa.stats._t.MATRIX_FIRST", request.param)
        yield


@pytest.fixture(params=["factor", "general"])
def form(request):
    """Build a scale from loadings and noise, for one path or the other."""
    if request.param == "factor":
        return FactorScale
    return lambda loadings, noise: np.asarray(FactorScale(loadings, noise))


def random_scale(form, d, q, seed=0):
    rng = np.random.default_rng(seed)
    return form(0.7 * rng.normal(size=(d, q)), rng.uniform(0.3, 1, d))


def promised(scale):
    if isinstance(scale, FactorScale):
        return 1e-6 if min(scale.loadings.shape) <= 3 else 1e-3
    return 1e-6 if len(scale) <= 3 else 2e-3


def assert_moments_close(found, mean, cov, tolerance):
    deviation = np.sqrt(np.diag(cov))
    assert_allclose((found[0] - mean) / deviation, 0, atol=tolerance)
    assert_allclose((found[1] - cov) / np.outer(deviation, deviation), 0, atol=5 * tolerance)


def test_reference_probabilities(kernel, form):
    for case in reference("t_logcdf"):
        scale, expected = form(case["loadings"], case["noise"]), np.array(case["logcdf"])
        found, error = t_logcdf(case["upper"], scale, float(case["df"]), return_error=True)
        assert np.all(np.abs(found - expected) <= promised(scale) * np.maximum(1, -expected))
        assert np.all(np.abs(found - expected) <= 3 * error + 2e-9 * np.maximum(1, -expected))


def test_reference_moments(kernel, form):
    for case in reference("truncated_t_moments"):
        scale = form(case["loadings"], case["noise"])
        found = truncated_t_moments(case["upper"], scale, float(case["df"]))
        assert_moments_close(found, case["mean"], np.array(case["cov"]), promised(scale))


@pytest.mark.parametrize("df", [0.01, 0.5, 3, 40.5, 1e12, INF])
def test_orthants(form, df):
    scale = random_scale(form, 3, 2)
    deviation = np.sqrt(np.diag(scale))
    correlations = (np.asarray(scale) / np.outer(deviation, deviation))[np.triu_indices(3, 1)]
    expected = 1 / 8 + np.arcsin(correlations).sum() / (4 * np.pi)
    assert_allclose(t_cdf(np.zeros(3), scale, df), expected, rtol=1e-6)
    assert_allclose(t_cdf(INF, scale, df, lower=2, loc=2), expected, rtol=1e-6)
    equicorrelated = form(np.ones(20), 1)
    assert_allclose(t_cdf(0, equicorrelated, df), 1 / 21, rtol=promised(equicorrelated))


@pytest.mark.parametrize("noise", [1, 1e-4, 1e-12])
@pytest.mark.parametrize("df", [0.05, 0.7, 2, 11.5, 1e4, INF])
def test_one_dimension(form, df, noise):
    x = np.array([-30, -3, -0.2, 0, 1.5, 50, 1e9])
    expected = stats.t.logcdf(x, df, 0.5, np.sqrt(4 + noise))
    assert_allclose(t_logcdf(x[:, None], form([2], noise), df, loc=0.5), expected, 1e-9, 1e-6)


@pytest.mark.parametrize("df", [0.3, 4, 50])
def test_huge_limits_follow_the_power_law(form, df):
    scale = random_scale(form, 3, 2)
    found = t_logcdf(np.outer([1e12, 1e160, 1e250], [-1, -2, 0.5]), scale, df)
    assert_allclose(np.diff(found), -df * np.log([1e148, 1e90]), rtol=0, atol=1e-6)
    marginal = stats.t.cdf(0.3, df, scale=np.sqrt(np.diag(scale)[1]))
    assert_allclose(t_cdf([1e160, 0.3, 1e300], scale, df, lower=-1e200), marginal, rtol=1e-6)


def test_empty_and_full_boxes(form):
    scale = random_scale(form, 4, 1)
    upper = [[INF] * 4, [0, -INF, 0, 0], [1, 1, 1, 1]]
    lower = [[-INF] * 4, [-INF] * 4, [0, 0, 1, 0]]
    assert_array_equal(t_cdf(upper, scale, 3, lower=lower, return_error=True), [[1, 0, 0], [0] * 3])
    assert t_cdf(np.empty((0, 4)), scale, 3).shape == (0,)


@pytest.mark.parametrize("q", [1, 3, 5])
def test_an_infinite_limit_marginalises(form, q):
    scale = random_scale(form, 7, q)
    upper = np.array([0.3, INF, -1, INF, INF, 2, INF])
    kept = np.ix_(upper < INF, upper < INF)
    expected = t_cdf(upper[upper < INF], np.asarray(scale)[kept], 4.5)
    assert_allclose(t_cdf(upper, scale, 4.5), expected, rtol=promised(scale))
    mean, cov = truncated_t_moments(upper, scale, 4.5)
    expected = truncated_t_moments(upper[upper < INF], np.asarray(scale)[kept], 4.5)
    assert_moments_close((mean[upper < INF], cov[kept]), *expected, promised(scale))


@pytest.mark.parametrize(("d", "q"), [(2, 1), (3, 2), (6, 2), (8, 5)])
@pytest.mark.parametrize("df", [2.5, 9, INF])
def test_parts_of_a_box_add_up(form, d, q, df):
    scale = random_scale(form, d, q)
    lower, upper = np.tile(np.resize([-1.0, -INF, -3], d), (5, 1)), np.full((5, d), 1.5)
    for row, sides in enumerate(itertools.product([lower, upper], repeat=2), start=1):
        sides[0][row, 0], sides[1][row, 1] = 0.2, -0.4
    p = t_cdf(upper, scale, df, lower=lower)
    assert_allclose(p[1:].sum(), p[0], rtol=promised(scale))
    mean, cov = truncated_t_moments(upper, scale, df, lower=lower)
    share, shift = p[1:] / p[1:].sum(), mean[1:] - mean[0]
    pooled = np.tensordot(share, cov[1:] + shift[:, :, None] * shift[:, None], 1)
    assert_moments_close((share @ mean[1:], pooled), mean[0], cov[0], promised(scale))


@pytest.mark.parametrize(("d", "q"), [(3, 0), (3, 2), (9, 6)])
@pytest.mark.parametrize("df", [2.05, 7, INF])
def test_without_limits_the_moments_are_those_of_t(form, d, q, df):
    scale, loc = random_scale(form, d, q), np.arange(d)
    found = truncated_t_moments(INF, scale, df, loc=loc)
    assert_moments_close(found, loc, np.asarray(scale) / (1 - 2 / df), promised(scale))


@pytest.mark.parametrize(
    ("df", "lower", "upper"),
    [(0.4, -3, 1e4), (1, 5, 6), (3, 1e6, 1e6 + 1e-4), (5, -1e9 - 1, -1e9), (INF, 300, 300.001)],
)
def test_moments_on_an_interval(form, df, lower, upper):
    def log_density(x):
        return -(x**2) / 2 if df == INF else -(df + 1) / 2 * mpmath.log1p(x**2 / df)

    with mpmath.workdps(40):
        cuts = [lower, *(x for x in (0, 10, 300) if lower < x < upper), upper]
        top = log_density(mpmath.mpf(lower))
        mass, first, second = (
            mpmath.quad(lambda x, k=k: (x - lower) ** k * mpmath.exp(log_density(x) - top), cuts)
            for k in range(3)
        )
        expected = float(lower + first / mass), float(second / mass - (first / mass) ** 2)
    mean, cov = truncated_t_moments([upper], form([0.8], 0.36), df, lower=[lower])
    assert abs(mean[0] - expected[0]) <= 1e-6 * expected[1] ** 0.5 + 2 * np.spacing(abs(mean[0]))
    assert_allclose(cov[0, 0], expected[1], rtol=5e-6)


@pytest.mark.parametrize("df", [0.5, 6, INF])
@pytest.mark.parametrize(("d", "q"), [(2, 1), (6, 2), (6, 4)])
def test_a_narrow_box_far_out_is_uniform(form, d, q, df):
    lower = 1e3 * np.resize([1.0, -2], d)
    upper = lower + 1e-8
    mean, cov = truncated_t_moments(upper, random_scale(form, d, q), df, lower=lower)
    assert np.all((lower < mean) & (mean < upper))
    assert_allclose(np.diag(cov), (upper - lower) ** 2 / 12, rtol=1e-2)


def test_moments_that_do_not_exist(form):
    scale = random_scale(form, 3, 1)
    with pytest.warns(UserWarning, match="do not exist"):
        mean, cov = truncated_t_moments([0, INF, INF], scale, 1, lower=[-INF, 0, -INF])
    assert_array_equal(mean, [-INF, INF, np.nan])
    assert np.isnan(cov).all()
    # One bounded coordinate raises the tail index from 0.6 to 1.6, and two raise it to 2.6.
    with pytest.warns(UserWarning, match="do not exist"):
        mean, cov = truncated_t_moments([1, 1, 1], scale, 0.6, lower=[0, -INF, -INF])
    assert np.isfinite(mean).all() and np.isfinite(cov[0]).all()
    assert_array_equal(cov[1:, 1:], [[INF, np.nan], [np.nan, INF]])
    found = truncated_t_moments([1, 1, 1], scale, 0.6, lower=[0, 0, -INF])
    far = truncated_t_moments([1, 1, 1], scale, 0.6, lower=[0, 0, -1e14])
    assert_moments_close(found, *far, 1e-6)


@given(
    seed=st.integers(0, 10**6),
    df=st.sampled_from([0.3, 1.5, 3.5, 12, INF]),
    sharpness=st.sampled_from([1, 10, 300]),
    q=st.integers(0, 3),
)
def test_the_two_paths_agree(seed, df, sharpness, q):
    rng = np.random.default_rng(seed)
    noise = rng.uniform(0.3, 1, 3) / [sharpness**2, 1, 1]
    scale = FactorScale(rng.normal(size=(3, q)), noise)
    upper = 3 * rng.normal(size=3)
    lower = upper - np.where(rng.random(3) < (0.5 if df > 2 else 1), rng.lognormal(size=3), INF)
    factor, general = (
        [f(upper, s, df, lower=lower) for f in (t_logcdf, truncated_t_moments)]
        for s in (scale, np.asarray(scale))
    )
    assert_allclose(factor[0], general[0], rtol=1e-9, atol=1e-6)
    assert_moments_close(factor[1], *general[1], 1e-6)


@pytest.mark.parametrize(("d", "q"), [(3, 1), (9, 2), (9, 5)])
def test_a_row_gives_the_same_bits_anywhere(form, d, q):
    rng, scale = np.random.default_rng(0), random_scale(form, d, q)
    upper = np.where(rng.random((6, d)) < 0.2, INF, rng.normal(size=(6, d)))
    lower = np.where(rng.random((6, d)) < 0.85, -INF, -4)
    options = {"scale": scale, "df": 5.5, "rtol": 3e-3}
    with threadpool_limits(3, user_api="openmp"):
        batch = t_logcdf(upper, lower=lower, **options)
        _, cov = truncated_t_moments(upper, lower=lower, **options)
    for i in range(6):
        assert t_logcdf(upper[i], lower=lower[i], **options) == batch[i]
        assert_array_equal(truncated_t_moments(upper[i], lower=lower[i], **options)[1], cov[i])


def test_an_unreachable_tolerance_warns(form):
    scale = random_scale(form, 12, 6)
    with pytest.warns(IntegrationWarning, match="1 of 1 rows") as caught:
        value, error = t_cdf(np.ones(12), scale, 5, rtol=1e-10, return_error=True)
    assert caught[0].filename == __file__
    assert 1e-10 < error / value < 1e-3


def test_redundant_factors_cost_no_accuracy():
    loadings = np.outer(np.ones(9), np.full(16, 0.25))
    assert_allclose(t_cdf(0, FactorScale(loadings, 1), 3), 0.1, rtol=1e-7)


@pytest.mark.parametrize("function", [t_cdf, t_logcdf, truncated_t_moments])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"scale": [[1, 2], [2, 1]]}, "scale must be positive definite"),
        ({"scale": [[0, 0], [0, -1]]}, "scale must be positive definite"),
        ({"scale": [[1, 0.5], [0, 1]]}, "scale must be symmetric"),
        ({"scale": np.ones((2, 3))}, "scale must be a square"),
        ({"scale": [[1, 0], [0, np.nan]]}, "scale must not contain NaN"),
        ({"scale": np.eye(300), "upper": 0}, "limit for a general matrix is 256"),
        ({"upper": [0, 0, 0]}, "upper must have shape"),
        ({"upper": [0, np.nan]}, r"upper must not contain NaN at index \[1\]"),
        ({"upper": ["a", "b"]}, "upper must hold only real numbers"),
        ({"upper": [1j, 0]}, "upper must hold only real numbers"),
        ({"lower": [0, 2]}, "lower exceeds upper in row 0, column 1"),
        ({"lower": np.zeros((3, 2)), "upper": np.ones((2, 2))}, "lower has 3 rows"),
        ({"loc": [0, INF]}, "loc must not contain"),
        ({"loc": [0, 0, 0]}, "loc must be"),
        ({"df": 0}, "df must be a positive"),
        ({"df": np.nan}, "df must not contain NaN"),
        ({"df": [1, 2]}, "df must be a positive"),
        ({"rtol": -1}, "rtol must be a positive"),
    ],
)
def test_errors_name_the_argument(function, change, message):
    with pytest.raises(ValueError, match=message):
        function(**{"upper": [1, 1], "scale": np.eye(2), "df": 3} | change)


def test_a_singular_scale_has_no_moments():
    with pytest.raises(ValueError, match="scale must be positive definite"):
        truncated_t_moments([1, 1], [[2, 2], [2, 2]], 3)


def test_labelled_arguments_are_paired_by_label():
    matrix, names = np.asarray(random_scale(FactorScale, 3, 1)), list("abc")
    scale = pd.DataFrame(matrix, names, names).iloc[[2, 0, 1], [1, 2, 0]]
    upper, lower, loc = [1, 2, 3.0], [-1, -2, 0.5], [0.1, 0.7, -0.4]
    labelled = {"lower": pd.Series(lower, names)[::-1], "loc": pd.Series(loc, names)[::-1]}
    expected = t_cdf(upper, matrix, 4, lower=lower, loc=loc)
    assert t_cdf(pd.Series(upper, names), scale, 4, **labelled) == expected
    assert t_cdf(pd.DataFrame([upper], columns=names), scale, 4, **labelled) == [expected]


def test_an_empty_box_has_no_moments():
    with pytest.raises(ValueError, match="lower equals upper in row 0, column 1"):
        truncated_t_moments([1, 1], np.eye(2), 3, lower=[0, 1])


@pytest.mark.parametrize(
    ("loadings", "noise", "message"),
    [
        ([[1], [1]], [1, 0], r"noise\[1\] is 0"),
        ([[1], [1]], [1e-30, 1], r"noise\[0\] is below"),
        ([[1], [1]], [1, 1, 1], "noise must be"),
        ([[1], [INF]], 1, "loadings must not contain"),
        (np.ones((2, 1, 1)), 1, "loadings must have shape"),
    ],
)
def test_a_bad_factor_scale_is_refused(loadings, noise, message):
    with pytest.raises(ValueError, match=message):
        FactorScale(loadings, noise)


def test_a_factor_scale_keeps_its_own_copy():
    loadings = np.ones((2, 1))
    scale = FactorScale(loadings, 1)
    loadings[0] = 5
    assert_array_equal(np.asarray(scale), [[2, 1], [1, 2]])


@pytest.mark.parametrize("q", [1, 2])
def test_factor_error_estimates_cover_true_errors(q):
    """The general path, which shares no rule with the factor path, gives the true values."""
    rng, ratios = np.random.default_rng(q), []
    for df in [0.5, 3.2, 7, 30, INF] * 4:
        scale = FactorScale(rng.choice([0.5, 2]) * rng.normal(size=(3, q)), rng.uniform(0.2, 1, 3))
        upper = np.sqrt(np.diag(scale)) * rng.normal(size=(10, 3)) * 2
        found, error = t_logcdf(upper, scale, df, rtol=1e-4, return_error=True)
        ratios.extend(np.abs(found - t_logcdf(upper, np.asarray(scale), df)) / error)
    assert np.mean(np.array(ratios) <= 1) >= 0.98 and max(ratios) < 5


def test_many_factors_in_few_dimensions_go_by_the_matrix(monkeypatch):
    scale, upper = random_scale(FactorScale, 9, 5), np.linspace(-1, 2, 9)
    monkeypatch.setattr("msdbfa.stats._t.MATRIX_FIRST", 0)
    by_factors = t_logcdf(upper, scale, 6), truncated_t_moments(upper, scale, 6)
    monkeypatch.setattr("msdbfa.stats._t.MATRIX_FIRST", MATRIX_FIRST)
    assert t_logcdf(upper, scale, 6) == t_logcdf(upper, np.asarray(scale), 6) != by_factors[0]
    assert_allclose(t_logcdf(upper, scale, 6), by_factors[0], atol=1e-3)
    assert_moments_close(truncated_t_moments(upper, scale, 6), *by_factors[1], 1e-3)


def test_a_matrix_that_is_symmetric_to_single_precision_is_taken():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 5)) + rng.normal(size=(50, 1))
    single, double = (np.corrcoef(X.T, dtype=dtype) for dtype in (np.float32, np.float64))
    assert_allclose(t_cdf(np.zeros(5), single, 5), t_cdf(np.zeros(5), double, 5), rtol=2e-3)


def test_many_factors_beyond_the_general_paths_reach():
    """This takes sampling. The five blocks are independent, and have a factor each."""
    rng = np.random.default_rng(0)
    loadings, noise = rng.normal(size=(5, 60)), rng.uniform(0.3, 1, (5, 60))
    upper = np.sqrt(loadings**2 + noise) * (1.5 + 0.7 * rng.normal(size=(5, 60)))
    blocks = [(u, FactorScale(a, b), INF) for u, a, b in zip(upper, loadings, noise, strict=True)]
    whole = upper.ravel(), FactorScale(linalg.block_diag(*loadings).T, noise.ravel()), INF
    assert_allclose(t_logcdf(*whole), sum(t_logcdf(*block) for block in blocks), atol=5e-4)
    variances = np.concatenate([truncated_t_moments(*block)[1].diagonal() for block in blocks])
    assert_allclose(truncated_t_moments(*whole, rtol=0.02)[1].diagonal(), variances, rtol=0.02)
