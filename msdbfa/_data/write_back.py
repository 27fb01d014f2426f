"""A user's table with its holes filled, in its own container."""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from msdbfa._data.containers import as_array, as_frame, columns_of, is_pandas, open_table
from msdbfa._data.encoding import Encoder
from msdbfa._data.header import Header
from msdbfa._data.text import categories_of, key_of
from msdbfa._typing import Bools, Floats

MAX_EXACT_INTEGER = 2**53  # in a double


def _loses_digits(cells: Any, values: Floats, holes: Bools) -> bool:
    """Tell whether some observed cells are integers that their doubles do not equal."""
    large = (np.abs(values) >= MAX_EXACT_INTEGER) & ~holes
    return bool(large.any()) and any(
        isinstance(cell, int | np.integer) and int(cell) != int(value)
        for cell, value in zip(np.array(cells(), dtype=object)[large], values[large], strict=True)
    )


def _whole_numbers(values: Floats, holes: Bools, cells: Any) -> NDArray[Any]:
    """Return the cells as Python objects, with rounded values in the holes."""
    merged = np.array(cells, dtype=object)
    merged[holes] = [round(value) if value == value else None for value in values[holes].tolist()]
    return merged


def _texts_of(codes: Floats, texts: Sequence[Any]) -> NDArray[Any]:
    return np.array([*texts, None], dtype=object)[np.nan_to_num(codes, nan=-1).astype(np.intp)]


def decode_levels(values: Floats, header: Header) -> NDArray[Any]:
    """Return rows as they are or, if any column holds text, as objects with that text."""
    columns = {j: kind.texts for j, kind in header.kinds.items() if kind.texts}
    cells = values.astype(object) if columns else values
    for j, texts in columns.items():
        cells[:, j] = _texts_of(values[:, j], texts)
    return cells


def as_pandas(values: Floats, header: Header) -> Any:
    """Return rows as a pandas frame with the header's names, and its text as categories."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("as_frame=True needs pandas: pip install pandas") from error
    frame = pd.DataFrame(values, columns=[header.key(j) for j in range(header.n_columns)])
    for j, kind in header.kinds.items():
        if kind.texts:
            codes = np.nan_to_num(values[:, j], nan=-1).astype(np.intp)
            frame.isetitem(j, pd.Categorical.from_codes(codes, kind.texts, kind.name == "ordinal"))
    return frame


def _filled_array(values: Floats, X: Any, holes: Bools, header: Header) -> NDArray[Any]:
    if any(kind.texts or kind.name == "ignore" for kind in header.kinds.values()):
        given = np.array(X, dtype=object) if isinstance(X, list | tuple) else as_array(X)
        return np.where(holes, decode_levels(values, header), given)
    if not _loses_digits(lambda: X, values, holes):
        return values
    merged = _whole_numbers(values, holes, X)
    integral = getattr(X, "dtype", values.dtype).kind in "iu" and not np.isnan(values).any()
    return merged.astype(X.dtype) if integral else merged


def _text_column(column: Any, codes: Floats, holes: Bools, texts: Sequence[str]) -> Any:
    """Return a column of text with its holes filled. Categories keep their type and their order."""
    categories, is_ordered = categories_of(column) or (None, False)
    own = {key_of(category): category for category in categories or ()}
    levels = [own.get(key_of(text), text) for text in texts]
    cells = np.where(holes, _texts_of(codes, levels), as_array(column).astype(object)).tolist()
    order = list(dict.fromkeys([*(categories or ()), *levels]))
    if is_pandas(column) and not hasattr(column.dtype, "pyarrow_dtype"):
        dtype: Any = column.dtype if column.dtype.kind == "O" else object
        dtype = dtype if categories is None else type(dtype)(order, is_ordered)
        return type(column)(cells, column.index, dtype)
    if type(column).__module__.startswith("polars"):
        dtype = type(column.dtype)(order) if is_ordered else column.dtype
        return type(column)(column.name, cells, None if categories is None else dtype)
    import pyarrow as pa

    filled = pa.array(cells)
    if categories is not None:
        dictionary = pa.array(order)
        places = pa.array([None if cell is None else order.index(cell) for cell in cells], "int32")
        filled = pa.DictionaryArray.from_arrays(places, dictionary, ordered=is_ordered)
    if is_pandas(column):
        return type(column)(type(column.array)(filled), column.index)
    return pa.chunked_array([filled])


def fill_in_container(values: Floats, X: Any, header: Header, integral: Bools | None = None) -> Any:
    """Return X, in its own container, with the cells in which ``values`` differ from it.

    Observed cells keep every digit. So a column becomes one of doubles only if it has holes, and
    one of integers too large for that gets whole numbers. ``integral`` settles which those are,
    for a partition that must agree with others. An ignored column stays as it is.
    """
    holes, encoder = np.zeros(values.shape, dtype=bool), Encoder(header)
    if len(values):
        holes = encoder.cleaned(np.asarray(encoder.matrix(open_table(X)), dtype=float)) != values
        holes[:, header.of_kind("ignore")] = False
    frame = as_frame(X)
    if frame is None:
        return _filled_array(values, X, holes, header)
    changed: dict[int, Any] = {}
    for j, column in enumerate(columns_of(frame)):
        if not holes[:, j].any():
            continue
        if j in header.kinds and header.kinds[j].texts:
            changed[j] = _text_column(column, values[:, j], holes[:, j], header.kinds[j].texts)
            continue
        cells = getattr(column, "to_list", None) or column.to_pylist
        whole = _loses_digits(cells, values[:, j], holes[:, j]) or (
            integral is not None and integral[j]
        )
        changed[j] = _whole_numbers(values[:, j], holes[:, j], cells()) if whole else values[:, j]
    return _with_columns(X, frame, changed)


def _with_columns(X: Any, frame: Any, changed: dict[int, Any]) -> Any:
    """Return a copy of a frame with new columns. An array of objects keeps its column's type."""
    if is_pandas(X):
        X = X.copy()
        for j, column in changed.items():
            if isinstance(column, np.ndarray) and column.dtype == object:
                column = type(X.iloc[:, j])(column, X.index, X.dtypes.iloc[j])
            X.isetitem(j, column)
        return X

    def series(name: str, column: Any) -> Any:
        if not isinstance(column, np.ndarray):
            return nw.from_native(column, series_only=True).alias(name)
        if column.dtype == object:
            return nw.new_series(name, column.tolist(), frame.schema[name], backend=backend)
        return nw.new_series(name, column, backend=backend)

    backend = frame.implementation
    return frame.with_columns(
        series(frame.columns[j], column) for j, column in changed.items()
    ).to_native()
