"""Spread tasks on one data set over joblib's workers, or else over threads."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import joblib

from msdbfa._core.threads import default_threads, resolve_threads
from msdbfa._selection.crew import Crew

T = TypeVar("T")
R = TypeVar("R")


def _on_worker(function: Callable[[T, Crew], R], task: T, n_threads: int) -> R:
    with default_threads(n_threads):
        return function(task, Crew(1))


def spread(
    function: Callable[[T, Crew], R],
    tasks: Sequence[T],
    n_jobs: int | None,
    crew: Crew,
    on_tasks: Callable[[int], object],
) -> list[R]:
    """Return ``function(task, crew)`` for each task. Jobs share the threads.

    Put the longest tasks first, so that no worker is left with one at the end.
    """
    n_workers = min(joblib.effective_n_jobs(n_jobs), len(tasks))

    def counted(result: Any) -> Any:
        on_tasks(1)
        return result

    if n_workers > 1:
        try:
            parallel = joblib.Parallel(n_workers, return_as="generator")
        except ValueError:  # this backend returns only when all jobs are done
            parallel = joblib.Parallel(n_workers)
        share = max(1, resolve_threads() // n_workers)
        results: Iterable[R] = parallel(
            joblib.delayed(_on_worker)(function, task, share) for task in tasks
        )
        return [counted(result) for result in results]
    if len(tasks) > crew.n_threads:  # enough to keep the threads level
        return crew.map(lambda task: counted(function(task, crew.alone())), tasks)
    return [counted(function(task, crew)) for task in tasks]
