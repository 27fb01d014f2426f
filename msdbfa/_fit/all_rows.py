"""From an optimum of the subsample to one of all the rows."""

from collections.abc import Iterator
from dataclasses import replace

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
    screening: Screening, whole: Problem, runs: list[Run], tol: float, target: float | None
) -> Iterator[Run]:
    """Yield runs on all the rows from the optima of the subsample, the best first.

    On a large table the first few steps make most of the gain, and the rest take most of the time.
    So the runs are ranked after those steps, and each goes on only if it is asked for.

    Parameters
    ----------
    screening : Screening
        The comparison on the subsample.
    whole : Problem
        The same model on all the rows.
    runs : list of Run
        Optima of the subsample.
    tol : float
        The gain that may be left.
    target : float or None
        In a short fit, the objective that a run must be able to reach if it is to go on.
    """

    def loss(run: Run) -> float:
        return run.overfit - whole.unbiased_objective(run.parameters) if len(runs) > 1 else 0.0

    if screening.partitions.is_whole:
        yield from sorted(runs, key=loss)
        return
    pairs = [(run, _begin_on_all_rows(screening, whole, run)) for run in runs]
    if whole.data.is_small or len(runs) == 1:
        yield from sorted((_carry(screening, *pair, tol, target) for pair in pairs), key=loss)
        return
    for _, carried in pairs:
        carried.advance(tol, min(tuning.ROUND_STEPS[0], whole.settings.max_iter))
    for pair in sorted(pairs, key=lambda pair: loss(pair[1])):
        yield _carry(screening, *pair, tol, target)


def _begin_on_all_rows(screening: Screening, whole: Problem, run: Run) -> Run:
    """Return a new run from an optimum of the subsample, with bounds that allow for repeats."""
    if screening.partitions.n_capped:
        data = whole.data
        repeats, block = np.ones(whole.dimensions.G), data.subsample
        groups = whole.with_block(block).log_joint(run.parameters).argmax(axis=1)
        np.maximum.at(repeats, groups, block.row_weights * data.n_rows / data.size)
        whole = replace(whole, repeats=repeats)
    return screening.begin(whole, run.as_start())


def _carry(screening: Screening, run: Run, carried: Run, tol: float, target: float | None) -> Run:
    """Advance a run on all the rows, unless odd rows make it lose its groups.

    Parameters
    ----------
    screening : Screening
    run : Run
        An optimum of the subsample.
    carried : Run
        The run on all the rows that began there.
    tol, target : float
        As in ``refine_on_all_rows``.
    """
    whole = carried.problem
    if target is None:
        carried.advance(tol, whole.settings.max_iter)
    else:
        screening.advance_toward(carried, target, tol)
    if _left_out_odd_rows(screening, run) and _has_regrouped(run, carried, tuning.SAME_CLUSTERING):
        start, held_tol = run.as_start(), None if target is None else tol
        labelled = label_by_start(whole, start)
        held = fit_with_rows_held(whole, labelled, start, screening.allows_collapse, held_tol)
        has_repeats = screening.partitions.n_capped > 0
        max_moved = tuning.SAME_CLUSTERING if has_repeats else tuning.MAX_MOVED_BY_OUTLIERS
        if held.collapsed or not _has_regrouped(run, held, max_moved):
            return held
        # An odd row can distort its component so far that even this loses the groups.
        return run.hold_on(whole, "set aside")
    if target is None:  # more rows can show a skewness that was too slight for the subsample
        return flip_skewness(screening, carried, tol, tries_doubtful=False)
    return carried


def _left_out_odd_rows(screening: Screening, run: Run) -> bool:
    """Tell whether the short runs were spared a much repeated row, or a few outlying ones."""
    partitions, data = screening.partitions, run.problem.data
    largest_seen = np.fmax.reduce(np.abs(run.problem.block.X))
    has_unseen_outlier = data.column_stats.extent > np.fmax(data.column_stats.reach, largest_seen)
    few = data.outlying_rows(partitions.block.X).sum() < tuning.MIN_OUTLIERS_KEPT
    return bool(partitions.n_capped or (few and has_unseen_outlier.any()))


def _has_regrouped(before: Run, after: Run, max_moved: float) -> bool:
    """Tell whether a run on all the rows has lost the groups of a run on the subsample.

    It has not if at most the share ``max_moved`` of the subsample's rows changed their group.
    """
    if after.collapsed:
        return True
    problem = before.problem
    log_joint = problem.log_joint(after.parameters)
    if disagreement(before.groups, log_joint.argmax(axis=1)) <= max_moved:
        return False
    if problem.data.is_small:
        return True
    # More rows often lead to other groups. Odd rows are to blame only if the subsample is now
    # fitted worse than its own overfit explains, which is about half the number of parameters.
    kept = np.sum(problem.block.row_weights * np.logaddexp.reduce(log_joint, axis=1))
    loss = before.objective - (kept - problem.model.penalty(after.parameters))
    n_parameters = problem.model.n_parameters(problem.data.n_variables)
    return bool(loss > n_parameters * problem.block.row_weights.mean())


def _with_groups(block: Block, evaluator: Evaluator, parameters: Parameters) -> Block:
    return block._replace(labels=evaluator.groups(block, parameters))


def label_by_start(whole: Problem, start: Start) -> Rows:
    """Return the rows, each labelled with its most probable component under a start."""
    return whole.rows.converted(_with_groups, whole.evaluator, start.parameters)


def fit_with_rows_held(
    whole: Problem, labelled: Rows, start: Start, allows_collapse: bool, tol: float | None = None
) -> Run:
    """Fit with each row held in its group, and return a run that stays at that point.

    Parameters
    ----------
    whole : Problem
    labelled : Rows
        The problem's rows, with their groups as labels.
    start : Start
    allows_collapse : bool
        Whether the run goes on however small its components become.
    tol : float, optional
        The gain that may be left. The default is the problem's own.
    """
    start = start._replace(name="groups held")
    held = begin_run(replace(whole, rows=labelled), start, allows_collapse)
    held.advance(whole.tol if tol is None else tol, whole.settings.max_iter)
    # One pass without the labels, so that the history ends on the mixture's own objective.
    return held.hold_on(whole, "held")
