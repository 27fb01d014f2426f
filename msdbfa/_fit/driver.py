"""The one flow of a fit, which every estimator, algorithm and kind of storage goes through."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from msdbfa._data.rows import Rows
from msdbfa._errors import FitError
from msdbfa._fit import local_search, precision, tuning
from msdbfa._fit.all_rows import begin_with_minibatches, fit_held_rows, refine_on_all_rows
from msdbfa._fit.minibatches import Minibatches
from msdbfa._fit.problem import Problem
from msdbfa._fit.runs.run import Run
from msdbfa._fit.screening import Screening, begin_run, distinct_clusterings
from msdbfa._fit.size_checks import check_request
from msdbfa._fit.solution import Solution
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._fit.starts.start import Partition, Start


@dataclass(frozen=True)
class Plan:
    """Where a fit starts, and how thoroughly it searches.

    With ``partitions``, starts are compared on their subsample. Without, the fit only goes on from
    ``starts``, on all the rows. A short fit is wanted only to rank its model among others: it tries
    ``groups`` and ``starts`` first, makes no local search, and stops at a loose tolerance.
    """

    partitions: StartingPartitions | None = None
    groups: Sequence[Partition] = ()  # more partitions of the subsample to start from
    starts: Sequence[Start] = ()
    is_short: bool = False
    target: float = -np.inf  # a short fit stops if it cannot reach this objective, in user's units
    # The other fields apply only to a plan without ``partitions``.
    allows_collapse: bool = False  # whether the fit goes on however small its components become
    is_resumed: bool = False  # whether the start is an earlier fit, which needs no minibatch steps
    holds_rows: bool = False  # whether each row is held in one component
    # The rows, labelled with those components. By default the start gives each row its component.
    held_rows: Rows | None = None


def fit(problem: Problem, plan: Plan) -> Solution:
    """Return the best optimum that a plan leads to, on all the rows of a problem."""
    check_request(problem)
    if plan.partitions is None:
        finalists = _direct_runs(problem, plan)
    else:
        finalists = _screened_runs(problem, plan, plan.partitions)
    # The first finalist is nearly always the result. The others are made only if it collapses.
    for run in finalists:
        if not plan.is_short:
            run.advance(problem.tol, problem.settings.max_iter)
        if not run.collapsed:
            return Solution.from_run(run, plan.partitions)
    raise FitError(
        f"No start gave a finite likelihood with n_components={problem.model.n_components}. "
        "Look for extreme values in X."
    )


def _direct_runs(problem: Problem, plan: Plan) -> Iterator[Run]:
    """Yield a run on all the rows from each of the plan's starts."""
    for start in plan.starts:
        if plan.holds_rows:
            yield fit_held_rows(problem, plan.held_rows, start, plan.allows_collapse, problem.tol)
        else:
            minibatches = None if plan.is_resumed else Minibatches.of(problem)
            yield begin_with_minibatches(problem, start, plan.allows_collapse, minibatches)


def _screened_runs(problem: Problem, plan: Plan, partitions: StartingPartitions) -> Iterator[Run]:
    """Compare starts on the subsample, and yield runs on all the rows, the best first."""
    data = problem.data
    if problem.statistical_tol and precision.is_wide(data):  # a higher optimum is mostly overfit
        problem = replace(problem, settings=problem.settings.without_local_search())
    initial = Screening(problem.on_block(partitions.block), partitions)
    tol = max(problem.tol, tuning.LOOSE_TOL_PER_ROW * data.size)
    target = None
    if plan.is_short:
        factor_penalty = 0.5 * data.n_variables * np.log(max(data.size, np.e))  # half of BIC's
        short_tol = tuning.SHORT_FIT_TOL * factor_penalty
        initial = replace(initial, min_tol=short_tol * (partitions.total_weight / data.size))
        tol = max(short_tol, tuning.LOOSE_TOL_PER_ROW * data.size)
        target = plan.target - data.log_jacobian()
        # The subsample may lack the rows of a distant group, so such a start takes all the rows.
        for start in plan.starts:
            if start.small_groups.distant and not partitions.is_whole:
                run = begin_run(problem, start, allows_collapse=False)
                initial.try_to_beat(run, target, tol)
                yield run

    for screening, runs in _batches_of_runs(initial, plan):
        if target is None:
            leaders = screening.select_leaders(runs, screening.rival_margin)
            optima = _improve_locally(screening, problem, leaders) if leaders else []
        else:
            subsample_target = target if partitions.is_whole else -np.inf
            optima = screening.select_leaders(runs, 0.0, subsample_target)[:1]
        yield from refine_on_all_rows(screening, problem, optima, tol, target)


def _batches_of_runs(screening: Screening, plan: Plan) -> Iterator[tuple[Screening, list[Run]]]:
    """Yield batches of new runs of the full model on the subsample, the most promising first.

    Runs without skewness are cheap, so they choose among the partitions. In the last batches,
    components may be of any size.
    """
    G = screening.problem.dimensions.G
    groups = screening.partitions.distinct(plan.groups, G)
    if plan.is_short:
        ranked = screening.symmetric_runs(groups, tuning.ROUND_STEPS[1])
        runs = screening.skewed_runs(ranked[0]) if ranked else []
        yield screening, runs + screening.begin_runs(plan.starts)
        groups = []
    groups += screening.partitions.initial(G, screening.settings)
    for allows_collapse in (False, True):
        screening = replace(screening, allows_collapse=allows_collapse)
        for leaders in screening.symmetric_leaders(groups):
            if plan.is_short:
                yield screening, screening.skewed_runs(leaders[0])
            else:
                runs = [run for leader in leaders for run in screening.skewed_runs(leader)]
                yield screening, runs + screening.begin_runs(plan.starts)


def _improve_locally(screening: Screening, all_rows: Problem, runs: list[Run]) -> list[Run]:
    """Look for better optima near the best runs, and return one run for each clustering."""
    heuristics = all_rows.settings.heuristics
    may_regroup = all_rows.settings.init == "auto" and all_rows.dimensions.G > 1
    if may_regroup and heuristics.moves_components:
        runs = local_search.merge_and_split(screening, runs)
    runs = distinct_clusterings(runs)[: heuristics.n_finalists]
    if may_regroup and heuristics.seeks_distant_groups:
        runs += local_search.add_distant_groups(screening, all_rows, runs[0])
    doubtful = heuristics.tries_doubtful_flips
    return [local_search.flip_skewness(screening, run, screening.tol, doubtful) for run in runs]
