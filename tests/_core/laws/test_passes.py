"""The compiled E-steps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_t

from catalogue import with_holes
from msdbfa._core.integrate.factor import sdb_density
from msdbfa._core.laws.directional import DirectionalEStep
from msdbfa._core.laws.fundamental import FundamentalMixing
from msdbfa._core.laws.passes import Pass
from msdbfa._core.laws.sdb import SdbEStep
from msdbfa._core.laws.symmetric import SymmetricEStep
from msdbfa._model.laws.base import FITTING_CUTOFF
from msdbfa._model.laws.fundamental import Fundamental
from msdbfa._model.laws.hyperbolic import FAMILIES, GeneralisedHyperbolic, Hyperbolic
from msdbfa._model.laws.sdb import Sdb
from msdbfa._model.laws.symmetric import Symmetric
from msdbfa._model.layout import Dimensions
from msdbfa._model.parameters import Extras, Parameters, split_statistics


def tight_cfust(dimensions, extras):
    return DirectionalEStep(dimensions, extras, 100.0, FundamentalMixing(dimensions, 1e-10))


LAWS = {
    "symmetric": (0, lambda *arguments: SymmetricEStep(*arguments, 100.0)),
    "sdb": (1, lambda *arguments: SdbEStep(*arguments, 100.0, 1e-14, True)),
    "hyperbolic": (1, lambda *arguments: Hyperbolic("free").e_step(*arguments, 100.0, True)),
    "one direction": (1, tight_cfust),
    "two directions": (2, tight_cfust),
}
AS_IN_FITS = {
    "fitted t": (0, lambda *arguments: Symmetric("free").coarse_step(*arguments)),
    "fitted sdb": (1, lambda *arguments: Sdb("free").e_step(*arguments, FITTING_CUTOFF, False)),
    "fitted cfust": (2, lambda *a: Fundamental("free", 2).e_step(*a, FITTING_CUTOFF, False)),
}
ALL_LAWS = LAWS | AS_IN_FITS


def random_parameters(G, p, q, r, df, seed=0):
    rng = np.random.default_rng(seed)
    parameters = Parameters.zeros(Dimensions(G, p, q, r, 1))
    parameters.table[:] = 0.7 * rng.normal(size=parameters.table.shape)
    parameters.noise[:] = rng.uniform(0.5, 1.5, (G, p))
    parameters.weights[:], parameters.shapes[:] = 1 / G, df
    return parameters, 1.5 * rng.normal(size=(21, p))


def pass_of(name, parameters, X, weights=None, labels=None, n_threads=1, extras=Extras.NONE):
    return Pass(ALL_LAWS[name][1](parameters.dimensions, extras), X, weights, labels, n_threads)


def gradient_of(rows, parameters):
    return split_statistics(rows.statistics(parameters.table), parameters.dimensions)[0]


def differences(rows, parameters, first, step):
    """Return central differences of the log-likelihood by component 0's parameters."""
    slopes = []
    for k in range(first, parameters.dimensions.width):
        up, down = parameters.table.copy(), parameters.table.copy()
        up[0, k] += step
        down[0, k] -= step
        slopes.append((rows.statistics(up)[0] - rows.statistics(down)[0]) / (2 * step))
    return slopes


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize(("q", "df"), [(0, 6.0), (1, 6.0), (2, np.inf), (4, 25.0)])
def test_gradient_agrees_with_finite_differences(kernel, name, q, df):
    parameters, X = random_parameters(2, 6, q, LAWS[name][0], df)
    X, weights = with_holes(X, 0.15), np.linspace(0.5, 2, len(X))
    labels = np.where(np.arange(len(X)) < 4, 1, -1)
    rows, first = pass_of(name, parameters, X, weights, labels), 1 if np.isfinite(df) else 2
    gradient = gradient_of(rows, parameters)
    assert_allclose(gradient.weights.sum(), weights.sum())
    # The SDB law integrates over t by an asymptotic series.
    tolerance = 2e-3 if name == "sdb" and np.isfinite(df) else 1e-5
    assert_allclose(
        gradient.table[0, first:], differences(rows, parameters, first, 1e-4), atol=tolerance
    )


@pytest.mark.parametrize("name", AS_IN_FITS)
@pytest.mark.parametrize(("q", "df"), [(0, 6.0), (1, 6.0), (2, np.inf), (4, 25.0)])
@pytest.mark.parametrize("holes", [0, 0.15])
def test_the_gradient_that_fits_use_agrees_too(kernel, name, q, df, holes):
    parameters, X = random_parameters(2, 6, q, AS_IN_FITS[name][0], df)
    rows, first = pass_of(name, parameters, with_holes(X, holes)), 1 if np.isfinite(df) else 2
    found, expected = (
        gradient_of(rows, parameters).table[0, first:],
        differences(rows, parameters, first, 1e-2),
    )
    assert np.linalg.norm(found - expected) < 2e-3 * np.linalg.norm(expected)


@given(
    p=st.sampled_from([1, 3, 13, 70, 600]),
    q=st.integers(0, 5),
    df=st.sampled_from([1.0, 8.0, 200.0, 1e6, np.inf]),
    noise=st.sampled_from([1.0, 1e-2, 1e-4]),
    seed=st.integers(0, 999),
)
def test_single_precision_is_as_good_as_the_sweeps(p, q, df, noise, seed):
    parameters, _ = random_parameters(1, p, q, 1, df, seed)
    parameters.noise[:, ::3] *= noise
    X = Sdb(df).sample(parameters, 0, 50, np.random.default_rng(seed))
    single, double = (
        Pass(Sdb(df).e_step(parameters.dimensions, Extras.NONE, 40.0, precise), X, None, None, 1)
        for precise in (False, True)
    )
    errors = single.log_joint(parameters.table) - double.log_joint(parameters.table)
    assert np.abs(errors).mean() < 1e-4 + 5e-6 * p


@pytest.mark.parametrize("q", range(8))
@pytest.mark.parametrize(("df", "noise"), [(3.0, 1.0), (40.0, 1e-4), (np.inf, 1.0)])
def test_the_single_precision_t_kernel_agrees_with_scipy(kernel, q, df, noise):
    parameters, _ = random_parameters(2, 9, q, 0, df)
    parameters.noise[:, ::3] *= noise  # strong factors take the long formula for the distance
    rng = np.random.default_rng(q)
    laws = [
        multivariate_t(loc, loadings @ loadings.T + np.diag(variances), df)
        for loc, loadings, variances in zip(
            parameters.loc, parameters.loadings, parameters.noise, strict=True
        )
    ]
    X = np.vstack([law.rvs(35, rng) for law in laws])
    single, double = (
        Pass(SymmetricEStep(parameters.dimensions, Extras.NONE, 100.0, precise), X, None, None, 1)
        for precise in (False, True)
    )
    expected = np.log(0.5) + np.column_stack([law.logpdf(X) for law in laws])
    assert_allclose(single.log_joint(parameters.table), expected, rtol=1e-4, atol=1e-3)
    found, exact = (gradient_of(rows, parameters).table for rows in (single, double))
    assert 0 < np.linalg.norm(found - exact) < 2e-3 * np.linalg.norm(exact)


@pytest.mark.parametrize("name", ALL_LAWS)
def test_rows_that_are_kept_between_passes_change_no_bit(name):
    parameters, _ = random_parameters(3, 7, 2, ALL_LAWS[name][0], 5.0)
    other = random_parameters(3, 7, 2, ALL_LAWS[name][0], 9.0, seed=1)[0]
    X = np.random.default_rng(2).normal(size=(1003, 7))
    X[5, 2] = np.nan  # so that one chunk is in double precision
    step = ALL_LAWS[name][1](parameters.dimensions, Extras.NONE)
    kept = Pass(step, X, None, None, 2, keeps_rows=True)
    for table in (parameters.table, other.table):
        assert_array_equal(kept.statistics(table), pass_of(name, parameters, X).statistics(table))


@pytest.mark.parametrize("q", [1, 3, 6])
def test_propagation_is_close_to_quadrature(kernel, q):
    parameters, X = random_parameters(1, 12, q, 1, 9.0)
    component = parameters.loc[0], parameters.skewness[0, :, 0], parameters.loadings[0]
    exact = sdb_density.log_density(X, *component, parameters.noise[0], 9.0, np.full(21, 1e-7), 1)[
        0
    ]
    assert_allclose(
        pass_of("sdb", parameters, X).log_joint(parameters.table)[:, 0], exact, atol=3e-3
    )


@pytest.mark.parametrize("name", ["sdb", "two directions"])
def test_moments_agree_with_simulation(name):
    """These are the paper's e1, e2 and E3, by importance sampling from the prior."""
    r, df, n = LAWS[name][0], 12.0, 1_000_000
    parameters, X = random_parameters(1, 3, 1, r, df)
    skewness = np.diag(parameters.skewness[0, :, 0]) if name == "sdb" else parameters.skewness[0]
    rng = np.random.default_rng(1)
    t, z = np.sqrt(rng.chisquare(df, n) / df), rng.normal(size=(n, 1))
    w = np.column_stack([t, np.abs(rng.normal(size=(n, skewness.shape[1])))])
    x = 0.5 * X[:1]
    noise = t[:, None] * (x - parameters.loc) - w[:, 1:] @ skewness.T - z @ parameters.loadings[0].T
    weight = t**3 * np.exp(-0.5 * np.sum(noise**2 / parameters.noise, axis=1))
    weight /= weight.sum()
    statistics = pass_of(name, parameters, x, extras=Extras.SCATTER).statistics(parameters.table)
    extras = split_statistics(statistics, parameters.dimensions)[1][0]
    assert_allclose(extras[0], weight @ z[:, 0] ** 2, rtol=0.015)
    assert_allclose(extras[1:], ((w.T * weight) @ w).ravel(), rtol=0.015)


@pytest.mark.parametrize("name", ALL_LAWS)
@pytest.mark.parametrize("shape", [(1003, 7), (45, 700)], ids=["long", "wide"])
@pytest.mark.parametrize("holes", [0, 0.05])
def test_threads_change_no_bit(kernel, name, shape, holes):
    parameters, _ = random_parameters(3, shape[1], 2, ALL_LAWS[name][0], 5.0)
    X, table = with_holes(np.random.default_rng(2).normal(size=shape), holes), parameters.table
    one, two, five = (pass_of(name, parameters, X, n_threads=n) for n in (1, 2, 5))
    for rows in (two, five, two):
        assert_array_equal(rows.statistics(table), one.statistics(table))
    if name != "fitted t":  # which takes double precision for the neighbours of a missing value
        alone = pass_of(name, parameters, X[17:18])
        assert_array_equal(five.log_joint(table)[17], alone.log_joint(table)[0])


@pytest.mark.parametrize("name", LAWS)
def test_mismatched_arrays_are_refused(name):
    parameters, X = random_parameters(2, 4, 1, LAWS[name][0], 5.0)
    with pytest.raises(ValueError, match="X must have shape"):
        pass_of(name, parameters, np.zeros((3, 5)))
    with pytest.raises(ValueError, match="weights"):
        pass_of(name, parameters, X, np.ones(2))
    with pytest.raises(ValueError, match="table"):
        pass_of(name, parameters, X).statistics(parameters.table[:1])
    with pytest.raises(ValueError, match="contiguous"):
        pass_of(name, parameters, np.asfortranarray(X))
    for other in (np.float32, ">f8"):
        with pytest.raises(TypeError, match="cannot read"):
            pass_of(name, parameters, X.astype(other))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("n_rows", [8, np.inf])
def test_the_generalised_hyperbolic_gradient_agrees_with_finite_differences(family, n_rows):
    law = GeneralisedHyperbolic("free", family).for_rows(n_rows)
    parameters, X = random_parameters(2, 6, 2, 1, 1.0)
    parameters = parameters.resized(s=len(law.shapes))
    parameters.shapes[:] = [-1.3, 1.7][2 - len(law.shapes) :]
    X[0], X[1] = np.nan, parameters.loc[0] + 0.3
    rows = Pass(
        law.e_step(parameters.dimensions, Extras.NONE, 100.0, True),
        with_holes(X, 0.15),
        None,
        None,
        1,
    )
    assert_allclose(
        gradient_of(rows, parameters).table[0, 1:],
        differences(rows, parameters, 1, 1e-5),
        atol=1e-5,
    )
