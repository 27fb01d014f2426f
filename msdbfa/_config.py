"""A report of the build and the machine."""

from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from threadpoolctl import threadpool_info

from msdbfa._core.threads import resolve_threads, runtime, why_one_thread
from msdbfa._warnings import warn

try:
    __version__ = version("msdbfa")
except PackageNotFoundError:  # built in place, but not installed
    __version__ = "unknown"

if not runtime.has_vectors():  # pip hides what a build says, so the import says it
    warn(
        "This is the slow build of msdbfa: its compiler, such as Microsoft's, gave it no vector "
        "instructions. The released wheel is several times faster."
    )


def show_config() -> None:
    """Print the version, the SIMD kernel, the OpenMP runtime and the thread count in use."""
    if runtime.openmp_version():
        loaded = [Path(p["filepath"]).name for p in threadpool_info() if p["user_api"] == "openmp"]
        openmp = f"standard {runtime.openmp_version()}; runtimes loaded: {', '.join(loaded)}"
    else:
        openmp = "none"
    kernel = runtime.active_kernel()
    if kernel == "portable":
        kernel += f" ({runtime.portable_instructions()})"
    print(f"msdbfa: {__version__}")
    print(f"SIMD kernel: {kernel}")
    print(f"OpenMP: {openmp}")
    print(f"threads: {resolve_threads()}")
    if reason := why_one_thread():
        print(f"One thread, because {reason}")
