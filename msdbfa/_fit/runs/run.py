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
    """The base of both algorithms. It keeps the record, and watches for collapsing components."""

    def __init__(self, problem: Problem, start: Start, allows_collapse: bool) -> None:
        self.problem = problem
        self.start = start
        self.stop_reason = "max_iter"  # why the last ``advance`` ended, unless the run collapsed
        self.tol = 0.0  # of the last ``advance``
        self.collapsed = False  # whether the start was unusable, or a component has nearly vanished
        self._record = StartRecord(start.name, problem.role, problem.rows.count())
        problem.log.starts.append(self._record)
        self._min_sizes = np.full(problem.dimensions.G, problem.min_component_size)
        self._may_be_tiny = np.zeros(problem.dimensions.G)
        for g, size in start.small_groups.sizes.items():
            self._min_sizes[g] = min(tuning.MIN_RETAINED_FRACTION * size, self._min_sizes[g])
            self._may_be_tiny[g] = size <= tuning.MAX_SMALL_ROWS
        limits = problem.collapse_limits
        self._guard = Guard(limits, self._min_sizes, self._may_be_tiny, allows_collapse)
        self._frozen_history: list[float] = []
        self._restart(start.parameters)

    def _restart(self, parameters: Parameters) -> None:
        """Begin from some parameters, with the lower bounds on the df that they need."""
        self._groups: Ints | None = None
        min_df = self._guard.update_min_df(parameters.table)
        self.shape_bounds = bounds.shape_bounds(self.problem.model, parameters.dimensions.p, min_df)
        self._reset_optimiser(parameters)

    @abstractmethod
    def _reset_optimiser(self, parameters: Parameters) -> None:
        """Put the optimiser at some parameters, within ``shape_bounds``, with an empty history."""

    @abstractmethod
    def _optimise(self, tol: float, max_iter: int) -> tuple[str, str | None]:
        """Take steps while the guard allows, and return its verdict and the stop reason.

        The reason is "converged", "crawling" or "stalled", or None if more steps would gain.
        """

    @property
    @abstractmethod
    def parameters(self) -> Parameters:
        """The parameters at the best point so far."""

    @property
    @abstractmethod
    def _optimiser_history(self) -> list[float]:
        """The objective at each accepted step, on the problem that the run began with."""

    @property
    @abstractmethod
    def expected_gain(self) -> float:
        """The gain that the next few steps should make, judged by the last few."""

    @property
    @abstractmethod
    def sizes(self) -> Floats:
        """The components' summed memberships at the best point."""

    @property
    def is_frozen(self) -> bool:
        """Whether ``freeze_on`` has ended the run."""
        return bool(self._frozen_history)

    @property
    def history(self) -> list[float]:
        """The objective at each accepted step."""
        return self._frozen_history or self._optimiser_history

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
        is_tiny = self.sizes < self.problem.min_component_size
        if not is_tiny.any() or is_tiny.all() or not self._may_be_tiny.any():
            return 0.0
        log_volumes = 0.5 * log_determinants(self.parameters.loadings, self.parameters.noise)
        gains = self.sizes[is_tiny] * (log_volumes[~is_tiny].mean() - log_volumes[is_tiny])
        return float(np.maximum(gains - self.parameters.dimensions.width, 0).sum())

    @property
    def score(self) -> float:
        """The objective minus the overfit, by which runs are ranked."""
        return self.objective - self.overfit if self.start.small_groups.sizes else self.objective

    @property
    def is_spurious(self) -> bool:
        """Whether a component is too small to be trusted."""
        return bool((self.sizes < self._min_sizes).any())

    @property
    def groups(self) -> Ints:
        """Each row's most probable component. The rows must be one block in memory."""
        if self._groups is None:
            self._groups = self.problem.log_joint(self.parameters).argmax(axis=1)
        return self._groups

    def as_start(self) -> Start:
        """Return the best point, as a start for another run."""
        return self.start._replace(parameters=self.parameters)

    def freeze_on(self, problem: Problem, stop_reason: str) -> Self:
        """Evaluate the best point on another problem, and take no more steps."""
        self._frozen_history = [problem.objective(self.parameters)]
        self.problem = problem
        self.stop_reason = stop_reason
        return self

    def advance(self, tol: float, max_iter: int) -> None:
        """Go on until about ``tol`` is left to gain, or the run has made ``max_iter`` steps."""
        if self.is_frozen:
            return
        verdict, stop_reason = self._optimise(tol, max_iter)
        while verdict == "needs higher df":
            self._restart(self.parameters)
            verdict, stop_reason = self._optimise(tol, max_iter)
        self.collapsed = self._record.collapsed = verdict == "collapsed"
        self.tol = float(tol)
        self.stop_reason = stop_reason or "max_iter"
        self._groups = None
        self._record.n_iter = len(self.history)
        self._record.objective = self.objective + self.problem.log_jacobian
