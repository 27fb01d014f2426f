"""The optimiser and its coordinates, on likelihoods whose maximum is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from catalogue import groups
from msdbfa import MGHFA
from msdbfa._core.laws.passes import Pass
from msdbfa._core.optimise.lbfgs import Ascent
from msdbfa._fit.bounds import shape_bounds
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
    p, bounds = rows.shape[1], shape_bounds(model, np.ones(model.n_components))
    space = model.parametrisation(np.full(p, floor), bounds, 1)
    step = model.law.e_step(model.dimensions(p), Extras.NONE, 40.0, True)
    return Ascent(space, start.table), Pass(step, rows, None, None, 1)


def climb(ascent, rows, start, tol):
    while not (ascent.stalled or ascent.expected_gain < tol):
        ascent.run(rows, tol, 50, 0.0)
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
    assert (np.diff(ascent.history) > 0).all() and len(ascent.history) < 40


@pytest.mark.parametrize("tol", [1, 1e-2, 1e-4])
def test_it_stops_with_about_tol_left_to_gain(tol):
    model = Model(Symmetric("free"), 1, 2)
    start = plain_start(model, 6)
    ascent, rows = ascent_of(model, X, start)
    climb(ascent, rows, start, tol)
    stopped = ascent.objective
    climb(ascent, rows, start, 1e-10)
    assert 0 < ascent.objective - stopped < 3 * tol


def test_pauses_and_passes_made_elsewhere_change_no_step():
    model = Model(Symmetric("free"), 1, 2)
    (whole, rows), (paused, _), (fed, _) = (
        ascent_of(model, X, plain_start(model, 6)) for _ in range(3)
    )
    whole.run(rows, 0, 12, 0)
    for _ in range(4):
        paused.run(rows, 0, 3, 0)
        paused.best()
    while len(fed.history) < 12:
        fed.advance(rows.statistics(fed.trial))
    assert len(whole.history) == 12 and whole.history == paused.history == fed.history
    assert_array_equal(whole.best(), fed.best())


def test_it_keeps_to_the_floor_and_ends_on_the_bound_of_a_shape():
    rows, model = np.random.default_rng(0).random((400, 3)), Model(Symmetric("free"), 1, 1)
    rows[:, 0] *= 0.01
    start = plain_start(model, 3)
    found = climb(*ascent_of(model, rows, start, floor=0.01), start, 1e-6)
    assert found.shapes[0, 0] == 200 and 0.01 <= found.noise[0, 0] < 0.0101


def test_it_stops_when_a_component_is_too_small_or_the_likelihood_is_not_finite():
    model = Model(Symmetric(None), 2, 1)
    start = plain_start(model, 6)
    start.loc[1] = 8
    ascent, rows = ascent_of(model, X, start)
    ascent.run(rows, 0, 50, 5.0)
    assert len(ascent.history) == 1 and ascent.smallest == ascent.sizes[1] < 5
    ascent = ascent_of(model, X, start)[0]
    ascent.advance(np.full(1 + start.table.size, np.nan))
    assert ascent.stalled and not ascent.history


@pytest.mark.parametrize(("order", "omega"), [(-3.0, 1.5), (0.5, 1.0), (2.5, 1.5)])
def test_the_hyperbolic_ridge_is_climbed_to_its_top_in_few_steps(order, omega):
    truth = MGHFA(random_state=0).fit(groups(200, 6, 1)[0])
    truth.mixing_ = np.array([[order, omega, omega]])
    data, model = truth.sample(4000)[0], Model(GeneralisedHyperbolic("free", "gh"), 1, 1)
    start = plain_start(model, 6)
    ascent, rows = ascent_of(model, (data - data.mean(axis=0)) / data.std(axis=0), start)
    climb(ascent, rows, start, 0.01)
    n_steps, stopped = len(ascent.history), ascent.objective
    found = climb(ascent, rows, start, 1e-8)
    assert n_steps < 60 and ascent.objective - stopped < 0.1
    gradient = split_statistics(rows.statistics(found.table), found.dimensions)[0]
    assert np.abs((gradient.table * found.table)[0, 1:]).max() < 0.2
