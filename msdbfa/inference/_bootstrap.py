"""The bootstrap: fits to resampled rows, with components and factors matched to the original's."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import attrgetter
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
from msdbfa.inference._attributes import Rotation, attribute_values
from msdbfa.inference._fitted_problem import FittedProblem

MAX_RESAMPLED_VALUES = 100_000_000  # every resample's values are kept, for the intervals
_MAX_POISSON_MEAN = 1e15  # a larger weight is beyond the Poisson sampler, and would hardly vary

Attributes = dict[str, Floats]


def poisson_resample(block: Block, seed: int, has_sampling_weights: bool) -> Block:
    """Count each observation a Poisson number of times, which needs no pass over other blocks.

    A row is one observation if it has a sampling weight, and else as many as its weight.
    """
    rng = np.random.default_rng([seed, block.first_row])
    weights = block.row_weights
    if has_sampling_weights:
        return block._replace(weights=weights * rng.poisson(1.0, len(weights)))
    counts = rng.poisson(np.minimum(weights, _MAX_POISSON_MEAN))
    return block._replace(weights=np.where(weights < _MAX_POISSON_MEAN, counts, weights))


def _match_columns(original: Floats, columns: Floats, may_flip: bool) -> Floats:
    """Return (p, k) columns in the order, and perhaps with the signs, nearest the original's."""
    overlap = original.T @ columns
    rows, order = linear_sum_assignment(np.abs(overlap) if may_flip else overlap, maximize=True)
    return columns[:, order] * np.where(may_flip & (overlap[rows, order] < 0), -1, 1)


def refit(fit: FittedProblem, resample: Rows, pool: ThreadPool) -> Parameters | None:
    """Fit to the reweighted rows, with the components in the original's order; None on failure."""
    problem, data = fit.problem, fit.problem.data
    # In few rows, a component could collapse onto the plane through those drawn most often.
    repeats = 1.0
    if data.is_small:
        given, drawn = (rows.joined(attrgetter("row_weights")) for rows in (data.rows, resample))
        counts = drawn[given > 0] / given[given > 0]
        repeats = float(np.sort(counts)[-fit.parameters.dimensions.q - 2 :].sum())
    resampled = replace(data, rows=resample)
    new = Problem.of(problem.model, resampled, problem.settings, pool.check_cancelled)
    try:
        refitted = incremental.resume(replace(new, repeats=repeats), fit.parameters).parameters
    except FitError:
        return None
    before = normalise(problem.evaluator.log_joint(data.subsample, fit.parameters))[1]
    after = normalise(problem.evaluator.log_joint(data.subsample, refitted))[1]
    overlap = before.T * data.subsample.row_weights @ after
    return refitted.take(linear_sum_assignment(overlap, maximize=True)[1].tolist())


def resampled_attributes(
    rotation: Rotation, fit: FittedProblem, seed: int, pool: ThreadPool
) -> Attributes | None:
    """Return the attributes of the fit to one resample, or None if it could not be fitted."""
    problem, original = fit.problem, fit.parameters
    resample = problem.rows.converted(poisson_resample, seed, fit.has_sampling_weights)
    if (refitted := refit(fit, resample, pool)) is None:
        return None
    loadings, skewness = refitted.loadings, refitted.skewness
    for g in range(len(loadings)):
        loadings[g] = _match_columns(original.loadings[g], rotation(loadings[g]), may_flip=True)
        skewness[g] = _match_columns(original.skewness[g], skewness[g], may_flip=False)
    return attribute_values(problem.model, refitted, problem.data.columns)


class Bootstrap(NamedTuple):
    """The user's options for the bootstrap, once they are checked."""

    n_resamples: int
    random_state: Any
    n_jobs: int | None
    verbose: bool | None

    def check_size(self, n_values: int) -> None:
        """Refuse more resamples of ``n_values`` values each than can be kept."""
        if self.n_resamples > (limit := MAX_RESAMPLED_VALUES // n_values):
            raise ValueError(
                f"n_resamples={self.n_resamples} is above the limit of {limit} for this model."
            )

    def run(self, job: Callable[..., Attributes | None], fit: FittedProblem) -> Attributes:
        """Call ``job(fit, seed, pool)`` for each resample, and stack the results that it gives."""
        rng = np.random.default_rng(_options.draw_seed(self.random_state))
        seeds = rng.integers(2**31, size=self.n_resamples).tolist()
        problem, n_threads = fit.problem, 1
        if problem.data.is_small:  # each thread then takes a whole fit
            n_threads = resolve_threads(problem.settings.n_threads)
            problem = replace(problem, settings=replace(problem.settings, n_threads=None))
        job = partial(job, fit._replace(problem=problem))
        n_jobs = self.n_jobs if problem.data.table.rows.is_portable else 1
        with progress(self.verbose, "bootstrap", "resamples", self.n_resamples) as report_fits:
            results = TaskRunner(n_jobs, ThreadPool(n_threads), report_fits).map(job, seeds)
        fits = [result for result in results if result is not None]
        if len(fits) < 2:
            raise ValueError("The resamples could not be fitted. Check that X has the fitted rows.")
        if n_failed := len(results) - len(fits):
            warn(f"{n_failed} of {len(results)} resamples failed, and are left out.")
        return {name: np.array([arrays[name] for arrays in fits]) for name in fits[0]}
