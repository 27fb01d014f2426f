"""The paper's algorithm: two cycles of an E-step and a conditional maximum, and Aitken's rule."""

import numpy as np

from msdbfa._core.optimise.aecm import AecmUpdates
from msdbfa._fit.runs.run import Run
from msdbfa._model.parameters import Extras, Parameters, split_statistics
from msdbfa._typing import Floats


def aitken_converged(history: list[float], tol: float) -> bool:
    """Tell whether Aitken's estimate of the limit is within ``tol`` of the last but one value."""
    if len(history) < 3:
        return False
    previous_gain, gain = history[-2] - history[-3], history[-1] - history[-2]
    if gain <= 0:
        return -gain < tol  # the gains are now smaller than the error of the E-step
    return gain < previous_gain and gain / (1 - gain / previous_gain) < tol


class Aecm(Run):
    """A run of alternating expectation and conditional maximisation."""

    def _reset_optimiser(self, parameters: Parameters) -> None:
        model = self.problem.model
        floor = self.problem.data.noise_floor
        self._structure = model.structure(floor)
        self._updates = AecmUpdates(self._structure)
        table = model.parametrisation(floor, self.shape_bounds, 1).feasible(parameters.table)
        self._parameters = Parameters(table, parameters.dimensions)
        self._history: list[float] = []
        self._e_step_failed = False
        self._verdict = "healthy"
        self._statistics = np.zeros(1 + table.size)  # of the E-step at ``parameters``

    def _optimise(self, tol: float, max_iter: int) -> tuple[str, str | None]:
        while self._verdict == "healthy" and len(self._history) < max_iter:
            if self._reason_to_stop(tol):
                break
            trial = self._next_parameters() if self._history else self.parameters
            statistics = self.problem.e_step(trial, Extras.SCATTER)
            self._e_step_failed = not np.isfinite(statistics).all()
            if self._e_step_failed:
                self._verdict = "healthy" if self._history else "collapsed"
                break
            self._parameters, self._statistics = trial, statistics
            self._history.append(float(statistics[0]) - self._structure.penalty(trial.table)[0])
            self._verdict = self._guard.verdict(trial.table, self.sizes.copy())
        return self._verdict, self._reason_to_stop(tol)

    @property
    def parameters(self) -> Parameters:
        return self._parameters

    @property
    def _optimiser_history(self) -> list[float]:
        return self._history

    def _next_parameters(self) -> Parameters:
        """Return the parameters after both cycles of one iteration."""
        trial = self.parameters.copy()
        self._update_shapes(trial)
        self._updates.first_cycle(trial.table, self._statistics)
        self._updates.second_cycle(trial.table, self.problem.e_step(trial, Extras.SCATTER))
        return trial

    def _update_shapes(self, trial: Parameters) -> None:
        """Set the shapes that are not fixed, such as the df, to their conditional maximum."""
        law = self.problem.model.law
        modes = np.array([shape.mode for shape in law.shapes], dtype=str)
        if (modes == "fixed").all():
            return
        scores = split_statistics(self._statistics, trial.dimensions)[0].shapes
        component_means = scores / np.maximum(self.sizes, np.finfo(float).tiny)[:, None]
        means = np.where(modes == "shared", scores.sum(axis=0) / self.sizes.sum(), component_means)
        new = np.clip(law.next_shapes(trial.shapes, means), *self.shape_bounds.transpose(2, 0, 1))
        trial.shapes[:] = np.where(modes == "fixed", trial.shapes, new)

    def _reason_to_stop(self, tol: float) -> str | None:
        """Return "converged" or "stalled", or None to go on."""
        # One small gain can follow a large one by chance, so the rule must hold twice running.
        recent = self.history[-4:]
        if aitken_converged(recent, tol) and aitken_converged(recent[:-1], tol):
            return "converged"
        return "stalled" if self._e_step_failed else None

    @property
    def expected_gain(self) -> float:
        return self.history[-1] - self.history[-4] if len(self.history) > 3 else np.inf

    @property
    def sizes(self) -> Floats:
        return split_statistics(self._statistics, self.parameters.dimensions)[0].weights
