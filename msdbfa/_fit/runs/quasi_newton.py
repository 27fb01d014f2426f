"""The default algorithm: L-BFGS on the penalised log-likelihood."""

from collections.abc import Sequence

from msdbfa._core.optimise.runs import GuardedAscent
from msdbfa._fit.runs.run import Run
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats


class QuasiNewton(Run):
    """A run of L-BFGS. It stops when the last three gains and the next sum to less than ``tol``."""

    def _reset_optimiser(self, parameters: Parameters) -> None:
        problem = self.problem
        floor = problem.data.noise_floor
        space = problem.model.parametrisation(floor, self.shape_bounds, problem.n_threads)
        stops_crawling = problem.settings.heuristics.stops_crawling
        self.ascent = GuardedAscent(space, parameters.table, self._guard, stops_crawling)
        self._cached_parameters, self._cached_step = parameters, 0

    def _optimise(self, tol: float, max_iter: int) -> tuple[str, str | None]:
        self.ascent.set_goal(tol, max_iter)
        self.problem.advance([self.ascent])
        return self.ascent.verdict, self.ascent.ending

    @property
    def parameters(self) -> Parameters:
        if self._cached_step != self.ascent.n_accepted:
            dimensions = self._cached_parameters.dimensions
            self._cached_parameters = Parameters(self.ascent.best(), dimensions)
            self._cached_step = self.ascent.n_accepted
        return self._cached_parameters

    @property
    def _optimiser_history(self) -> list[float]:
        return self.ascent.history

    @property
    def expected_gain(self) -> float:
        return self.ascent.expected_gain

    @property
    def sizes(self) -> Floats:
        return self.ascent.sizes


def advance_round(runs: Sequence[Run], tol: float, max_iter: int) -> None:
    """Advance several runs. The L-BFGS runs of one problem share a compiled call and threads."""
    ascents = [
        run.ascent
        for run in runs
        if isinstance(run, QuasiNewton) and run.problem is runs[0].problem and not run.is_frozen
    ]
    for ascent in ascents:
        ascent.set_goal(tol, max_iter)
    if ascents:
        runs[0].problem.advance(ascents)
    for run in runs:  # a run that was advanced above only records its end, unless it must restart
        run.advance(tol, max_iter)
