"""The one flow of a fit, which every estimator, algorithm and kind of storage goes through."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from msdbfa._data.rows import Rows
from msdbfa._errors import FitError
from msdbfa._fit import local_search, tuning
from msdbfa._fit.all_rows import fit_with_rows_held, refine_on_all_rows
from msdbfa._fit.problem import Problem
from msdbfa._fit.runs.run import Run
from msdbfa._fit.screening import Screening, begin_run, one_for_each_clustering
from msdbfa._fit.size_checks import check_request
from msdbfa._fit.solution import Solution
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._fit.starts.start import Partition, Start


@dataclass(frozen=True)
class Plan:
    """The options of a fit.

    Attributes
    ----------
    partitions : StartingPartitions, optional
        The subsample on which starts are compared, with its usual partitions. Without it, the fit
        only goes on from ``starts``, on all the rows.
    groups : sequence of Partition
        More partitions of that subsample to start from.
    starts : sequence of Start
        Parameters to start from.
    is_short : bool
        Whether the fit is wanted only to rank its model among others. It then tries ``groups`` and
        ``starts`` before the usual partitions, makes no moves, and stops at a loose tolerance.
    target : float
        A short fit also stops once it cannot reach this objective, in the user's units.
    allows_collapse : bool
        Whether a fit without ``partitions`` goes on however small its components become.
    held_rows : Rows, optional
        For a fit without ``partitions``, the same rows with a label each. The parameters are
        estimated with the rows held in those groups, and then evaluated without the labels.
    """

    partitions: StartingPartitions | None = None
    groups: Sequence[Partition] = ()
    starts: Sequence[Start] = ()
    is_short: bool = False
    target: float = -np.inf
    allows_collapse: bool = False
    held_rows: Rows | None = None


def fit(whole: Problem, plan: Plan) -> Solution:
    """Return the best optimum that a plan leads to, on all the rows of a problem."""
    check_request(whole)
    if plan.partitions is None:
        finalists = _direct_runs(whole, plan)
    else:
        finalists = _screened_runs(whole, plan, plan.partitions)
    # The first finalist nearly always lasts. The others are made only if it collapses.
    for run in finalists:
        if not plan.is_short:
            run.advance(whole.tol, whole.settings.max_iter)
        if not run.collapsed:
            return Solution.of(run, plan.partitions)
    raise FitError(
        f"No start gave a finite likelihood with n_components={whole.model.n_components}. "
        "Look for extreme values in X."
    )


def _direct_runs(whole: Problem, plan: Plan) -> Iterator[Run]:
    """Yield a run on all the rows from each of the plan's starts."""
    for start in plan.starts:
        if plan.held_rows is None:
            yield begin_run(whole, start, plan.allows_collapse)
        else:
            yield fit_with_rows_held(whole, plan.held_rows, start, plan.allows_collapse)


def _screened_runs(whole: Problem, plan: Plan, partitions: StartingPartitions) -> Iterator[Run]:
    """Compare starts on the subsample, and yield runs on all the rows, the best first."""
    first = Screening(whole.with_block(partitions.block), partitions)
    tol, target = whole.loose_tol, None
    if plan.is_short:
        data = whole.data
        factor_price = 0.5 * data.n_variables * np.log(max(data.size, np.e))  # in BIC, halved
        share_of_rows = partitions.total_weight / data.size
        first = replace(first, min_tol=tuning.SHORT_FIT_TOL * factor_price * share_of_rows)
        tol = max(tuning.SHORT_FIT_TOL * factor_price, tuning.LOOSE_TOL_PER_ROW * data.size)
        target = plan.target - data.log_jacobian()
        # The subsample may lack the rows of a distant group, so such a start takes all the rows.
        for start in plan.starts:
            if start.small_groups.distant and not partitions.is_whole:
                run = first.begin(whole, start)
                first.advance_toward(run, target, tol)
                yield run

    for screening, runs in _attempts(first, plan):
        if target is None:
            runs = _with_moves(screening, whole, screening.short_runs(runs, screening.rival_margin))
        else:
            runs = screening.short_runs(runs, 0.0, target if partitions.is_whole else -np.inf)[:1]
        yield from refine_on_all_rows(screening, whole, runs, tol, target)


def _attempts(screening: Screening, plan: Plan) -> Iterator[tuple[Screening, list[Run]]]:
    """Yield sets of the model's own runs on the subsample, the most promising set first.

    Runs without skewness are cheap, so they choose among the partitions. In the last attempts,
    components may be of any size.
    """
    partitions, problem = screening.partitions, screening.problem
    groups = partitions.distinct(plan.groups, problem.dimensions.G)

    def given_runs(screening: Screening) -> list[Run]:
        return [screening.begin(problem, start) for start in plan.starts]

    if plan.is_short:
        starts = partitions.starts(screening.symmetric.model, groups)
        ranked = screening.symmetric_runs(starts, tuning.ROUND_STEPS[1])
        skewed = screening.add_skewness(ranked[0]) if ranked else []
        yield screening, skewed + given_runs(screening)
        groups = []
    groups += partitions.first(problem.dimensions.G, problem.settings)
    for allows_collapse in (False, True):
        screening = replace(screening, allows_collapse=allows_collapse)
        for leaders in screening.symmetric_leaders(groups):
            if plan.is_short:
                yield screening, screening.add_skewness(leaders[0])
            else:
                skewed = [run for leader in leaders for run in screening.add_skewness(leader)]
                yield screening, skewed + given_runs(screening)


def _with_moves(screening: Screening, whole: Problem, runs: list[Run]) -> list[Run]:
    """Look for better optima near the best runs, and return one run for each clustering."""
    if not runs:
        return []
    settings, heuristics = whole.settings, whole.settings.heuristics
    explores = settings.init == "auto" and whole.dimensions.G > 1
    if explores and heuristics.moves_components:
        runs = local_search.move_a_component(screening, runs)
    runs = one_for_each_clustering(runs)[: heuristics.n_finalists]
    if explores and heuristics.seeks_distant_groups:
        runs += local_search.add_distant_groups(screening, whole, runs[0])
    doubtful = heuristics.tries_doubtful_flips
    return [local_search.flip_skewness(screening, run, screening.tol, doubtful) for run in runs]
