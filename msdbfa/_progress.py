"""Progress bars."""

import multiprocessing
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from msdbfa._typing import ProgressCallback

PATIENCE = 2.0  # seconds of work before a bar appears that the user did not ask for
REFRESH = 0.25  # seconds between two redraws of such a bar


def _is_interactive() -> bool:
    """Tell whether this is the main thread of the main process, with a terminal or a notebook."""
    if multiprocessing.parent_process() or threading.current_thread() != threading.main_thread():
        return False
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    try:
        return bool(sys.stderr.isatty())
    except (AttributeError, ValueError):  # absent or closed
        return False


@contextmanager
def _delayed_bar(options: dict[str, Any]) -> Iterator[ProgressCallback]:
    """Show a bar after ``PATIENCE``, from a thread, so that it also moves during one long step."""
    counts: list[int] = []
    began = time.time()
    done = threading.Event()

    def draw() -> None:
        if done.wait(PATIENCE):
            return
        from tqdm import tqdm

        with tqdm(leave=False, **options) as bar:
            bar.start_t = began
            while True:
                bar.n = sum(counts)
                bar.refresh()
                if done.wait(REFRESH):
                    return

    drawer = threading.Thread(target=draw, daemon=True)
    drawer.start()
    try:
        yield counts.append
    finally:
        done.set()
        drawer.join()


@contextmanager
def progress(
    shown: bool | None, title: str, unit: str, total: int | None = None
) -> Iterator[ProgressCallback]:
    """Yield a function that counts work. With ``shown=None``, only long interactive work shows."""
    options = {"desc": title, "unit": f" {unit}", "total": total}
    if shown:
        from tqdm.auto import tqdm

        with tqdm(**options) as bar:
            yield bar.update
    elif shown is None and _is_interactive():
        with _delayed_bar(options) as count:
            yield count
    else:  # even a disabled bar would start a thread
        yield lambda n: None
