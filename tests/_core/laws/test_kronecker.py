"""The E-steps and the coordinates of matrix models, against the vector laws and differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from catalogue import with_holes
from msdbfa import MatrixMixture
from msdbfa._core.laws.kronecker_sdb import KroneckerSdbEStep
from msdbfa._core.laws.passes import Pass
from msdbfa._core.laws.sdb import SdbEStep
from msdbfa._data.rows import Block
from msdbfa._model.laws.kronecker import as_factors
from msdbfa._model.parameters import Extras, Parameters, split_statistics

LAWS = ["normal", "t", "skew-t", "cfust", "sdb"]
SIDES = [((3, 1), (4, 2)), ((5, 2), (2, 1)), ((1, 0), (4, 1)), ((3, 0), (3, 2))]


def random_model(law, sides, seed=0, df=9.0):
    model, rng = MatrixMixture(2, law=law)._with_sides(sides), np.random.default_rng(seed)
    parameters = Parameters.zeros(model.dimensions(sides[0][0] * sides[1][0]))
    parameters.table[:] = 0.6 * rng.normal(size=parameters.table.shape)
    parameters.weights[:], parameters.shapes[:] = 0.5, df
    for side in parameters.sides:
        side.noise[:] = rng.uniform(0.5, 1.5, side.noise.shape)
    return model, parameters, 1.3 * rng.normal(size=(19, parameters.dimensions.p))


def tight_step(law, dimensions):
    if not law.diagonal_skew:
        return law.e_step(dimensions, Extras.NONE, 100.0, True)
    if dimensions.sides:
        return KroneckerSdbEStep(dimensions, 100.0, 1e-14)
    return SdbEStep(dimensions, Extras.NONE, 100.0, 1e-14, True)


@given(st.sampled_from(LAWS), st.sampled_from(SIDES), st.integers(0, 99), st.sampled_from([0, 0.3]))
def test_the_density_and_the_means_are_the_vector_laws(law, sides, seed, holes):
    model, parameters, X = random_model(law, sides, seed)
    X, vector = with_holes(X, holes, seed), as_factors(parameters)
    X[0] = np.nan
    assert_allclose(vector.scale(1), parameters.scale(1), atol=1e-12)
    ours, theirs = (
        Pass(tight_step(one, values.dimensions), X, None, None, 1).log_joint(values.table)
        for one, values in ((model.law, parameters), (model.law.vector, vector))
    )
    assert_allclose(ours, theirs, atol=1e-7)
    ours, theirs = (
        one.conditional_means(values, 1, Block(X[:4]), 1)[np.isnan(X[:4])]
        for one, values in ((model.law, parameters), (model.law.vector, vector))
    )
    assert_allclose(ours, theirs, atol=0.03 if law == "sdb" else 1e-7)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("sides", SIDES, ids=str)
def test_the_gradient_agrees_with_finite_differences(kernel, law, sides):
    model, parameters, X = random_model(law, sides)
    X[5:], X[-1] = with_holes(X[5:], 0.3), np.nan
    weights, labels = np.linspace(0.5, 2, len(X)), np.where(np.arange(len(X)) < 3, 1, -1)
    rows = Pass(tight_step(model.law, parameters.dimensions), X, weights, labels, 1)

    def objective(table):
        return rows.statistics(table)[0] - model.penalty(Parameters(table, parameters.dimensions))

    found = split_statistics(rows.statistics(parameters.table), parameters.dimensions)[0].table
    found -= model.penalty_and_slopes(parameters)[1]
    steps = 1e-4 * np.eye(found.size)[1 : found.shape[1]].reshape(-1, *found.shape)
    slopes = [
        (objective(parameters.table + h) - objective(parameters.table - h)) / 2e-4 for h in steps
    ]
    assert_allclose(found[0, 1:], slopes, atol=2e-3 if law == "sdb" else 1e-5)


@pytest.mark.parametrize("law", LAWS)
def test_threads_change_no_bit(law):
    model, parameters, X = random_model(law, SIDES[0])
    X = with_holes(np.tile(X, (60, 1)), 0.05)
    one, two = (
        Pass(model.law.e_step(parameters.dimensions, Extras.NONE, 12.0, False), X, None, None, n)
        for n in (1, 2)
    )
    assert_array_equal(one.statistics(parameters.table), two.statistics(parameters.table))
