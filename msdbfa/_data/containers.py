"""Arrays, lists and data frames as matrices of numbers."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import get_dask, get_pandas
from numpy.typing import NDArray
from sklearn.utils import check_array

from msdbfa._data.unwrapping import is_anndata, refuse_file, unwrapped
from msdbfa._data.value_labels import is_number, labelled_number
from msdbfa._typing import Floats

NUMERIC = "biuf"  # the values of ``dtype.kind`` for booleans, integers and floats
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


def is_dask(X: Any) -> bool:
    """Tell whether X is a Dask collection, without importing Dask."""
    return (dask := get_dask()) is not None and isinstance(X, dask.base.DaskMethodsMixin)


def in_memory(X: Any) -> Any:
    """Return the values of a Dask collection, and anything else as it is."""
    return X.compute() if is_dask(X) else X


def is_pandas(X: Any) -> bool:
    """Tell whether X has pandas's interface, which allows names that Narwhals does not."""
    return hasattr(X, "iloc") and not is_dask(X)


def as_frame(X: Any) -> Any:
    """Return X itself if it is a pandas frame, its Narwhals frame if it is another, or None."""
    if isinstance(X, np.ndarray | list | tuple):
        return None
    if is_pandas(X):
        return X if X.ndim == 2 else None
    if hasattr(X, "num_columns") and hasattr(X, "__arrow_c_stream__"):  # Arrow's batches too
        return nw.from_arrow(X, backend="pyarrow")
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("X is a lazy frame. Collect it first, or pass a Dask data frame.")
    return frame if isinstance(frame, nw.DataFrame) else None


def columns_of(frame: Any) -> list[Any]:
    if is_pandas(frame):
        return [column for _, column in frame.items()]
    return [column.to_native() for column in frame.iter_columns()]


def is_absent(value: Any) -> bool:
    """Tell whether a Python object is one of the spellings of a missing value."""
    if isinstance(value, (float, np.floating)):
        return bool(value != value)
    if value is None or value is np.ma.masked:
        return True
    return (pd := get_pandas()) is not None and (value is pd.NA or value is pd.NaT)


def reads_as_number(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def text_error(title: str, text: Any, row: int, advice: str = "") -> ValueError:
    """Return the error for text where numbers are wanted."""
    return ValueError(
        f"{title} holds text, such as {text!r} in row {row}. Convert it to numbers, with NaN for "
        f"missing values, or leave it out. {advice}".rstrip()
    )


def _time_error(title: str, example: Any) -> ValueError:
    return ValueError(
        f"{title} holds dates, durations or lists, such as {example}. Convert it to numbers, or "
        "leave it out."
    )


def _objects_as_numbers(values: NDArray[Any], title: str) -> Floats:
    texts = [(i, cell) for i, cell in enumerate(values.tolist()) if isinstance(cell, str | bytes)]
    if texts:
        # Show a text that is no number, since such a text makes a CSV reader keep a column as text.
        row, text = next((pair for pair in texts if not reads_as_number(pair[1])), texts[0])
        raise text_error(title, text, row)
    numbers = np.full(len(values), np.nan)
    for row, value in enumerate(values):
        if isinstance(value, complex | np.complexfloating):
            raise ValueError(f"Complex data not supported: {title} holds {value!r} in row {row}.")
        if isinstance(value, _TIMES):
            raise _time_error(title, value)
        try:
            numbers[row] = np.nan if is_absent(value) else float(value)
        except TypeError as error:
            raise TypeError(
                f"{title} holds {value!r} in row {row}: {error}. Convert it to numbers, or leave "
                "it out."
            ) from None
        except OverflowError:
            raise ValueError(f"{title} holds too large a number in row {row}.") from None
    return numbers


def as_arrow_dictionary(column: Any) -> Any:
    """Return the Arrow array behind a dictionary-encoded column, or None for any other column."""
    if is_pandas(column):
        is_arrow = hasattr(getattr(column, "dtype", None), "pyarrow_dtype")
        column = column.array.__arrow_array__() if is_arrow else None
    return column if hasattr(getattr(column, "type", None), "index_type") else None


def as_array(values: Any) -> NDArray[Any]:
    """Return an array with NaN or None wherever the values, or any of their rows, are missing."""
    if (encoded := as_arrow_dictionary(values)) is not None:
        values = encoded.cast(encoded.type.value_type)  # NumPy would fill its nulls with a level
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        values = [as_array(row) for row in values]
    if not np.ma.is_masked(values):
        return np.asarray(values)
    fill = np.nan if values.dtype.kind in NUMERIC else None
    return np.where(np.ma.getmaskarray(values), fill, np.ma.getdata(values))  # type: ignore[arg-type]


def as_numbers(column: Any, title: str) -> NDArray[Any]:
    """Return a one-dimensional array or series as numbers, with NaN for missing values."""
    if is_pandas(column) and column.dtype.kind in NUMERIC:
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    categories = getattr(column.dtype, "categories", ()) if is_pandas(column) else ()
    if any(map(is_number, categories)) and any(isinstance(c, str) for c in categories):
        numbers = [labelled_number(c) if isinstance(c, str) else c for c in categories]
        return np.array([*numbers, np.nan], dtype=np.float64)[column.cat.codes.to_numpy()]
    values = as_array(column)
    if values.dtype.kind in NUMERIC:
        return values
    if values.dtype.kind in "mM" or values.ndim != 1:
        raise _time_error(title, values[0] if len(values) else values.dtype)
    return _objects_as_numbers(values, title)


def as_cells(values: Any) -> NDArray[Any]:
    """Return one value for each row as an array, in which ``is_absent`` finds the missing ones."""
    if is_pandas(values) and values.ndim == 1 and values.dtype.kind in NUMERIC and values.hasnans:
        return as_numbers(values, "")
    cells = as_array(values)
    if isinstance(values, list | tuple) and cells.dtype.kind == "U":
        objects = np.array(values, dtype=object)  # one text has turned NaN and -1 into text
        return cells if all(isinstance(cell, str) for cell in objects.flat) else objects
    return cells


class RawTable(NamedTuple):
    """A table in memory: either a matrix of numbers, or columns that may hold anything."""

    names: list[Any] | None  # None for an array
    n_rows: int
    matrix: NDArray[Any] | None
    columns: Sequence[Any] = ()

    @property
    def n_columns(self) -> int:
        return len(self.columns) if self.matrix is None else self.matrix.shape[1]

    def title(self, j: int) -> str:
        """Return the words by which an error message names column j."""
        return f"Column {j if self.names is None else self.names[j]!r} of X"

    def numbers(self, readers: Mapping[int, Callable[[Any], Floats]] | None = None) -> NDArray[Any]:
        """Return the table as numbers, copying only if needed. ``readers`` convert some columns."""
        if self.matrix is not None and not readers:
            return self.matrix
        readers = readers or {}
        matrix = np.empty((self.n_rows, self.n_columns))
        for j, column in enumerate(self.columns if self.matrix is None else self.matrix.T):
            matrix[:, j] = readers[j](column) if j in readers else as_numbers(column, self.title(j))
        return matrix


def _open_frame(frame: Any) -> RawTable:
    dtypes = set(frame.dtypes) if is_pandas(frame) else set()
    if len(dtypes) == 1 and isinstance(dtype := dtypes.pop(), np.dtype) and dtype.kind in NUMERIC:
        return RawTable(list(frame.columns), len(frame), frame.to_numpy())  # often without a copy
    return RawTable(list(frame.columns), len(frame), None, columns_of(frame))


def _open_array(X: Any) -> RawTable:
    if getattr(getattr(X, "dtype", None), "names", None):
        raise ValueError("X is a structured array; pass pandas.DataFrame(X) instead.")
    try:
        array = as_array(X)
    except ValueError:
        raise ValueError("X must be a table, but its rows differ in length.") from None
    if array.ndim != 2:  # scikit-learn's usual errors
        check_array(array, dtype=None, ensure_all_finite=False, input_name="X")
    if array.dtype.kind in NUMERIC:
        return RawTable(None, len(array), array)
    if array.dtype.kind in "US" and isinstance(X, list | tuple):
        array = np.array(X, dtype=object)  # one text has turned every cell into text
    return RawTable(None, len(array), None, list(array.T))


def open_table(X: Any) -> RawTable:
    """Check that X is a table that is not empty, and return its unconverted columns."""
    refuse_file(X)
    frame = as_frame(X)
    table = _open_array(unwrapped(X)) if frame is None else _open_frame(frame)
    if is_anndata(X):
        table = table._replace(names=list(X.var_names))
    if not (table.n_rows and table.n_columns):
        check_array(np.empty((table.n_rows, table.n_columns)), input_name="X")
    return table
