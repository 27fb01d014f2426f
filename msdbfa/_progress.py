"""Progress bars."""

import multiprocessing
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from msdbfa._typing import ProgressCallback

PATIENCE = 2.0  # seconds of work after which a person starts to wonder
REFRESH = 0.25  # seconds between two drawings of a bar that came up unasked


def _is_watched() -> bool:
    """Tell whether a person is likely to see stderr, and this is no worker among several."""
    if multiprocessing.parent_process() or threading.current_thread() != threading.main_thread():
        return False
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    try:
        return bool(sys.stderr.isatty())
    except (AttributeError, ValueError):  # absent or closed
        return False


@contextmanager
def _late_bar(options: dict[str, Any]) -> Iterator[ProgressCallback]:
    """Draw from a thread of its own, so that the bar also moves during one long step."""
    counts: list[int] = []
    began, done = time.time(), threading.Event()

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

    painter = threading.Thread(target=draw, daemon=True)
    painter.start()
    try:
        yield counts.append
    finally:
        done.set()
        painter.join()


@contextmanager
def progress(
    shown: bool | None, title: str, unit: str, total: int | None = None
) -> Iterator[ProgressCallback]:
    """Yield a function that counts units of work. None shows long work to a person."""
    options = {"desc": title, "unit": f" {unit}", "total": total}
    if shown:
        from tqdm.auto import tqdm

        with tqdm(**options) as bar:
            yield bar.update
    elif shown is None and _is_watched():
        with _late_bar(options) as count:
            yield count
    else:  # even a disabled bar would start a thread
        yield lambda n: None
