"""Threads that take whole fits, where one pass is too short to share."""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from threading import Event
from typing import Self, TypeVar

from msdbfa._core.threads import default_threads

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Crew:
    """Jobs must not depend on each other, and must call ``check`` now and then."""

    n_threads: int
    _cancelled: Event = field(default_factory=Event)

    def check(self, n_passes: int = 0) -> None:
        """Stop a job if the caller has been interrupted. Signals reach the main thread alone."""
        if self._cancelled.is_set():
            raise CancelledError

    def alone(self) -> Self:
        """Return the crew for the work within one job."""
        return replace(self, n_threads=1)

    def map(self, function: Callable[[T], R], jobs: Sequence[T]) -> list[R]:
        """Return the results in order."""
        if min(self.n_threads, len(jobs)) <= 1:
            return [function(job) for job in jobs]

        def work(job: T) -> R:
            self.check()
            with default_threads(1):
                return function(job)

        with ThreadPoolExecutor(min(self.n_threads, len(jobs))) as pool:
            try:
                return list(pool.map(work, jobs))
            except BaseException:
                self._cancelled.set()
                raise
