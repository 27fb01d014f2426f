"""From an optimum of the subsample to one of all the rows."""

from dataclasses import replace

import numpy as np

from msdbfa._data.rows import Block
from msdbfa._fit import tuning
from msdbfa._fit.moves import flip_skewness
from msdbfa._fit.problem import Evaluator, Problem
from msdbfa._fit.runs.run import Run
from msdbfa._fit.screening import Screening
from msdbfa._fit.starts.start import disagreement
from msdbfa._model.parameters import Parameters


def carry_to_all_rows(
    screening: Screening, whole: Problem, run: Run, tol: float, bar: float | None = None
) -> Run:
    """Return a run on all the rows, advanced far enough to be compared with others or a bar."""
    partitions, data, max_iter = screening.partitions, whole.data, screening.settings.max_iter
    if partitions.is_whole:
        return run
    loose = max(tol, tuning.LOOSE_TOL_PER_ROW * data.size)
    if partitions.n_capped:
        repeats, block = np.ones(whole.dimensions.G), data.subsample
        groups = whole.on(block).log_joint(run.parameters).argmax(axis=1)
        np.maximum.at(repeats, groups, block.row_weights * data.n_rows / data.size)
        whole = replace(whole, repeats=repeats)
    carried = screening.begin(whole, run.as_start())
    if bar is None:
        carried.advance(loose, max_iter)
    else:
        screening.overtakes(carried, bar, loose)
    if _left_out_odd_rows(screening, run) and _has_regrouped(run, carried):
        return hold_groups(screening, whole, run, tol)
    # More rows can show a skewness that was too slight for the subsample.
    return flip_skewness(screening, carried, loose, 0) if bar is None else carried


def _left_out_odd_rows(screening: Screening, run: Run) -> bool:
    """Tell whether the short runs were spared a much repeated row, or a few outlying ones."""
    partitions, data = screening.partitions, run.problem.data
    unseen = data.survey.extent > np.fmax(
        data.survey.reach, np.fmax.reduce(np.abs(run.problem.block.X))
    )
    few = data.outlying_rows(partitions.block.X).sum() < tuning.FEWEST_OUTLIERS_KEPT
    return bool(partitions.n_capped or (few and unseen.any()))


def _has_regrouped(before: Run, after: Run) -> bool:
    if after.collapsed:
        return True
    groups = before.problem.log_joint(after.parameters).argmax(axis=1)
    return disagreement(before.groups, groups) > tuning.OTHER_CLUSTERING


def _with_groups(block: Block, evaluator: Evaluator, parameters: Parameters) -> Block:
    return block._replace(labels=evaluator.log_joint(block, parameters).argmax(axis=1))


def hold_groups(screening: Screening, whole: Problem, run: Run, tol: float) -> Run:
    """Fit with each row held in its group, and return a run that stands at that point."""
    labelled = whole.rows.converted(_with_groups, whole.evaluator, run.parameters)
    held = screening.begin(replace(whole, rows=labelled), run.as_start("groups held"))
    held.advance(tol, screening.settings.max_iter)
    # One pass without the labels, so that the history ends on the mixture's own objective.
    return held.stand_in(whole)
