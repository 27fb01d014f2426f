"""Fitting a model to groups that were found in another way, without losing them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from msdbfa._data.rows import Block
from msdbfa._fit import driver, moves, tuning
from msdbfa._fit.all_rows import hold_groups
from msdbfa._fit.limits import check_request
from msdbfa._fit.problem import Problem
from msdbfa._fit.report import Logbook
from msdbfa._fit.runs.run import Run
from msdbfa._fit.screening import Screening, rank
from msdbfa._fit.settings import Settings
from msdbfa._fit.starts.partitions import Partitions
from msdbfa._fit.starts.start import Partition, fit_groups
from msdbfa._model.model import Model
from msdbfa._typing import Ints


def _held_run(
    whole: Problem, partitions: Partitions, settings: Settings, block: Block, groups: Ints
) -> tuple[Screening, Run]:
    """Return a short run on a standardised block whose rows are held in their groups."""
    held, model = whole.on(block._replace(labels=groups)), whole.model
    screening = Screening(held, partitions, settings, allows_collapse=True)
    sizes = dict(enumerate(np.bincount(groups, block.row_weights).tolist()))
    filled = block._replace(X=np.nan_to_num(block.X))
    start = fit_groups(model.symmetric(), whole.data, filled, Partition("given", groups, sizes))
    runs = screening.add_skewness(screening.trial(start, tuning.ROUNDS[-1]))
    runs = rank(run.advance(screening.tol, tuning.ROUNDS[-1]) for run in runs)
    if not runs:
        raise driver.no_finite_start(model)
    return screening, moves.flip_skewness(screening, runs[0], screening.tol, 0)


def fit_to_classes(
    partitions: Partitions, model: Model, settings: Settings, block: Block, classes: Ints
) -> driver.Solution:
    """Fit to rows whose labels name classes, from a block whose labels name components.

    ``classes`` holds each component's class.
    """
    whole = Problem.of(model, partitions.data, settings, Logbook())
    screening, held = _held_run(whole, partitions, settings, block, block.row_labels)
    run = screening.begin(replace(whole, classes=classes), held.as_start())
    if run.advance(driver.total_tolerance(whole, settings), settings.max_iter).collapsed:
        raise driver.no_finite_start(model)
    return driver.solution_of(run)


class GroupFit:
    """A short fit to a standardised block whose rows are held in their groups.

    Attributes
    ----------
    groups : ndarray
        Where that fit would put the block's rows.
    """

    def __init__(
        self, partitions: Partitions, model: Model, settings: Settings, block: Block, groups: Ints
    ) -> None:
        check_request(model, settings, partitions.data)
        self.model, self._block = model, block
        self._whole = Problem.of(model, partitions.data, settings, Logbook())
        self._screening, self._held = _held_run(self._whole, partitions, settings, block, groups)
        self.groups = self._groups_of(self._held)

    def _groups_of(self, run: Run) -> Ints:
        return self._whole.evaluator.log_joint(self._block, run.parameters).argmax(axis=1)

    def finish(self, accepts: Callable[[Ints], bool]) -> driver.Solution:
        """Return a maximum on all the rows if its groups are accepted, and else hold them all."""
        screening, whole = self._screening, self._whole
        tol, max_iter = (
            driver.total_tolerance(whole, screening.settings),
            screening.settings.max_iter,
        )
        n_groups, data = len(np.unique(self.groups)), whole.data
        is_all = data.is_small and len(self._block.X) == len(data.subsample.X)

        def stays(run: Run, tol: float, max_iter: int) -> bool:
            groups = self._groups_of(run.advance(tol, max_iter))
            return not run.collapsed and len(np.unique(groups)) >= n_groups and accepts(groups)

        free = screening.begin(whole if is_all else whole.on(self._block), self._held.as_start())
        if stays(free, screening.tol, tuning.ROUNDS[-1]):
            free = free if is_all else screening.begin(whole, free.as_start())
            if stays(free, tol, max_iter):
                return driver.solution_of(free, screening.partitions)
        if is_all:
            held = self._held.advance(tol, max_iter).stand_in(whole)
        else:
            held = hold_groups(screening, whole, self._held, tol)
        return driver.solution_of(held, screening.partitions)
