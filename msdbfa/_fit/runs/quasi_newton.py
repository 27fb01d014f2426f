"""The default algorithm: L-BFGS on the penalised log-likelihood."""

from msdbfa._core.optimise.lbfgs import Ascent
from msdbfa._core.threads import resolve_threads
from msdbfa._fit import tuning
from msdbfa._fit.runs.run import Run
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats


class QuasiNewton(Run):
    """It stops when the last three gains and the next expected one sum to less than ``tol``."""

    def _restart(self) -> None:
        problem = self.problem
        space = problem.model.parametrisation(
            problem.data.noise_floor, self.shape_bounds, resolve_threads(problem.settings.n_threads)
        )
        self._ascent = Ascent(space, self.parameters.table)
        self.history = self._ascent.history

    def _step(self, tol: float, n_steps: int, min_size: float) -> None:
        self.problem.advance(self._ascent, tol, n_steps, min_size)
        self.parameters = Parameters(self._ascent.best(), self.problem.dimensions)

    def _ending(self, tol: float) -> str | None:
        if self.expected_gain < tol:
            return "converged"
        if self._is_crawling(tol):
            return "crawling"
        return "stalled" if self._ascent.stalled else None

    def _is_crawling(self, tol: float) -> bool:
        history, n = self.history, tuning.CRAWL_STEPS
        if len(history) < 2 * n or not self.problem.settings.heuristics.stops_crawling:
            return False
        return history[-1] - history[-n] < tuning.CRAWL_GAIN * tol * len(history)

    @property
    def expected_gain(self) -> float:
        """The last few gains plus the next one expected."""
        return self._ascent.expected_gain

    @property
    def sizes(self) -> Floats:
        """The components' summed memberships at the best point."""
        return self._ascent.sizes
