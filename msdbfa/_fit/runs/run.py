"""An ascent from one start, by either algorithm. It can be paused while starts are compared."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from msdbfa._core.optimise.guard import Guard
from msdbfa._fit import bounds, tuning
from msdbfa._fit.problem import Problem
from msdbfa._fit.report import StartRecord
from msdbfa._fit.starts.start import Start
from msdbfa._model.factor_scale import log_determinants
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats, Ints


class Run(ABC):
    """What the two algorithms share: the checks for a component that is shrinking.

    Attributes
    ----------
    stop_reason : str
        Why the last call of ``advance`` ended, unless the run has collapsed.
    collapsed : bool
        Whether the start was unusable, or a component has all but vanished.
    """

    def __init__(self, problem: Problem, start: Start, allows_collapse: bool) -> None:
        self.problem, self.start = problem, start
        self.stop_reason, self.collapsed = "max_iter", False
        self._record = StartRecord(start.name, problem.role, problem.rows.count())
        problem.log.starts.append(self._record)
        self._sound_sizes = np.full(problem.dimensions.G, problem.min_component_size)
        self._may_be_tiny = np.zeros(problem.dimensions.G)
        for g, size in start.small_groups.sizes.items():
            self._sound_sizes[g] = min(
                tuning.MIN_RETAINED_FRACTION * size, problem.min_component_size
            )
            self._may_be_tiny[g] = size <= tuning.MAX_SMALL_ROWS
        self._guard = Guard(problem.limits, self._sound_sizes, self._may_be_tiny, allows_collapse)
        self._held_history: list[float] = []
        self._begin(start.parameters)

    def _begin(self, parameters: Parameters) -> None:
        self._groups: Ints | None = None
        needed_df = self._guard.grant_df(parameters.table)
        self.shape_bounds = bounds.shape_bounds(
            self.problem.model, parameters.dimensions.p, needed_df
        )
        self._restart(parameters)

    @abstractmethod
    def _restart(self, parameters: Parameters) -> None:
        """Begin again from some parameters, within ``shape_bounds``, with an empty history."""

    @abstractmethod
    def _climb(self, tol: float, max_iter: int) -> tuple[str, str | None]:
        """Go on while the guard allows. Return its verdict, and why no more steps are needed.

        That is "converged", "crawling" or "stalled", or None.
        """

    @property
    @abstractmethod
    def parameters(self) -> Parameters:
        """Those at the best point so far."""

    @property
    @abstractmethod
    def _own_history(self) -> list[float]:
        """The objective at each accepted step, on the problem that the run began with."""

    @property
    @abstractmethod
    def expected_gain(self) -> float:
        """What the next few steps should gain."""

    @property
    @abstractmethod
    def sizes(self) -> Floats:
        """The components' summed memberships at the best point."""

    @property
    def is_held(self) -> bool:
        """Whether ``hold_on`` has ended the run."""
        return bool(self._held_history)

    @property
    def history(self) -> list[float]:
        """The objective at each accepted step."""
        return self._held_history or self._own_history

    @property
    def objective(self) -> float:
        """The penalised log-likelihood at the best point."""
        history = self.history
        return history[-1] if history else -np.inf

    @property
    def overfit(self) -> float:
        """The log-likelihood that tiny components gain by being tighter than the others.

        Another run's component on the same rows overfits too, by about its number of parameters,
        so only the gain beyond that counts.
        """
        small = self.sizes < self.problem.min_component_size
        if not small.any() or small.all() or not self._may_be_tiny.any():
            return 0.0
        parameters = self.parameters
        log_volumes = 0.5 * log_determinants(parameters.loadings, parameters.noise)
        gains = self.sizes[small] * (log_volumes[~small].mean() - log_volumes[small])
        return float(np.maximum(gains - parameters.dimensions.width, 0).sum())

    @property
    def score(self) -> float:
        """The objective less the overfit. Runs are ranked by it."""
        return self.objective - self.overfit if self.start.small_groups.sizes else self.objective

    @property
    def is_spurious(self) -> bool:
        """Whether a component is too small to be trusted."""
        return bool((self.sizes < self._sound_sizes).any())

    @property
    def groups(self) -> Ints:
        """Each row's most probable component, where the rows are one block."""
        if self._groups is None:
            self._groups = self.problem.log_joint(self.parameters).argmax(axis=1)
        return self._groups

    def as_start(self, name: str = "") -> Start:
        """Return the best point, as a start for another run."""
        return Start(name or self.start.name, self.parameters, self.start.small_groups)

    def hold_on(self, problem: Problem, stop_reason: str) -> Self:
        """Evaluate the best point on another problem, and let the run stay there."""
        statistics = problem.e_step(self.parameters)
        self._held_history = [float(statistics[0]) - problem.model.penalty(self.parameters)]
        self.problem, self.stop_reason = problem, stop_reason
        return self

    def advance(self, tol: float, max_iter: int) -> Self:
        """Go on until about ``tol`` is left to gain, or ``max_iter`` iterations in all."""
        if self.is_held:
            return self
        verdict, ending = self._climb(tol, max_iter)
        while verdict == "needs higher df":
            self._begin(self.parameters)
            verdict, ending = self._climb(tol, max_iter)
        self.collapsed, self.stop_reason = verdict == "collapsed", ending or "max_iter"
        record, self._groups = self._record, None
        record.n_iter, record.collapsed = len(self.history), self.collapsed
        record.objective = self.objective + self.problem.log_jacobian
        return self
