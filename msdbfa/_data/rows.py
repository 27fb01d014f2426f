"""Rows in blocks. The fitting loop sees data only through ``Rows``, wherever the blocks are."""

import functools
import mmap
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from msdbfa._typing import Bools, Floats, Ints

T = TypeVar("T")

BLOCK_CELLS = 1 << 20  # bounds the temporary arrays of whatever is mapped over a block
MIN_BLOCK_ROWS = 64  # however wide the rows, a block fills the kernels' vectors


class Block(NamedTuple):
    """C-contiguous rows, with whichever of the user's values for each row were given.

    A block in model form also has ``ends`` and ``categories``. X then has only the model's
    variables, and a typical value stands for each interval.
    """

    X: Floats
    weights: Floats | None = None
    labels: Ints | None = None  # known components, or -1
    init: Ints | None = None  # starting components, or -1
    first_row: int = 0  # the number of row 0 in the whole table
    # (n, k, 2): the interval's ends, for the variables that may have intervals. Both are NaN for
    # an exact or a missing value, and both are the level's index for an ordinal value.
    ends: Floats | None = None
    # (n, m): each nominal cell's index among the levels of all the nominal columns, or -1.
    categories: Ints | None = None

    @property
    def row_weights(self) -> Floats:
        """The weights, or ones."""
        return np.ones(len(self.X)) if self.weights is None else self.weights

    @property
    def row_labels(self) -> Ints:
        """The labels, or -1 for all."""
        return np.full(len(self.X), -1, dtype=np.intp) if self.labels is None else self.labels

    @property
    def is_empty(self) -> Bools:
        """Marks the rows with nothing observed."""
        is_empty = np.asarray(np.isnan(self.X).all(axis=1))
        return is_empty if self.categories is None else is_empty & (self.categories < 0).all(axis=1)

    @property
    def cells(self) -> Floats:
        """X with any categories beside it, so that equal rows can be found."""
        return self.X if self.categories is None else np.hstack([self.X, self.categories])

    def row_arrays(self) -> dict[str, Any]:
        """Return the fields that have one entry for each row, by name. None is left out."""
        return {name: array for name in _ROW_FIELDS if (array := getattr(self, name)) is not None}

    def take(self, rows: NDArray[Any] | list[int] | slice) -> "Block":
        return Block(**{name: array[rows] for name, array in self.row_arrays().items()})


_ROW_FIELDS = tuple(name for name in Block._fields if name != "first_row")


def join_blocks(*blocks: Block) -> Block:
    """Stack blocks, which must all have the fields that the first has."""
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(block, name) for block in blocks])
        for name in blocks[0].row_arrays()
    }
    return Block(**joined)


class Rows(ABC):
    """A sequence of blocks. Functions given to it must be picklable."""

    is_portable = True  # whether the rows can be sent to another process
    on_disk = False  # whether the rows are a memory map, which may not fit in memory

    @abstractmethod
    def count(self) -> int:
        """Return the number of rows, without reading them."""

    @abstractmethod
    def map(self, function: Callable[..., T], *args: Any) -> Iterator[T]:
        """Yield ``function(block, *args)`` for each block, in order."""

    def converted(self, function: Callable[..., Block], *args: Any) -> "Rows":
        """Return the rows ``function(block, *args)``, stored for many passes unless on disk."""
        if self.on_disk:
            return _ConvertedOnRead(self, function, args)
        return InMemoryRows(list(self.map(function, *args)))

    def converted_on_read(self, function: Callable[..., Block], *args: Any) -> "Rows":
        """Return the rows ``function(block, *args)`` for a few passes, if possible uncopied."""
        return self.converted(function, *args)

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
        """Sum the totals and join the rows' groups, which ``assess`` returns for each block."""
        totals, groups = zip(*self.map(assess), strict=True)
        return sum(totals), np.concatenate(groups)


class InMemoryRows(Rows):
    """Blocks that are held in memory."""

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks = blocks

    def __sizeof__(self) -> int:  # Dask moves and spills by this
        return sum(array.nbytes for block in self.blocks for array in block.row_arrays().values())

    def count(self) -> int:
        return sum(len(block.X) for block in self.blocks)

    def map(self, function: Callable[..., T], *args: Any) -> Iterator[T]:
        return (function(block, *args) for block in self.blocks)


def _is_memory_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


class ArrayRows(Rows):
    """One large block whose X has any numeric type and layout. It is cut up as it is read."""

    def __init__(self, block: Block, on_disk: bool = False) -> None:
        self.block = block
        self.on_disk = on_disk
        # joblib sends a mapped array as its file's name, which loses edits and scrambles views.
        self.is_portable = not _is_memory_mapped(block.X)

    def __sizeof__(self) -> int:
        return self.block.X.nbytes

    def count(self) -> int:
        return len(self.block.X)

    def map(self, function: Callable[..., T], *args: Any) -> Iterator[T]:
        n, p = self.block.X.shape
        size = max(BLOCK_CELLS // p, MIN_BLOCK_ROWS)
        for first in range(0, n, size):
            part = self.block.take(slice(first, first + size))
            X = np.require(part.X, np.float64, ["C", "A", "E"])
            yield function(part._replace(X=X, first_row=self.block.first_row + first), *args)

    def converted_on_read(self, function: Callable[..., Block], *args: Any) -> Rows:
        return _ConvertedOnRead(self, function, args)


class _ConvertedOnRead(Rows):
    """Rows that apply a conversion to each block of a source, again on every pass."""

    def __init__(self, source: Rows, convert: Callable[..., Block], args: tuple[Any, ...]) -> None:
        self.source, self.convert, self.args = source, convert, args
        self.is_portable, self.on_disk = source.is_portable, source.on_disk

    def count(self) -> int:
        return self.source.count()

    def map(self, function: Callable[..., T], *args: Any) -> Iterator[T]:
        return (function(block, *args) for block in self.source.map(self.convert, *self.args))

    def converted_on_read(self, function: Callable[..., Block], *args: Any) -> Rows:
        return _ConvertedOnRead(self, function, args)
