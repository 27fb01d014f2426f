"""Continuing an earlier fit, on the new rows alone or on those and all the earlier rows."""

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
from msdbfa._preprocess.repeated_rows import MAX_REPEATS
from msdbfa._typing import Floats


def resume(problem: Problem, parameters: Parameters) -> Solution:
    """Fit from standardised parameters alone. Evaluating them does not count as an iteration."""
    settings = replace(problem.settings, max_iter=problem.settings.max_iter + 1)
    small_groups = SmallGroups.trusting_all(problem.data.size * parameters.weights)
    start = Start("last fit", parameters, small_groups)
    plan = driver.Plan(starts=[start], allows_collapse=True, is_resumed=True)
    solution = driver.fit(replace(problem, settings=settings), plan)
    return replace(solution, history=solution.history[1:] or solution.history)


def draws_for_past_rows(last_fit: Predictor, n_seen: float, seed: int) -> Block:
    """Return draws from each component, weighted to stand for ``n_seen`` earlier rows."""
    rng = np.random.default_rng([seed, int(n_seen) % 2**63])
    G, width = last_fit.parameters.table.shape
    p = int(last_fit.columns.is_modelled.sum())
    n_draws = min(tuning.DRAWS_PER_PARAMETER * width, tuning.MAX_DRAWN_CELLS // (G * p))
    n_draws = max(min(n_draws, int(tuning.DRAWS_PER_ROW * n_seen / G)), tuning.MIN_DRAWS)
    X = np.vstack([last_fit.sample_component(g, n_draws, rng) for g in range(G)])
    return Block(X, np.repeat(n_seen * last_fit.parameters.weights / n_draws, n_draws))


def _reweight_draws(problem: Problem, parameters: Parameters, draws: Block) -> Block:
    """Reweight draws from some parameters, so that the draws' MLE is nearly those parameters.

    Sampling error puts the MLE elsewhere. Weights in the ratio of the two densities remove that
    error and, unlike a correction that is linear in the parameters, leave a flat ridge flat.
    """
    mle = resume(problem.on_block(draws), parameters).parameters
    log_ratio = np.logaddexp.reduce(problem.evaluator.log_joint(draws, parameters), axis=1)
    log_ratio -= np.logaddexp.reduce(problem.evaluator.log_joint(draws, mle), axis=1)
    limit = tuning.MAX_LOG_REWEIGHTING
    weights = draws.row_weights * np.exp(np.clip(log_ratio, -limit, limit))
    return draws._replace(weights=weights * draws.row_weights.sum() / weights.sum())


class _PastStatistics:
    """Approximates the log-likelihood of the earlier rows by that of draws from their fit.

    The draws' maximum is not quite at the fit. A correction that is linear in the parameters, or in
    the logarithms and reciprocals of some, moves it there. So the draws supply only the curvature.
    """

    def __init__(self, problem: Problem, last_fit: Parameters, draws: Block) -> None:
        self._workspace = problem.evaluator.open_pass(draws)
        self._shapes = problem.model.law.shapes
        statistics = self._workspace.statistics(last_fit.table)
        self._baseline = statistics[0]
        gradient = split_statistics(statistics, last_fit.dimensions)[0].table
        gradient -= problem.model.penalty_and_slopes(last_fit)[1]
        self._origin, derivatives = self._transform(last_fit)
        self._gradient = gradient / derivatives
        # The mixing weights sum to 1, and so do each nominal column's probabilities.
        self._gradient[:, 0] -= gradient[:, 0].sum() * last_fit.weights
        by_level = Parameters(self._gradient, last_fit.dimensions).levels
        latent = problem.data.columns.latent
        for levels in map(latent.places.get, latent.nominal):
            total = by_level[:, levels].sum(axis=1, keepdims=True)
            by_level[:, levels] -= total * last_fit.levels[:, levels]

    def _transform(self, parameters: Parameters) -> tuple[Floats, Floats]:
        """Return the coordinates in which the correction is linear, and their derivatives."""
        values = parameters.copy()
        slopes = Parameters(np.ones_like(values.table), values.dimensions)
        values.weights[:] = np.log(parameters.weights)  # the E-step differentiates by log weights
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
        """Return the corrected E-step statistics, with a log-likelihood of 0 at the last fit."""
        statistics = self._workspace.statistics(parameters.table)
        coordinates, derivatives = self._transform(parameters)
        linear = float(np.sum(self._gradient * (coordinates - self._origin)))
        # What the correction can add is bounded, or a flat ridge would gain from it without end.
        decay = np.exp(min(linear, 0) / tuning.MAX_CORRECTION_GAIN)
        statistics[0] -= self._baseline + max(linear, 0) + tuning.MAX_CORRECTION_GAIN * (decay - 1)
        statistics[1:] -= decay * (self._gradient * derivatives).ravel()
        return statistics


def _total_weight(block: Block) -> Floats:
    return np.sum(block.row_weights, keepdims=True)


def _downweight_extremes(block: Block, data: Dataset) -> Block:
    """Return a standardised block in which outlying rows have no weight, and repeats are capped."""
    row_ids = np.unique(np.nan_to_num(block.cells, nan=np.inf), axis=0, return_inverse=True)[1]
    totals = np.bincount(row_ids.ravel(), block.row_weights)[row_ids.ravel()]
    cap = MAX_REPEATS * np.median(block.row_weights)
    weights = block.row_weights * np.minimum(1, cap / np.maximum(totals, np.finfo(float).tiny))
    return block._replace(weights=np.where(data.outlying_rows(block.X), 0.0, weights))


def _has_extremes(block: Block, data: Dataset) -> bool:
    """Tell whether a standardised block has an outlying row or a much repeated row."""
    return bool((_downweight_extremes(block, data).row_weights < block.row_weights).any())


def update(problem: Problem, last_fit: Parameters, draws: Block) -> Solution:
    """Fit to a batch of rows, and to the standardised draws that stand for the earlier rows."""
    batch_weight = problem.rows.total(_total_weight).item()
    batch_fraction = batch_weight / (batch_weight + draws.row_weights.sum())
    # The errors of many small updates add up, so each gets its fraction of the tolerance.
    tol = problem.settings.tol * min(1.0, batch_fraction / tuning.LARGE_BATCH)
    max_iter = min(problem.settings.max_iter, tuning.MAX_UPDATE_STEPS)
    settings = replace(problem.settings.to_maximum(), algorithm="auto", max_iter=max_iter, tol=tol)
    precise = problem.precise or tol < tuning.PRECISE_TOL
    problem = replace(problem, settings=settings, precise=precise)
    if batch_fraction < tuning.LARGE_BATCH:
        draws = _reweight_draws(problem, last_fit, draws)
    problem = replace(problem, past_statistics=_PastStatistics(problem, last_fit, draws))
    solution = resume(problem, last_fit)
    if problem.data.is_discrete or not problem.rows.reduce(max, _has_extremes, problem.data):
        return solution
    last_groups = problem.evaluator.groups(draws, last_fit)
    if disagreement(last_groups, solution.groups(draws)) <= tuning.SAME_CLUSTERING:
        return solution
    # A much repeated or outlying row must not regroup the others.
    downweighted = problem.rows.converted(_downweight_extremes, problem.data)
    solution = resume(replace(problem, rows=downweighted), last_fit)
    return replace(solution, report=replace(solution.report, stop_reason="set aside"))
