"""Fits to resampled rows, with their components and factors matched to the original's."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from msdbfa import _options
from msdbfa._core.threads import resolve_threads
from msdbfa._data.rows import Block, Rows
from msdbfa._errors import FitError
from msdbfa._fit import incremental
from msdbfa._fit.problem import Problem
from msdbfa._model.parameters import Parameters
from msdbfa._model.prediction import normalise
from msdbfa._parallel import TaskRunner, ThreadPool
from msdbfa._progress import progress
from msdbfa._typing import Floats
from msdbfa._warnings import warn
from msdbfa.inference._attributes import Rotation, reported
from msdbfa.inference._fitted_problem import Fit

MAX_RESAMPLED_VALUES = 100_000_000  # all of them are kept, for the intervals
_MAX_COUNTED = 1e15  # a larger weight is beyond the Poisson sampler, and would hardly vary


def resampled(block: Block, seed: int, by_survey: bool) -> Block:
    """Count each observation a Poisson number of times, which needs no pass over other blocks.

    A row is one observation if it has a sampling weight, and else as many as its weight.
    """
    rng, weights = np.random.default_rng([seed, block.first_row]), block.row_weights
    if by_survey:
        return block._replace(weights=weights * rng.poisson(1.0, len(weights)))
    drawn = rng.poisson(np.minimum(weights, _MAX_COUNTED))
    return block._replace(weights=np.where(weights < _MAX_COUNTED, drawn, weights))


def _weights_of(block: Block) -> Floats:
    return block.row_weights


def _matched(original: Floats, columns: Floats, signed: bool) -> Floats:
    """Return (p, k) columns in the order, and maybe with the signs, nearest the original."""
    overlap = original.T @ columns
    rows, order = linear_sum_assignment(np.abs(overlap) if signed else overlap, maximize=True)
    return columns[:, order] * np.where(signed & (overlap[rows, order] < 0), -1, 1)


def refit_to(
    problem: Problem, parameters: Parameters, rows: Rows, pool: ThreadPool
) -> Parameters | None:
    """Return the fit to a resample, with its components in the original's order, if there is one.

    Parameters
    ----------
    problem : Problem
    parameters : Parameters
        The fit, in standard units.
    rows : Rows
        The problem's own, with other weights.
    pool : ThreadPool
        It can cancel the fit.
    """
    data, block = problem.data, problem.data.subsample
    # In few rows, a component could shrink onto the flat through those that are drawn most often.
    repeats = 1.0
    if data.is_small:
        drawn, given = (own.joined(_weights_of) for own in (rows, data.rows))
        counts = drawn[given > 0] / given[given > 0]
        repeats = float(np.sort(counts)[-parameters.dimensions.q - 2 :].sum())
    try:
        resample = replace(data, rows=rows)
        new = Problem.of(problem.model, resample, problem.settings, pool.check_cancelled)
        found = incremental.resume(replace(new, repeats=repeats), parameters).parameters
    except FitError:
        return None
    before, after = (
        normalise(problem.evaluator.log_joint(block, one))[1] for one in (parameters, found)
    )
    overlap = before.T * block.row_weights @ after
    return found.take(linear_sum_assignment(overlap, maximize=True)[1].tolist())


def refit(fit: Fit, rule: Rotation, seed: int, pool: ThreadPool) -> dict[str, Floats] | None:
    """Return the reported arrays of one resample, or None if it could not be fitted.

    Parameters
    ----------
    fit : Fit
    rule : Rotation
        The rotation of its loadings.
    seed : int
        Seeds the resample.
    pool : ThreadPool
    """
    problem, parameters = fit.for_refits(), fit.parameters
    rows = problem.rows.converted(resampled, seed, fit.by_survey)
    if (found := refit_to(problem, parameters, rows, pool)) is None:
        return None
    for g in range(problem.model.n_components):
        found.loadings[g] = _matched(parameters.loadings[g], rule(found.loadings[g]), True)
        found.skewness[g] = _matched(parameters.skewness[g], found.skewness[g], False)
    return reported(problem.model, found, problem.data.columns)


class Resampling(NamedTuple):
    """The user's options for the bootstrap, once they are checked."""

    n_resamples: int
    random_state: Any
    n_jobs: int | None
    shown: bool | None

    def check_size(self, n_values: int) -> None:
        """Refuse more resamples than can be kept."""
        if self.n_resamples > (most := MAX_RESAMPLED_VALUES // n_values):
            raise ValueError(
                f"n_resamples={self.n_resamples} is above the limit of {most} for this model."
            )

    def run(self, job: Callable[..., dict[str, Floats] | None], fit: Fit) -> dict[str, Floats]:
        """Return the stacked arrays of the resamples that a job could fit from their seeds."""
        data, rng = fit.problem.data, np.random.default_rng(_options.draw_seed(self.random_state))
        with progress(self.shown, "bootstrap", "resamples", self.n_resamples) as on_fits:
            threads = resolve_threads(fit.problem.settings.n_threads) if data.is_small else 1
            n_jobs = self.n_jobs if data.table.rows.is_portable else 1
            seeds = rng.integers(2**31, size=self.n_resamples).tolist()
            fits = TaskRunner(n_jobs, ThreadPool(threads), on_fits).map(job, seeds)
        found = [one for one in fits if one is not None]
        if len(found) < 2:
            raise ValueError(
                "The resamples could not be fitted. Check that X holds the fitted rows."
            )
        if len(found) < len(fits):
            warn(f"{len(fits) - len(found)} of {len(fits)} resamples failed, and are left out.")
        return {name: np.array([one[name] for one in found]) for name in found[0]}
