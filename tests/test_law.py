"""The compiled E-steps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from catalogue import with_holes
from msdbfa._core import sdb_exact
from msdbfa._core.fundamental import FundamentalLaw
from msdbfa._core.hyperbolic import HyperbolicLaw
from msdbfa._core.propagation import SdbLaw
from msdbfa._core.symmetric import SymmetricLaw
from msdbfa._parameters import Dimensions, Extras, Parameters, split_statistics

LAWS = {
    "symmetric": (0, lambda *arguments: SymmetricLaw(*arguments)),
    "sdb": (1, lambda *arguments: SdbLaw(*arguments, 1e-14)),
    "hyperbolic": (1, lambda *arguments: HyperbolicLaw(*arguments)),
    "one direction": (1, lambda *arguments: FundamentalLaw(*arguments, 1e-10)),
    "two directions": (2, lambda *arguments: FundamentalLaw(*arguments, 1e-10)),
}


def random_parameters(G, p, q, r, df, seed=0):
    rng = np.random.default_rng(seed)
    parameters = Parameters.zeros(Dimensions(G, p, q, r))
    parameters.table[:] = 0.7 * rng.normal(size=parameters.table.shape)
    parameters.noise[:] = rng.uniform(0.5, 1.5, (G, p))
    parameters.weights[:], parameters.df[:] = 1 / G, df
    return parameters, 1.5 * rng.normal(size=(21, p))


def law_of(name, parameters, extras=Extras.NONE):
    return LAWS[name][1](parameters.table, parameters.dimensions, extras, 100.0)


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize(("q", "df"), [(1, 6.0), (2, np.inf), (4, 25.0)])
def test_gradient_agrees_with_finite_differences(kernel, name, q, df):
    parameters, X = random_parameters(2, 6, q, LAWS[name][0], df)
    X, weights = with_holes(X, 0.15), np.linspace(0.5, 2, len(X))
    labels = np.where(np.arange(len(X)) < 4, 1, -1)
    statistics = law_of(name, parameters).statistics(X, weights, labels, 1)
    gradient = split_statistics(statistics, parameters.dimensions)[0]
    assert_allclose(gradient.weights.sum(), weights.sum())
    for k in range(1 if np.isfinite(df) else 2, parameters.dimensions.width):
        values = []
        for step in (1e-4, -1e-4):
            moved = parameters.copy()
            moved.table[0, k] += step
            values.append(law_of(name, moved).statistics(X, weights, labels, 1)[0])
        # The SDB law integrates over t by an asymptotic series.
        tolerance = 2e-3 if name == "sdb" and np.isfinite(df) else 1e-5
        assert_allclose(gradient.table[0, k], (values[0] - values[1]) / 2e-4, atol=tolerance)


@pytest.mark.parametrize("q", [1, 3, 6])
def test_propagation_is_close_to_quadrature(kernel, q):
    parameters, X = random_parameters(1, 12, q, 1, 9.0)
    component = parameters.loc[0], parameters.skewness[0, :, 0], parameters.loadings[0]
    exact = sdb_exact.log_density(X, *component, parameters.noise[0], 9.0, np.full(21, 1e-7), 1)[0]
    assert_allclose(law_of("sdb", parameters).log_density(X, 1)[:, 0], exact, atol=3e-3)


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
    statistics = law_of(name, parameters, Extras.SCATTER).statistics(x, None, None, 1)
    extras = split_statistics(statistics, parameters.dimensions)[1][0]
    assert_allclose(extras[0], weight @ z[:, 0] ** 2, rtol=0.015)
    assert_allclose(extras[1:], ((w.T * weight) @ w).ravel(), rtol=0.015)


@pytest.mark.parametrize("name", LAWS)
def test_threads_change_no_bit(kernel, name):
    parameters, _ = random_parameters(3, 7, 2, LAWS[name][0], 5.0)
    X = with_holes(np.random.default_rng(2).normal(size=(1003, 7)), 0.05)
    law = law_of(name, parameters)
    for n_threads in (2, 5):
        assert_array_equal(
            law.statistics(X, None, None, n_threads), law.statistics(X, None, None, 1)
        )
    assert_array_equal(law.log_density(X, 3)[17], law.log_density(X[17:18], 1)[0])


@pytest.mark.parametrize("name", LAWS)
def test_mismatched_shapes_are_refused(name):
    parameters, X = random_parameters(2, 4, 1, LAWS[name][0], 5.0)
    law = law_of(name, parameters)
    with pytest.raises(ValueError, match="columns"):
        law.log_density(np.zeros((3, 5)), 1)
    with pytest.raises(ValueError, match="weight"):
        law.statistics(X, np.ones(2), None, 1)
    with pytest.raises(ValueError, match="table"):
        law_of(name, Parameters(parameters.table[:1], parameters.dimensions))
