"""Progress bars."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(
    shown: object, title: str, unit: str, total: int | None = None
) -> Iterator[Callable[[int], object]]:
    """Yield a function that counts units of work."""
    if not shown:  # even a disabled bar would start a thread
        yield lambda n: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=title, unit=f" {unit}", total=total) as bar:
        yield bar.update
