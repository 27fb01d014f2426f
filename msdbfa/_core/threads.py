"""How many threads the core may use.

With OMP_PROC_BIND, the first OpenMP runtime to load pins the main thread to one core, and whatever
loads later sees that core alone. So ours loads after the BLAS libraries, and before scikit-learn's.
"""

import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from threading import Lock

import joblib
import scipy.linalg  # noqa: F401
from threadpoolctl import ThreadpoolController

from msdbfa._core.common import runtime
from msdbfa._warnings import warn

MAX_THREADS = 256  # more would only be a slip
_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC
_BINDING_VARIABLES = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY")


def _born_by_fork() -> bool:
    """Tell whether this Linux process was forked before it imported us."""
    try:
        fields_after_name = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        return bool(int(fields_after_name[6]) & _FORKED_WITHOUT_EXEC)
    except (OSError, IndexError, ValueError):
        return False


# GNU OpenMP hangs in a forked child if any library in the parent has used it.
_forked = sys.platform == "linux" and _born_by_fork()


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def _binding() -> str:
    """Return the variable that makes OpenMP bind its threads to cores, if one does."""
    if os.environ.get("OMP_PROC_BIND", "").lower() == "false":
        return ""
    return next((name for name in _BINDING_VARIABLES if os.environ.get(name)), "")


def _count_cores_unbound() -> int:
    with suppress(AttributeError, OSError):  # this frees the calling thread alone
        os.sched_setaffinity(0, range(os.cpu_count() or 1))
    return int(joblib.cpu_count())


@cache
def _usable_cores() -> int:
    """Count the cores that a container's CPU quota allows, which OpenMP does not see."""
    if not _binding():
        return int(joblib.cpu_count())
    with ThreadPoolExecutor(1) as pool:
        cores = pool.submit(_count_cores_unbound).result()
    if cores > 1 and runtime.openmp_processors() == 1:
        warn(f"msdbfa is using one thread: {why_one_thread()}")
    return cores


@cache
def _warn_of_no_openmp() -> None:
    """Say it once, because pip hides what the build said."""
    if os.environ.get("OMP_NUM_THREADS") != "1":
        warn(
            "msdbfa was built without OpenMP, so it uses one thread. Install an OpenMP runtime (on "
            "macOS, brew install libomp) and build it again, or set OMP_NUM_THREADS=1."
        )


def why_one_thread() -> str:
    """Return the reason, if something that the user may not expect leaves a single thread."""
    if not runtime.openmp_version():
        return "this build has no OpenMP."
    if _forked:
        return "this process was forked, and OpenMP can hang there. Start workers by 'spawn'."
    if _binding() and runtime.openmp_processors() == 1:
        return (
            f"{_binding()} is set, and this process was bound to one core before msdbfa was "
            "imported. Unset it, or import msdbfa before scikit-learn."
        )
    return ""


_default: ContextVar[int | None] = ContextVar("default", default=None)


@contextmanager
def default_threads(n_threads: int) -> Iterator[None]:
    """Say what a request of None means, in this thread of Python's alone."""
    token = _default.set(n_threads)
    try:
        yield
    finally:
        _default.reset(token)


def resolve_threads(n_threads: int | None = None) -> int:
    """Return the number of threads to use for a request, where None means OpenMP's limit."""
    if not runtime.openmp_version() and n_threads != 1:
        _warn_of_no_openmp()
    if _forked or not runtime.openmp_version():
        return 1
    n_threads = n_threads or _default.get()
    if n_threads is None:
        n_threads = runtime.openmp_max_threads()
        if not os.environ.get("OMP_NUM_THREADS"):
            n_threads = min(n_threads, _usable_cores())
    return min(int(n_threads), MAX_THREADS)


class _BlasLimit:
    """A limit of one thread on BLAS, which holds for the whole process while anyone needs it.

    With a limit for each of Python's threads, a second would note the first one's limit as the
    original, and could restore that at the end.
    """

    def __init__(self) -> None:
        self._lock, self._n_users = Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_users:
                self._limit = _blas_libraries().limit(limits=1)
            self._n_users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._n_users -= 1
            if not self._n_users:
                self._limit.restore_original_limits()


@cache
def _blas_libraries() -> ThreadpoolController:
    """Find NumPy's and SciPy's, which are loaded by now. The search takes a millisecond."""
    return ThreadpoolController().select(user_api="blas")


_blas_limit = _BlasLimit()


def one_blas_thread() -> _BlasLimit:
    """Return a context in which BLAS and LAPACK have one thread. Python's threads may share it."""
    return _blas_limit
