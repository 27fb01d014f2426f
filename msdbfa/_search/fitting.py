"""Fitting one model of a search, from the solutions of others."""

import time
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from msdbfa._errors import FitError
from msdbfa._fit import driver
from msdbfa._fit.problem import Problem
from msdbfa._fit.solution import Solution
from msdbfa._fit.starts.start import Partition, Start, change_n_factors
from msdbfa._model.model import Model
from msdbfa._model.prediction import likelihood_totals
from msdbfa._search.entry import Entry
from msdbfa._typing import Ints


def start_from_entries(sources: Iterable[Entry], model: Model) -> list[Start]:
    """Return a start for a model from the first source with a usable solution, or an empty list."""
    for source in sources:
        if source.solution is None or source.solution.spurious or source.partition is None:
            continue
        parameters = source.solution.parameters.copy()
        small_groups = source.partition.small_groups
        lacks_sharing = model.shared_loadings and not source.solution.model.shared_loadings
        is_poor = lacks_sharing or (model.is_common and not source.solution.model.is_common)
        if is_poor and not small_groups.distant:  # it is worth a run only to keep a distant group
            continue
        if lacks_sharing:
            parameters.loadings[:] = parameters.loadings[parameters.weights.argmax()]
        q = model.dimensions(parameters.dimensions.p).q
        return [Start("another model", change_n_factors(parameters, q), small_groups)]
    return []


def _subsample_partition(solution: Solution, groups: Ints, total_weight: float) -> Partition:
    """Return a solution's groups of the subsample. A component with no row there is distant."""
    weights = solution.parameters.weights
    small_groups = solution.small_groups
    if not solution.spurious:
        absent = np.flatnonzero(np.bincount(groups, minlength=len(weights)) == 0).tolist()
        sizes = {g: small_groups.sizes.get(g, total_weight * weights[g]) for g in absent}
        small_groups = small_groups.with_distant(sizes)
    return Partition("another model", groups, small_groups)


def _refitted_copy(entry: Entry, problem: Problem, plan: driver.Plan) -> Entry:
    """Return a copy of an entry with a new solution and its scores."""
    assert plan.partitions is not None
    data = problem.data
    # What a loose fit leaves to gain grows with its parameters, and would bias the comparison.
    problem = replace(problem, settings=problem.settings.to_maximum())
    solution = driver.fit(problem, plan)
    log_joint = problem.evaluator.log_joint(plan.partitions.block, solution.parameters)
    if plan.is_short and plan.partitions.is_whole:
        totals = likelihood_totals(log_joint, plan.partitions.block.row_weights)
        totals[0] += data.log_jacobian()
    else:
        predictor = solution.predictor(data.columns, "fitting" if plan.is_short else "rough")
        totals = data.table.rows.total(predictor.totals)
    partition = _subsample_partition(solution, log_joint.argmax(axis=1), data.size)
    refitted = replace(entry, screened=plan.is_short, partition=partition)
    refitted.record(solution, totals, data)
    return refitted


def fit_entry(entry: Entry, problem: Problem, plan: driver.Plan, criterion: str) -> None:
    """Fit an entry's model, and record the result or the failure in the entry.

    A short fit replaces an earlier solution only if it improves the criterion.
    """
    start_time = time.perf_counter()
    must_improve = plan.is_short and entry.solution is not None
    try:
        refitted = _refitted_copy(entry, problem, plan)
    except (FitError, MemoryError) as error:
        if not must_improve:
            entry.screened = plan.is_short
            entry.solution = None
            entry.error = str(error) or type(error).__name__
    else:
        if not must_improve or refitted.score(criterion) < entry.score(criterion):
            vars(entry).update(vars(refitted))
    entry.seconds += time.perf_counter() - start_time
