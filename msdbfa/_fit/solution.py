"""The result of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from msdbfa._data.columns import Columns
from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block
from msdbfa._fit.problem import Evaluator
from msdbfa._fit.report import FitReport
from msdbfa._fit.runs.run import Run
from msdbfa._fit.settings import Settings
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._fit.starts.start import SmallGroups, Start
from msdbfa._model.criteria import compute_bic
from msdbfa._model.laws.base import Accuracy
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters
from msdbfa._model.prediction import Predictor
from msdbfa._model.units import in_user_units, used_parameters
from msdbfa._typing import Floats, Ints


@dataclass(frozen=True)
class Solution:
    """The end of the best run of a fit."""

    model: Model
    settings: Settings
    parameters: Parameters  # in standard units
    history: list[float]  # the objective after each step, in the user's units
    shape_bounds: Floats  # (G, s, 2), the lower and upper bound of each shape parameter
    small_groups: SmallGroups
    spurious: bool  # whether a component is too small to be trusted
    report: FitReport

    @classmethod
    def from_run(cls, run: Run, partitions: StartingPartitions | None) -> Self:
        """Return the end of a run on all the rows, whose start was chosen on any ``partitions``."""
        problem = run.problem
        report = FitReport(
            problem.log.n_passes,
            run.stop_reason,
            tuple(problem.log.starts),
            n_held_rows=problem.data.table.rows.count() if run.stop_reason == "held" else 0,
            n_capped_rows=partitions.n_capped if partitions else 0,
            n_set_aside_rows=partitions.n_set_aside if partitions else 0,
            tolerance=run.tol,
        )
        return cls(
            problem.model,
            problem.settings,
            run.parameters,
            (np.array(run.history) + problem.data.log_jacobian()).tolist(),
            run.shape_bounds,
            run.start.small_groups,
            run.is_spurious,
            report,
        )

    @property
    def converged(self) -> bool:
        """Whether the solution is a maximum, to within the tolerance."""
        return self.report.stop_reason in ("converged", "crawling", "stalled")

    def bic(self, data: Dataset, log_jacobian: float = 0.0) -> float:
        """Return the BIC of the final objective, to which any transform's log Jacobian is added."""
        n_parameters = self.model.n_parameters(data.n_variables)
        return compute_bic(self.history[-1] + log_jacobian, data.size, n_parameters)

    def log_joint(self, block: Block) -> Floats:
        """Return the (n, G) log joint densities of standardised rows, as the E-step has them."""
        dimensions = self.parameters.dimensions
        evaluator = Evaluator(self.model.law, dimensions, True, self.settings.n_threads)
        return evaluator.log_joint(block, self.parameters)

    def groups(self, block: Block) -> Ints:
        """Return the most probable component of each standardised row."""
        return self.log_joint(block).argmax(axis=1)

    def predictor(self, columns: Columns, accuracy: Accuracy) -> Predictor:
        """Return the fitted mixture in the user's units."""
        parameters = used_parameters(in_user_units(self.parameters, columns), columns)
        return Predictor(self.model.law, parameters, columns, self.settings.n_threads, accuracy)

    def as_start(self, name: str) -> Start:
        """Return the solution as a start for another fit."""
        return Start(name, self.parameters, self.small_groups)

    def reordered(self, order: Sequence[int]) -> Self:
        """Return the solution with its components in another order."""
        return replace(
            self,
            parameters=self.parameters.take(list(order)),
            shape_bounds=self.shape_bounds[list(order)],
            small_groups=self.small_groups.reordered(order),
        )
