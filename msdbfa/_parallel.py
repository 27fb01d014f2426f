"""Whole fits side by side, on threads or on joblib's workers."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from threading import Event
from typing import Self, TypeVar

import joblib

from msdbfa._core.threads import default_threads, resolve_threads
from msdbfa._typing import ProgressCallback

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class ThreadPool:
    """Threads that each take a whole task, for data whose passes are too short to share.

    Tasks must not depend on each other, and must call ``check_cancelled`` now and then.
    """

    n_threads: int
    _cancelled: Event = field(default_factory=Event)

    def check_cancelled(self, n_passes: int = 0) -> None:
        """Raise in a task if the caller was interrupted. Signals reach only the main thread."""
        if self._cancelled.is_set():
            raise CancelledError

    def serial(self) -> Self:
        """Return a pool of one thread that is cancelled with this one."""
        return replace(self, n_threads=1)

    def map(self, function: Callable[[T], R], tasks: Sequence[T]) -> list[R]:
        """Return the results in order."""
        if min(self.n_threads, len(tasks)) <= 1:
            return [function(task) for task in tasks]

        def work(task: T) -> R:
            self.check_cancelled()
            with default_threads(1):
                return function(task)

        with ThreadPoolExecutor(min(self.n_threads, len(tasks))) as executor:
            try:
                return list(executor.map(work, tasks))
            except BaseException:
                self._cancelled.set()
                raise


def _on_worker(function: Callable[[T, ThreadPool], R], task: T, n_threads: int) -> R:
    with default_threads(n_threads):
        return function(task, ThreadPool(1))


@dataclass(frozen=True)
class TaskRunner:
    """Runs tasks on joblib's workers if there are several, and else on a pool of threads."""

    n_jobs: int | None  # as joblib takes it; the jobs share the threads
    pool: ThreadPool
    report_tasks: ProgressCallback  # called with 1 for each task that is done

    def map(self, function: Callable[[T, ThreadPool], R], tasks: Sequence[T]) -> list[R]:
        """Return ``function(task, pool)`` for each task, where the pool is the task's to use.

        Put the longest tasks first, so that no worker is left with one at the end.
        """
        pool = self.pool
        n_workers = min(joblib.effective_n_jobs(self.n_jobs), len(tasks))
        if n_workers > 1:
            try:
                parallel = joblib.Parallel(n_workers, return_as="generator")
            except ValueError:  # this backend returns only when all jobs are done
                parallel = joblib.Parallel(n_workers)
            n_threads = max(1, resolve_threads() // n_workers)
            results: Iterable[R] = parallel(
                joblib.delayed(_on_worker)(function, task, n_threads) for task in tasks
            )
            return [self._report_done(result) for result in results]
        if len(tasks) > pool.n_threads:  # enough tasks to keep all the threads busy
            return pool.map(lambda task: self._report_done(function(task, pool.serial())), tasks)
        return [self._report_done(function(task, pool)) for task in tasks]

    def _report_done(self, result: R) -> R:
        self.report_tasks(1)
        return result
