"""Fits to resampled rows, with their components and factors matched to the original's."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from msdbfa._data.rows import Block
from msdbfa._errors import FitError
from msdbfa._fit import updates
from msdbfa._fit.problem import Problem
from msdbfa._model.parameters import Parameters
from msdbfa._model.prediction import normalise
from msdbfa._selection.parallel import ThreadPool
from msdbfa._typing import Floats
from msdbfa.inference._reported import Rotation, reported

_MOST_COUNTED = 1e15  # a larger weight is beyond the Poisson sampler, and would hardly vary


def _resampled(block: Block, seed: int, by_survey: bool) -> Block:
    """Count each observation a Poisson number of times, which needs no pass over other blocks.

    A row is one observation if it has a sampling weight, and else as many as its weight.
    """
    rng, weights = np.random.default_rng([seed, block.first]), block.row_weights
    if by_survey:
        return block._replace(weights=weights * rng.poisson(1.0, len(weights)))
    drawn = rng.poisson(np.minimum(weights, _MOST_COUNTED))
    return block._replace(weights=np.where(weights < _MOST_COUNTED, drawn, weights))


def _weights_of(block: Block) -> Floats:
    return block.row_weights


def _matched(original: Floats, columns: Floats, signed: bool) -> Floats:
    """Return (p, k) columns in the order, and maybe with the signs, nearest the original."""
    overlap = original.T @ columns
    rows, order = linear_sum_assignment(np.abs(overlap) if signed else overlap, maximize=True)
    return columns[:, order] * np.where(signed & (overlap[rows, order] < 0), -1, 1)


def refit(
    problem: Problem,
    parameters: Parameters,
    rule: Rotation,
    by_survey: bool,
    seed: int,
    pool: ThreadPool,
) -> dict[str, Floats] | None:
    """Return the reported arrays of one resample, or None if it could not be fitted.

    Parameters
    ----------
    problem : Problem
    parameters : Parameters
        The fit, in standard units.
    rule : Rotation
        The rotation of its loadings.
    by_survey : bool
        Whether the rows have sampling weights.
    seed : int
        Seeds the resample.
    pool : ThreadPool
        It can cancel the fit.
    """
    data, model, block = problem.data, problem.model, problem.data.subsample
    resample = replace(data, rows=data.rows.converted(_resampled, seed, by_survey))
    # In few rows, a component could shrink onto the flat through those that are drawn most often.
    repeats = 1.0
    if data.is_small:
        drawn, given = (rows.joined(_weights_of) for rows in (resample.rows, data.rows))
        counts = drawn[given > 0] / given[given > 0]
        repeats = float(np.sort(counts)[-parameters.dimensions.q - 2 :].sum())
    try:
        new = Problem.of(model, resample, problem.settings, pool.check_cancelled)
        solution = updates.resume(replace(new, repeats=repeats), parameters)
    except FitError:
        return None
    found = solution.parameters
    before, after = (
        normalise(problem.evaluator.log_joint(block, one))[1] for one in (parameters, found)
    )
    overlap = before.T * block.row_weights @ after
    found = found.take(linear_sum_assignment(overlap, maximize=True)[1].tolist())
    for g in range(model.n_components):
        found.loadings[g] = _matched(parameters.loadings[g], rule(found.loadings[g]), True)
        found.skewness[g] = _matched(parameters.skewness[g], found.skewness[g], False)
    return reported(model, found, data.columns)
