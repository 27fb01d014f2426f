"""Choosing the factors of a matrix model's rows and columns, by BIC."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msdbfa._fit import driver
from msdbfa._fit.problem import Problem
from msdbfa._fit.settings import Settings
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._fit.starts.start import Partition
from msdbfa._model.layout import Sides
from msdbfa._model.matrix_model import MatrixModel
from msdbfa._search.tuning import FACTOR_GROWTH
from msdbfa._typing import ProgressCallback

MIN_TOL = 0.5  # of the fits that are compared; BIC's penalty for one factor is far larger
MAX_WORK_PER_ROW = 2e7  # operations of the E-step; a larger model would take minutes


class _Trial(NamedTuple):
    bic: float
    partition: Partition


def _max_factors(n: int) -> int:
    """Return the fewest factors that have as many parameters as a full n x n scale matrix."""
    return next(q for q in range(n) if (n - q) ** 2 <= n + q)


def _neighbours(sides: Sides, axis: int, is_coarse: bool) -> list[Sides]:
    """Return the sides with many more factors on one axis, or else with one fewer and one more."""
    n, q = sides[axis]
    if not q:
        return []
    counts = [math.ceil(FACTOR_GROWTH * q)] if is_coarse else [q - 1, q + 1]
    new_sides = [(n, min(max(count, 1), _max_factors(n))) for count in counts]
    return [(*sides[:axis], side, *sides[axis + 1 :]) for side in new_sides]


def choose_matrix_factors(
    model: MatrixModel,
    partitions: StartingPartitions,
    settings: Settings,
    report_passes: ProgressCallback | None,
) -> tuple[MatrixModel, list[Partition]]:
    """Return the model with the best numbers of factors, and the groups that they were chosen on.

    Fits without skewness are compared, beginning at the factors of ``model``. The rows and columns
    take turns to change, and each fit starts from the groups of the best so far.
    """
    data = partitions.data
    settings = replace(settings.to_maximum(), tol=max(settings.tol, MIN_TOL))

    def fit(sides: Sides, plan: driver.Plan) -> _Trial:
        symmetric = replace(model.symmetric(), sides=sides)
        solution = driver.fit(Problem.of(symmetric, data, settings, report_passes), plan)
        groups = solution.groups(partitions.block)
        bic = np.inf if solution.spurious else solution.bic(data)
        return _Trial(bic, Partition("fewer factors", groups, solution.small_groups))

    trials = {model.sides: fit(model.sides, driver.Plan(partitions))}

    def best_sides() -> Sides:
        return min(trials, key=lambda sides: trials[sides].bic)

    for is_coarse in (True, False):
        n_trials = 0
        while n_trials < len(trials):  # until a turn of both axes adds no trial
            n_trials = len(trials)
            for axis in (0, 1):
                leader = best_sides()
                plan = driver.Plan(partitions, [trials[leader].partition], is_short=True)
                for sides in _neighbours(leader, axis, is_coarse):
                    work = replace(model, sides=sides).work_per_row(data.n_variables)
                    if sides not in trials and work <= MAX_WORK_PER_ROW:
                        trials[sides] = fit(sides, plan)
    return replace(model, sides=best_sides()), [trials[best_sides()].partition]
