"""From an optimum of the subsample to one of all the rows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from msdbfa._data.rows import Block, Rows
from msdbfa._fit import tuning
from msdbfa._fit.local_search import flip_skewness
from msdbfa._fit.problem import Evaluator, Problem
from msdbfa._fit.runs.run import Run
from msdbfa._fit.screening import Screening, begin_run
from msdbfa._fit.starts.start import Start, disagreement
from msdbfa._model.parameters import Parameters


def refine_on_all_rows(
    screening: Screening, problem: Problem, optima: list[Run], tol: float, target: float | None
) -> Iterator[Run]:
    """Yield a run on all the rows of a problem from each optimum of the subsample, the best first.

    On a large table the first few steps make most of the gain, and the rest take most of the time.
    So the runs are ranked after those steps, and each is finished only when it is asked for.
    A short fit has a ``target``, and its runs stop once they cannot reach that objective.
    """

    def loss(run: Run) -> float:
        return run.overfit - problem.unbiased_objective(run.parameters) if len(optima) > 1 else 0.0

    if screening.partitions.is_whole:
        yield from sorted(optima, key=loss)
        return
    # Each new run is mapped to the optimum of the subsample that it began at.
    origins = {_begin_on_all_rows(screening, problem, optimum): optimum for optimum in optima}
    finish = partial(_finish_run, screening, tol=tol, target=target)
    if problem.data.is_small or len(optima) == 1:
        yield from sorted((finish(run, origin) for run, origin in origins.items()), key=loss)
        return
    for run in origins:
        run.advance(tol, min(tuning.ROUND_STEPS[0], problem.settings.max_iter))
    for run in sorted(origins, key=loss):
        yield finish(run, origins[run])


def _begin_on_all_rows(screening: Screening, problem: Problem, optimum: Run) -> Run:
    """Return a new run from an optimum of the subsample, with df bounds that allow for repeats."""
    if screening.partitions.n_capped:
        data = problem.data
        groups = problem.on_block(data.subsample).log_joint(optimum.parameters).argmax(axis=1)
        repeats = np.ones(problem.dimensions.G)
        np.maximum.at(repeats, groups, data.subsample.row_weights * data.n_rows / data.size)
        problem = replace(problem, repeats=repeats)
    return begin_run(problem, optimum.as_start(), screening.allows_collapse)


def _finish_run(
    screening: Screening, run: Run, origin: Run, tol: float, target: float | None
) -> Run:
    """Advance a run on all the rows, which began at ``origin``, an optimum of the subsample.

    If outlying or repeated rows regroup the others, return a fit that keeps the origin's groups.
    """
    if target is None:
        run.advance(tol, run.problem.settings.max_iter)
    else:
        screening.try_to_beat(run, target, tol)
    if _missed_extremes(screening, origin) and _has_regrouped(origin, run, tuning.SAME_CLUSTERING):
        start = origin.as_start()
        labelled = label_by_start(run.problem, start)
        held_tol = run.problem.tol if target is None else tol
        held = fit_held_rows(run.problem, labelled, start, screening.allows_collapse, held_tol)
        has_repeats = screening.partitions.n_capped > 0
        max_moved = tuning.SAME_CLUSTERING if has_repeats else tuning.MAX_MOVED_BY_OUTLIERS
        if held.collapsed or not _has_regrouped(origin, held, max_moved):
            return held
        # An outlier can distort its component so far that even the held fit loses the groups.
        return origin.freeze_on(run.problem, "set aside")
    if target is None:  # more rows can show a skewness that was too slight for the subsample
        return flip_skewness(screening, run, tol, tries_doubtful=False)
    return run


def _missed_extremes(screening: Screening, subsample_run: Run) -> bool:
    """Tell whether the screening capped a much repeated row, or did not see a few outliers."""
    data = subsample_run.problem.data
    largest_seen = np.fmax.reduce(np.abs(subsample_run.problem.block.X))
    has_unseen_outlier = data.column_stats.extent > np.fmax(data.column_stats.reach, largest_seen)
    are_few = data.outlying_rows(screening.partitions.block.X).sum() < tuning.MIN_OUTLIERS_KEPT
    return bool(screening.partitions.n_capped or (are_few and has_unseen_outlier.any()))


def _has_regrouped(before: Run, after: Run, max_moved: float) -> bool:
    """Tell whether a run on all the rows has lost the groups of an earlier run on the subsample.

    The groups are kept if at most the fraction ``max_moved`` of the subsample changed its group.
    """
    if after.collapsed:
        return True
    problem = before.problem
    log_joint = problem.log_joint(after.parameters)
    if disagreement(before.groups, log_joint.argmax(axis=1)) <= max_moved:
        return False
    if problem.data.is_small:
        return True
    # More rows often lead to other groups. Outliers or repeats are to blame only if the subsample
    # is now fitted worse than its overfit explains, which is about half the number of parameters.
    log_likelihood = np.sum(problem.block.row_weights * np.logaddexp.reduce(log_joint, axis=1))
    loss = before.objective - (log_likelihood - problem.model.penalty(after.parameters))
    return bool(loss > problem.n_parameters * problem.block.row_weights.mean())


def _label_block(block: Block, evaluator: Evaluator, parameters: Parameters) -> Block:
    return block._replace(labels=evaluator.groups(block, parameters))


def label_by_start(problem: Problem, start: Start) -> Rows:
    """Return the rows, each labelled with its most probable component under a start."""
    return problem.rows.converted(_label_block, problem.evaluator, start.parameters)


def fit_held_rows(
    problem: Problem, labelled: Rows, start: Start, allows_collapse: bool, tol: float
) -> Run:
    """Fit with each row held in the component of its label, and return a run frozen there."""
    start = start._replace(name="groups held")
    run = begin_run(replace(problem, rows=labelled), start, allows_collapse)
    run.advance(tol, problem.settings.max_iter)
    # One pass without the labels, so that the history ends on the mixture's own objective.
    return run.freeze_on(problem, "held")
