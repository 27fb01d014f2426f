import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from catalogue import reference
from msdbfa.stats import FactorScale, sdb_skew_t

pytestmark = pytest.mark.filterwarnings("error")
CASES = reference("sdb_logpdf")
LOC, SKEWNESS = np.array([1.0, -2, 0]), np.array([2.0, -0.7, 0])
FACTORS = FactorScale([[1.0], [0.5], [-0.8]], [0.3, 0.6, 0.2])
both_forms = pytest.mark.parametrize("form", [lambda s: s, np.asarray], ids=["factor", "general"])


@both_forms
@pytest.mark.parametrize("case", CASES, ids=lambda case: str(np.shape(case["loadings"])))
def test_reference_values(form, case):
    (p, q), scale = np.shape(case["loadings"]), form(FactorScale(case["loadings"], case["noise"]))
    found = sdb_skew_t(case["loc"], case["skewness"], scale, float(case["df"])).logpdf(case["x"])
    tolerance = 1e-6 if (q if isinstance(scale, FactorScale) else p) <= 3 else 1e-3
    assert np.all(np.abs(found - case["logpdf"]) <= tolerance * np.maximum(1, np.abs(found)))


@both_forms
def test_the_closed_formula_through_scipy(form):
    df, omega = 6, np.asarray(FACTORS) + np.diag(SKEWNESS**2)
    law = sdb_skew_t(LOC, SKEWNESS, form(FACTORS), df)
    for x in law.rvs(3, random_state=0):
        solved = np.linalg.solve(omega, x - LOC)
        limit = SKEWNESS * solved * np.sqrt((df + 3) / (df + solved @ (x - LOC)))
        inner = np.eye(3) - np.outer(SKEWNESS, SKEWNESS) * np.linalg.inv(omega)
        mass = stats.multivariate_t.cdf(limit, None, inner, df + 3, maxpts=20000, random_state=0)
        assert_allclose(law.pdf(x), 8 * stats.multivariate_t.pdf(x, LOC, omega, df) * mass, 1e-3)


@both_forms
def test_one_dimension(form):
    scale, x = form(FactorScale([0.6], 0.64)), np.linspace(-20, 20, 9)
    expected = stats.skewnorm.logpdf(x, 3, 1, np.sqrt(10))
    assert_allclose(sdb_skew_t(1, 3, scale, np.inf).logpdf(x), expected, rtol=1e-9, atol=1e-6)
    law = sdb_skew_t(1, 3, scale, 5)
    moments, _ = integrate.quad_vec(
        lambda x: x ** np.arange(3) * law.pdf(x), -np.inf, np.inf, epsrel=1e-6
    )
    assert_allclose(moments, [1, law.mean()[0], law.cov()[0, 0] + law.mean()[0] ** 2], rtol=1e-6)


@both_forms
@pytest.mark.parametrize("df", [9, np.inf])
def test_draws_have_the_stated_moments(form, df):
    law = sdb_skew_t(LOC, SKEWNESS, form(FACTORS), df)
    draws = law.rvs(400_000, random_state=1)
    assert_allclose(draws.mean(axis=0), law.mean(), atol=0.012)
    assert_allclose(np.cov(draws.T), law.cov(), atol=0.04)


@pytest.mark.parametrize("df", [0.5, 4, 1e14, np.inf])
def test_the_two_forms_agree_far_out(df):
    x = LOC + np.outer([0, 1, -40, -1e9, 1e9, -1e150], [1, -1, 0.5])
    factor, general = (sdb_skew_t(LOC, SKEWNESS, s, df) for s in (FACTORS, np.asarray(FACTORS)))
    assert_allclose(factor.logpdf(x), general.logpdf(x), rtol=1e-8, atol=1e-6)


@both_forms
def test_shapes_and_seeds(form):
    law = pickle.loads(pickle.dumps(sdb_skew_t(LOC, SKEWNESS, form(FACTORS), 4)))
    draws = law.rvs((4, 2), random_state=3)
    assert_array_equal(draws, law.rvs((4, 2), random_state=np.random.default_rng(3)))
    assert law.rvs(random_state=np.random.RandomState(0)).shape == (3,)
    assert law.logpdf(draws).shape == (4, 2)
    assert law.logpdf(draws[1, 1]) == law.logpdf(draws)[1, 1]
    assert law.logpdf(np.empty((0, 3))).shape == (0,)
    assert law.pdf([0, np.inf, 0]) == 0


def test_moments_that_do_not_exist():
    assert np.isnan(sdb_skew_t(LOC, SKEWNESS, FACTORS, 1).mean()).all()
    assert np.isnan(sdb_skew_t(LOC, SKEWNESS, FACTORS, 1).cov()).all()
    assert_array_equal(sdb_skew_t(LOC, SKEWNESS, FACTORS, 2).cov()[0], [np.inf, np.nan, np.nan])


def test_errors_name_the_argument():
    law = sdb_skew_t(LOC, SKEWNESS, FACTORS, 4)
    with pytest.raises(ValueError, match="x must have 3"):
        law.logpdf([0, 0])
    with pytest.raises(ValueError, match="x must not contain NaN"):
        law.logpdf([0, np.nan, 0])
    with pytest.raises(ValueError, match="size must be"):
        law.rvs(-1)
    with pytest.raises(ValueError, match="skewness must be"):
        sdb_skew_t(LOC, [1, 2], FACTORS, 4)
