"""The way in: from what users pass as X, labels and weights to rows in blocks."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msdbfa._data.classes import choose_classes
from msdbfa._data.header import Header
from msdbfa._data.rows import ArrayRows, Block, Rows
from msdbfa._data.tables import as_frame, as_matrix, filled_like, is_pandas
from msdbfa._data.vectors import Vectors
from msdbfa._errors import FitError
from msdbfa._typing import Bools, Floats
from msdbfa._warnings import warn

LARGEST_VALUE = 1e100  # squares of such values, and their sums, stay far inside a double's range

RowFunction = Callable[[Floats], NDArray[Any]]
HeaderCheck = Callable[[Header], None]


@dataclass(frozen=True)
class Table:
    """A user's table, in the user's units.

    ``label_values`` are the distinct values of a classifier's y, or the texts among the labels.
    """

    rows: Rows
    header: Header
    label_values: NDArray[Any] = field(default_factory=lambda: np.empty(0, dtype=object))
    shape: tuple[int, int] | None = None  # if each row is a flattened matrix

    @property
    def classes(self) -> list[Any]:
        """What the rows' labels stand for, unless they were given as the numbers of components."""
        return choose_classes(self.label_values).tolist()


def check_values(block: Block, header: Header) -> None:
    """Refuse infinite and absurdly large values."""
    X = block.X
    if not X.size or not max(np.fmax.reduce(X, None), -np.fmin.reduce(X, None)) > LARGEST_VALUE:
        return
    i, j = np.argwhere(np.abs(X) > LARGEST_VALUE)[0]
    what = "infinity" if np.isinf(X[i, j]) else f"a value beyond ±{LARGEST_VALUE:g}"
    raise FitError(
        f"X contains {what} ({X[i, j]:g}) in row {block.first + i}, column {header.name(j)}. "
        "Use NaN for a missing value."
    )


def _dask_input(X: Any) -> Any:
    """Return the module that reads Dask collections if X is one, without importing it sooner."""
    if not type(X).__module__.startswith("dask"):
        return None
    from msdbfa._data.lazy import dask_input

    return dask_input


def _header_and_matrix(X: Any, check: HeaderCheck | None) -> tuple[Header, NDArray[Any]]:
    """Read a table in memory. Wrong columns matter more than what they hold, so they go first."""
    frame, matrix = as_frame(X), None
    if frame is None:
        matrix = as_matrix(X)
    header = Header(matrix.shape[1]) if matrix is not None else Header.of_names(list(frame.columns))
    if check is not None:
        check(header)
    return header, as_matrix(X) if matrix is None else matrix


def _warn_of_other_order(X: Any, vectors: Vectors) -> None:
    for name, values in vectors._asdict().items():
        if not (is_pandas(X) and is_pandas(values)) or X.index.equals(values.index):
            continue
        # An index that only counts the rows says nothing of which they are.
        counts = any(type(one.index).__name__ == "RangeIndex" for one in (X, values))
        if len(X) == len(values) and not counts and X.index.isin(values.index).all():
            warn(
                f"{name} has the index of X in another order, and is paired with X by position. "
                f"To pair by index, pass {name}.reindex(X.index)."
            )


def read_table(
    X: Any, vectors: Vectors, check: HeaderCheck | None = None, keeps_minus_one: bool = False
) -> Table:
    """Read X and the values that go with its rows.

    Parameters
    ----------
    X : array-like, data frame or Dask collection
    vectors : Vectors
    check : callable, optional
        It may refuse the columns.
    keeps_minus_one : bool
        Whether the rows' labels are places in ``label_values``, even if that holds a -1.
    """
    choose = np.asarray if keeps_minus_one else choose_classes
    if dask_input := _dask_input(X):
        header = _header_and_matrix(dask_input.specimen(X), check)[0]
        rows, values = dask_input.as_rows(X, vectors, choose)
        return Table(rows, header, values)
    header, matrix = _header_and_matrix(X, check)
    vectors = Vectors(*(v.compute() if _dask_input(v) else v for v in vectors))
    _warn_of_other_order(X, vectors)
    values = vectors.distinct(len(matrix))
    block = vectors.block(matrix, choose(values).tolist())
    return Table(ArrayRows(block, on_disk=isinstance(X, np.memmap)), header, values)


def _checked(block: Block, header: Header, function: RowFunction) -> NDArray[Any]:
    check_values(block, header)
    return function(block.X)


def _map_part(part: Any, header: Header, function: RowFunction) -> NDArray[Any]:
    if not len(part):
        return function(np.empty((0, header.n_columns)))
    return ArrayRows(Block(as_matrix(part))).joined(_checked, header, function)


def map_rows(X: Any, check: HeaderCheck, function: RowFunction) -> Any:
    """Apply a picklable, row-by-row function to the blocks of X, and join the results."""
    if dask_input := _dask_input(X):
        header = _header_and_matrix(dask_input.specimen(X), check)[0]
        return dask_input.map_parts(X, partial(_map_part, header=header, function=function))
    header, matrix = _header_and_matrix(X, check)
    return _map_part(matrix, header, function)


def fill_table(X: Any, check: HeaderCheck, function: RowFunction, huge: Bools) -> Any:
    """Return X in its own container, with its holes filled by a function like ``map_rows``'s.

    ``huge`` marks the columns whose values may be too large for a double to hold as integers.
    """
    if dask_input := _dask_input(X):
        header = _header_and_matrix(dask_input.specimen(X), check)[0]
        return dask_input.fill(X, partial(_map_part, header=header, function=function), huge)
    return filled_like(map_rows(X, check, function), X)
