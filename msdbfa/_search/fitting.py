"""Fitting one model of a search, from the solutions of others."""

import time
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from msdbfa._errors import FitError
from msdbfa._fit import driver
from msdbfa._fit.problem import Problem
from msdbfa._fit.solution import Solution
from msdbfa._fit.starts.start import Partition, Start, with_factors
from msdbfa._model.model import Model
from msdbfa._model.prediction import likelihood_totals
from msdbfa._search.entry import Entry
from msdbfa._typing import Ints


def start_from(sources: Iterable[Entry], model: Model) -> list[Start]:
    """Return the first of some entries' solutions that a model can start from, or nothing."""
    for source in sources:
        solution, partition = source.solution, source.partition
        if solution is None or solution.spurious or partition is None:
            continue
        parameters = solution.parameters.copy()
        if model.shared_loadings and not solution.model.shared_loadings:
            # Such a start is poor. It is worth a run only to keep a distant group.
            if not partition.small_groups.distant:
                continue
            parameters.loadings[:] = parameters.loadings[parameters.weights.argmax()]
        q = model.dimensions(parameters.dimensions.p).q
        return [Start("another model", with_factors(parameters, q), partition.small_groups)]
    return []


def _partition_of(solution: Solution, groups: Ints, size: float) -> Partition:
    """Note as distant the components whose rows were all left out of the subsample."""
    weights, small_groups = solution.parameters.weights, solution.small_groups
    if not solution.spurious:
        absent = np.flatnonzero(np.bincount(groups, minlength=len(weights)) == 0).tolist()
        sizes = {g: small_groups.sizes.get(g, size * weights[g]) for g in absent}
        small_groups = small_groups.with_distant(sizes)
    return Partition("another model", groups, small_groups)


def _fitted(entry: Entry, problem: Problem, plan: driver.Plan) -> Entry:
    """Return a copy of an entry with a new solution and its scores."""
    data, partitions = problem.data, plan.partitions
    assert partitions is not None
    solution = driver.fit(problem, plan)
    log_joint = problem.evaluator.log_joint(partitions.block, solution.parameters)
    if plan.is_short and partitions.is_whole:
        totals = likelihood_totals(log_joint, partitions.block.row_weights)
        totals[0] += data.log_jacobian()
    else:
        predictor = solution.predictor(data.columns, "fitting" if plan.is_short else "rough")
        totals = data.table.rows.total(predictor.totals)
    partition = _partition_of(solution, log_joint.argmax(axis=1), data.size)
    fitted = replace(entry, screened=plan.is_short, partition=partition)
    fitted.record(solution, totals, data)
    return fitted


def criterion_of(entry: Entry, criterion: str) -> float:
    """Return an entry's criterion, or infinity if it has no sound solution."""
    entry = entry.same_as or entry
    is_sound = entry.solution is not None and not entry.solution.spurious
    return entry.scores[criterion] if is_sound else np.inf


def fit_entry(entry: Entry, problem: Problem, plan: driver.Plan, criterion: str) -> None:
    """Fit one model, and record the result or the failure.

    Parameters
    ----------
    entry : Entry
        Where they are recorded.
    problem : Problem
        The entry's model, on all the rows.
    plan : driver.Plan
    criterion : str
        A short fit replaces an earlier solution only if it is better by this.
    """
    began, must_improve = time.perf_counter(), plan.is_short and entry.solution is not None
    try:
        fitted = _fitted(entry, problem, plan)
    except (FitError, MemoryError) as error:
        if not must_improve:
            entry.screened, entry.solution = plan.is_short, None
            entry.error = str(error) or type(error).__name__
    else:
        if not must_improve or criterion_of(fitted, criterion) < criterion_of(entry, criterion):
            vars(entry).update(vars(fitted))
    entry.seconds += time.perf_counter() - began
