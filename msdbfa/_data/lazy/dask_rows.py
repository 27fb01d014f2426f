"""Rows whose blocks live wherever Dask's active scheduler puts them."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
import psutil
from distributed import Client

from msdbfa._core.threads import default_threads
from msdbfa._data.rows import Block, Rows
from msdbfa._typing import Ints

T = TypeVar("T")

_FAN_IN = 16  # results that one task combines
# Up to this many rows, their groups are brought back, so that they outlive the cluster.
_MAX_FETCHED_GROUPS = 100_000_000


def serially(function: Callable[..., T], *args: Any) -> T:
    """Call a function on one thread, since Dask already runs blocks side by side."""
    with default_threads(1):
        return function(*args)


class _Call:
    """A method of a part with its arguments, which Dask must not take apart or copy."""

    def __init__(self, method: str, *args: Any) -> None:
        self.method, self.args = method, args

    def __call__(self, part: Rows) -> Any:
        result = serially(getattr(part, self.method), *self.args)
        return list(result) if isinstance(result, Iterator) else result


def _combine_all(combine: Callable[[T, T], T], *values: T) -> T:
    return reduce(combine, values)


class DaskRows(Rows):
    """Each part is a delayed ``Rows`` that is not empty. A lost part is made again by Dask."""

    is_portable = False

    def __init__(self, parts: list[Any], lengths: tuple[int, ...], n_columns: int) -> None:
        self.parts, self.lengths, self.n_columns = parts, lengths, n_columns

    def count(self) -> int:
        """Return the number of rows."""
        return sum(self.lengths)

    def _each(self, method: str, *args: Any) -> list[Any]:
        call = dask.delayed(_Call(method, *args), name=f"msdbfa-{method}", pure=False)
        return [call(part) for part in self.parts]

    def map(self, function: Callable[..., T], *args: Any) -> Iterator[T]:
        """Yield ``function(block, *args)`` for each block, in order."""
        for results in dask.compute(*self._each("map", function, *args)):
            yield from results

    def reduce(self, combine: Callable[[T, T], T], function: Callable[..., T], *args: Any) -> T:
        """Combine on the workers, in a fixed tree, so that one result travels back."""
        values = self._each("reduce", combine, function, *args)
        join = dask.delayed(partial(_combine_all, combine), name="msdbfa-combine", pure=False)
        while len(values) > 1:
            values = [join(*values[k : k + _FAN_IN]) for k in range(0, len(values), _FAN_IN)]
        return values[0].compute(optimize_graph=False)

    def converted(self, function: Callable[..., Block], *args: Any) -> Rows:
        """Keep the converted blocks, unless they would fill a local scheduler's memory."""
        parts = self._each("converted", function, *args)
        on_cluster = isinstance(getattr(dask.base.get_scheduler(), "__self__", None), Client)
        size = 8 * self.count() * self.n_columns
        if on_cluster or size < psutil.virtual_memory().available / 3:
            parts = list(dask.persist(*parts))
        return DaskRows(parts, self.lengths, self.n_columns)

    def total_and_groups(self, assess: Callable[[Block], tuple[Any, Ints]]) -> tuple[Any, Any]:
        """Return the total, and the groups as a Dask array."""
        results = self._each("total_and_groups", assess)
        groups = [result[1] for result in results]
        if self.count() > _MAX_FETCHED_GROUPS:
            totals = dask.compute(*(result[0] for result in results))
        else:
            totals, packed = zip(*dask.compute(*map(dask.delayed(_packed), results)), strict=True)
            groups = [dask.delayed(np.asarray)(one, np.intp) for one in packed]
        pieces = [
            da.from_delayed(g, (n,), np.intp) for g, n in zip(groups, self.lengths, strict=True)
        ]
        return sum(totals), da.concatenate(pieces)


def _packed(result: tuple[Any, Ints]) -> tuple[Any, Any]:
    return result[0], result[1].astype(np.min_scalar_type(result[1].max()))
