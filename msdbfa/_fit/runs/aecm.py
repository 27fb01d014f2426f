"""The paper's algorithm: two cycles of an E-step and a conditional maximum, and Aitken's rule."""

import numpy as np

from msdbfa._core.optimise.aecm import Updates
from msdbfa._fit.runs.run import Run
from msdbfa._model.parameters import Extras, Parameters, split_statistics
from msdbfa._typing import Floats


def aitken_converged(history: list[float], tol: float) -> bool:
    """Tell whether Aitken's estimate of the limit is within ``tol`` of the last but one value."""
    if len(history) < 3:
        return False
    before, last = history[-2] - history[-3], history[-1] - history[-2]
    if last <= 0:
        return -last < tol  # the gains have sunk into the error of the E-step
    return last < before and last / (1 - last / before) < tol


class Aecm(Run):
    """Alternating expectation and conditional maximisation."""

    def _restart(self, parameters: Parameters) -> None:
        model, floor = self.problem.model, self.problem.data.noise_floor
        self._structure = model.structure(floor)
        self._updates = Updates(self._structure)
        table = model.parametrisation(floor, self.shape_bounds, 1).feasible(parameters.table)
        self._parameters = Parameters(table, parameters.dimensions)
        self._history: list[float] = []
        self._failed, self._verdict = False, "sound"
        self._statistics = np.zeros(1 + table.size)  # at ``parameters``

    def _climb(self, tol: float, max_iter: int) -> tuple[str, str | None]:
        while self._verdict == "sound" and not self._ending(tol) and len(self._history) < max_iter:
            trial = self._updated() if self._history else self.parameters
            statistics = self.problem.e_step(trial, Extras.SCATTER)
            self._failed = not np.isfinite(statistics).all()
            if self._failed:
                self._verdict = "sound" if self._history else "collapsed"
                break
            self._parameters, self._statistics = trial, statistics
            self._history.append(float(statistics[0]) - self._structure.penalty(trial.table)[0])
            self._verdict = self._guard.verdict(trial.table, self.sizes.copy())
        return self._verdict, self._ending(tol)

    @property
    def parameters(self) -> Parameters:
        """Those after the last iteration."""
        return self._parameters

    @property
    def _own_history(self) -> list[float]:
        return self._history

    def _updated(self) -> Parameters:
        trial = self.parameters.copy()
        self._update_shapes(trial)
        self._updates.first_cycle(trial.table, self._statistics)
        self._updates.second_cycle(trial.table, self.problem.e_step(trial, Extras.SCATTER))
        return trial

    def _update_shapes(self, trial: Parameters) -> None:
        law = self.problem.model.law
        modes = np.array([shape.mode for shape in law.shapes], dtype=str)
        if (modes == "fixed").all():
            return
        slopes, sizes = split_statistics(self._statistics, trial.dimensions)[0].shapes, self.sizes
        own = slopes / np.maximum(sizes, np.finfo(float).tiny)[:, None]
        means = np.where(modes == "shared", slopes.sum(axis=0) / sizes.sum(), own)
        new = np.clip(law.next_shapes(trial.shapes, means), *self.shape_bounds.transpose(2, 0, 1))
        trial.shapes[:] = np.where(modes == "fixed", trial.shapes, new)

    def _ending(self, tol: float) -> str | None:
        # One small gain can follow a large one by chance, so the rule must hold twice running.
        recent = self.history[-4:]
        if aitken_converged(recent, tol) and aitken_converged(recent[:-1], tol):
            return "converged"
        return "stalled" if self._failed else None

    @property
    def expected_gain(self) -> float:
        """The last few gains."""
        return self.history[-1] - self.history[-4] if len(self.history) > 3 else np.inf

    @property
    def sizes(self) -> Floats:
        """The components' summed memberships."""
        return split_statistics(self._statistics, self.parameters.dimensions)[0].weights
