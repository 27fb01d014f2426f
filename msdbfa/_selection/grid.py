"""The cells of a model search that share an estimator and a number of components.

They are fitted from the smallest up, and each also starts from the best one nested in it, so that
a larger model never ends below a smaller one.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._fit import driver, tuning
from msdbfa._fit.driver import Solution
from msdbfa._fit.settings import Settings
from msdbfa._fit.starts.partitions import Partitions
from msdbfa._fit.starts.start import Start
from msdbfa._model.criteria import information_criteria
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters
from msdbfa._model.prediction import Predictor
from msdbfa._model.units import in_user_units, of_used_columns
from msdbfa._typing import Floats


@dataclass(frozen=True, eq=False)
class Task:
    """The cells of one estimator and one number of components: one job's work."""

    name: str
    n_components: int
    describe: Callable[[int | None, str | None, int], Model]  # from q, the constraints and p
    settings: Settings
    factors: Sequence[int] | None  # None to raise q while the criterion improves
    constraints: Sequence[str] | None  # None for an estimator without factors
    criterion: str


def saves_parameters(q: int, p: int) -> bool:
    """Tell whether q factors have fewer parameters than a full scale matrix."""
    return q < p and (p - q) ** 2 > p + q


def assess(
    model: Model, solution: Solution, data: Dataset, n_threads: int | None, rough: bool
) -> Floats:
    """Return the totals of a solution over the user's rows."""
    parameters = of_used_columns(in_user_units(solution.parameters, data.columns), data.columns)
    return data.table.rows.total(
        Predictor(model.law, parameters, data.columns, n_threads, rough).totals
    )


@dataclass
class Cell:
    """One model of a search. Without a solution, ``error`` says why."""

    n_factors: int | None
    constraints: str | None
    model: Model | None = None
    solution: Solution | None = None
    totals: Floats | None = None  # as ``assess`` gives them; cells with one solution share it
    scores: dict[str, float] = field(default_factory=dict)
    seconds: float = 0.0
    error: str = ""

    def record(self, solution: Solution, totals: Floats, data: Dataset) -> None:
        """Take a solution, and work out its scores."""
        assert self.model is not None
        n_parameters = self.model.n_parameters(data.n_variables)
        penalty = self.model.penalty(solution.parameters)
        self.solution, self.totals = solution, totals
        self.scores = information_criteria(totals, n_parameters) | {
            "log_likelihood": float(totals[0]),
            "objective": float(totals[0]) - penalty,
            "n_parameters": n_parameters,
        }

    def nests_in(self, other: "Cell") -> bool:
        """Tell whether this cell's model is a special case of the other's."""
        if self.model is None or other.model is None:
            return False
        pairs = zip(self.model.constraints, other.model.constraints, strict=True)
        return self.model.n_factors <= other.model.n_factors and ("U", "C") not in pairs


def fit_cells(task: Task, partitions: Partitions) -> list[Cell]:
    """Fit and score a task's cells."""
    grid = Grid(task, partitions)
    if task.constraints is None:
        grid.fit_all([None], [None])
    elif task.factors is None:
        grid.fit_while_improving(task.constraints)
    else:
        grid.fit_all(task.factors, task.constraints)
    return grid.cells


@dataclass
class Grid:
    """One task's cells, as far as they have been fitted."""

    task: Task
    partitions: Partitions
    cells: list[Cell] = field(default_factory=list)

    def fit_all(self, factors: Sequence[int | None], constraints: Sequence[str | None]) -> None:
        """Fit every combination."""
        for q in factors:
            for letters in constraints:
                self._add(Cell(q, letters))

    def fit_while_improving(self, constraints: Sequence[str]) -> None:
        """Raise q from 1 while it saves parameters, for each constraint whose criterion improves.

        Once the best criterion stops improving, a constraint goes on only if it is catching up.
        Isotropic noise must always be: it improves for many costly factors, far behind the rest.
        """
        p, q, best = self.partitions.data.n_variables, 1, np.inf
        last = dict.fromkeys(constraints, np.inf)
        while last and (q == 1 or saves_parameters(q, p)):
            now = {letters: self._criterion(self._add(Cell(q, letters))) for letters in last}
            improved, best = min(now.values()) < best, min(best, *now.values())
            last = {
                letters: value
                for letters, value in now.items()
                if value < last[letters]
                and (last[letters] - value > value - best or (improved and letters[2] == "U"))
            }
            q += 1

    def _criterion(self, cell: Cell) -> float:
        sound = cell.solution is not None and not cell.solution.spurious
        return cell.scores[self.task.criterion] if sound else np.inf

    def _add(self, cell: Cell) -> Cell:
        began = time.perf_counter()
        try:
            cell.model = self.task.describe(
                cell.n_factors, cell.constraints, len(self.partitions.data.columns.used)
            )
            self._fit(cell, cell.model)
        except (ValueError, ArithmeticError, MemoryError) as error:
            cell.solution, cell.error = None, str(error) or type(error).__name__
        cell.seconds = time.perf_counter() - began
        self.cells.append(cell)
        return cell

    def _fit(self, cell: Cell, model: Model) -> None:
        data = self.partitions.data
        p, q = data.n_variables, model.dimensions(data.n_variables).q
        nested = [other for other in self.cells if other.solution and other.nests_in(cell)]
        nested.sort(key=lambda other: -other.scores["objective"])
        # With one component, sharing between components is no constraint.
        if all(other.scores["n_parameters"] < model.n_parameters(p) for other in nested):
            sound = [c.solution for c in nested if c.solution and not c.solution.spurious]
            warm = [
                Start("nested model", _with_spare_factors(one.parameters, q), one.small_groups)
                for one in sound[:1]
            ]
            settings = self.task.settings
            solution = driver.fit(self.partitions, model, settings, None, warm)
            cell.record(solution, assess(model, solution, data, settings.n_threads, True), data)
        for best in nested[:1]:
            assert best.solution is not None and best.totals is not None
            if best.scores["objective"] > cell.scores.get("objective", -np.inf):
                parameters = best.solution.parameters.resized(q=q)
                cell.record(replace(best.solution, parameters=parameters), best.totals, data)


def _with_spare_factors(parameters: Parameters, q: int) -> Parameters:
    """Add small factors, the same in all components. Zero ones would be stationary."""
    start, old = parameters.resized(q=q), parameters.dimensions
    pattern = np.random.default_rng(0).standard_normal((old.p, q - old.q))
    start.loadings[..., old.q :] = (
        tuning.SPARE_FACTOR * pattern * np.sqrt(start.noise.min(axis=0) / old.p)[:, None]
    )
    return start
