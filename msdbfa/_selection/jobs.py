"""Spread a search's tasks over joblib's workers."""

from collections.abc import Callable
from dataclasses import replace

import joblib

from msdbfa._core.threads import resolve_threads
from msdbfa._data.dataset import Dataset
from msdbfa._fit.starts.partitions import Partitions
from msdbfa._selection.grid import Cell, Task, fit_cells


def _fit_on_worker(task: Task, data: Dataset, n_threads: int) -> list[Cell]:
    settings = replace(task.settings, n_threads=task.settings.n_threads or n_threads)
    return fit_cells(replace(task, settings=settings), Partitions(data))


def run_tasks(
    tasks: list[Task], data: Dataset, n_jobs: int | None, on_tasks: Callable[[int], object]
) -> list[tuple[Task, Cell]]:
    """Return all the tasks' cells, in order. Jobs share the threads."""
    # The larger mixtures go first, so that no worker is left with one at the end.
    ordered = sorted(tasks, key=lambda task: -task.n_components)
    n_workers = min(joblib.effective_n_jobs(n_jobs), len(tasks))
    if n_workers == 1 or not data.table.rows.travels:
        partitions = Partitions(data)
        results = (fit_cells(task, partitions) for task in ordered)
    else:
        try:
            parallel = joblib.Parallel(n_workers, return_as="generator")
        except ValueError:  # this backend returns only when all jobs are done
            parallel = joblib.Parallel(n_workers)
        share = max(1, resolve_threads() // n_workers)
        results = parallel(joblib.delayed(_fit_on_worker)(task, data, share) for task in ordered)
    done = {}
    for task, cells in zip(ordered, results, strict=True):
        done[task] = cells
        on_tasks(1)
    return [(task, cell) for task in tasks for cell in done[task]]
