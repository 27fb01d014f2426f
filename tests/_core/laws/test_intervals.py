"""Censored, ordinal, count and nominal cells in the E-step, against brute force."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mixed import KINDS, brute_log_joint, ends_of, grid_masses, random_block, random_mixture
from msdbfa._core.laws.intervals import IntervalEStep
from msdbfa._fit.bounds import shape_bounds
from msdbfa._model.laws.base import open_pass
from msdbfa._model.laws.intervals import IntervalSdb, IntervalSymmetric
from msdbfa._model.laws.refinement import _refine_for_one_edge
from msdbfa._model.model import CONSTRAINTS, Model
from msdbfa._model.parameters import Extras
from msdbfa.inference._free_parameters import identifying_entries

LAWS = {"normal": (None, False), "t": (4.0, False), "sdb": (6.0, True), "skew": (np.inf, True)}
each_law = pytest.mark.parametrize("name", LAWS)


def case(name, G, q, n, sharpness=1.0, seed=0):
    df, is_skewed = LAWS[name]
    rng = np.random.default_rng(seed)
    parameters = random_mixture(rng, G, q, df, is_skewed, sharpness)
    law = (IntervalSdb if is_skewed else IntervalSymmetric)(df)
    return law, parameters, random_block(rng, parameters, n)


@each_law
@pytest.mark.parametrize(("q", "n", "sharpness"), [(0, 30, 1), (1, 20, 1), (1, 20, 4), (2, 3, 1)])
def test_the_likelihood_is_that_of_brute_force(name, q, n, sharpness):
    law, parameters, block = case(name, 2, q, n, sharpness)
    with np.errstate(divide="ignore"):
        expected = brute_log_joint(parameters, block, 0.05 if q < 2 else 0.25)
    found = law.log_joint(parameters, block, "exact", 1)
    assert_allclose(*(np.logaddexp.reduce(one, axis=1) for one in (found, expected)), atol=3e-4)


@pytest.mark.parametrize("name", ["t", "sdb"])
@pytest.mark.parametrize("q", [2, 3])
def test_one_fine_axis_resolves_a_sharp_edge_in_any_direction(name, q):
    parameters = case(name, 1, 1, 1)[1]
    parameters.loadings[0, 5], parameters.noise[0, 5] = 1.0, 1e-3
    block = random_block(np.random.default_rng(1), parameters, 8)
    with np.errstate(divide="ignore"):
        expected = brute_log_joint(parameters, block, 0.01)
    wider = parameters.resized(q=q)
    wider.loadings[:] = wider.loadings @ np.linalg.qr(np.vander(np.arange(1.0, q + 1)))[0]
    step = IntervalEStep(wider.dimensions, Extras.NONE, 30.0, 1e-4, False)

    def integrate(rows, rule, is_aligned):
        return step.integrate(
            wider.table, block.X[rows], block.ends[rows], rule, is_aligned, False, 1
        )

    found = np.full((8, 1), np.nan)
    left = _refine_for_one_edge(integrate, q, True, np.full(8, 1e-4), found, np.arange(8))
    assert len(left) <= 2 and np.isnan(found[left]).all()
    errors = found + open_pass(step, block, 1).log_prior(wider.table) - expected
    assert np.abs(np.delete(errors, left)).max() < 1e-4


@each_law
def test_propagation_is_near_the_integral_in_every_kernel(name, kernel):
    law, parameters, block = case(name, 2, 2, 300)
    rough, exact = (
        np.logaddexp.reduce(law.log_joint(parameters, block, accuracy, 1), axis=1)
        for accuracy in ("fitting", "exact")
    )
    assert abs(np.mean(rough - exact)) < 0.01 and np.abs(rough - exact).max() < 0.1


@each_law
def test_more_factors_than_the_product_rules_take(name):
    law, parameters, block = case(name, 1, 2, 20)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    wider = parameters.resized(q=5)
    wider.loadings[:] = wider.loadings @ turn  # the same law, with no factor to spare in sight
    expected = law.log_joint(parameters, block, "exact", 1)
    assert_allclose(law.log_joint(wider, block, "exact", 1), expected, atol=5e-3)


@each_law
@pytest.mark.parametrize("q", [0, 2])
def test_the_gradient_is_that_of_finite_differences(name, q):
    law, parameters, block = case(name, 2, q, 400)
    rows = open_pass(law.smooth_step(parameters.dimensions), block, 1)
    gradient = rows.statistics(parameters.table)[1:].reshape(parameters.table.shape)
    is_moved = parameters.copy()
    is_moved.weights[:] = is_moved.skewness[:, KINDS.discrete] = np.inf
    for place in map(tuple, np.argwhere(np.isfinite(is_moved.table))):
        if place[1] in np.r_[parameters.dimensions.layout.columns["thresholds"]]:
            place = slice(None), place[1]  # all components have the same
        values = []
        for step in (1e-5, -1e-5):
            table = parameters.table.copy()
            table[place] += step
            values.append(rows.statistics(table)[0])
        assert (values[0] - values[1]) / 2e-5 == pytest.approx(
            gradient[place].sum(), abs=400 * 3e-3
        )


@each_law
def test_the_gradient_of_the_prior_is_that_of_finite_differences(name):
    law, parameters, _ = case(name, 2, 2, 1)
    model = Model(law, 2, 2, kinds=KINDS, prior_weight=0.5)
    slopes = model.penalty_and_slopes(parameters)[1]
    for place in map(tuple, np.argwhere(np.isfinite(parameters.table))):
        up, down = parameters.copy(), parameters.copy()
        up.table[place] += 1e-6
        down.table[place] -= 1e-6
        difference = (model.penalty(up) - model.penalty(down)) / 2e-6
        assert difference == pytest.approx(slopes[place], abs=1e-6)


@each_law
def test_factor_scores_are_those_of_brute_force(name):
    law, parameters, block = case(name, 1, 1, 15)
    expected = []
    for i, x in enumerate(block.X):
        t, (z,), mass = grid_masses(parameters, x, *ends_of(parameters, block, i))
        expected.append(np.sum(mass * z / t) / mass.sum())
    assert_allclose(law.factor_scores(parameters, 0, block, 1)[:, 0], expected, atol=5e-3)


@given(st.sampled_from(list(LAWS)), st.integers(0, 3), st.integers(0, 1000))
def test_the_levels_of_a_column_add_up_to_the_row_without_it(name, q, seed):
    law, parameters, block = case(name, 2, q, 1, seed=seed)
    rows = block.take(np.zeros(6, dtype=int))
    rows.X[:, 3], rows.ends[:, 3] = [0, 0, 0, 0, 0, np.nan], np.r_[0:5, np.nan][:, None]
    scores = np.logaddexp.reduce(law.log_joint(parameters, rows, "exact", 1), axis=1)
    assert np.logaddexp.reduce(scores[:5]) == pytest.approx(scores[5], abs=1e-3)


@each_law
def test_threads_change_no_bit(name):
    law, parameters, block = case(name, 3, 2, 3000)
    step = law.e_step(parameters.dimensions, Extras.NONE, 12.0, False)
    assert_array_equal(*(open_pass(step, block, n).statistics(parameters.table) for n in (1, 2)))
    assert_array_equal(*(law.log_joint(parameters, block, "exact", n) for n in (1, 2)))


@pytest.mark.parametrize(
    ("name", "constraints"),
    [("normal", "UUU"), ("t", "UUU"), ("t", "common"), *(("sdb", c) for c in CONSTRAINTS)],
)
def test_the_parameter_count_is_the_rank_of_the_information(name, constraints):
    """The rows' scores, by differences, along random moves that keep to the constraints."""
    law, centre, block = case(name, 2, 2, 500)
    law = type(law)(law.df and "free")
    model = Model(law, 2, 2, constraints, kinds=KINDS)
    space = model.parametrisation(np.full(6, 1e-4), shape_bounds(model, 6, np.ones(2)), 1)
    centre.table[:] = space.feasible(centre.table)
    rows = open_pass(law.smooth_step(centre.dimensions), block, 1)

    def log_density(table):
        return np.logaddexp.reduce(rows.log_joint(space.feasible(table)), axis=1)

    moves = 1e-4 * np.random.default_rng(0).normal(size=(centre.table.size, *centre.table.shape))
    if constraints != "UUU":  # which must find out for itself that these places change nothing
        moves *= 1 - identifying_entries(model, centre).table
    scores = [log_density(centre.table + move) - log_density(centre.table - move) for move in moves]
    values = np.linalg.svd(scores, compute_uv=False)
    assert np.sum(values > 1e-6 * values[0]) == model.n_parameters(6)
