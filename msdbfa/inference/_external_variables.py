"""Outcomes, covariates, conditions and donors: variables that go with the rows of X."""

import re
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from narwhals.dependencies import get_pandas, get_pyarrow

from msdbfa._data import containers
from msdbfa._data.column_spec import ColumnSpec
from msdbfa._data.header import Header
from msdbfa._data.latent import level_indices
from msdbfa._data.reading import check_values, read_table
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._data.rows import Block
from msdbfa._data.text import TextCounts, categories_of, distinct_cells, reason_to_ignore
from msdbfa._data.unwrapping import is_anndata
from msdbfa._preprocess.missing_codes import find_codes
from msdbfa._typing import Floats, Ints
from msdbfa._warnings import warn

# A mean has no defence against one far value, so a single cell of these is enough to be a code.
USUAL_CODES = frozenset({-9999.0, -999.0, -99.0, 999.0, 9999.0, 99999.0})


class Variable(NamedTuple):
    """One column of numbers, or of levels."""

    name: str
    values: Floats  # the numbers, or the indices of the levels; NaN where missing
    levels: list[Any] | None

    @property
    def n_columns(self) -> int:
        """The number of columns of ``as_columns``."""
        return 1 if self.levels is None else len(self.levels)

    def as_columns(self) -> Floats:
        """Return the numbers as one column, or a column of 0 and 1 for each level."""
        column = self.values[:, None]
        if self.levels is None:
            return column
        return np.where(np.isnan(column), np.nan, column == np.arange(len(self.levels)))


def _in_order_of_rows(variables: Any, name: str, X: Any) -> Any:
    """Return pandas variables in the order of X, if their index is that of X in another order."""
    attribute = "obs_names" if is_anndata(X) else "index"
    if not ((containers.is_pandas(X) or is_anndata(X)) and containers.is_pandas(variables)):
        return variables
    index, other = getattr(X, attribute), variables.index
    if len(index) != len(other) or index.equals(other) or not index.isin(other).all():
        return variables
    # An index that only counts the rows may have been made afresh, and then says nothing of them.
    if index.is_unique and not other.equals(get_pandas().RangeIndex(len(other))):
        warn(
            f"{name} has the index of X in another order, so its rows were matched with X by the "
            f"index. To pair them by position, pass {name}.set_axis(X.{attribute})."
        )
        return variables.reindex(index)
    warn(
        f"{name} has the index of X in another order, and is paired with X by position. To pair "
        f"by index, pass {name}.reindex(X.{attribute}). To confirm the order, pass "
        f"{name}.set_axis(X.{attribute})."
    )
    return variables


def _as_table(variables: Any, name: str, X: Any, n: int) -> Any:
    """Return one or more columns as a table with the n rows of X."""
    if isinstance(variables, str):
        raise ValueError(
            f"{name} must have a value for each row; got the text {variables!r}. Pass the column "
            f"itself, as in frame[{variables!r}]."
        )
    variables = _in_order_of_rows(containers.in_memory(variables), name, X)
    if (pd := get_pandas()) and isinstance(variables, pd.Index | pd.api.extensions.ExtensionArray):
        variables = pd.Series(variables)
    if (pa := get_pyarrow()) and isinstance(variables, pa.Array | pa.ChunkedArray):
        variables = pa.table({name: variables})
    if containers.as_frame(variables) is None and np.ndim(variables) == 1:
        if hasattr(variables, "to_frame"):
            variables = variables.to_frame(variables.name or name)
        else:
            variables = containers.as_cells(variables)[:, None]
    if (shape := np.shape(variables))[:1] != (n,) or len(shape) != 2:
        raise ValueError(f"{name} must have {n} rows, as X has; got the shape {shape}.")
    return variables


def _plain(level: Any) -> Any:
    """Return a level as text or as a Python number, and a whole number as an integer."""
    level = level.item() if isinstance(level, np.generic) else level
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return level if isinstance(level, Real | str) else str(level)


def _levels_as_given(column: Any) -> tuple[Ints, list[Any]]:
    """Return each row's level or -1, and the levels: in the order of any categories, or sorted."""
    cells, indices = distinct_cells(column)
    levels = list(map(_plain, cells))
    categories, is_ordered = categories_of(column) or ([], False)
    if containers.as_arrow_dictionary(column) is not None and not is_ordered:
        # Encoding lists the values as they first appear, which is no order for numbers.
        categories = [category for category in categories if isinstance(category, str)]
    ranks = {_plain(category): k for k, category in enumerate(categories)}
    keys = [(ranks.get(level, len(ranks)), isinstance(level, str), level) for level in levels]
    order = sorted(range(len(levels)), key=keys.__getitem__)
    return np.append(np.argsort(order), -1)[indices].astype(np.intp), [levels[k] for k in order]


def read_labels(labels: Any, name: str, X: Any, n: int) -> tuple[Ints, list[Any]]:
    """Read one label for each row of X. Return each row's index or -1, and the distinct labels."""
    table = _as_table(labels, name, X, n)
    frame = containers.as_frame(table)
    columns = containers.as_cells(table).T if frame is None else containers.columns_of(frame)
    if len(columns) != 1:
        raise ValueError(f"{name} must be one column; got {len(columns)}.")
    return _levels_as_given(columns[0])


def _checked_cells(block: Block, header: Header) -> Floats:
    check_values(block, header)
    return block.X


def _read_table(table: Any) -> list[Variable]:
    """Read a table's columns. Categories stay as they were declared, and any text has levels."""
    opened = containers.open_table(table)
    kinds, categorical = {}, {}
    for j, column in enumerate(opened.columns):
        key = j if opened.names is None else opened.names[j]
        texts = TextCounts.of(column)
        if texts is not None and texts.is_labelled_measurement:
            continue
        if categories_of(column) is not None:
            kinds[key], categorical[j] = "ignore", _levels_as_given(column)
        elif texts is not None:
            # A fit would refuse names that are all digits, and leave out those that are too varied.
            are_digits = all(text.isdigit() for text in texts.counts)
            if are_digits or reason_to_ignore(texts, opened.title(j), key):
                kinds[key] = "nominal"
    read = read_table(table, RowMetadata(), ColumnSpec(kinds))
    cells = read.rows.joined(_checked_cells, read.header)
    for caution in read.cautions:
        warn(caution)
    variables = []
    for j, name in enumerate(read.header.display_names()):
        if j in categorical:
            indices, levels = categorical[j]
        elif kind := read.header.kinds.get(j):
            indices, levels = level_indices(cells[:, j], kind), kind.level_names()
        else:
            variables.append(Variable(name, cells[:, j], None))
            continue
        variables.append(Variable(name, np.where(indices < 0, np.nan, indices), levels))
    return variables


def _without_codes(variable: Variable, title: str, units: Ints | None) -> Variable:
    """Return a variable with NaN for any numbers that stand for a missing value, such as -999."""
    if variable.levels is not None:
        return variable
    values = variable.values
    if units is not None:  # the age of 88 in all the rows of one donor is a single value
        order = np.lexsort([values, units])
        values = values[order]
        values = values[np.append(True, (values[1:] != values[:-1]) | (np.diff(units[order]) != 0))]
    if not (codes := find_codes(values[:, None], USUAL_CODES).get(0)):
        return variable
    is_code = np.isin(variable.values, codes)
    warn(
        f"{title} has {', '.join(f'{code:.10g}' for code in codes)} in {is_code.sum():,} of its "
        "rows, apart from its other values, which looks like a code for a missing value. Those "
        "rows were taken as missing. To confirm that, make them NaN; to keep them, pass "
        "numpy.ma.masked_invalid of the numbers."
    )
    return variable._replace(values=np.where(is_code, np.nan, variable.values))


def read_variables(variables: Any, name: str, X: Any, n: int, units: Ints | None) -> list[Variable]:
    """Read one or more columns that go with the n rows of X. Text and categories have levels.

    ``units`` has the index of each row's unit, if the rows are nested.
    """
    table = _as_table(variables, name, X, n)
    try:
        columns = _read_table(table)
    except ValueError as error:  # the reader's messages speak of X
        message = re.sub(r"pass column_kinds=.*", "make it a categorical.", str(error))
        raise ValueError(
            f"In {name}: {message.replace(' of X', '').replace('X contains', 'there is')}"
        ) from None
    if np.ma.isMaskedArray(variables):  # the mask declares which values are missing
        return columns
    if len(columns) == 1:
        return [_without_codes(columns[0], name, units)]
    return [_without_codes(c, f"Column {c.name!r} of {name}", units) for c in columns]


def read_variable(variable: Any, name: str, X: Any, n: int, units: Ints | None) -> Variable:
    """Read a single column, as ``read_variables`` does."""
    columns = read_variables(variable, name, X, n, units)
    if len(columns) > 1:
        raise ValueError(f"{name} must be one column; got {len(columns)}.")
    return columns[0]
