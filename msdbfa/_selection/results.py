"""The table of a search's results, and its winner."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._model.criteria import CRITERIA
from msdbfa._selection.grid import Cell, Task, assess, saves_parameters
from msdbfa._typing import Floats

_SCORES = (*CRITERIA, "log_likelihood", "objective", "n_parameters")


def _tabulate(table: list[tuple[Task, Cell]], criterion: str) -> dict[str, Any]:
    """Return the columns of ``results_``."""
    cells = [cell for _, cell in table]
    solutions = [cell.solution for cell in cells]
    columns: dict[str, list[Any]] = {
        "estimator": [task.name for task, _ in table],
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
    # A fit that held its rows stopped by choice, so it competes with those that converged.
    cut_short = np.array([not s or s.report.stop_reason == "max_iter" for s in solutions])
    order = np.lexsort([results[criterion], cut_short, results["spurious"], results["error"] != ""])
    results["rank"] = np.argsort(order) + 1
    return results


def settle(table: list[tuple[Task, Cell]], criterion: str, data: Dataset) -> dict[str, Any]:
    """Return ``results_``, having scored the leader exactly until it stays in the lead."""
    exact: list[Floats] = []
    while True:
        results = _tabulate(table, criterion)
        task, cell = table[results["rank"].argmin()]
        if not cell.model or not cell.solution or any(cell.totals is one for one in exact):
            return results
        exact.append(assess(cell.model, cell.solution, data, task.settings.n_threads, rough=False))
        for same in [other for _, other in table if other.totals is cell.totals]:
            assert same.solution is not None
            same.record(same.solution, exact[-1], data)


def edge_cautions(results: dict[str, Any], winner: Task, data: Dataset) -> Iterator[str]:
    """Say where the winner is at an end of a range that was searched, and could lie beyond it."""
    sizes, G = np.unique(results["n_components"]), winner.n_components
    if len(sizes) > 1 and sizes[-1] == G:
        yield (
            f"The winner has the most groups that were tried, {G}, and the data may hold more. "
            f"Widen the search, as with n_components=range({sizes[0]}, {2 * G + 1})."
        )
    if len(sizes) > 1 and sizes[0] == G > 1:
        yield (
            f"The winner has the fewest groups that were tried, {G}, and the data may hold fewer. "
            f"Widen the search, as with n_components=range(1, {sizes[-1] + 1})."
        )
    q, factors = results["n_factors"][results["rank"].argmin()], winner.factors or ()
    if len(factors) > 1 and q == max(factors) and saves_parameters(q + 1, data.n_variables):
        yield (
            f"The winner has the most factors that were tried, {q}, and the data may hold more. "
            "Widen the search, as with n_factors='auto'."
        )
