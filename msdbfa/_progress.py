"""Progress bars."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


def ignore() -> None:
    """Stand in for a bar that is not shown."""


@contextmanager
def progress(
    shown: object, title: str, unit: str, total: int | None = None
) -> Iterator[Callable[[], object]]:
    """Yield a function that counts one unit of work."""
    if not shown:  # even a disabled bar would start a thread
        yield ignore
        return
    from tqdm.auto import tqdm

    with tqdm(desc=title, unit=f" {unit}", total=total) as bar:
        yield bar.update
