"""A model together with its rows: the one place where the algorithms pass over the data."""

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
from msdbfa._fit import bounds, precision, tuning
from msdbfa._fit.report import FitLog
from msdbfa._fit.settings import Settings
from msdbfa._model.laws.base import FITTING_CUTOFF, Law, open_pass
from msdbfa._model.layout import Dimensions
from msdbfa._model.model import Model
from msdbfa._model.parameters import Extras, Parameters
from msdbfa._preprocess.metrics import evenly_spaced_rows
from msdbfa._typing import Floats, Ints, ProgressCallback


@dataclass(frozen=True)
class Evaluator:
    """Evaluates a mixture on a block of rows. It can be sent to the worker that has the block."""

    law: Law
    dimensions: Dimensions
    precise: bool  # whether the E-step works in double precision
    n_threads: int | None  # None is resolved in the process that has the block
    classes: Ints | None = None  # each component's class, if the labels name classes
    coarse: bool = False  # whether the law's coarse E-step will do, unless ``precise`` is set

    def open_pass(
        self, block: Block, extras: Extras = Extras.NONE, keeps_rows: bool = False
    ) -> Pass:
        """Return the workspace for passes over a block. ``keeps_rows`` suits many passes."""
        if self.coarse and not self.precise:
            e_step = self.law.coarse_step(self.dimensions, extras)
        else:
            e_step = self.law.e_step(self.dimensions, extras, FITTING_CUTOFF, self.precise)
        return open_pass(e_step, block, resolve_threads(self.n_threads), self.classes, keeps_rows)

    def statistics(self, block: Block, parameters: Parameters, extras: Extras) -> Floats:
        """Run the E-step, and return its statistics summed over the rows."""
        return self.open_pass(block, extras).statistics(parameters.table)

    def log_joint(self, block: Block, parameters: Parameters) -> Floats:
        """Return the (n, G) log joint densities."""
        return self.open_pass(block).log_joint(parameters.table)

    def groups(self, block: Block, parameters: Parameters) -> Ints:
        """Return each row's most probable component."""
        return self.log_joint(block, parameters).argmax(axis=1)

    def log_likelihood(self, block: Block, parameters: Parameters) -> Floats:
        """Return the log-likelihood, without the bias of the E-step's approximation."""
        n_threads = resolve_threads(self.n_threads)
        log_joint = self.law.log_joint(parameters, block, "rough", n_threads, self.classes)
        return np.sum(block.row_weights * np.logaddexp.reduce(log_joint, axis=1))


@dataclass(frozen=True)
class Problem:
    """A model, the rows that it is fitted to, and the settings of the fit."""

    model: Model
    data: Dataset
    settings: Settings
    rows: Rows  # all the standardised rows of ``data``, or some of them
    precise: bool  # whether the E-step must work in double precision
    log: FitLog  # shared by all the runs of one fit
    role: str = "full"  # or "symmetric", for the simpler model that supplies the starts
    repeats: Floats | float = 1.0  # how many times each component's commonest row counts
    classes: Ints | None = None  # each component's class, if the labels name classes
    past_statistics: Callable[[Parameters], Floats] | None = None  # of partial_fit's earlier rows

    @classmethod
    def of(
        cls,
        model: Model,
        data: Dataset,
        settings: Settings,
        report_passes: ProgressCallback | None = None,
    ) -> Self:
        """Return the problem of fitting a model to all the rows of a data set."""
        ranges = data.column_stats.extent / np.sqrt(data.noise_floor)
        precise = bool((ranges > tuning.PRECISE_RANGE).any()) or settings.tol <= tuning.PRECISE_TOL
        model = model.of_columns(data.columns)
        return cls(model, data, settings, data.rows, precise, FitLog(report_passes))

    @cached_property
    def tol(self) -> float:
        """The gain in the objective that the user's ``tol`` stands for."""
        tol = self.settings.tol * self.data.row_weight
        if self.settings.algorithm == "aecm":
            return tol
        tol *= max(1.0, self.n_parameters / tuning.TOL_PARAMETERS)
        tol = max(tol, self.statistical_tol)
        return max(tol, max(self.model.law.resolution, self.settings.tol_per_row) * self.data.size)

    @cached_property
    def statistical_tol(self) -> float:
        """The gain that is negligible beside the estimates' errors, or 0 if ``tol`` was given."""
        if not self.settings.has_auto_tol or self.settings.algorithm == "aecm":
            return 0.0
        return precision.statistical_tol(self.n_parameters, self.data, self.is_skewed)

    @property
    def _allows_coarse_e_step(self) -> bool:
        """Whether the objective is needed no more closely than the coarse E-step gives it."""
        weight = self.data.size * self.rows.count() / max(self.data.rows.count(), 1)
        tol = max(self.settings.tol * self.data.row_weight, self.statistical_tol)
        is_loose = precision.allows_coarse_e_step(tol, weight, self.data)
        return self.settings.heuristics.coarse_e_step and (is_loose or self.role == "symmetric")

    @cached_property
    def dimensions(self) -> Dimensions:
        """The model's dimensions on these rows."""
        return self.model.dimensions(self.data.n_variables)

    @property
    def n_parameters(self) -> int:
        """The number of the model's free parameters."""
        return self.model.n_parameters(self.data.n_variables)

    @property
    def is_skewed(self) -> bool:
        """Whether any variable has a skewness."""
        return self.model.is_skewed(self.data.n_variables)

    @cached_property
    def evaluator(self) -> Evaluator:
        """The evaluator of this model on each block of the rows."""
        law = self.model.law.for_rows(self.data.n_rows / self.dimensions.G)
        n_threads, coarse = self.settings.n_threads, self._allows_coarse_e_step
        return Evaluator(law, self.dimensions, self.precise, n_threads, self.classes, coarse)

    def evaluator_for(self, parameters: Parameters) -> Evaluator:
        """Return the evaluator for parameters that may have another number of components."""
        return replace(self.evaluator, dimensions=parameters.dimensions)

    @cached_property
    def min_component_size(self) -> float:
        """The size below which a component has collapsed."""
        return bounds.min_component_size(self.model, self.data)

    @property
    def block(self) -> Block:
        """The rows, which must be one block in memory."""
        assert isinstance(self.rows, InMemoryRows)
        return self.rows.blocks[0]

    @cached_property
    def workspace(self) -> Pass | None:
        """The workspace that all passes reuse, if the objective is that of one block in memory."""
        is_one_block = isinstance(self.rows, InMemoryRows) and len(self.rows.blocks) == 1
        is_reusable = is_one_block and self.past_statistics is None
        return self.evaluator.open_pass(self.block, keeps_rows=True) if is_reusable else None

    @cached_property
    def n_threads(self) -> int:
        """The number of threads in this process."""
        return resolve_threads(self.settings.n_threads)

    @cached_property
    def _serial_workspaces(self) -> list[Pass]:
        """The single-threaded workspaces that ``_workspaces`` has opened so far."""
        return []

    def _workspaces(self, n_runs: int) -> list[Pass]:
        """Return one workspace per thread to advance runs in parallel, or one for all threads."""
        assert self.workspace is not None
        n_workspaces = min(n_runs, self.n_threads)
        if n_workspaces == 1 or self.workspace.nanoseconds > tuning.MAX_SERIAL_PASS_NS:
            return [self.workspace]
        for _ in range(len(self._serial_workspaces), n_workspaces):
            self._serial_workspaces.append(
                replace(self.evaluator, n_threads=1).open_pass(self.block, keeps_rows=True)
            )
        return self._serial_workspaces[:n_workspaces]

    @cached_property
    def log_jacobian(self) -> float:
        """The term that converts an objective from standard units to the user's units."""
        return self.data.log_jacobian(None if self.workspace is None else self.block)

    def on_block(self, block: Block) -> Self:
        """Return the problem of fitting the same model to another block of standardised rows."""
        return replace(self, rows=InMemoryRows([block]))

    @cached_property
    def collapse_limits(self) -> bounds.CollapseLimits:
        """The limits that guard the runs against components that shrink onto a few rows."""
        return bounds.CollapseLimits(
            self.dimensions,
            self.data.noise_floor,
            self.data.n_rows,
            np.full(self.dimensions.G, self.repeats, dtype=float),
            bounds.flats(self.model, self.data.n_variables),
            self.model.law.diagonal_skew,
            self.model.law.shape_rules,
        )

    def e_step(self, parameters: Parameters, extras: Extras = Extras.NONE) -> Floats:
        """Make one pass over the rows, and return the summed statistics."""
        self.log.count_passes(1)
        statistics = self.rows.total(self.evaluator.statistics, parameters, extras)
        return statistics + self.past_statistics(parameters) if self.past_statistics else statistics

    def objective(self, parameters: Parameters) -> float:
        """Make one pass over the rows, and return the penalised log-likelihood."""
        return float(self.e_step(parameters)[0]) - self.model.penalty(parameters)

    def advance(self, ascents: list[GuardedAscent]) -> None:
        """Make passes over the rows until each ascent has met its stopping rule."""
        while ascents := [ascent for ascent in ascents if ascent.needs_pass()]:
            if self.workspace is not None:
                self.log.count_passes(advance_together(ascents, self._workspaces(len(ascents))))
                continue
            for ascent in ascents:
                ascent.advance(self.e_step(Parameters(ascent.trial, self.dimensions)))

    def log_joint(self, parameters: Parameters) -> Floats:
        """Return the (n, G) log joint densities of the rows, which must be one block in memory."""
        assert self.workspace is not None
        self.log.count_passes(1)
        return self.workspace.log_joint(parameters.table)

    def e_step_error(self, parameters: Parameters) -> float:
        """Return what the E-step's approximation takes from the log-likelihood of all the rows.

        On a large table it is estimated from some rows of the subsample.
        """
        if not self.model.law.e_step_bias:
            return 0.0
        self.log.count_passes(1)
        block = self.data.subsample
        scale = 1.0
        if not self.data.is_small:
            block = block.take(evenly_spaced_rows(len(block.X), precision.ERROR_ROWS))
            scale = self.data.size / float(block.row_weights.sum())
        approximate = self.evaluator.statistics(block, parameters, Extras.NONE)[0]
        return scale * float(self.evaluator.log_likelihood(block, parameters) - approximate)
