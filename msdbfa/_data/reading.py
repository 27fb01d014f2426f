"""Read what users pass as X, labels and weights into blocks of rows."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from narwhals.dependencies import get_pandas
from numpy.typing import NDArray

from msdbfa._data.class_labels import choose_classes
from msdbfa._data.column_spec import ColumnSpec, declare, with_level_proportions
from msdbfa._data.containers import RawTable, in_memory, is_dask, is_pandas, open_table
from msdbfa._data.encoding import Encoder
from msdbfa._data.header import Header
from msdbfa._data.latent import cell_limits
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
    """The columns that an estimator was fitted to, which a new table must have."""

    header: Header
    owner: str  # the estimator's name, for messages


@dataclass(frozen=True)
class Table:
    """A user's table, in the user's units, with text as codes that the header explains."""

    rows: Rows
    header: Header
    # The distinct values of a classifier's y, or the texts among the labels.
    label_values: NDArray[Any] = field(default_factory=lambda: np.empty(0, dtype=object))
    shape: tuple[int, int] | None = None  # if each row is a flattened matrix
    cautions: tuple[str, ...] = ()  # about how the table was read
    declared: frozenset[int] = frozenset()  # the columns that ``column_kinds`` or ``limits`` name

    @property
    def classes(self) -> list[Any]:
        """What the rows' labels stand for, unless they were given as the numbers of components."""
        return choose_classes(self.label_values).tolist()


def check_values(block: Block, header: Header) -> None:
    """Refuse infinite or huge values, negative or fractional counts, and limits out of order."""
    X = block.X
    for j in header.kind_positions("continuous"):
        is_bad = np.greater_equal(*cell_limits(header.kinds[j], X))
        if is_bad.any():
            raise ValueError(
                f"The lower limit of column {header.name(j)} is not below its upper limit in row "
                f"{block.first_row + int(is_bad.argmax())}."
            )
    for j in header.kind_positions("count"):
        is_bad = (X[:, j] < 0) | (np.floor(X[:, j]) < X[:, j])
        if is_bad.any() and not header.kinds[j].is_inferred:
            i = int(is_bad.argmax())
            raise ValueError(
                f"Column {header.name(j)} of X is declared a count, but has {X[i, j]:g} in row "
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


def _dask_input(X: Any) -> ModuleType | None:
    """Return the module that reads Dask collections if X is one, without importing it sooner."""
    if not is_dask(X):
        return None
    from msdbfa._data.lazy import dask_input

    return dask_input


def _open_and_check(X: Any, expected: FittedColumns | None) -> tuple[Header, RawTable]:
    """Open a table in memory, and check its columns against a fit's before any cell is read."""
    table = open_table(X)
    header = Header(table.n_columns) if table.names is None else Header.from_names(table.names)
    if expected is None:
        return header, table
    expected.header.check(header, expected.owner)
    return replace(header, kinds=expected.header.kinds), table


def warn_of_other_order(X: Any, arguments: dict[str, Any]) -> None:
    """Warn of per-row arguments whose pandas index is that of X in another order."""
    for name, values in arguments.items():
        if not (is_pandas(X) and is_pandas(values)) or X.index.equals(values.index):
            continue
        # An index that only counts the rows says nothing of which they are.
        is_range = any(isinstance(part.index, get_pandas().RangeIndex) for part in (X, values))
        if len(X) == len(values) and not is_range and X.index.isin(values.index).all():
            warn(
                f"{name} has the index of X in another order, and is paired with X by position. "
                f"To pair by index, pass {name}.reindex(X.index)."
            )


def _unseen_levels(block: Block, header: Header) -> dict[int, Any]:
    encoder = Encoder(header)
    encoder.cleaned(block.X)
    return encoder.unseen


def read_table(
    X: Any,
    metadata: RowMetadata,
    columns: ColumnSpec | FittedColumns | None = None,
    keeps_minus_one: bool = False,
) -> Table:
    """Read X, which may be any container or already a Table, and the values for its rows.

    ``columns`` says how to take the columns in a new fit, or what they were in an earlier fit.
    With ``keeps_minus_one``, a label of -1 is a class like any other.
    """
    if isinstance(X, Table):
        return X
    choose = np.asarray if keeps_minus_one else choose_classes
    dask_input = _dask_input(X)
    cautions: list[str] = []
    declared: frozenset[int] = frozenset()
    expected = columns if isinstance(columns, FittedColumns) else None
    header, table = _open_and_check(dask_input.dummy_row(X) if dask_input else X, expected)
    if not isinstance(columns, FittedColumns):
        text_counts = dask_input.text_counts(X) if dask_input else count_texts(table)
        spec = columns or ColumnSpec()
        header, cautions = declare(header, spec, text_counts)
        declared = spec.named(header)
    encoder = Encoder(header)
    if dask_input:
        rows, label_values = dask_input.as_rows(X, metadata, choose, header)
    else:
        matrix = encoder.matrix(table)
        metadata = RowMetadata(*map(in_memory, metadata))
        warn_of_other_order(X, metadata._asdict())
        label_values = metadata.distinct(len(matrix))
        block = metadata.block(matrix, choose(label_values).tolist())
        rows = ArrayRows(block, on_disk=isinstance(X, np.memmap))
    if expected is None:
        header = with_level_proportions(header, rows)
    elif header.kinds:
        encoder.unseen.update(rows.reduce(dict.__or__, _unseen_levels, header) | encoder.unseen)
        encoder.unseen.update(dask_input.unseen_texts(X, header) if dask_input else {})
        encoder.warn_of_unseen()
    if header.kinds:
        rows = rows.converted_on_read(Encoder(header).cleaned_block)
    return Table(rows, header, label_values, cautions=tuple(cautions), declared=declared)


def _apply_to_block(
    block: Block, encoder: Encoder, function: RowFunction, if_outside: float | None
) -> NDArray[Any]:
    cleaned = encoder.cleaned_block(block)
    check_values(cleaned, encoder.header)
    results = function(cleaned.X)
    if if_outside is None:
        return results
    return np.where(encoder.is_outside_range(block.X), if_outside, results)


def _map_table(
    table: RawTable, header: Header, function: RowFunction, if_outside: float | None
) -> NDArray[Any]:
    encoder = Encoder(header)
    rows = ArrayRows(Block(encoder.matrix(table)))
    results = rows.joined(_apply_to_block, encoder, function, if_outside)
    encoder.warn_of_unseen()
    return results


def _map_part(
    part: Any, header: Header, function: RowFunction, if_outside: float | None = None
) -> NDArray[Any]:
    if not len(part):
        return function(np.empty((0, header.n_columns)))
    return _map_table(open_table(part), header, function, if_outside)


def map_rows(
    X: Any, columns: FittedColumns, function: RowFunction, if_outside: float | None = None
) -> Any:
    """Apply a picklable, row-by-row function to the blocks of X, and join the results.

    ``if_outside`` replaces the result of a row with a value far beyond a guessed limit or level.
    """
    if dask_input := _dask_input(X):
        header = _open_and_check(dask_input.dummy_row(X), columns)[0]
        map_part = partial(_map_part, header=header, function=function, if_outside=if_outside)
        return dask_input.map_parts(X, map_part)
    header, table = _open_and_check(X, columns)
    return _map_table(table, header, function, if_outside)


def fill_table(X: Any, columns: FittedColumns, function: RowFunction, is_huge: Bools) -> Any:
    """Return X in its own container, with its missing values filled in by a row-by-row function.

    ``is_huge`` marks the columns whose values may be too large for a double to hold as integers.
    """
    if dask_input := _dask_input(X):
        header = _open_and_check(dask_input.dummy_row(X), columns)[0]
        fill_part = partial(_map_part, header=header, function=function)
        return dask_input.fill(X, fill_part, header, is_huge)
    return fill_in_container(map_rows(X, columns, function), X, columns.header)
