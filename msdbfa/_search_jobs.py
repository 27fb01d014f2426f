"""The jobs of a model search, and the table of their results."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import joblib
import numpy as np

from msdbfa._base import BaseMixture
from msdbfa._factor_base import FactorMixture
from msdbfa._fit.data import Data
from msdbfa._fit.grid import Cell, Grid
from msdbfa._fit.model import Model, Settings, Solution
from msdbfa._fit.rows import Rows
from msdbfa._fit.starts import Starts
from msdbfa._fitted import Fitted
from msdbfa._threads import resolve_threads
from msdbfa._typing import Floats
from msdbfa._units import in_user_units, of_used_columns

CRITERIA = ("bic", "icl", "aic")
_SCORES = (*CRITERIA, "log_likelihood", "objective", "n_parameters")


@dataclass(frozen=True)
class Task:
    """The cells of one estimator and one number of components: one job's work."""

    template: BaseMixture
    n_components: int
    settings: Settings
    factors: Sequence[int] | None  # None to raise q while the criterion improves
    constraints: Sequence[str]
    criterion: str

    def estimator(self, n_factors: int | None, constraints: str | None) -> BaseMixture:
        """Return an unfitted estimator for one cell."""
        estimator = copy.copy(self.template)
        estimator.n_components = self.n_components
        if n_factors is not None:
            estimator.__dict__.update(n_factors=n_factors, constraints=constraints)
        return estimator

    def run(self, starts: Starts, rows: Rows) -> list[Cell]:
        """Fit and score the cells."""
        data = starts.data

        def describe(n_factors: int | None, constraints: str | None) -> Model:
            return self.estimator(n_factors, constraints)._model(len(data.columns.used))

        assess = partial(
            _assess, data=data, rows=rows, n_threads=self.settings.n_threads, rough=True
        )
        grid = Grid(starts, self.settings, self.criterion, describe, assess)
        if not isinstance(self.template, FactorMixture):
            grid.fit_all([None], [None])
        elif self.factors is None:
            grid.fit_while_improving(self.constraints)
        else:
            grid.fit_all(self.factors, self.constraints)
        return grid.cells


def _assess(
    model: Model, solution: Solution, data: Data, rows: Rows, n_threads: int | None, rough: bool
) -> Floats:
    parameters = of_used_columns(in_user_units(solution.parameters, data.columns), data.columns)
    return rows.total(Fitted(model.family, parameters, data.columns, n_threads, rough).totals)


def run_tasks(
    tasks: list[Task], data: Data, rows: Rows, n_jobs: int | None
) -> Iterator[list[Cell]]:
    """Yield each task's cells, in order. Jobs share the threads."""
    n_workers, starts = min(joblib.effective_n_jobs(n_jobs), len(tasks)), Starts(data)
    if n_workers == 1 or not rows.travels:
        return (task.run(starts, rows) for task in tasks)
    share = max(1, resolve_threads() // n_workers)
    jobs = (
        joblib.delayed(replace(task, settings=settings).run)(starts, rows)
        for task in tasks
        for settings in [replace(task.settings, n_threads=task.settings.n_threads or share)]
    )
    try:
        parallel = joblib.Parallel(n_workers, return_as="generator")
    except ValueError:  # this backend returns only when all jobs are done
        parallel = joblib.Parallel(n_workers)
    return iter(parallel(jobs))


def _tabulate(table: list[tuple[Task, Cell]], criterion: str) -> dict[str, Any]:
    """Return the columns of ``results_``."""
    cells = [cell for _, cell in table]
    solutions = [cell.solution for cell in cells]
    columns: dict[str, list[Any]] = {
        "estimator": [type(task.template).__name__ for task, _ in table],
        "n_components": [task.n_components for task, _ in table],
        "n_factors": [cell.n_factors or 0 for cell in cells],
        "constraints": [cell.constraints or "" for cell in cells],
        **{name: [c.scores[name] if c.solution else np.nan for c in cells] for name in _SCORES},
        "n_iter": [len(solution.history) if solution else 0 for solution in solutions],
        "converged": [bool(solution and solution.converged) for solution in solutions],
        "spurious": [bool(solution and solution.spurious) for solution in solutions],
        "fit_time": [cell.seconds for cell in cells],
        "error": [cell.error for cell in cells],
    }
    results = {name: np.array(values) for name, values in columns.items()}
    failed = results["error"] != ""
    order = np.lexsort([results[criterion], ~results["converged"], results["spurious"], failed])
    results["rank"] = np.argsort(order) + 1
    return results


def settle(
    table: list[tuple[Task, Cell]], criterion: str, data: Data, rows: Rows
) -> dict[str, Any]:
    """Return ``results_``, having scored the leader exactly until it stays in the lead."""
    exact: list[Floats] = []
    while True:
        results = _tabulate(table, criterion)
        task, cell = table[results["rank"].argmin()]
        if not cell.model or not cell.solution or any(cell.totals is one for one in exact):
            return results
        exact.append(_assess(cell.model, cell.solution, data, rows, task.settings.n_threads, False))
        for heir in [other for _, other in table if other.totals is cell.totals]:
            assert heir.solution is not None
            heir.record(heir.solution, exact[-1], data)
