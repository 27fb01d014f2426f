"""The default algorithm: L-BFGS on the penalised log-likelihood."""

from collections.abc import Sequence

from msdbfa._core.optimise.runs import GuardedAscent
from msdbfa._fit.runs.run import Run
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats


class QuasiNewton(Run):
    """It stops when the last three gains and the next expected one sum to less than ``tol``."""

    def _restart(self, parameters: Parameters) -> None:
        problem = self.problem
        space = problem.model.parametrisation(
            problem.data.noise_floor, self.shape_bounds, problem.n_threads
        )
        stops_crawling = problem.settings.heuristics.stops_crawling
        self._ascent = GuardedAscent(space, parameters.table, self._guard, stops_crawling)
        self._best, self._steps_of_best = parameters, 0

    def _climb(self, tol: float, max_iter: int) -> tuple[str, str | None]:
        self._ascent.set_goal(tol, max_iter)
        self.problem.advance([self._ascent])
        return self._ascent.verdict, self._ascent.ending

    @property
    def parameters(self) -> Parameters:
        """Those at the best point so far."""
        if self._steps_of_best != self._ascent.n_accepted:
            self._best = Parameters(self._ascent.best(), self._best.dimensions)
            self._steps_of_best = self._ascent.n_accepted
        return self._best

    @property
    def _own_history(self) -> list[float]:
        return self._ascent.history

    @property
    def expected_gain(self) -> float:
        """The last few gains plus the next one expected."""
        return self._ascent.expected_gain

    @property
    def sizes(self) -> Floats:
        """The components' summed memberships at the best point."""
        return self._ascent.sizes


def advance_round(runs: Sequence[Run], tol: float, max_iter: int) -> None:
    """Advance several runs. Those of one problem share one compiled call, and its threads."""
    together = [
        run._ascent
        for run in runs
        if isinstance(run, QuasiNewton) and run.problem is runs[0].problem and not run.is_held
    ]
    for ascent in together:
        ascent.set_goal(tol, max_iter)
    if together:
        runs[0].problem.advance(together)
    for run in runs:  # which now has only to record its end, unless it must restart
        run.advance(tol, max_iter)
