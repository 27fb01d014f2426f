"""E-steps where the factors nearly determine a variable, so that rounding is magnified."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from msdbfa._data.kinds import VariableKinds
from msdbfa._data.rows import Block
from msdbfa._model.laws.base import open_pass
from msdbfa._model.laws.intervals import IntervalSdb, IntervalSymmetric
from msdbfa._model.laws.sdb import Sdb
from msdbfa._model.laws.symmetric import Symmetric
from msdbfa._model.layout import Dimensions
from msdbfa._model.parameters import Extras, Parameters

DF, P, Q, N = 6.0, 8, 3, 50
each_law = pytest.mark.parametrize("law", [Symmetric, Sdb, IntervalSymmetric, IntervalSdb])


def case(law, ratio, missing=0.0):
    """Return a t component whose last variable has this ratio of common to noise variance."""
    rng = np.random.default_rng(0)
    has_intervals = law in (IntervalSymmetric, IntervalSdb)
    kinds = VariableKinds(censored=(0,) * has_intervals)
    parameters = Parameters.zeros(Dimensions(1, P, Q, int(issubclass(law, Sdb)), 1, (), kinds))
    parameters.weights[:], parameters.shapes[:] = 1, DF
    parameters.loadings[:] = rng.normal(size=(P, Q))
    parameters.noise[:] = rng.uniform(0.3, 1, P)
    parameters.noise[0, -1] = np.sum(parameters.loadings[0, -1] ** 2) / ratio
    X = rng.normal(size=(N, Q)) @ parameters.loadings[0].T
    X += np.sqrt(parameters.noise) * rng.normal(size=(N, P))
    X[:, 1:][rng.random((N, P - 1)) < missing] = np.nan
    return parameters, Block(X, ends=np.full((N, 1, 2), np.nan) if has_intervals else None)


def t_log_density(parameters, x):
    """Use the full scale matrix, which is well conditioned however small one noise variance is."""
    seen = ~np.isnan(x)
    loadings = parameters.loadings[0, seen]
    scale = loadings @ loadings.T + np.diag(parameters.noise[0, seen])
    return stats.multivariate_t.logpdf(x[seen], shape=scale, df=DF)


def steps_of(law, dimensions):
    yield law(DF).coarse_step(dimensions, Extras.NONE)
    yield law(DF).e_step(dimensions, Extras.NONE, 30.0, False)


@each_law
@pytest.mark.parametrize("missing", [0.0, 0.2])
@pytest.mark.parametrize("ratio", [1e3, 9e4, 1e6, 1e9])
def test_the_density_is_that_of_the_full_scale_matrix(law, ratio, missing, kernel):
    parameters, block = case(law, ratio, missing)
    expected = [t_log_density(parameters, x) for x in block.X]
    for step in steps_of(law, parameters.dimensions):
        found = open_pass(step, block, 1).log_joint(parameters.table)[:, 0]
        assert_allclose(found, expected, rtol=0, atol=5e-3)


@pytest.mark.parametrize("law", [IntervalSymmetric, IntervalSdb])
def test_one_pass_follows_an_optimiser_into_such_parameters_and_back(law):
    ordinary, block = case(law, 10.0)
    block.ends[block.X[:, 0] < 0] = -np.inf, 0.0
    extreme = case(law, 1e9)[0]
    single, double = (
        open_pass(law(DF).e_step(ordinary.dimensions, Extras.NONE, 30.0, precise), block, 1)
        for precise in (False, True)
    )
    first = single.statistics(ordinary.table)
    assert_allclose(single.statistics(extreme.table), double.statistics(extreme.table))
    assert (single.statistics(ordinary.table) == first).all()


@each_law
@pytest.mark.parametrize("ratio", [1e13, 1e15, 1e17])
def test_no_density_is_above_what_the_noise_allows(law, ratio):
    parameters, block = case(law, ratio)
    log_t_moment = special.gammaln((DF + P) / 2) - special.gammaln(DF / 2) - P / 2 * np.log(DF / 2)
    peak = log_t_moment - np.log(2 * np.pi * parameters.noise).sum() / 2
    for step in steps_of(law, parameters.dimensions):
        assert not (open_pass(step, block, 1).log_joint(parameters.table) > peak).any()
