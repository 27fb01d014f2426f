"""Choosing the factors of a matrix model's rows and columns, by BIC."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msdbfa._fit import driver
from msdbfa._fit.problem import Problem
from msdbfa._fit.settings import Settings
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._fit.starts.start import Partition
from msdbfa._model.criteria import bic_of
from msdbfa._model.layout import Sides
from msdbfa._model.matrix_model import MatrixModel
from msdbfa._search.tuning import FACTOR_GROWTH
from msdbfa._typing import ProgressCallback

MIN_TOL = 0.5  # of the fits that decide; one factor costs far more
MAX_WORK = 2e7  # operations a row that a choice may ask of the E-step; more would take minutes


class _Trial(NamedTuple):
    bic: float
    partition: Partition


def _max_factors(n: int) -> int:
    """Return the fewest factors that give a side of n any scale, or as many parameters."""
    return next(q for q in range(n) if (n - q) ** 2 <= n + q)


def _larger(q: int) -> list[int]:
    return [math.ceil(FACTOR_GROWTH * q)]


def _adjacent(q: int) -> list[int]:
    return [q - 1, q + 1]


def _neighbours(sides: Sides, axis: int, step: Callable[[int], list[int]]) -> list[Sides]:
    """Return the sides with other numbers of factors on one axis, unless that has none."""
    n, own = sides[axis]
    if not own:
        return []
    changed = [(n, min(max(q, 1), _max_factors(n))) for q in step(own)]
    return [(*sides[:axis], side, *sides[axis + 1 :]) for side in changed]


def choose_matrix_factors(
    model: MatrixModel,
    partitions: StartingPartitions,
    settings: Settings,
    report_passes: ProgressCallback | None,
) -> tuple[MatrixModel, list[Partition]]:
    """Return the model with the best factors, and the groups that they were chosen on.

    Fits without skewness decide. The sides take turns to grow, each fit from the best one's groups.

    Parameters
    ----------
    model : MatrixModel
        It has the numbers of factors to begin with.
    partitions : StartingPartitions
    settings : Settings
    report_passes : callable or None
        Is told of each pass over the rows.
    """
    data, settings = partitions.data, replace(settings, tol=max(settings.tol, MIN_TOL))

    def fit(sides: Sides, plan: driver.Plan) -> _Trial:
        trial = replace(model.symmetric(), sides=sides)
        solution = driver.fit(Problem.of(trial, data, settings, report_passes), plan)
        bic = bic_of(solution.history[-1], data.size, trial.n_parameters(data.n_variables))
        groups = Partition(
            "fewer factors", solution.groups(partitions.block), solution.small_groups
        )
        return _Trial(np.inf if solution.spurious else bic, groups)

    tried = {model.sides: fit(model.sides, driver.Plan(partitions))}

    def best() -> Sides:
        return min(tried, key=lambda sides: tried[sides].bic)

    for step in (_larger, _adjacent):
        n_tried = 0
        while n_tried < len(tried):
            n_tried = len(tried)
            for axis in (0, 1):
                leader = best()
                plan = driver.Plan(partitions, [tried[leader].partition], is_short=True)
                for sides in _neighbours(leader, axis, step):
                    work = replace(model, sides=sides).work_per_row(data.n_variables)
                    if sides not in tried and work <= MAX_WORK:
                        tried[sides] = fit(sides, plan)
    return replace(model, sides=best()), [tried[best()].partition]
