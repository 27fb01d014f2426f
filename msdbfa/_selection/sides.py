"""Choosing the factors of a matrix model's rows and columns, by BIC."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from msdbfa._fit import driver, tuning
from msdbfa._fit.limits import matrix_work
from msdbfa._fit.problem import Evaluator
from msdbfa._fit.settings import Settings
from msdbfa._fit.starts.partitions import Partitions
from msdbfa._fit.starts.start import Partition
from msdbfa._model.criteria import bic_of
from msdbfa._model.matrix_model import MatrixModel
from msdbfa._model.parameters import Sides


def _most_factors(n: int) -> int:
    """Return the fewest factors that give a side of n any scale, or as many parameters."""
    return next(q for q in range(n) if (n - q) ** 2 <= n + q)


def _with_factors(sides: Sides, axis: int, q: int) -> Sides:
    return tuple((n, q if k == axis else own) for k, (n, own) in enumerate(sides))


def choose_sides(
    model: MatrixModel,
    partitions: Partitions,
    settings: Settings,
    on_passes: Callable[[int], object] | None,
) -> tuple[MatrixModel, list[Partition]]:
    """Return the model with the best factors, and the groups that they were chosen on.

    Fits without skewness decide. The sides take turns to grow, each fit from the best one's groups.
    """
    data, simple = partitions.data, model.symmetric()
    settings = replace(settings, tol=max(settings.tol, tuning.SIDES_TOL))
    tried: dict[Sides, tuple[float, list[Partition]]] = {}

    def attempt(sides: Sides, groups: list[Partition]) -> None:
        trial = replace(simple, sides=sides)
        if groups:
            solution = driver.short_fit(partitions, trial, settings, groups, [], -np.inf, on_passes)
        else:
            solution = driver.fit(partitions, trial, settings, on_passes)
        evaluator = Evaluator(trial.law, solution.parameters.dimensions, True, settings.n_threads)
        found = evaluator.log_joint(partitions.block, solution.parameters).argmax(axis=1)
        bic = bic_of(solution.history[-1], data.size, trial.n_parameters(data.n_variables))
        own = Partition("fewer factors", found, solution.small_groups)
        tried[sides] = np.inf if solution.spurious else bic, [own]

    def best() -> Sides:
        return min(tried, key=lambda sides: tried[sides][0])

    attempt(model.sides, [])
    for step in (lambda q: [math.ceil(tuning.FACTOR_GROWTH * q)], lambda q: [q - 1, q + 1]):
        n_tried = 0
        while n_tried < len(tried):
            n_tried = len(tried)
            for axis in (0, 1):
                n, own = (leader := best())[axis]
                for q in step(own) if own else ():
                    sides = _with_factors(leader, axis, min(max(q, 1), _most_factors(n)))
                    work = matrix_work(replace(model, sides=sides))
                    if sides not in tried and work <= tuning.MOST_SIDE_WORK:
                        attempt(sides, tried[leader][1])
    return replace(model, sides=best()), tried[best()][1]
