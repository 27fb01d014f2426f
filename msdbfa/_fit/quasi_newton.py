"""The default algorithm: L-BFGS on the penalised log-likelihood."""

from collections.abc import Sequence

import numpy as np

from msdbfa._core.lbfgs import Ascent
from msdbfa._fit.model import Solution
from msdbfa._fit.problem import Problem
from msdbfa._parameters import Parameters


class Climb:
    """An ascent from one start, which can be paused while starts are compared."""

    def __init__(self, problem: Problem, start: Parameters, earlier: Sequence[float] = ()) -> None:
        self.problem, self._least_df = problem, problem.least_df(start)
        self._begin(start, earlier)
        self._converged, self._spike, self._max_iter = False, False, 1

    def _begin(self, start: Parameters, earlier: Sequence[float]) -> None:
        structure = self.problem.model.structure(self.problem.noise_floor, self._least_df)
        self._ascent, self._earlier = Ascent(structure, start.table), list(earlier)
        self._trial = Parameters(self._ascent.trial, self.problem.dimensions)

    @property
    def objective(self) -> float:
        """The best objective so far."""
        return self._ascent.objective

    @property
    def outlook(self) -> float:
        """The last few gains plus the next one expected."""
        return self._ascent.outlook

    @property
    def collapsed(self) -> bool:
        """Whether the start was unusable, or a component has all but vanished."""
        return not self._ascent.history or self._smallest < self.problem.min_size

    @property
    def _smallest(self) -> float:
        return 0.0 if self._spike else self._ascent.smallest

    def run(self, tol: float, max_iter: int) -> "Climb":
        """Go on until about ``tol`` is left to gain, or ``max_iter`` iterations in all."""
        ascent, measure, min_size = self._ascent, self.problem.measure, self.problem.min_size
        while not (ascent.outlook < tol or ascent.stalled or ascent.smallest < min_size):
            if len(ascent.history) >= max_iter:
                break
            ascent.advance(measure(self._trial))
        best = Parameters(ascent.best(), self.problem.dimensions)
        self._spike = self.problem.has_spike(best)
        if not self.collapsed and self.problem.has_too_heavy_tails(best):
            # The bounds only rise, so this ends.
            self._least_df = np.maximum(self._least_df, self.problem.least_df(best))
            self._begin(best, ())
            return self.run(tol, max_iter)
        self._converged = (ascent.outlook < tol or ascent.stalled) and not self.collapsed
        self._max_iter = max_iter
        return self

    def solution(self) -> Solution:
        """Return the best point so far."""
        best = Parameters(self._ascent.best(), self.problem.dimensions)
        reached = self._earlier[-1] if self._earlier else -np.inf
        history = self._earlier + [value for value in self._ascent.history if value > reached]
        return Solution(best, history[-self._max_iter :], self._converged, self._smallest)


def jump(
    climb: Climb, tol: float, max_iter: int, n_tries: int, least_gain: float = -np.inf
) -> Climb:
    """Try the family's moves from one optimum to another, and return the best climb.

    A move is tried only if the family expects it to gain more than ``least_gain``.
    """
    problem, tried = climb.problem, set()
    model = problem.model
    while len(tried) < n_tries and not climb.collapsed:
        solution = climb.solution()
        for move in model.family.skew_moves(
            solution.parameters, model.skew_penalty, problem.measure
        ):
            if len(tried) == n_tries or move.expected_gain < least_gain:
                return climb
            if move.name in tried:
                continue
            tried.add(move.name)
            trial = Climb(problem, move.start, solution.history).run(tol, max_iter)
            if trial.objective > climb.objective + 0.3 * tol and not trial.collapsed:
                climb = trial
                break
        else:
            break
    return climb
