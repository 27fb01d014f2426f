"""Write imputed values back into a user's table, in its own container."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from msdbfa._data.column_types import cell_list, holds_objects, in_own_type, with_levels
from msdbfa._data.containers import as_array, as_frame, columns_of, is_pandas, open_table
from msdbfa._data.dummies import unfold_dummies, unfolded_kinds, without_dummies
from msdbfa._data.encoding import Encoder
from msdbfa._data.header import Header
from msdbfa._data.kinds import Kind
from msdbfa._data.latent import level_indices
from msdbfa._data.unwrapping import unwrapped
from msdbfa._typing import Bools, Floats

MAX_EXACT_INTEGER = 2**53  # a double holds every integer up to this exactly


def _loses_digits(get_cells: Callable[[], Any], values: Floats, is_imputed: Bools) -> bool:
    """Tell whether some observed cells are integers that their doubles do not equal."""
    is_large = (np.abs(values) >= MAX_EXACT_INTEGER) & ~is_imputed
    if not is_large.any():
        return False
    pairs = zip(np.array(get_cells(), dtype=object)[is_large], values[is_large], strict=True)
    return any(isinstance(cell, int | np.integer) and int(cell) != int(x) for cell, x in pairs)


def _with_rounded_values(values: Floats, is_imputed: Bools, cells: Any) -> NDArray[Any]:
    """Return the cells as Python objects, with the imputed values rounded to integers."""
    merged = np.array(cells, dtype=object)
    merged[is_imputed] = [None if np.isnan(x) else round(x) for x in values[is_imputed].tolist()]
    return merged


def _decoded(codes: Floats, texts: Sequence[Any]) -> NDArray[Any]:
    return np.array([*texts, None], dtype=object)[np.nan_to_num(codes, nan=-1).astype(np.intp)]


def with_dummies_unfolded(values: Floats, header: Header) -> tuple[Floats, Header]:
    """Return rows with their dummy columns as the table had them, and the header of such rows."""
    plain = replace(header, kinds=without_dummies(header.kinds))
    return unfold_dummies(values, header.kinds), plain


def decode_levels(values: Floats, header: Header) -> NDArray[Any]:
    """Return rows as they are or, if any column holds text, as objects with that text."""
    columns = {j: kind.texts for j, kind in header.kinds.items() if kind.texts}
    cells = values.astype(object) if columns else values
    for j, texts in columns.items():
        cells[:, j] = _decoded(values[:, j], texts)
    return cells


def as_pandas(values: Floats, header: Header) -> Any:
    """Return rows as a pandas frame with the header's names, and its text as categories."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("as_frame=True needs pandas: pip install pandas") from error
    frame = pd.DataFrame(values, columns=pd.Index(list(map(header.key, range(header.n_columns)))))
    for j, kind in header.kinds.items():
        if kind.texts:
            codes = np.nan_to_num(values[:, j], nan=-1).astype(np.intp)
            frame.isetitem(j, pd.Categorical.from_codes(codes, kind.texts, kind.name == "ordinal"))
    return frame


def _filled_array(values: Floats, X: Any, is_imputed: Bools, header: Header) -> NDArray[Any]:
    if any(kind.texts or kind.name == "ignore" for kind in header.kinds.values()):
        given = np.array(X, dtype=object) if isinstance(X, list | tuple) else as_array(X)
        return np.where(is_imputed, decode_levels(values, header), given)
    if not _loses_digits(lambda: X, values, is_imputed):
        return values
    merged = _with_rounded_values(values, is_imputed, X)
    is_integer = getattr(X, "dtype", values.dtype).kind in "iu" and not np.isnan(values).any()
    return merged.astype(X.dtype) if is_integer else merged


def _filled_column(
    column: Any, values: Floats, is_imputed: Bools, kind: Kind, is_integer: bool
) -> Any:
    """Return one column of a frame with its imputed cells. See ``fill_in_container``."""
    if kind.texts or (kind.has_levels and holds_objects(column)):
        return with_levels(
            column, is_imputed, level_indices(values[is_imputed], kind), kind.level_names()
        )
    if is_integer or _loses_digits(lambda: cell_list(column), values, is_imputed):
        return _with_rounded_values(values, is_imputed, cell_list(column))
    return in_own_type(values, column, kind.is_discrete)


def fill_in_container(
    values: Floats, X: Any, header: Header, is_integer: Bools | None = None
) -> Any:
    """Return X, in its own container, with the cells in which ``values`` differ from it.

    A column keeps its type, except that a continuous one with imputed cells becomes floats.
    Observed cells keep every digit, so integers too large for floats get rounded imputations.
    ``is_integer`` marks such columns in advance, for a partition that must agree with others. An
    ignored column stays as it is, and so does a level that the fit never saw.
    """
    is_imputed = np.zeros(values.shape, dtype=bool)
    kinds = unfolded_kinds(header.kinds)
    if len(values):
        given = np.asarray(Encoder(header).unfolded_matrix(open_table(X)), dtype=float)
        values = unfold_dummies(values, header.kinds, given)
        header = replace(header, kinds=without_dummies(header.kinds))
        values = np.where(Encoder(header).is_unseen(given), given, values)
        is_imputed = given != values
        is_imputed[:, header.kind_positions("ignore")] = False
    frame = as_frame(X)
    if frame is None:
        return _filled_array(values, unwrapped(X), is_imputed, header)
    changed: dict[int, Any] = {}
    for j, column in enumerate(columns_of(frame)):
        if is_imputed[:, j].any():
            rounds = is_integer is not None and is_integer[j]
            kind = kinds.get(j, Kind("continuous"))
            changed[j] = _filled_column(column, values[:, j], is_imputed[:, j], kind, rounds)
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
    new_columns = [series(frame.columns[j], column) for j, column in changed.items()]
    return frame.with_columns(new_columns).to_native()
