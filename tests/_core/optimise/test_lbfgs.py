"""The optimiser and its coordinates, on likelihoods whose maximum is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from catalogue import groups
from msdbfa import MGHFA
from msdbfa._core.laws.passes import Pass
from msdbfa._core.optimise.guard import Guard, min_df
from msdbfa._core.optimise.lbfgs import Ascent
from msdbfa._core.optimise.runs import GuardedAscent, advance_together
from msdbfa._fit.bounds import CollapseLimits, flats, shape_bounds
from msdbfa._model.laws.hyperbolic import GeneralisedHyperbolic
from msdbfa._model.laws.symmetric import Symmetric
from msdbfa._model.model import Model
from msdbfa._model.parameters import Extras, Parameters, split_statistics

RNG = np.random.default_rng(0)
X = RNG.normal(size=(400, 2)) @ RNG.normal(size=(2, 6)) + RNG.normal(size=(400, 6))


def plain_start(model, p):
    start = Parameters.zeros(model.dimensions(p))
    start.weights[:], start.noise[:] = 1 / model.n_components, 1
    start.loadings[:] = 0.3 * np.random.default_rng(1).normal(size=start.loadings.shape)
    start.shapes[:] = [shape.start for shape in model.law.shapes]
    return start


def ascent_of(model, rows, start, floor=1e-6):
    p, bounds = rows.shape[1], shape_bounds(model, rows.shape[1], np.ones(model.n_components))
    space = model.parametrisation(np.full(p, floor), bounds, 1)
    step = model.law.e_step(model.dimensions(p), Extras.NONE, 40.0, True)
    return Ascent(space, start.table), Pass(step, rows, None, None, 1)


def climb(ascent, rows, start, tol):
    while not (ascent.stalled or ascent.expected_gain < tol):
        ascent.advance(rows.statistics(ascent.trial))
    return Parameters(ascent.best(), start.dimensions)


def test_it_finds_the_closed_form_of_probabilistic_principal_components():
    model = Model(Symmetric(None), 1, 2, "UUC")
    start = plain_start(model, 6)
    ascent, rows = ascent_of(model, X, start)
    found = climb(ascent, rows, start, 1e-9)
    values, vectors = np.linalg.eigh(np.cov(X.T, ddof=0))
    values[:4] = values[:4].mean()
    assert_allclose(found.loc[0], X.mean(axis=0), atol=1e-4)
    assert_allclose(found.scale(0), vectors * values @ vectors.T, atol=1e-3)
    assert ascent.n_accepted < 40


@pytest.mark.parametrize("tol", [1, 1e-2, 1e-4])
def test_it_stops_with_about_tol_left_to_gain(tol):
    model = Model(Symmetric("free"), 1, 2)
    start = plain_start(model, 6)
    ascent, rows = ascent_of(model, X, start)
    climb(ascent, rows, start, tol)
    stopped = ascent.objective
    climb(ascent, rows, start, 1e-10)
    assert 0 < ascent.objective - stopped < 3 * tol


def test_it_keeps_to_the_floor_and_ends_on_the_bound_of_a_shape():
    rows, model = np.random.default_rng(0).random((400, 3)), Model(Symmetric("free"), 1, 1)
    rows[:, 0] *= 0.01
    start = plain_start(model, 3)
    found = climb(*ascent_of(model, rows, start, floor=0.01), start, 1e-6)
    assert found.shapes[0, 0] == 200 and 0.01 <= found.noise[0, 0] < 0.0101


def test_it_stalls_where_the_likelihood_is_not_finite():
    model = Model(Symmetric(None), 2, 1)
    start = plain_start(model, 6)
    ascent = ascent_of(model, X, start)[0]
    ascent.advance(np.full(1 + start.table.size, np.nan))
    assert ascent.stalled and not ascent.n_accepted


def guarded_ascent(model, start, max_iter, min_component_size=0.0, n_rows=1000):
    G, floor = model.n_components, np.full(6, 1e-6)
    limits = CollapseLimits(
        start.dimensions, floor, n_rows, np.ones(G), flats(model, 6), False, model.law.shape_rules
    )
    guard = Guard(limits, np.full(G, min_component_size), np.zeros(G), False)
    space = model.parametrisation(floor, shape_bounds(model, len(floor), np.ones(G)), 1)
    ascent = GuardedAscent(space, start.table, guard, True)
    ascent.set_goal(0.0, max_iter)
    return ascent


def test_pauses_threads_and_passes_made_elsewhere_change_no_step():
    model = Model(Symmetric("free"), 1, 2)
    start = plain_start(model, 6)
    whole, paused, fed, *side_by_side = (guarded_ascent(model, start, 12) for _ in range(6))
    rows, other_rows = (ascent_of(model, X, start)[1] for _ in range(2))
    assert advance_together([whole], [rows]) == rows.n_passes >= 12
    for max_iter in (3, 6, 9, 12):
        paused.set_goal(0.0, max_iter)
        advance_together([paused], [rows])
        paused.best()
    while fed.needs_pass():
        fed.advance(rows.statistics(fed.trial))
    advance_together(side_by_side, [rows, other_rows])
    assert len(whole.history) == 12 and (np.diff(whole.history) > 0).all()
    for ascent in (paused, fed, *side_by_side):
        assert ascent.history == whole.history and ascent.verdict == "healthy"
        assert_array_equal(ascent.best(), whole.best())


def test_a_run_stops_when_a_component_is_too_small():
    model = Model(Symmetric(None), 2, 1)
    start = plain_start(model, 6)
    start.loc[1] = 8
    ascent = guarded_ascent(model, start, 50, min_component_size=5.0)
    advance_together([ascent], [ascent_of(model, X, start)[1]])
    assert len(ascent.history) == 1 and ascent.smallest_size == ascent.sizes[1] < 5
    assert ascent.verdict == "collapsed" and not ascent.needs_pass()


def test_a_run_stops_when_its_df_is_too_low_for_its_rows():
    model, rows = Model(Symmetric("free"), 1, 1), np.random.default_rng(0).standard_t(1, (400, 6))
    start = plain_start(model, 6)
    few, many = (guarded_ascent(model, start, 40, n_rows=n_rows) for n_rows in (4, 400))
    advance_together([few, many], [ascent_of(model, rows, start)[1]])
    assert (few.verdict, many.verdict) == ("needs higher df", "healthy")


def test_the_least_df_is_above_kent_and_tylers_bound():
    sizes = np.array([5.0, 20.0, 500.0])
    assert_allclose(min_df(sizes, 10, (1, 3)), 1.1 * 2 * 10 / (sizes - 2))
    assert_allclose(min_df(sizes, 1000, (1, 3)), [1000, 2200 / 18, 2200 / 498])
    assert min_df(sizes, 2000, (1, 3))[1] == 1.5 * 4 * 2000 / 16  # the widest flat


@pytest.mark.parametrize(("order", "omega"), [(-3.0, 1.5), (0.5, 1.0), (2.5, 1.5)])
def test_the_hyperbolic_ridge_is_climbed_to_its_top_in_few_steps(order, omega):
    truth = MGHFA(random_state=0).fit(groups(200, 6, 1)[0])
    truth.mixing_ = np.array([[order, omega, omega]])
    data, model = truth.sample(4000)[0], Model(GeneralisedHyperbolic("free", "gh"), 1, 1)
    start = plain_start(model, 6)
    ascent, rows = ascent_of(model, (data - data.mean(axis=0)) / data.std(axis=0), start)
    climb(ascent, rows, start, 0.01)
    n_steps, stopped = ascent.n_accepted, ascent.objective
    found = climb(ascent, rows, start, 1e-8)
    assert n_steps < 60 and ascent.objective - stopped < 0.1
    gradient = split_statistics(rows.statistics(found.table), found.dimensions)[0]
    assert np.abs((gradient.table * found.table)[0, 1:]).max() < 0.2
