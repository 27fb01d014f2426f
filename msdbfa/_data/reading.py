"""The way in: from what users pass as X, labels and weights to rows in blocks."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msdbfa._data.class_labels import choose_classes
from msdbfa._data.column_spec import ColumnSpec, declare, with_level_proportions
from msdbfa._data.containers import RawTable, in_memory, is_dask, is_pandas, open_table
from msdbfa._data.encoding import Encoder
from msdbfa._data.header import Header
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._data.rows import ArrayRows, Block, Rows
from msdbfa._data.text import count_texts
from msdbfa._data.write_back import fill_in_container
from msdbfa._errors import FitError
from msdbfa._typing import Bools, Floats
from msdbfa._warnings import warn

MAX_VALUE = 1e100  # squares of such values, and their sums, stay far inside a double's range

RowFunction = Callable[[Floats], NDArray[Any]]


class FittedColumns(NamedTuple):
    """The columns that an estimator of some name was fitted to, which a new table must have."""

    header: Header
    owner: str


@dataclass(frozen=True)
class Table:
    """A user's table, in the user's units, with text as numbers that its header explains.

    ``label_values`` are the distinct values of a classifier's y, or the texts among the labels.
    """

    rows: Rows
    header: Header
    label_values: NDArray[Any] = field(default_factory=lambda: np.empty(0, dtype=object))
    shape: tuple[int, int] | None = None  # if each row is a flattened matrix
    cautions: tuple[str, ...] = ()  # about how it was read

    @property
    def classes(self) -> list[Any]:
        """What the rows' labels stand for, unless they were given as the numbers of components."""
        return choose_classes(self.label_values).tolist()


def check_values(block: Block, header: Header) -> None:
    """Refuse infinite and absurdly large values, and counts that are none."""
    X = block.X
    for j in header.of_kind("count"):
        is_bad = (X[:, j] < 0) | (np.floor(X[:, j]) < X[:, j])
        if is_bad.any() and not header.kinds[j].is_inferred:
            i = int(is_bad.argmax())
            raise ValueError(
                f"Column {header.name(j)} of X is to hold counts, but has {X[i, j]:g} in row "
                f"{block.first_row + i}. A count is a whole number from 0."
            )
    if not X.size or not max(np.fmax.reduce(X, None), -np.fmin.reduce(X, None)) > MAX_VALUE:
        return
    i, j = np.argwhere(np.abs(X) > MAX_VALUE)[0]
    what = "infinity" if np.isinf(X[i, j]) else f"a value beyond ±{MAX_VALUE:g}"
    raise FitError(
        f"X contains {what} ({X[i, j]:g}) in row {block.first_row + i}, column {header.name(j)}. "
        "Use NaN for a missing value."
    )


def _dask_input(X: Any) -> Any:
    """Return the module that reads Dask collections if X is one, without importing it sooner."""
    if not is_dask(X):
        return None
    from msdbfa._data.lazy import dask_input

    return dask_input


def _open(X: Any, fitted: FittedColumns | None) -> tuple[Header, RawTable]:
    """Open a table in memory. Wrong columns matter more than what they hold, so they go first."""
    table = open_table(X)
    header = Header(table.n_columns) if table.names is None else Header.of_names(table.names)
    if fitted is None:
        return header, table
    fitted.header.check(header, fitted.owner)
    return replace(header, kinds=fitted.header.kinds), table


def warn_of_other_order(X: Any, arguments: dict[str, Any]) -> None:
    """Warn of arguments that go with the rows of X, and whose index says that they do not."""
    for name, values in arguments.items():
        if not (is_pandas(X) and is_pandas(values)) or X.index.equals(values.index):
            continue
        # An index that only counts the rows says nothing of which they are.
        counts = any(type(one.index).__name__ == "RangeIndex" for one in (X, values))
        if len(X) == len(values) and not counts and X.index.isin(values.index).all():
            warn(
                f"{name} has the index of X in another order, and is paired with X by position. "
                f"To pair by index, pass {name}.reindex(X.index)."
            )


def _unseen_levels(block: Block, header: Header) -> dict[int, Any]:
    encoder = Encoder(header)
    encoder.cleaned(block.X)
    return encoder.unseen


def _cleaned(rows: Rows, header: Header) -> Rows:
    return rows.converted_on_read(Encoder(header).cleaned_block) if header.kinds else rows


def read_table(
    X: Any,
    metadata: RowMetadata,
    columns: ColumnSpec | FittedColumns | None = None,
    keeps_minus_one: bool = False,
) -> Table:
    """Read X and the values that go with its rows.

    Parameters
    ----------
    X : array-like, data frame, Dask collection or Table
    metadata : RowMetadata
    columns : ColumnSpec or FittedColumns, optional
        How to take the columns in a new fit, or what they were in an earlier one.
    keeps_minus_one : bool
        Whether the rows' labels are places in ``label_values``, even if that holds a -1.
    """
    if isinstance(X, Table):
        return X
    choose = np.asarray if keeps_minus_one else choose_classes
    dask_input, cautions = _dask_input(X), list[str]()
    fitted = columns if isinstance(columns, FittedColumns) else None
    header, table = _open(dask_input.specimen(X) if dask_input else X, fitted)
    if not isinstance(columns, FittedColumns):
        tallies = dask_input.tally(X) if dask_input else count_texts(table)
        header, cautions = declare(header, columns or ColumnSpec(), tallies)
    encoder = Encoder(header)
    if dask_input:
        rows, values = dask_input.as_rows(X, metadata, choose, header)
    else:
        matrix = encoder.matrix(table)
        metadata = RowMetadata(*map(in_memory, metadata))
        warn_of_other_order(X, metadata._asdict())
        values = metadata.distinct(len(matrix))
        block = metadata.block(matrix, choose(values).tolist())
        rows = ArrayRows(block, on_disk=isinstance(X, np.memmap))
    if fitted is None:
        header = with_level_proportions(header, rows)
    elif header.kinds:
        encoder.unseen.update(rows.reduce(dict.__or__, _unseen_levels, header))
        encoder.unseen.update(dask_input.unseen_texts(X, header) if dask_input else {})
        encoder.warn_of_unseen()
    return Table(_cleaned(rows, header), header, values, cautions=tuple(cautions))


def _checked(block: Block, encoder: Encoder, function: RowFunction) -> NDArray[Any]:
    block = encoder.cleaned_block(block)
    check_values(block, encoder.header)
    return function(block.X)


def _map_table(table: RawTable, header: Header, function: RowFunction) -> NDArray[Any]:
    encoder = Encoder(header)
    results = ArrayRows(Block(encoder.matrix(table))).joined(_checked, encoder, function)
    encoder.warn_of_unseen()
    return results


def _map_part(part: Any, header: Header, function: RowFunction) -> NDArray[Any]:
    if not len(part):
        return function(np.empty((0, header.n_columns)))
    return _map_table(open_table(part), header, function)


def map_rows(X: Any, fitted: FittedColumns, function: RowFunction) -> Any:
    """Apply a picklable, row-by-row function to the blocks of X, and join the results."""
    if dask_input := _dask_input(X):
        header = _open(dask_input.specimen(X), fitted)[0]
        return dask_input.map_parts(X, partial(_map_part, header=header, function=function))
    header, table = _open(X, fitted)
    return _map_table(table, header, function)


def fill_table(X: Any, fitted: FittedColumns, function: RowFunction, huge: Bools) -> Any:
    """Return X in its own container, with its holes filled by a function like ``map_rows``'s.

    ``huge`` marks the columns whose values may be too large for a double to hold as integers.
    """
    if dask_input := _dask_input(X):
        header = _open(dask_input.specimen(X), fitted)[0]
        fill_part = partial(_map_part, header=header, function=function)
        return dask_input.fill(X, fill_part, header, huge)
    return fill_in_container(map_rows(X, fitted, function), X, fitted.header)
