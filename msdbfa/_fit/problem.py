"""A model joined to rows: the one place where the fitting algorithms make a pass."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from msdbfa._core.laws.passes import Pass
from msdbfa._core.optimise.runs import GuardedAscent, advance_together
from msdbfa._core.threads import resolve_threads
from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block, InMemoryRows, Rows
from msdbfa._fit import bounds, tuning
from msdbfa._fit.report import FitLog
from msdbfa._fit.settings import Settings
from msdbfa._model.laws.base import FITTING_CUTOFF, Law, open_pass
from msdbfa._model.layout import Dimensions
from msdbfa._model.model import Model
from msdbfa._model.parameters import Extras, Parameters
from msdbfa._typing import Floats, Ints, ProgressCallback


@dataclass(frozen=True)
class Evaluator:
    """The work on one block. It travels to wherever the block is, and settles its threads there."""

    law: Law
    dimensions: Dimensions
    precise: bool
    n_threads: int | None
    classes: Ints | None = None  # of the components, if a label names a class

    def open_pass(self, block: Block, extras: Extras = Extras.NONE) -> Pass:
        """Return the workspace for passes over a block."""
        step = self.law.e_step(self.dimensions, extras, FITTING_CUTOFF, self.precise)
        return open_pass(step, block, resolve_threads(self.n_threads), self.classes)

    def statistics(self, block: Block, parameters: Parameters, extras: Extras) -> Floats:
        """Run the E-step."""
        return self.open_pass(block, extras).statistics(parameters.table)

    def log_joint(self, block: Block, parameters: Parameters) -> Floats:
        """Return the (n, G) log joint densities."""
        return self.open_pass(block).log_joint(parameters.table)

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
        How many times each component's commonest row counts; see ``guard.min_df``.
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
        cls,
        model: Model,
        data: Dataset,
        settings: Settings,
        report_passes: ProgressCallback | None = None,
    ) -> Self:
        """Return the problem of fitting a model to all the rows of some data.

        Parameters
        ----------
        model : Model
        data : Dataset
        settings : Settings
        report_passes : callable or None
            Is told of each pass over the rows.
        """
        ranges = data.column_stats.extent / np.sqrt(data.noise_floor)
        precise = bool((ranges > tuning.PRECISE_RANGE).any()) or settings.tol < tuning.PRECISE_TOL
        return cls(
            model.of_columns(data.columns),
            data,
            settings,
            data.rows,
            precise,
            FitLog(report_passes),
        )

    @cached_property
    def tol(self) -> float:
        """The gain in the objective that the user's ``tol`` stands for."""
        data, model = self.data, self.model
        tol = self.settings.tol * data.row_weight
        if self.settings.algorithm == "aecm":
            return tol
        tol *= max(1.0, model.n_parameters(data.n_variables) / tuning.TOL_PARAMETERS)
        return max(tol, max(model.law.resolution, self.settings.tol_per_row) * data.size)

    @property
    def loose_tol(self) -> float:
        """The gain that may be left when optima are ranked on all the rows."""
        return max(self.tol, tuning.LOOSE_TOL_PER_ROW * self.data.size)

    @cached_property
    def dimensions(self) -> Dimensions:
        """The model's dimensions on these rows."""
        return self.model.dimensions(self.data.n_variables)

    @property
    def is_skewed(self) -> bool:
        """Whether any variable has a skewness."""
        return self.model.is_skewed(self.data.n_variables)

    @cached_property
    def evaluator(self) -> Evaluator:
        """The work on each block."""
        law = self.model.law.for_rows(self.data.n_rows / self.dimensions.G)
        return Evaluator(law, self.dimensions, self.precise, self.settings.n_threads, self.classes)

    def evaluator_of(self, parameters: Parameters) -> Evaluator:
        """Return the same for a mixture of this law with another number of components."""
        return replace(self.evaluator, dimensions=parameters.dimensions)

    @cached_property
    def min_component_size(self) -> float:
        """The size below which a component has collapsed."""
        return bounds.min_component_size(self.model, self.data)

    @property
    def block(self) -> Block:
        """The rows, where they are one block in memory."""
        assert isinstance(self.rows, InMemoryRows)
        return self.rows.blocks[0]

    @cached_property
    def _workspace(self) -> Pass | None:
        at_hand = isinstance(self.rows, InMemoryRows) and len(self.rows.blocks) == 1
        return self.evaluator.open_pass(self.block) if at_hand and self.past is None else None

    @cached_property
    def n_threads(self) -> int:
        """The number of threads in this process."""
        return resolve_threads(self.settings.n_threads)

    @cached_property
    def _serial_workspaces(self) -> list[Pass]:
        """The workspaces of runs that go side by side. They are made as they are needed."""
        return []

    def _workspaces(self, n_runs: int) -> list[Pass]:
        """Return one workspace for each thread if runs should go side by side, or else just one."""
        assert self._workspace is not None
        n_workspaces, serial = min(n_runs, self.n_threads), self._serial_workspaces
        if n_workspaces == 1 or self._workspace.nanoseconds > tuning.MAX_SERIAL_PASS_NS:
            return [self._workspace]
        while len(serial) < n_workspaces:
            serial.append(replace(self.evaluator, n_threads=1).open_pass(self.block))
        return serial[:n_workspaces]

    @cached_property
    def log_jacobian(self) -> float:
        """What turns an objective into one in the user's units."""
        return self.data.log_jacobian(None if self._workspace is None else self.block)

    def with_block(self, block: Block) -> Self:
        """Return the problem of fitting the same model to other rows."""
        return replace(self, rows=InMemoryRows([block]))

    @cached_property
    def limits(self) -> bounds.CollapseLimits:
        """What guards the runs against components that shrink onto a few rows."""
        data, law, G = self.data, self.model.law, self.dimensions.G
        return bounds.CollapseLimits(
            self.dimensions,
            data.noise_floor,
            data.n_rows,
            np.full(G, self.repeats, dtype=float),
            bounds.flats(self.model, data.n_variables),
            law.diagonal_skew,
            law.shape_rules,
        )

    def e_step(self, parameters: Parameters, extras: Extras = Extras.NONE) -> Floats:
        """Make one pass, and return the summed statistics."""
        self.log.count_passes(1)
        statistics = self.rows.total(self.evaluator.statistics, parameters, extras)
        return statistics if self.past is None else statistics + self.past(parameters)

    def advance(self, ascents: list[GuardedAscent]) -> None:
        """Take some ascents to their goals."""
        while ascents := [ascent for ascent in ascents if ascent.needs_pass()]:
            if self._workspace is not None:
                self.log.count_passes(advance_together(ascents, self._workspaces(len(ascents))))
                continue
            for ascent in ascents:
                ascent.advance(self.e_step(Parameters(ascent.trial, self.dimensions)))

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
