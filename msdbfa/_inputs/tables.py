"""Arrays, lists and data frames as matrices of numbers, and back."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils import check_array

from msdbfa._typing import Floats

_NUMERIC = "biuf"


def is_frame(X: Any) -> bool:
    """Tell whether X is a pandas or Polars data frame."""
    return hasattr(X, "columns") and (hasattr(X, "iloc") or hasattr(X, "get_columns"))


def _reads_as_number(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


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
        if value is not None and type(value).__name__ != "NAType":
            try:
                numbers[row] = float(value)
            except TypeError as error:
                raise TypeError(f"{what} holds {value!r} in row {row}: {error}.") from None
            except OverflowError:
                raise ValueError(f"{what} holds too large a number in row {row}.") from None
    return numbers


def as_numbers(column: Any, what: str) -> NDArray[Any]:
    """Return a one-dimensional array or series as numbers, with NaN for missing values."""
    if hasattr(column, "iloc") and column.dtype.kind in _NUMERIC:
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    values = np.asarray(column)
    if values.dtype.kind in _NUMERIC:
        return values
    if values.dtype.kind in "mM" or values.ndim != 1:
        raise ValueError(
            f"{what} holds dates, durations or lists, such as {values[:1]}. Convert it to "
            "numbers, or leave it out."
        )
    return _from_objects(values, what)


def _from_columns(n: int, names: list[Any], columns: list[Any]) -> Floats:
    matrix = np.empty((n, len(names)))
    for j, (name, column) in enumerate(zip(names, columns, strict=True)):
        matrix[:, j] = as_numbers(column, f"Column {name!r} of X")
    return matrix


def _from_frame(X: Any) -> NDArray[Any]:
    if not hasattr(X, "iloc"):
        return _from_columns(len(X), X.columns, X.get_columns())
    kinds = set(X.dtypes)
    if len(kinds) == 1 and isinstance(kind := kinds.pop(), np.dtype) and kind.kind in _NUMERIC:
        return X.to_numpy()  # often without a copy
    return _from_columns(len(X), list(X.columns), [column for _, column in X.items()])


def _from_array(X: Any) -> NDArray[Any]:
    try:
        array = np.asarray(X)
    except ValueError:
        raise ValueError("X must be a table, but its rows differ in length.") from None
    if array.dtype.names:
        raise ValueError("X is a structured array; pass pandas.DataFrame(X) instead.")
    if array.dtype.kind not in _NUMERIC and array.ndim == 2:
        if isinstance(X, list | tuple):  # one text would have turned every cell into text
            array = np.array(X, dtype=object)
        elif array.dtype.kind in "US":
            _refuse_worst_text(array)
        array = _from_columns(len(array), list(range(array.shape[1])), list(array.T))
    return np.where(X.mask, np.nan, array) if np.ma.is_masked(X) else array


def _refuse_worst_text(texts: NDArray[Any]) -> None:
    """In an array that is all text, blame a column that is more than numbers as text."""
    for j, column in enumerate(texts.T):
        if not all(map(_reads_as_number, column)):
            as_numbers(column, f"Column {j} of X")


def as_matrix(X: Any) -> NDArray[Any]:
    """Return X as a two-dimensional array of real numbers, without a copy where it is one."""
    if sparse.issparse(X):
        raise TypeError("Sparse data are not supported; pass X.toarray().")
    matrix = _from_frame(X) if is_frame(X) else _from_array(X)
    if matrix.ndim != 2 or not matrix.size:  # scikit-learn's usual errors
        check_array(matrix, dtype=None, ensure_all_finite=False, input_name="X")
    return matrix


def like_input(values: Floats, X: Any) -> Any:
    """Return values of X's shape in X's container: a data frame for a data frame."""
    if not is_frame(X):
        return values
    if hasattr(X, "iloc"):
        frame = X.copy()
        for j in np.flatnonzero(X.isna().any()):
            frame.isetitem(j, values[:, j])
        return frame
    # Complete columns keep their type, and so every digit of a large integer.
    return X.with_columns(
        type(column)(column.name, values[:, j])
        for j, column in enumerate(X.get_columns())
        if np.isnan(as_numbers(column, column.name)).any()
    )
