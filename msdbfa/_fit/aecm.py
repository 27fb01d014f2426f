"""The paper's algorithm: two cycles of an E-step and a conditional maximum, and Aitken's rule."""

import numpy as np

from msdbfa._core.updates import Updates
from msdbfa._fit.model import Solution
from msdbfa._fit.problem import Problem
from msdbfa._parameters import Extras, Parameters, split_statistics


def aitken_converged(history: list[float], tol: float) -> bool:
    """Tell whether Aitken's estimate of the limit is within ``tol`` of the last but one value."""
    if len(history) < 3:
        return False
    before, last = history[-2] - history[-3], history[-1] - history[-2]
    if last <= 0:
        return -last < tol  # the gains have sunk into the error of the E-step
    return last < before and last / (1 - last / before) < tol


def run_aecm(problem: Problem, start: Parameters, tol: float, max_iter: int) -> Solution:
    """Iterate from a start until Aitken's rule holds or a component collapses."""
    structure = problem.model.structure(problem.noise_floor, problem.least_df(start))
    updates = Updates(structure)
    current = Parameters(updates.feasible(start.table), start.dimensions)
    history: list[float] = []
    solution = Solution(current)
    while True:
        statistics = problem.measure(current, Extras.SCATTER)
        if not np.isfinite(statistics).all():
            return solution
        history.append(float(statistics[0]) - structure.penalty(current.table))
        smallest = float(split_statistics(statistics, current.dimensions)[0].weights.min())
        collapsed = smallest < problem.min_size
        # One small gain can follow a large one by chance, so the rule must hold twice running.
        converged = aitken_converged(history, tol) and aitken_converged(history[-4:-1], tol)
        solution = Solution(current.copy(), history, converged and not collapsed, smallest)
        if converged or collapsed or len(history) >= max_iter:
            return solution
        updates.first_cycle(current.table, statistics)
        updates.second_cycle(current.table, problem.measure(current, Extras.SCATTER))
