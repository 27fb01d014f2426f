"""The table of a search's results, and its winner."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from msdbfa._data.dataset import Dataset
from msdbfa._fit.assessment import Assessment, assess
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._model.criteria import CRITERIA
from msdbfa._parallel import ThreadPool
from msdbfa._search.entry import Entry, Task
from msdbfa._search.factors import max_factors, saves_parameters
from msdbfa._search.grid import Grid

_SCORES = (*CRITERIA, "log_likelihood", "objective", "n_parameters")


def _tabulate(table: list[tuple[Task, Entry]], criterion: str) -> dict[str, np.ndarray]:
    """Return the columns of ``results_``."""
    entries = [entry for _, entry in table]
    solutions = [entry.solution for entry in entries]
    columns: dict[str, ArrayLike] = {
        "estimator": [task.name for task, _ in table],
        "n_components": [task.n_components for task, _ in table],
        "n_factors": [entry.n_factors or 0 for entry in entries],
        "constraints": [entry.constraints or "" for entry in entries],
        **{name: [e.scores[name] if e.solution else np.nan for e in entries] for name in _SCORES},
        "n_iter": [len(solution.history) if solution else 0 for solution in solutions],
        "converged": [bool(solution and solution.converged) for solution in solutions],
        "spurious": [bool(entry.solution and entry.spurious) for entry in entries],
        "screened": [entry.screened and not entry.error for entry in entries],
        "fit_time": [entry.seconds for entry in entries],
        "error": [entry.error for entry in entries],
    }
    results = {name: np.array(values) for name, values in columns.items()}
    # A fit that was screened or held its rows stopped by choice, so it competes with the converged.
    max_iters = [task.settings.max_iter for task, _ in table]
    cut_short = (results["n_iter"] >= max_iters) & ~results["converged"]
    order = np.lexsort([results[criterion], cut_short, results["spurious"], results["error"] != ""])
    results["rank"] = np.argsort(order) + 1
    return results


def confirm_winner(
    table: list[tuple[Task, Entry]], criterion: str, partitions: StartingPartitions
) -> tuple[dict[str, np.ndarray], Assessment | None]:
    """Give the leader a full fit and an exact score, and repeat while that changes the leader.

    Return the columns of ``results_``, and the winner's assessment.
    """
    data = partitions.data
    assessments: list[Assessment] = []
    while True:
        results = _tabulate(table, criterion)
        task, entry = table[results["rank"].argmin()]
        assessment = next((done for done in assessments if done.totals is entry.totals), None)
        if not entry.solution or (assessment and not entry.screened):
            return results, assessment
        if entry.screened:
            grid = Grid(task, partitions, ThreadPool(1), [e for owner, e in table if owner is task])
            grid.fit_fully([entry])
            grid.inherit_nested_fits()
            continue
        predictor = replace(entry.solution, settings=task.settings).predictor(data.columns, "exact")
        assessments.append(assess(predictor, data))
        for sharer in [other for _, other in table if other.totals is entry.totals]:
            assert sharer.solution is not None
            sharer.record(sharer.solution, assessments[-1].totals, data)


def edge_cautions(results: dict[str, np.ndarray], winner: Task, data: Dataset) -> Iterator[str]:
    """Warn if the winner is at an end of the range of components or factors that was searched."""
    tried = np.unique(results["n_components"])
    G = winner.n_components
    if len(tried) > 1 and tried[-1] == G:
        yield (
            f"The winner has the most groups that were tried, {G}, and the data may hold more. "
            f"Widen the search, as with n_components=range({tried[0]}, {2 * G + 1})."
        )
    if len(tried) > 1 and tried[0] == G > 1:
        yield (
            f"The winner has the fewest groups that were tried, {G}, and the data may hold fewer. "
            f"Widen the search, as with n_components=range(1, {tried[-1] + 1})."
        )
    q = results["n_factors"][results["rank"].argmin()]
    if winner.constraints is None or not saves_parameters(q + 1, data.n_variables):
        return
    if winner.factors is None and q >= max_factors(*data.subsample.X.shape):
        yield (
            f"The winner has {q} factors, the most that n_factors='auto' tries on a table of this "
            f"size, and the data may hold more. For a slower search, give n_factors=[{q}, {2 * q}]."
        )
    if winner.factors and len(winner.factors) > 1 and q == max(winner.factors):
        yield (
            f"The winner has the most factors that were tried, {q}, and the data may hold more. "
            "Widen the search, as with n_factors='auto'."
        )
