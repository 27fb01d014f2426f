"""Rows in blocks. The fitting loop sees data only through ``Rows``, wherever the blocks are."""

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from msdbfa._typing import Floats, Ints

T = TypeVar("T")

BLOCK_CELLS = 1 << 20  # bounds the temporary arrays of whatever is mapped over a block


class Block(NamedTuple):
    """C-contiguous rows, with weights and labels if there are any. ``first`` numbers row 0."""

    X: Floats
    weights: Floats | None = None
    labels: Ints | None = None
    first: int = 0

    def enforce_labels(self, log_joint: Floats) -> Floats:
        """Return (n, G) log joint densities with -inf where a known label rules a pair out."""
        if self.labels is None:
            return log_joint
        G = log_joint.shape[1]
        # Only a row without weight can have a label that no component has.
        known = np.where(self.labels < G, self.labels, -1)[:, None]
        return np.where((known < 0) | (known == np.arange(G)), log_joint, -np.inf)


class Rows(ABC):
    """A sequence of blocks. Functions given to it must be picklable."""

    travels = True  # whether the rows can be sent to a joblib worker

    @abstractmethod
    def count(self) -> int:
        """Return the number of rows, without reading them."""

    @abstractmethod
    def map(self, function: Callable[..., T], *args: Any) -> Iterator[T]:
        """Yield ``function(block, *args)`` for each block, in order."""

    @abstractmethod
    def converted(self, function: Callable[..., Block], *args: Any) -> "Rows":
        """Return the rows made of ``function(block, *args)``, ready for many passes."""

    def reduce(self, combine: Callable[[T, T], T], function: Callable[..., T], *args: Any) -> T:
        """Combine ``function(block, *args)`` in the blocks' order."""
        return functools.reduce(combine, self.map(function, *args))

    def total(self, function: Callable[..., Floats], *args: Any) -> Floats:
        """Add up ``function(block, *args)``."""
        return self.reduce(operator.add, function, *args)

    def joined(self, function: Callable[..., NDArray[Any]], *args: Any) -> NDArray[Any]:
        """Stack ``function(block, *args)``."""
        return np.concatenate(list(self.map(function, *args)))

    def total_and_groups(self, assess: Callable[[Block], tuple[Any, Ints]]) -> tuple[Any, Any]:
        """Add up the first of each block's two results, and join the second."""
        totals, groups = zip(*self.map(assess), strict=True)
        return sum(totals), np.concatenate(groups)


class HeldRows(Rows):
    """Blocks that are held in memory."""

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks = blocks

    def __sizeof__(self) -> int:  # Dask moves and spills by this
        return sum(block.X.nbytes for block in self.blocks)

    def count(self) -> int:
        """Return the number of rows."""
        return sum(len(block.X) for block in self.blocks)

    def map(self, function: Callable[..., T], *args: Any) -> Iterator[T]:
        """Yield ``function(block, *args)`` for each block, in order."""
        return (function(block, *args) for block in self.blocks)

    def converted(self, function: Callable[..., Block], *args: Any) -> Rows:
        """Return the converted blocks, held in memory."""
        return HeldRows(list(self.map(function, *args)))


class ArrayRows(Rows):
    """The rows of a numeric array of any type and layout, cut into blocks as they are read."""

    def __init__(
        self,
        X: NDArray[Any],
        weights: Floats | None = None,
        labels: Ints | None = None,
        on_disk: bool = False,
        first: int = 0,
    ) -> None:
        self.X, self.weights, self.labels = X, weights, labels
        self.on_disk, self.first = on_disk, first

    def __sizeof__(self) -> int:
        return self.X.nbytes

    def count(self) -> int:
        """Return the number of rows."""
        return len(self.X)

    def map(self, function: Callable[..., T], *args: Any) -> Iterator[T]:
        """Yield ``function(block, *args)`` for each block, in order."""
        n, p = self.X.shape
        size = max(BLOCK_CELLS // p, 64)
        for first in range(0, n, size):
            part = slice(first, first + size)
            weights = None if self.weights is None else self.weights[part]
            labels = None if self.labels is None else self.labels[part]
            X = np.require(self.X[part], np.float64, ["C", "A", "E"])
            yield function(Block(X, weights, labels, self.first + first), *args)

    def converted(self, function: Callable[..., Block], *args: Any) -> Rows:
        """Make the one working copy, unless the array is on disk and may not fit in memory."""
        if self.on_disk:
            return _ConvertedOnRead(self, function, args)
        return HeldRows(list(self.map(function, *args)))


class _ConvertedOnRead(Rows):
    def __init__(self, source: Rows, convert: Callable[..., Block], args: tuple[Any, ...]) -> None:
        self.source, self.convert, self.args = source, convert, args

    def count(self) -> int:
        return self.source.count()

    def map(self, function: Callable[..., T], *args: Any) -> Iterator[T]:
        return (function(block, *args) for block in self.source.map(self.convert, *self.args))

    def converted(self, function: Callable[..., Block], *args: Any) -> Rows:
        return _ConvertedOnRead(self, function, args)
