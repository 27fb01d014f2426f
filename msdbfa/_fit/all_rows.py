"""From an optimum of the subsample to one of all the rows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from msdbfa._data.rows import Block, Rows
from msdbfa._fit import tuning
from msdbfa._fit.local_search import flip_skewness
from msdbfa._fit.minibatches import Minibatches, MinibatchStage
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
    if screening.partitions.is_whole:
        yield from _rank({run: (run.parameters, run.score) for run in optima})
        return
    minibatches = Minibatches.of(problem)
    problem = minibatches.all_rows if minibatches else problem
    origins: dict[Run, Run] = {}  # the optimum of the subsample that each new run began at
    stages: dict[Run, MinibatchStage] = {}
    for optimum in optima:
        run = _begin_on_all_rows(screening, problem, optimum)
        origins[run] = optimum
        if minibatches:
            stages[run] = MinibatchStage(run, minibatches)
            stages[run].take_cycle()

    def finish(run: Run) -> Run:
        if run in stages:
            stages[run].finish(-np.inf if target is None else target)
        return _finish_run(screening, run, origins[run], tol, target, run in stages)

    if len(optima) == 1:
        yield from map(finish, origins)
    elif minibatches:
        ends = {run: (stage.parameters, stage.objective) for run, stage in stages.items()}
        if minibatches.all_rows is not minibatches.sample:  # which may lack a distant group
            ends = {run: (end, problem.objective(end)) for run, (end, _) in ends.items()}
        yield from map(finish, _rank(ends))
    elif problem.data.is_small:
        yield from _rank({run: (run.parameters, run.score) for run in map(finish, origins)})
    else:
        for run in origins:
            run.advance(tol, min(tuning.ROUND_STEPS[0], problem.settings.max_iter))
        yield from map(finish, _rank({run: (run.parameters, run.score) for run in origins}))


def _rank(ends: dict[Run, tuple[Parameters, float]]) -> list[Run]:
    """Return runs on all the rows, the best first, given each one's parameters and score.

    The scores that are near the best are first corrected for the error of the E-step.
    """
    scores = {run: score for run, (_, score) in ends.items()}
    best = max(scores.values(), default=0.0)
    close = [
        run
        for run, score in scores.items()
        if best - score < run.problem.model.law.e_step_bias * run.problem.data.size
    ]
    for run in close if len(close) > 1 else []:
        scores[run] += run.problem.e_step_error(ends[run][0])
    return sorted(ends, key=lambda run: (run not in close, -scores[run]))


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
    screening: Screening, run: Run, origin: Run, tol: float, target: float | None, has_flipped: bool
) -> Run:
    """Advance a run on all the rows, which began at ``origin``, an optimum of the subsample.

    If outlying or repeated rows regroup the others, return a fit that keeps the origin's groups.
    ``has_flipped`` tells whether minibatch steps have already tried other signs of the skewness.
    """
    if target is None:
        run.advance(tol, run.problem.settings.max_iter)
    else:
        screening.try_to_beat(run, target, tol)
    if _missed_extremes(screening, origin) and _has_regrouped(origin, run, tuning.SAME_CLUSTERING):
        start = origin.as_start()
        held_tol = run.problem.tol if target is None else tol
        held = fit_held_rows(run.problem, None, start, screening.allows_collapse, held_tol)
        has_repeats = screening.partitions.n_capped > 0
        max_moved = tuning.SAME_CLUSTERING if has_repeats else tuning.MAX_MOVED_BY_OUTLIERS
        if held.collapsed or not _has_regrouped(origin, held, max_moved):
            return held
        # An outlier can distort its component so far that even the held fit loses the groups.
        return origin.freeze_on(run.problem, "set aside")
    # More rows can show a skewness that was too slight for the subsample.
    if target is None and not (has_flipped and run.problem.statistical_tol):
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


def begin_with_minibatches(
    problem: Problem, start: Start, allows_collapse: bool, minibatches: Minibatches | None
) -> Run:
    """Return a new run on all the rows, whose start any minibatch steps have improved."""
    if minibatches is None:
        return begin_run(problem, start, allows_collapse)
    run = begin_run(minibatches.all_rows, start, allows_collapse)
    MinibatchStage(run, minibatches).finish()
    return run


def fit_held_rows(
    problem: Problem, labelled: Rows | None, start: Start, allows_collapse: bool, tol: float
) -> Run:
    """Fit with each row held in the component of its label, and return a run frozen there.

    Without ``labelled`` rows, each row is held in its most probable component under the start.
    """
    start = start._replace(name="groups held")
    rows = labelled or problem.rows.converted(_label_block, problem.evaluator, start.parameters)
    held = replace(problem, rows=rows)
    minibatches = None if labelled else Minibatches.of(held, held_by=start)
    run = begin_with_minibatches(held, start, allows_collapse, minibatches)
    run.advance(tol, problem.settings.max_iter)
    # One pass without the labels, so that the history ends on the mixture's own objective.
    return run.freeze_on(problem, "held")
