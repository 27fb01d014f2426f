"""Rows whose blocks live wherever Dask's active scheduler puts them."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
import psutil
from dask.delayed import Delayed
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


class _MethodCall:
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

    def __init__(self, parts: list[Delayed], lengths: tuple[int, ...], n_columns: int) -> None:
        self.parts, self.lengths, self.n_columns = parts, lengths, n_columns

    def count(self) -> int:
        return sum(self.lengths)

    def _call_on_parts(self, method: str, *args: Any) -> list[Delayed]:
        call = dask.delayed(_MethodCall(method, *args), name=f"msdbfa-{method}", pure=False)
        return [call(part) for part in self.parts]

    def map(self, function: Callable[..., T], *args: Any) -> Iterator[T]:
        for results in dask.compute(*self._call_on_parts("map", function, *args)):
            yield from results

    def reduce(self, combine: Callable[[T, T], T], function: Callable[..., T], *args: Any) -> T:
        """Combine on the workers, in a fixed tree, so that one result travels back."""
        values = self._call_on_parts("reduce", combine, function, *args)
        join = dask.delayed(partial(_combine_all, combine), name="msdbfa-combine", pure=False)
        while len(values) > 1:
            values = [join(*values[k : k + _FAN_IN]) for k in range(0, len(values), _FAN_IN)]
        return values[0].compute(optimize_graph=False)

    def converted(self, function: Callable[..., Block], *args: Any) -> Rows:
        """Keep the converted blocks, unless they would fill a local scheduler's memory."""
        parts = self._call_on_parts("converted", function, *args)
        on_cluster = isinstance(getattr(dask.base.get_scheduler(), "__self__", None), Client)
        n_bytes = 8 * self.count() * self.n_columns
        if on_cluster or n_bytes < psutil.virtual_memory().available / 3:
            parts = list(dask.persist(*parts))
        return DaskRows(parts, self.lengths, self.n_columns)

    def total_and_groups(self, assess: Callable[[Block], tuple[Any, Ints]]) -> tuple[Any, Any]:
        """Return the total, and the groups as a Dask array."""
        results = self._call_on_parts("total_and_groups", assess)
        groups = [result[1] for result in results]
        if self.count() > _MAX_FETCHED_GROUPS:
            totals = dask.compute(*(result[0] for result in results))
        else:
            fetched = dask.compute(*map(dask.delayed(_with_small_dtype), results))
            totals = [total for total, _ in fetched]
            groups = [dask.delayed(np.asarray)(part, np.intp) for _, part in fetched]
        pairs = zip(groups, self.lengths, strict=True)
        pieces = [da.from_delayed(part, (n,), np.intp) for part, n in pairs]
        return sum(totals), da.concatenate(pieces)


def _with_small_dtype(result: tuple[Any, Ints]) -> tuple[Any, Any]:
    total, groups = result
    return total, groups.astype(np.min_scalar_type(groups.max()))
