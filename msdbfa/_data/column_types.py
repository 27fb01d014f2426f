"""New cells for a column of pandas, Polars or Arrow, in the type that the column has."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import get_pandas, get_polars, is_polars_series

from msdbfa._data.containers import as_array, is_absent, is_pandas
from msdbfa._data.text import categories_of, level_codes
from msdbfa._typing import Bools, Floats, Ints


def cell_list(column: Any) -> list[Any]:
    """Return a column's cells as Python objects, whose integers keep every digit."""
    return column.to_list() if hasattr(column, "to_list") else column.to_pylist()


def _own_levels(levels: Sequence[Any], known: Sequence[Any]) -> list[Any]:
    """Return the levels, each as it is spelt or typed among the ``known`` values, such as True."""
    by_value = {value: value for value in known}
    codes = level_codes(levels, known)
    return [
        by_value.get(level, level if code is None else known[code])
        for level, code in zip(levels, codes, strict=True)
    ]


def _with_all_levels(categories: list[Any], levels: list[Any], is_ordered: bool) -> list[Any]:
    """Add the levels that some categories lack: in their place in an order, or else last."""
    is_part_of_order = is_ordered and [c for c in levels if c in categories] == categories
    return levels if is_part_of_order else list(dict.fromkeys([*categories, *levels]))


def categorical_type(dtype: Any, levels: Sequence[Any]) -> Any:
    """Return a pandas categorical type that also has some levels."""
    known = list(dtype.categories)
    categories = _with_all_levels(known, _own_levels(levels, known), dtype.ordered)
    if categories == known:
        return dtype
    # Dask joins partitions only if their categories have one type.
    is_text = dtype.categories.dtype.kind in "OU" and all(isinstance(c, str) for c in categories)
    index = get_pandas().Index(categories, dtype.categories.dtype if is_text else None)
    return type(dtype)(index, dtype.ordered)


def _arrow_array(cells: list[Any], dtype: Any, categories: list[Any] | None) -> Any:
    import pyarrow as pa

    if categories is not None:
        codes = {category: k for k, category in enumerate(categories)}
        fits = len(categories) <= np.iinfo(dtype.index_type.to_pandas_dtype()).max
        indices = pa.array(map(codes.get, cells), dtype.index_type if fits else pa.int32())
        dictionary = _arrow_array(categories, dtype.value_type, None)
        return pa.DictionaryArray.from_arrays(indices, dictionary, ordered=dtype.ordered)
    with suppress(pa.ArrowException):  # an empty column may have a type that holds no text
        return pa.array(cells, dtype)
    return pa.array(cells)


def with_levels(column: Any, is_imputed: Bools, indices: Ints, levels: Sequence[Any]) -> Any:
    """Return a column of text, objects or categories, with some cells replaced by levels.

    ``indices`` has the index among ``levels`` of each such cell, or -1 to leave it missing.
    """
    categories, is_ordered = categories_of(column) or (None, False)
    merged = np.array([None if is_absent(c) else c for c in cell_list(column)], dtype=object)
    values = [value for value in dict.fromkeys(merged.tolist()) if value is not None]
    own = _own_levels(levels, categories or values)
    merged[is_imputed] = np.array([*own, None], dtype=object)[indices]
    cells = merged.tolist()
    if categories is not None:
        categories = _with_all_levels(categories, own, is_ordered)
    if is_polars_series(column):
        dtype = get_polars().Enum(categories) if is_ordered else column.dtype
        is_untyped = categories is None and not values  # an empty column may have any type
        return type(column)(column.name, cells, None if is_untyped else dtype)
    if not is_pandas(column):
        import pyarrow as pa

        return pa.chunked_array([_arrow_array(cells, column.type, categories)])
    if hasattr(column.dtype, "pyarrow_dtype"):
        array = _arrow_array(cells, column.dtype.pyarrow_dtype, categories)
        return type(column)(type(column.array)(array), column.index)
    if categories is not None:
        return type(column)(cells, column.index, categorical_type(column.dtype, levels))
    is_empty_float = column.dtype.kind == "f" and any(isinstance(level, str) for level in own)
    return type(column)(cells, column.index, object if is_empty_float else column.dtype)


def holds_objects(column: Any) -> bool:
    """Tell whether a column has a categorical type, or is a pandas column of Python objects."""
    return categories_of(column) is not None or (is_pandas(column) and column.dtype == object)


def in_own_type(values: Floats, column: Any, is_discrete: bool) -> Any:
    """Return numbers in a column's type, if that is floats or if levels or counts fit into it."""
    if is_pandas(column):
        kind = column.dtype.kind
    else:
        series = nw.from_native(column, series_only=True)
        dtype = series.dtype
        is_whole = dtype.is_integer() or dtype == nw.Boolean
        kind = "f" if dtype.is_float() else "i" if is_whole else "O"
    if kind != "f" and not (is_discrete and kind in "biu"):
        return values
    with suppress(TypeError, ValueError, nw.exceptions.NarwhalsError), np.errstate(over="ignore"):
        if is_pandas(column):
            cast = type(column)(values, column.index).astype(column.dtype)
            numbers = cast.to_numpy(np.float64, na_value=np.nan)
        else:
            floats = nw.new_series("", values, backend=series.implementation).fill_nan(None)
            cast = floats.cast(dtype).to_native()
            numbers = as_array(floats.cast(dtype).cast(nw.Float64).to_native())
        is_kept = np.isfinite(numbers) if kind == "f" else numbers == values
        if (is_kept | np.isnan(values)).all():
            return cast
    return values
