"""The default algorithm: L-BFGS on the penalised log-likelihood."""

from collections.abc import Hashable, Sequence

import numpy as np

from msdbfa._core.lbfgs import Ascent
from msdbfa._fit.model import Solution
from msdbfa._fit.problem import Problem
from msdbfa._parameters import Parameters

_STEPS_BETWEEN_CHECKS = 30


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
        while not (self._settled(tol) or self._smallest < self.problem.min_size):
            if len(self._ascent.history) >= max_iter:
                break
            self._advance(tol, min(max_iter, len(self._ascent.history) + _STEPS_BETWEEN_CHECKS))
        self._converged, self._max_iter = self._settled(tol) and not self.collapsed, max_iter
        return self

    def _settled(self, tol: float) -> bool:
        return self._ascent.outlook < tol or self._ascent.stalled

    def _advance(self, tol: float, until: int) -> None:
        """Take some steps, and then look for a component that is shrinking onto a few rows."""
        ascent, problem = self._ascent, self.problem
        while len(ascent.history) < until and ascent.smallest >= problem.min_size:
            ascent.advance(problem.measure(self._trial))
            if self._settled(tol):
                break
        best = Parameters(ascent.best(), problem.dimensions)
        self._spike = problem.has_spike(best)
        if not self.collapsed and problem.has_too_heavy_tails(best):
            # The bounds only rise, so the restarts come to an end.
            self._least_df = np.maximum(self._least_df, problem.least_df(best))
            self._begin(best, ())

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
    problem, tried = climb.problem, set[Hashable]()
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
