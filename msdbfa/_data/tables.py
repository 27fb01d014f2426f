"""Arrays, lists and data frames as matrices of numbers, and back."""

import datetime
from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils import check_array

from msdbfa._typing import Bools, Floats

NUMERIC = "biuf"
LARGEST_EXACT_INTEGER = 2**53  # in a double
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


def is_pandas(X: Any) -> bool:
    """Tell whether X has pandas's interface, which allows names that Narwhals does not."""
    return hasattr(X, "iloc")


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


def _columns_of(frame: Any) -> list[Any]:
    if is_pandas(frame):
        return [column for _, column in frame.items()]
    return [column.to_native() for column in frame.iter_columns()]


def is_absent(value: Any) -> bool:
    """Tell whether a Python object is one of the spellings of a missing value."""
    if value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, float | np.floating) and value != value


def _reads_as_number(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _refuse_times(what: str, example: Any) -> ValueError:
    return ValueError(
        f"{what} holds dates, durations or lists, such as {example}. Convert it to numbers, or "
        "leave it out."
    )


def _from_objects(values: NDArray[Any], what: str) -> Floats:
    texts = [
        (i, value) for i, value in enumerate(values.tolist()) if isinstance(value, str | bytes)
    ]
    if texts:
        # The value that made a reader give up on the column is the one worth showing.
        row, text = next((pair for pair in texts if not _reads_as_number(pair[1])), texts[0])
        raise ValueError(
            f"{what} holds text, such as {text!r} in row {row}. Convert it to numbers, with NaN "
            "for missing values, or leave it out."
        )
    numbers = np.full(len(values), np.nan)
    for row, value in enumerate(values):
        if isinstance(value, complex | np.complexfloating):
            raise ValueError(f"Complex data not supported: {what} holds {value!r} in row {row}.")
        if isinstance(value, _TIMES):
            raise _refuse_times(what, value)
        try:
            numbers[row] = np.nan if is_absent(value) else float(value)
        except TypeError as error:
            raise TypeError(
                f"{what} holds {value!r} in row {row}: {error}. Convert it to numbers, or leave "
                "it out."
            ) from None
        except OverflowError:
            raise ValueError(f"{what} holds too large a number in row {row}.") from None
    return numbers


def _without_dictionary(values: Any) -> Any:
    """Return an Arrow dictionary column as its values. NumPy would fill its nulls with one."""
    arrow_type: Any = getattr(values, "type", None)
    if is_pandas(values):  # where ``type`` could be a column
        arrow_type = getattr(getattr(values, "dtype", None), "pyarrow_dtype", None)
    if not hasattr(arrow_type, "index_type"):
        return values
    column = values.array.__arrow_array__() if is_pandas(values) else values
    return column.cast(arrow_type.value_type)


def as_array(values: Any) -> NDArray[Any]:
    """Return an array with NaN or None wherever the values, or any of their rows, are missing."""
    values = _without_dictionary(values)
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        values = [as_array(row) for row in values]
    if not np.ma.is_masked(values):
        return np.asarray(values)
    hole = np.nan if values.dtype.kind in NUMERIC else None
    return np.where(np.ma.getmaskarray(values), hole, np.ma.getdata(values))  # type: ignore[arg-type]


def as_numbers(column: Any, what: str) -> NDArray[Any]:
    """Return a one-dimensional array or series as numbers, with NaN for missing values."""
    if is_pandas(column) and column.dtype.kind in NUMERIC:
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    values = as_array(column)
    if values.dtype.kind in NUMERIC:
        return values
    if values.dtype.kind in "mM" or values.ndim != 1:
        raise _refuse_times(what, values[:1])
    return _from_objects(values, what)


def as_cells(values: Any) -> NDArray[Any]:
    """Return one value for each row as an array, in which ``is_absent`` finds the missing ones."""
    if is_pandas(values) and values.ndim == 1 and values.dtype.kind in NUMERIC and values.hasnans:
        return as_numbers(values, "")
    cells = as_array(values)
    if isinstance(values, list | tuple) and cells.dtype.kind == "U":
        objects = np.array(values, dtype=object)  # one text has turned NaN and -1 into text
        return cells if all(isinstance(cell, str) for cell in objects.flat) else objects
    return cells


def _from_columns(n: int, names: Sequence[Any], columns: Sequence[Any]) -> Floats:
    matrix = np.empty((n, len(names)))
    for j, (name, column) in enumerate(zip(names, columns, strict=True)):
        matrix[:, j] = as_numbers(column, f"Column {name!r} of X")
    return matrix


def _from_frame(frame: Any) -> NDArray[Any]:
    kinds = set(frame.dtypes) if is_pandas(frame) else set()
    if len(kinds) == 1 and isinstance(kind := kinds.pop(), np.dtype) and kind.kind in NUMERIC:
        return frame.to_numpy()  # often without a copy
    return _from_columns(len(frame), list(frame.columns), _columns_of(frame))


def _from_array(X: Any) -> NDArray[Any]:
    if getattr(getattr(X, "dtype", None), "names", None):
        raise ValueError("X is a structured array; pass pandas.DataFrame(X) instead.")
    try:
        array = as_array(X)
    except ValueError:
        raise ValueError("X must be a table, but its rows differ in length.") from None
    if array.dtype.kind not in NUMERIC and array.ndim == 2:
        if array.dtype.kind in "US" and isinstance(X, list | tuple):
            array = np.array(X, dtype=object)  # one text has turned every cell into text
        elif array.dtype.kind in "US":
            _refuse_worst_text(array)
        array = _from_columns(len(array), range(array.shape[1]), list(array.T))
    return array


def _refuse_worst_text(texts: NDArray[Any]) -> None:
    """In an array that is all text, blame a column that is more than numbers as text."""
    for j, column in enumerate(texts.T):
        if not all(map(_reads_as_number, column)):
            as_numbers(column, f"Column {j} of X")


def as_matrix(X: Any) -> NDArray[Any]:
    """Return X as a two-dimensional array of real numbers, without a copy where it is one."""
    if sparse.issparse(X):
        raise TypeError("Sparse data are not supported; pass X.toarray().")
    frame = as_frame(X)
    matrix = _from_array(X) if frame is None else _from_frame(frame)
    if matrix.ndim != 2 or not matrix.size:  # scikit-learn's usual errors
        check_array(matrix, dtype=None, ensure_all_finite=False, input_name="X")
    return matrix


def _loses_digits(cells: Any, values: Floats, holes: Bools) -> bool:
    """Tell whether some observed cells are integers that their doubles do not equal."""
    large = (np.abs(values) >= LARGEST_EXACT_INTEGER) & ~holes
    return bool(large.any()) and any(
        isinstance(cell, int | np.integer) and int(cell) != int(value)
        for cell, value in zip(np.array(cells(), dtype=object)[large], values[large], strict=True)
    )


def _whole_numbers(values: Floats, holes: Bools, cells: Any) -> NDArray[Any]:
    """Return the cells as Python objects, with rounded values in the holes."""
    merged = np.array(cells, dtype=object)
    merged[holes] = [round(value) if value == value else None for value in values[holes].tolist()]
    return merged


def _filled_array(values: Floats, X: Any, holes: Bools) -> NDArray[Any]:
    if not _loses_digits(lambda: X, values, holes):
        return values
    merged = _whole_numbers(values, holes, X)
    integral = getattr(X, "dtype", values.dtype).kind in "iu" and not np.isnan(values).any()
    return merged.astype(X.dtype) if integral else merged


def filled_like(values: Floats, X: Any, integral: Bools | None = None) -> Any:
    """Return X, in its own container, with its holes filled from ``values``.

    Observed cells keep every digit. So a column becomes one of doubles only if it has holes, and
    one of integers too large for that gets whole numbers. ``integral`` settles which those are,
    for a partition that must agree with others.
    """
    holes = np.isnan(as_matrix(X)) if len(values) else np.zeros(values.shape, dtype=bool)
    frame = as_frame(X)
    if frame is None:
        return _filled_array(values, X, holes)
    changed: dict[int, Any] = {}
    for j, column in enumerate(_columns_of(frame)):
        if not holes[:, j].any():
            continue
        cells = getattr(column, "to_list", None) or column.to_pylist
        whole = _loses_digits(cells, values[:, j], holes[:, j]) or (
            integral is not None and integral[j]
        )
        changed[j] = _whole_numbers(values[:, j], holes[:, j], cells()) if whole else values[:, j]
    return _with_columns(X, frame, changed)


def _with_columns(X: Any, frame: Any, changed: dict[int, Any]) -> Any:
    """Return a copy of a frame with new columns. One of objects keeps its column's type."""
    if is_pandas(X):
        X = X.copy()
        for j, column in changed.items():
            if column.dtype == object:
                column = type(X.iloc[:, j])(column, X.index, X.dtypes.iloc[j])
            X.isetitem(j, column)
        return X
    names, backend = frame.columns, frame.implementation
    return frame.with_columns(
        nw.new_series(names[j], column.tolist(), frame.schema[names[j]], backend=backend)
        if column.dtype == object
        else nw.new_series(names[j], column, backend=backend)
        for j, column in changed.items()
    ).to_native()
