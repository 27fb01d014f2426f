"""Fits that go on from an earlier one: on the rows at hand, or on those and all that it saw."""

from dataclasses import replace

import numpy as np

from msdbfa._data.rows import Block
from msdbfa._fit import driver, tuning
from msdbfa._fit.problem import Problem
from msdbfa._fit.solution import Solution
from msdbfa._fit.starts.start import SmallGroups, Start
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters, split_statistics
from msdbfa._typing import Floats


def resume(problem: Problem, parameters: Parameters) -> Solution:
    """Fit from standardised parameters alone. Their own evaluation is not an iteration."""
    settings = replace(problem.settings, max_iter=problem.settings.max_iter + 1)
    sizes = SmallGroups.of_sizes(problem.data.size * parameters.weights)
    plan = driver.Plan(starts=[Start("last fit", parameters, sizes)], allows_collapse=True)
    solution = driver.fit(replace(problem, settings=settings), plan)
    return replace(solution, history=solution.history[1:] or solution.history)


def draws_for_past_rows(model: Model, parameters: Parameters, n_seen: float, seed: int) -> Block:
    """Return draws from each fitted component, weighted to stand for the earlier rows.

    Parameters
    ----------
    model : Model
    parameters : Parameters
        The fit, in standard units.
    n_seen : float
        The total weight of the earlier rows.
    seed : int
        Seeds the draws.
    """
    (G, p), rng = parameters.loc.shape, np.random.default_rng([seed, int(n_seen) % 2**63])
    n = min(tuning.DRAWS_PER_PARAMETER * parameters.dimensions.width, tuning.MOST_DRAWN // (G * p))
    n = max(min(n, int(tuning.DRAWS_PER_ROW * n_seen / G)), tuning.FEWEST_DRAWS)
    X = np.vstack([model.law.sample(parameters, g, n, rng) for g in range(G)])
    return Block(X, np.repeat(n_seen * parameters.weights / n, n))


class _Past:
    """The log-likelihood of rows that are gone, as that of draws from their fit.

    The draws have a maximum of their own, by chance. A term that is linear in the parameters, or in
    the logarithms and reciprocals of some, moves it back to the fit. So only the curvature is
    drawn.
    """

    def __init__(self, problem: Problem, parameters: Parameters, draws: Block) -> None:
        self._rows, self._shapes = problem.evaluator.open(draws), problem.model.law.shapes
        statistics = self._rows.statistics(parameters.table)
        tilt = split_statistics(statistics, parameters.dimensions)[0].table
        tilt -= problem.model.penalty_and_slopes(parameters)[1]
        self._origin, slopes = self._coordinates(parameters)
        self._tilt, self._level = tilt / slopes, statistics[0]
        self._tilt[:, 0] -= tilt[:, 0].sum() * parameters.weights

    def _coordinates(self, parameters: Parameters) -> tuple[Floats, Floats]:
        """Return the table on the scale of the linear term, and the derivatives of that."""
        values = parameters.copy()
        slopes = Parameters(np.ones_like(values.table), values.dimensions)
        values.weights[:] = np.log(parameters.weights)  # a pass gives the derivative by this
        values.noise[:], slopes.noise[:] = np.log(parameters.noise), 1 / parameters.noise
        for k, shape in enumerate(self._shapes):
            if shape.mode == "fixed":
                values.shapes[:, k] = 0
            elif shape.df_per_unit:
                values.shapes[:, k] = 1 / parameters.shapes[:, k]
                slopes.shapes[:, k] = -(values.shapes[:, k] ** 2)
        return values.table, slopes.table

    def __call__(self, parameters: Parameters) -> Floats:
        """Return the statistics, with a log-likelihood of 0 at the fit."""
        statistics, (values, slopes) = (
            self._rows.statistics(parameters.table),
            self._coordinates(parameters),
        )
        tilt = float(np.sum(self._tilt * (values - self._origin)))
        # What the term can add is bounded, or a flat ridge would gain from it without end.
        fade = np.exp(min(tilt, 0) / tuning.MOST_TILT_GAIN)
        statistics[0] -= self._level + max(tilt, 0) + tuning.MOST_TILT_GAIN * (fade - 1)
        statistics[1:] -= fade * (self._tilt * slopes).ravel()
        return statistics


def update(problem: Problem, parameters: Parameters, draws: Block) -> Solution:
    """Fit to a batch of rows, and to the standardised draws that stand for the earlier ones."""
    max_iter = min(problem.settings.max_iter, tuning.MOST_UPDATE_STEPS)
    problem = replace(
        problem, settings=replace(problem.settings, algorithm="auto", max_iter=max_iter)
    )
    return resume(replace(problem, past=_Past(problem, parameters, draws)), parameters)
