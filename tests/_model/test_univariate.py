"""SciPy's univariate methods on laws of one column, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats
from sklearn.base import clone

from catalogue import everything, name_of
from mixed import patients
from msdbfa import MFA, MGHFA, MTFA, AutoCluster
from msdbfa.stats import sdb_skew_t

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TAILS = np.array([1e-250, 1e-80, 1e-40, 1e-29, 1e-20, 1e-5, 0.3, 0.5, 0.99])


def groups(seed, gap=3.0):
    rng, kind = np.random.default_rng(seed), np.arange(300) % 2
    return pd.DataFrame(rng.normal(size=(300, 3)) + gap * kind[:, None], columns=list("abc"))


def test_cdf_passes_nan_on():
    """As in SciPy, a column with a hole gets NaN there, and not an error for all its rows."""
    chances = MFA(2, 1, random_state=0).fit(groups(8)).marginal("a").cdf([0.0, np.nan])
    assert 0 < chances[0] < 1 and np.isnan(chances[1])


def test_a_law_of_one_column_has_an_upper_tail():
    """sf and isf exist, as in SciPy, and reach chances that 1 - cdf rounds to 0."""
    law = MTFA(1, 1, random_state=0).fit(groups(10, gap=0)).marginal("a")
    assert_allclose(law.sf(law.isf(1e-20)), 1e-20, rtol=1e-3)


@pytest.mark.parametrize("df", [1, 2.5, 30, np.inf])
def test_a_t_law_is_scipys(df):
    ours = sdb_skew_t(3, 0, 4, df)
    theirs = stats.t(df, 3, 2) if df < np.inf else stats.norm(3, 2)
    tails = TAILS[TAILS > 1e-100] if df < 3 else TAILS  # SciPy's squares overflow beyond
    for inverse, tail in (("isf", "sf"), ("ppf", "cdf")):
        x = getattr(ours, inverse)(tails)
        assert_allclose(getattr(theirs, tail)(x), tails, rtol=1e-5)
        for name in ("sf", "cdf", "logsf", "logcdf"):
            assert_allclose(getattr(ours, name)(x), getattr(theirs, name)(x), rtol=1e-5)
    assert_allclose(ours.interval([0.5, 0.99, 1]), theirs.interval([0.5, 0.99, 1]), rtol=1e-6)
    assert_allclose(ours.median(), 3)
    if df > 2:
        assert_allclose([ours.var(), ours.std()], [theirs.var(), theirs.std()])


def test_logarithms_reach_where_probabilities_underflow():
    normal, x = sdb_skew_t(0, 0, 1, np.inf), np.array([12, 40, 40.001, 1e3, 1e6, np.inf])
    assert_allclose(normal.logsf(x), special.log_ndtr(-x), rtol=1e-8)
    assert_allclose(normal.logcdf(-x), special.log_ndtr(-x), rtol=1e-8)
    cauchy = sdb_skew_t(0, 0, 1, 1)
    assert cauchy.logsf(1e300) == pytest.approx(-np.log(np.pi * 1e300))
    assert sdb_skew_t(0, 0, 1, 0.5).isf(1e-200) == np.inf


def test_a_far_tail_counts_a_component_of_tiny_membership():
    X = groups(0, gap=0) + np.outer(np.arange(300) % 2, [60, 16, 0])
    model = MFA(2, random_state=0).fit(X)
    covariances = np.einsum("gja,gka->gjk", model.loadings_, model.loadings_)
    covariances += model.noise_variance_[:, None] * np.eye(3)
    aa, ab, bb = covariances[:, 0, 0], covariances[:, 0, 1], covariances[:, 1, 1]
    loc_a, loc_b, _ = model.locations_.T
    log_weights = special.log_softmax(np.log(model.weights_) + stats.norm.logpdf(0, loc_b, bb**0.5))
    x = np.array([[5.0], [20], [40], [60], [90]])
    by_component = stats.norm.logsf(x, loc_a - ab / bb * loc_b, np.sqrt(aa - ab**2 / bb))
    expected = special.logsumexp(log_weights + by_component, axis=1)
    law = model.conditional({"b": 0.0}).marginal("a")
    assert expected[1] < -100
    assert_allclose(law.logsf(x[:, 0]), expected, atol=1e-5)
    assert_allclose(law.isf(np.exp(expected[3])), 60, rtol=1e-6)


@pytest.mark.parametrize("estimator", [*everything(), MGHFA(2), AutoCluster(2)], ids=name_of)
def test_every_mixture_has_the_methods(estimator):
    law = clone(estimator).fit(groups(0)).conditional({"b": 1.0}).marginal("a")
    assert_allclose(law.sf(law.isf(TAILS[1:])), TAILS[1:], rtol=1e-4)
    x = law.isf(1e-20)
    tail = integrate.quad(lambda t: law.pdf(x / t) * x / t**2, 0, 1, epsabs=0, epsrel=1e-5)[0]
    assert tail == pytest.approx(1e-20, rel=1e-3, abs=0)
    assert_allclose(law.cdf([*law.interval(0.9), law.median()]), [0.05, 0.95, 0.5])
    assert law.std() == pytest.approx(law.rvs(4000, random_state=0).std(), rel=0.1)


def test_every_method_passes_a_missing_value_on():
    alone = sdb_skew_t(0, 1, 1, 5)
    fitted = AutoCluster(2, random_state=0).fit(np.exp(groups(0)))
    for law in (alone, alone.marginal(0), fitted.marginal("a")):
        for name in ("pdf", "logpdf", "cdf", "sf", "logcdf", "logsf", "ppf", "isf"):
            method = getattr(law, name)
            for values in ([0.3, np.nan], [0.3, None], pd.Series([0.3, pd.NA], dtype="Float64")):
                assert_array_equal(method(values), [method(0.3), np.nan])
            assert np.isnan(method(np.nan)) and method(np.empty((0, 2))).shape == (0, 2)


def test_levels_counts_and_limits_are_their_own_quantiles():
    frame, options, _ = patients()
    model = MFA(2, random_state=0, **options).fit(frame)
    cases = {"pain": list(model.levels_["pain"][:-1]), "visits": np.arange(12.0), "lead": [0.95]}
    for name, values in cases.items():
        law = model.marginal(name)
        assert_allclose(law.sf(values), 1 - np.cumsum(law.pdf(values)), atol=1e-4)
        assert_array_equal(law.ppf(law.cdf(values)), values)
        assert_array_equal(law.isf(law.sf(values)), values)
    pain, visits = model.marginal("pain"), model.marginal("visits")
    assert list(pain.isf([0, 1, np.nan])) == ["worst", "none", None]
    assert np.isnan(pain.cdf(["mild", None])[1]) and pain.logsf("worst") == -np.inf
    assert visits.interval(1) == (0, np.inf)
    assert visits.sf(200) == pytest.approx(visits.pdf(np.arange(201, 400)).sum(), rel=1e-3, abs=0)


def test_a_transformed_column_has_moments_if_its_tails_are_light():
    law = AutoCluster(2, random_state=0).fit((groups(0) + 4) ** 2).marginal("a")
    assert law._powers[0].power[0] < 1
    x = np.linspace(*law.interval(1 - 1e-13), 4001)
    weights = law.pdf(x) / law.pdf(x).sum()
    assert_allclose(
        [law.mean()[0], law.var()], [weights @ x, np.cov(x, aweights=weights, ddof=0)], 1e-4
    )
    heavy = np.exp(np.random.default_rng(0).standard_t(3, (300, 3)))
    with pytest.raises(ValueError, match="may be infinite"):
        AutoCluster(1, random_state=0).fit(heavy).marginal(0).std()


def test_several_columns_are_refused():
    for law in (sdb_skew_t(0, 1, np.eye(2), 5), MFA(1).fit(groups(0)).marginal(["a", "b"])):
        for call in (law.var, law.std, law.median, lambda law=law: law.sf(0)):
            with pytest.raises(ValueError, match="for one column"):
                call()
