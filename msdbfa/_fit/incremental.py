"""Fits that go on from an earlier one: on the rows at hand, or on those and all that it saw."""

from dataclasses import replace

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block
from msdbfa._fit import driver, tuning
from msdbfa._fit.problem import Problem
from msdbfa._fit.solution import Solution
from msdbfa._fit.starts.start import SmallGroups, Start, disagreement
from msdbfa._model.parameters import Parameters, split_statistics
from msdbfa._model.prediction import Predictor
from msdbfa._typing import Floats


def resume(problem: Problem, parameters: Parameters) -> Solution:
    """Fit from standardised parameters alone. Their own evaluation is not an iteration."""
    settings = replace(problem.settings, max_iter=problem.settings.max_iter + 1)
    sizes = SmallGroups.of_sizes(problem.data.size * parameters.weights)
    plan = driver.Plan(starts=[Start("last fit", parameters, sizes)], allows_collapse=True)
    solution = driver.fit(replace(problem, settings=settings), plan)
    return replace(solution, history=solution.history[1:] or solution.history)


def draws_for_past_rows(fitted: Predictor, n_seen: float, seed: int) -> Block:
    """Return rows from each fitted component, weighted to stand for the earlier rows.

    Parameters
    ----------
    fitted : Predictor
    n_seen : float
        The total weight of the earlier rows.
    seed : int
        Seeds the draws.
    """
    parameters, rng = fitted.parameters, np.random.default_rng([seed, int(n_seen) % 2**63])
    G, p = parameters.dimensions.G, int(fitted.columns.is_modelled.sum())
    n = min(
        tuning.DRAWS_PER_PARAMETER * parameters.dimensions.width, tuning.MAX_DRAWN_CELLS // (G * p)
    )
    n = max(min(n, int(tuning.DRAWS_PER_ROW * n_seen / G)), tuning.MIN_DRAWS)
    X = np.vstack([fitted.sample_component(g, n, rng) for g in range(G)])
    return Block(X, np.repeat(n_seen * parameters.weights / n, n))


def _calibrated(problem: Problem, parameters: Parameters, draws: Block) -> Block:
    """Reweigh draws from a fit, so that their own maximum is nearly that fit.

    By chance it lies elsewhere. Weights in the ratio of the two densities take that error out, and
    unlike a term that is linear in the parameters, they leave a flat ridge flat.
    """
    own = resume(problem.with_block(draws), parameters).parameters
    before, after = (
        np.logaddexp.reduce(problem.evaluator.log_joint(draws, one), axis=1)
        for one in (parameters, own)
    )
    limit = tuning.MAX_LOG_REWEIGHTING
    weights = draws.row_weights * np.exp(np.clip(before - after, -limit, limit))
    return draws._replace(weights=weights * draws.row_weights.sum() / weights.sum())


class _Past:
    """The log-likelihood of rows that are gone, as that of draws from their fit.

    The draws' maximum is not quite at the fit. A term that is linear in the parameters, or in the
    logarithms and reciprocals of some, moves it there. So only the curvature is drawn.
    """

    def __init__(self, problem: Problem, parameters: Parameters, draws: Block) -> None:
        self._rows, self._shapes = problem.evaluator.open_pass(draws), problem.model.law.shapes
        statistics = self._rows.statistics(parameters.table)
        tilt = split_statistics(statistics, parameters.dimensions)[0].table
        tilt -= problem.model.penalty_and_slopes(parameters)[1]
        self._origin, slopes = self._coordinates(parameters)
        self._tilt, self._level = tilt / slopes, statistics[0]
        self._tilt[:, 0] -= tilt[:, 0].sum() * parameters.weights
        by_level, columns = (
            Parameters(self._tilt, parameters.dimensions).levels,
            problem.data.columns,
        )
        for own in map(columns.latent.places.get, columns.latent.nominal):  # which also sum to 1
            by_level[:, own] -= (
                by_level[:, own].sum(axis=1, keepdims=True) * parameters.levels[:, own]
            )

    def _coordinates(self, parameters: Parameters) -> tuple[Floats, Floats]:
        """Return the table on the scale of the linear term, and the derivatives of that."""
        values = parameters.copy()
        slopes = Parameters(np.ones_like(values.table), values.dimensions)
        values.weights[:] = np.log(parameters.weights)  # a pass gives the derivative by this
        values.noise[:], slopes.noise[:] = np.log(parameters.noise), 1 / parameters.noise
        values.levels[:], slopes.levels[:] = np.log(parameters.levels), 1 / parameters.levels
        for k, shape in enumerate(self._shapes):
            if shape.mode == "fixed":
                values.shapes[:, k] = 0
            elif shape.df_per_unit:
                values.shapes[:, k] = 1 / parameters.shapes[:, k]
                slopes.shapes[:, k] = -(values.shapes[:, k] ** 2)
        return values.table, slopes.table

    def __call__(self, parameters: Parameters) -> Floats:
        """Return the statistics, with a log-likelihood of 0 at the fit."""
        statistics = self._rows.statistics(parameters.table)
        values, slopes = self._coordinates(parameters)
        tilt = float(np.sum(self._tilt * (values - self._origin)))
        # What the term can add is bounded, or a flat ridge would gain from it without end.
        fade = np.exp(min(tilt, 0) / tuning.MAX_CORRECTION_GAIN)
        statistics[0] -= self._level + max(tilt, 0) + tuning.MAX_CORRECTION_GAIN * (fade - 1)
        statistics[1:] -= fade * (self._tilt * slopes).ravel()
        return statistics


def _weight_of(block: Block) -> Floats:
    return np.sum(block.row_weights, keepdims=True)


def _without_odd_rows(block: Block, data: Dataset) -> Block:
    """Return a standardised block in which outlying rows have no weight, and repeats little."""
    first, copies = np.unique(np.nan_to_num(block.cells, nan=np.inf), axis=0, return_inverse=True)
    totals = np.bincount(copies.ravel(), block.row_weights, len(first))[copies.ravel()]
    cap = tuning.MAX_REPEATS * np.median(block.row_weights)
    weights = block.row_weights * np.minimum(1, cap / np.maximum(totals, np.finfo(float).tiny))
    return block._replace(weights=np.where(data.outlying_rows(block.X), 0.0, weights))


def _odd_weight(block: Block, data: Dataset) -> Floats:
    return np.sum(block.row_weights - _without_odd_rows(block, data).row_weights, keepdims=True)


def update(problem: Problem, parameters: Parameters, draws: Block) -> Solution:
    """Fit to a batch of rows, and to the standardised draws that stand for the earlier ones."""
    settings, batch = problem.settings, problem.rows.total(_weight_of).item()
    share = batch / (batch + draws.row_weights.sum())
    # The errors of many small updates add up, so each gets its share of the tolerance.
    settings = replace(
        settings,
        algorithm="auto",
        max_iter=min(settings.max_iter, tuning.MAX_UPDATE_STEPS),
        tol=settings.tol * min(1.0, share / tuning.LARGE_BATCH),
    )
    problem = replace(
        problem, settings=settings, precise=problem.precise or settings.tol < tuning.PRECISE_TOL
    )
    if share < tuning.LARGE_BATCH:
        draws = _calibrated(problem, parameters, draws)
    solution = resume(replace(problem, past=_Past(problem, parameters, draws)), parameters)
    if problem.data.is_discrete or not problem.rows.total(_odd_weight, problem.data).item() > 0:
        return solution
    groups = problem.evaluator.groups(draws, parameters)
    if disagreement(groups, solution.groups(draws)) <= tuning.SAME_CLUSTERING:
        return solution
    # As in a fit, a much repeated or outlying row must not regroup the others.
    ordinary = replace(problem, rows=problem.rows.converted(_without_odd_rows, problem.data))
    solution = resume(replace(ordinary, past=_Past(problem, parameters, draws)), parameters)
    return replace(solution, report=replace(solution.report, stop_reason="set aside"))
