"""An ascent from one start, by either algorithm. It can be paused while starts are compared."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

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
    history : list of float
        The objective at each accepted step.
    stop_reason : str
        Why the last call of ``advance`` ended, unless the run has collapsed.
    collapsed : bool
        Whether the start was unusable, or a component has all but vanished.
    """

    history: list[float]

    def __init__(self, problem: Problem, start: Start, allows_collapse: bool) -> None:
        self.problem, self.start, self._allows_collapse = problem, start, allows_collapse
        self.stop_reason, self.collapsed = "max_iter", False
        self._record = StartRecord(start.name, problem.role, problem.rows.count())
        problem.log.starts.append(self._record)
        self._sound_sizes = np.full(problem.dimensions.G, problem.sound_size)
        self._may_be_tiny = np.zeros(problem.dimensions.G, dtype=bool)
        for g, size in start.small_groups.sizes.items():
            self._sound_sizes[g] = min(tuning.KEPT_SIZE * size, problem.sound_size)
            self._may_be_tiny[g] = size <= tuning.MOST_SMALL_ROWS
        self._begin(start.parameters, problem.needed_df(start.parameters))

    def _begin(self, parameters: Parameters, needed_df: Floats) -> None:
        self._needed_df = needed_df
        self._groups: Ints | None = None
        self.shape_bounds = bounds.shape_bounds(self.problem.model, needed_df)
        self.parameters = parameters  # at the best point so far
        self._restart()

    @abstractmethod
    def _restart(self) -> None:
        """Begin again from ``parameters``, within ``shape_bounds``, with an empty history."""

    @abstractmethod
    def _step(self, tol: float, n_steps: int, min_size: float) -> None:
        """Take up to ``n_steps``, and update ``parameters``."""

    @abstractmethod
    def _ending(self, tol: float) -> str | None:
        """Return "converged", "crawling" or "stalled", or None if the run should go on."""

    @property
    @abstractmethod
    def expected_gain(self) -> float:
        """What the next few steps should gain."""

    @property
    @abstractmethod
    def sizes(self) -> Floats:
        """The components' summed memberships at the best point."""

    @property
    def objective(self) -> float:
        """The penalised log-likelihood at the best point."""
        return self.history[-1] if self.history else -np.inf

    @property
    def overfit(self) -> float:
        """The log-likelihood that tiny components gain by being tighter than the others.

        Another run's component on the same rows overfits too, by about its number of parameters,
        so only the gain beyond that counts.
        """
        small, parameters = self.sizes < self.problem.sound_size, self.parameters
        if not self._may_be_tiny.any() or small.all() or not small.any():
            return 0.0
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
        statistics = problem.measure(self.parameters)
        self.history = [float(statistics[0]) - problem.model.penalty(self.parameters)]
        self.problem, self.stop_reason = problem, stop_reason
        return self

    def advance(self, tol: float, max_iter: int) -> Self:
        """Go on until about ``tol`` is left to gain, or ``max_iter`` iterations in all."""
        if self.stop_reason in ("held", "set aside"):
            return self
        min_size = 0.0 if self._allows_collapse else float(self._sound_sizes.min())
        while not (self.collapsed or self._ending(tol)) and len(self.history) < max_iter:
            n_steps = min(max_iter - len(self.history), tuning.STEPS_BETWEEN_CHECKS)
            self._step(tol, n_steps, min_size)
            self._groups = None
            self._check()
        self.stop_reason = self._ending(tol) or "max_iter"
        record = self._record
        record.n_iter, record.collapsed = len(self.history), self.collapsed
        record.objective = self.objective + self.problem.log_jacobian
        return self

    def _check(self) -> None:
        """Look for a component that has collapsed, or has shrunk so that its df must be higher."""
        problem, parameters = self.problem, self.parameters
        needed = problem.needed_df(parameters)
        self.collapsed = not self.history
        if self.history and not self._allows_collapse:
            spikes = problem.spikes(parameters, needed) & ~self._may_be_tiny
            self.collapsed = self.is_spurious or bool(spikes.any())
        if self.collapsed or (tuning.DF_SLACK * needed <= np.maximum(self._needed_df, 1)).all():
            return
        lower = bounds.shape_bounds(problem.model, needed)[..., 0]
        like_df = [s.mode != "fixed" and s.df_per_unit > 0 for s in problem.model.law.shapes]
        if (parameters.shapes < tuning.DF_SLACK * lower)[:, like_df].any():
            # The bounds only rise, so the restarts come to an end.
            self._begin(parameters, np.maximum(self._needed_df, needed))
