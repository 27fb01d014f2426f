"""A model joined to rows: the one place where the fitting algorithms make a pass."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from msdbfa._core.laws.passes import Pass
from msdbfa._core.optimise.lbfgs import Ascent
from msdbfa._core.threads import resolve_threads
from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block, HeldRows, Rows
from msdbfa._fit import bounds, tuning
from msdbfa._fit.report import FitLog
from msdbfa._fit.settings import Settings
from msdbfa._model.laws.base import FITTING_CUTOFF, Law, open_pass
from msdbfa._model.layout import Dimensions
from msdbfa._model.model import Model
from msdbfa._model.parameters import Extras, Parameters
from msdbfa._typing import Bools, Floats, Ints, OnProgress


@dataclass(frozen=True)
class Evaluator:
    """The work on one block. It travels to wherever the block is, and settles its threads there."""

    law: Law
    dimensions: Dimensions
    precise: bool
    n_threads: int | None
    classes: Ints | None = None  # of the components, if a label names a class

    def open(self, block: Block, extras: Extras = Extras.NONE) -> Pass:
        """Return the workspace for passes over a block."""
        step = self.law.e_step(self.dimensions, extras, FITTING_CUTOFF, self.precise)
        return open_pass(step, block, resolve_threads(self.n_threads), self.classes)

    def statistics(self, block: Block, parameters: Parameters, extras: Extras) -> Floats:
        """Run the E-step."""
        return self.open(block, extras).statistics(parameters.table)

    def log_joint(self, block: Block, parameters: Parameters) -> Floats:
        """Return the (n, G) log joint densities."""
        return self.open(block).log_joint(parameters.table)

    def groups(self, block: Block, parameters: Parameters) -> Ints:
        """Return each row's most probable component."""
        return self.log_joint(block, parameters).argmax(axis=1)

    def log_likelihood(self, block: Block, parameters: Parameters) -> Floats:
        """Return the log-likelihood without the E-step's bias."""
        threads = resolve_threads(self.n_threads)
        log_joint = self.law.log_joint(parameters, block, "rough", threads, self.classes)
        return np.sum(block.row_weights * np.logaddexp.reduce(log_joint, axis=1))


@dataclass(frozen=True)
class Problem:
    """What a run needs.

    Attributes
    ----------
    model : Model
    data : Dataset
    settings : Settings
    rows : Rows
        All the standardised rows of the data, or some of them.
    precise : bool
        Whether the E-step must work in double precision.
    log : FitLog
        Where all the runs of one fit are recorded.
    role : str
        "full", or "symmetric" for the simpler model that supplies the starts.
    repeats : float or ndarray of shape (G,)
        How many times each component's commonest row counts; see ``bounds.least_df``.
    classes : ndarray of int, optional
        Each component's class, if a label names a class and not a component.
    past : callable, optional
        From parameters to the statistics of earlier rows, in ``partial_fit``.
    """

    model: Model
    data: Dataset
    settings: Settings
    rows: Rows
    precise: bool
    log: FitLog
    role: str = "full"
    repeats: Floats | float = 1.0
    classes: Ints | None = None
    past: Callable[[Parameters], Floats] | None = None

    @classmethod
    def of(
        cls, model: Model, data: Dataset, settings: Settings, on_passes: OnProgress | None = None
    ) -> Self:
        """Return the problem of fitting a model to all the rows of some data.

        Parameters
        ----------
        model : Model
        data : Dataset
        settings : Settings
        on_passes : callable or None
            Is told of each pass over the rows.
        """
        extreme = (data.survey.extent / np.sqrt(data.noise_floor)).max() > tuning.PRECISE_RANGE
        precise = bool(extreme) or settings.tol < tuning.PRECISE_TOL
        return cls(model, data, settings, data.rows, precise, FitLog(on_passes))

    @cached_property
    def tol(self) -> float:
        """The gain in the objective that the user's ``tol`` stands for."""
        data, model = self.data, self.model
        tol = self.settings.tol * data.row_weight
        if self.settings.algorithm == "aecm":
            return tol
        tol *= max(1.0, model.n_parameters(data.n_variables) / tuning.TOL_PARAMETERS)
        return max(tol, model.law.resolution * data.size)

    @property
    def loose_tol(self) -> float:
        """The gain that may be left when optima are ranked on all the rows."""
        return max(self.tol, tuning.LOOSE_TOL_PER_ROW * self.data.size)

    @cached_property
    def dimensions(self) -> Dimensions:
        """The model's dimensions on these rows."""
        return self.model.dimensions(self.data.n_variables)

    @cached_property
    def evaluator(self) -> Evaluator:
        """The work on each block."""
        law = self.model.law.for_rows(self.data.n_rows / self.dimensions.G)
        return Evaluator(law, self.dimensions, self.precise, self.settings.n_threads, self.classes)

    @cached_property
    def sound_size(self) -> float:
        """The size below which a component has collapsed."""
        return bounds.sound_size(self.model, self.data)

    @property
    def block(self) -> Block:
        """The rows, where they are one block in memory."""
        assert isinstance(self.rows, HeldRows)
        return self.rows.blocks[0]

    @cached_property
    def _workspace(self) -> Pass | None:
        at_hand = isinstance(self.rows, HeldRows) and len(self.rows.blocks) == 1
        return self.evaluator.open(self.block) if at_hand and self.past is None else None

    @cached_property
    def log_jacobian(self) -> float:
        """What turns an objective into one in the user's units."""
        return self.data.log_jacobian(None if self._workspace is None else self.block)

    def on(self, block: Block) -> Self:
        """Return the problem of fitting the same model to other rows."""
        return replace(self, rows=HeldRows([block]))

    def needed_df(self, parameters: Parameters) -> Floats:
        """Return the df that suit these mixing weights, and these variables on the noise floor.

        With m of them, a component slips under the floor by a mixing variable of about 1 + m / df.
        """
        sizes = self.data.n_rows * parameters.weights
        needed = bounds.least_df(self.model, sizes, self.data.n_variables, self.repeats)
        if self.data.n_variables <= tuning.FLOORS_PER_DF * parameters.shapes.min(initial=np.inf):
            return needed
        variance = parameters.noise
        if self.model.law.diagonal_skew:
            variance = variance + parameters.skewness[..., 0] ** 2
        pinned = np.sum(variance < tuning.ON_FLOOR * self.data.noise_floor, axis=1)
        return np.maximum(needed, pinned / tuning.FLOORS_PER_DF)

    def spikes(self, parameters: Parameters, needed_df: Floats) -> Bools:
        """Mark the components, too small for a df to protect, that have shrunk onto a few rows."""
        unprotected = needed_df >= bounds.highest_least_df(self.data.n_variables)
        if not unprotected.any():
            return unprotected
        on_floor = parameters.noise < tuning.ON_FLOOR * self.data.noise_floor
        return unprotected & (on_floor.mean(axis=1) > tuning.SPIKE_SHARE)

    def measure(self, parameters: Parameters, extras: Extras = Extras.NONE) -> Floats:
        """Make one pass, and return the summed statistics."""
        self.log.count_passes(1)
        statistics = self.rows.total(self.evaluator.statistics, parameters, extras)
        return statistics if self.past is None else statistics + self.past(parameters)

    def advance(self, ascent: Ascent, tol: float, n_steps: int, min_size: float) -> None:
        """Take some steps of an ascent.

        Parameters
        ----------
        ascent : Ascent
        tol : float
            It stops once less than this is left to gain.
        n_steps : int
            The most that it takes.
        min_size : float
            It stops once a component is smaller than this.
        """
        if self._workspace is not None:
            before = self._workspace.count
            ascent.run(self._workspace, tol, n_steps, min_size)
            self.log.count_passes(self._workspace.count - before)
            return
        end, trial = len(ascent.history) + n_steps, Parameters(ascent.trial, self.dimensions)
        while len(ascent.history) < end and not (
            ascent.stalled or ascent.expected_gain < tol or ascent.smallest < min_size
        ):
            ascent.advance(self.measure(trial))

    def log_joint(self, parameters: Parameters) -> Floats:
        """Return the (n, G) log joint densities of the one block."""
        assert self._workspace is not None
        self.log.count_passes(1)
        return self._workspace.log_joint(parameters.table)

    def unbiased_objective(self, parameters: Parameters) -> float:
        """Return the objective without the E-step's bias, at the cost of a few passes."""
        self.log.count_passes(1)
        total = self.rows.total(self.evaluator.log_likelihood, parameters)
        return float(total) - self.model.penalty(parameters)
