"""How many threads the core may use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path

import joblib

from msdbfa._core import runtime

MAX_THREADS = 256
_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC


def _born_by_fork() -> bool:
    """Tell whether this process was forked before it imported us."""
    try:
        fields_after_name = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        return bool(int(fields_after_name[6]) & _FORKED_WITHOUT_EXEC)
    except (OSError, IndexError, ValueError):
        return False


# GNU OpenMP hangs in a forked child if any library in the parent has used it.
_forked = _born_by_fork()


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


@cache
def _usable_cores() -> int:
    return int(joblib.cpu_count())


_serial = ContextVar("serial", default=False)


@contextmanager
def one_thread_by_default() -> Iterator[None]:
    """Make a request of None mean one thread, in this thread of Python's alone."""
    token = _serial.set(True)
    try:
        yield
    finally:
        _serial.reset(token)


def resolve_threads(n_threads: int | None = None) -> int:
    """Return the number of threads to use for a request, where None means OpenMP's limit."""
    if _forked or not runtime.openmp_version() or (n_threads is None and _serial.get()):
        return 1
    if n_threads is None:
        n_threads = runtime.openmp_max_threads()
        if not os.environ.get("OMP_NUM_THREADS"):
            # OpenMP does not see a container's CPU quota.
            n_threads = min(n_threads, _usable_cores())
    return min(int(n_threads), MAX_THREADS)
