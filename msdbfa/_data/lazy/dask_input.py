"""Dask arrays and data frames as rows in blocks, and lazy results for them."""

from collections.abc import Callable
from functools import partial
from itertools import repeat, starmap
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from narwhals.dependencies import is_dask_dataframe
from numpy.typing import NDArray
from sklearn.utils.validation import column_or_1d

from msdbfa._data.column_types import categorical_type
from msdbfa._data.containers import NUMERIC, as_cells, is_pandas, open_table
from msdbfa._data.dummies import unfolded_kinds
from msdbfa._data.encoding import Encoder
from msdbfa._data.header import Header
from msdbfa._data.kinds import Kind
from msdbfa._data.lazy.dask_rows import DaskRows, serially
from msdbfa._data.row_metadata import RowMetadata, check_shape
from msdbfa._data.rows import ArrayRows
from msdbfa._data.text import TextColumns, TextCounts, count_texts
from msdbfa._data.write_back import MAX_EXACT_INTEGER, fill_in_container
from msdbfa._typing import Bools
from msdbfa._warnings import warn


def _with_known_width(X: da.Array) -> da.Array:
    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions, but has {X.ndim}.")
    return X.copy().compute_chunk_sizes() if np.isnan(X.shape[1]) else X


def dummy_row(X: Any) -> Any:
    """Return one row of zeros, in memory, with the columns of X."""
    if is_dask_dataframe(X):
        return type(X._meta)(np.zeros((1, len(X.columns))), columns=X.columns)
    if not isinstance(X, da.Array):
        raise ValueError(f"X must be a Dask array or data frame; got a {type(X).__name__}.")
    return np.zeros((1, _with_known_width(X).shape[1]))


def _parts(X: Any) -> tuple[list[Delayed], tuple[float, ...]]:
    """Return delayed tables of whole rows, and their lengths, which are NaN if unknown."""
    if is_dask_dataframe(X):
        parts = X.to_delayed()  # the optimiser may merge partitions, whatever npartitions says
        return parts, (np.nan,) * len(parts)
    X = _with_known_width(X).rechunk({1: -1})
    # Optimising would fuse away the tasks that X shares with its labels.
    return list(X.to_delayed(optimize_graph=False).ravel()), X.chunks[0]


def _holds_numbers(X: Any) -> bool:
    return all(dtype.kind in NUMERIC for dtype in (X.dtypes if is_dask_dataframe(X) else [X.dtype]))


def _parts_with_text(X: Any) -> list[Delayed]:
    return [] if _holds_numbers(X) else _parts(X)[0]


def _count_texts_in_part(part: Any) -> tuple[int, TextColumns]:
    return len(part), count_texts(open_table(part)) if len(part) else {}


def text_counts(X: Any) -> TextColumns:
    """Return the counts for the columns of text or dates, in one pass if there may be any."""
    totals: TextColumns = {}
    first_row = 0
    for size, counts in dask.compute(*map(dask.delayed(_count_texts_in_part), _parts_with_text(X))):
        for j in counts:
            totals[j] = totals.get(j, TextCounts({}, {})).plus(counts[j], first_row)
        first_row += size
    return dict(sorted(totals.items()))


def _unseen_in_part(header: Header, part: Any) -> dict[int, Any]:
    encoder = Encoder(header)
    if len(part):
        encoder.matrix(open_table(part))
    return encoder.unseen


def unseen_texts(X: Any, header: Header) -> dict[int, Any]:
    """Return one text of each column that is not among the header's levels."""
    tasks = map(dask.delayed(partial(_unseen_in_part, header)), _parts_with_text(X))
    return {j: text for unseen in dask.compute(*tasks) for j, text in unseen.items()}


def _shuffle_names(values: Any) -> set[str]:
    """Return the names of the shuffles behind a collection. Each run of a shuffle reorders rows."""
    if not dask.is_dask_collection(values):
        return set()
    if hasattr(values, "expr"):
        names = (step._name for step in values.expr.lower_completely().walk())
    else:
        names = (key[0] if isinstance(key, tuple) else key for key in values.__dask_graph__())
    return {name for name in map(str, names) if "shuffle" in name.lower() or "p2p" in name.lower()}


def _shares_partitions(X: Any, values: Any) -> bool:
    if not (is_dask_dataframe(X) and hasattr(values, "to_dask_array") and values.ndim == 1):
        return False
    from dask.dataframe.dask_expr._expr import are_co_aligned

    return are_co_aligned(X.expr, values.expr)


def _split_rows(values: Any, lengths: tuple[int, ...], name: str) -> list[Any]:
    """Split a per-row argument, lazy or not, into pieces of the given lengths."""
    if values is None or np.isscalar(values):
        return [values] * len(lengths)
    if hasattr(values, "to_dask_array"):
        check_shape((sum(lengths),) if values.ndim == 1 else (-1, -1), sum(lengths), name)
        pieces = [dask.delayed(as_cells)(part) for part in values.to_delayed()]
        values = da.concatenate([da.from_delayed(piece, (np.nan,), object) for piece in pieces])
    if not isinstance(values, da.Array):
        cells = values if np.ma.isMaskedArray(values) else as_cells(values)
        if name == "y" and cells.ndim == 2:
            cells = column_or_1d(cells, warn=True)
        check_shape(cells.shape, sum(lengths), name)
        return np.split(cells, np.cumsum(lengths)[:-1])
    if np.isnan(values.size):
        values = values.copy().compute_chunk_sizes()
    check_shape(values.shape, sum(lengths), name)
    return list(values.rechunk((lengths,)).to_delayed(optimize_graph=False))


def _attach_metadata(part: Any, *metadata: Any, names: list[str]) -> Any:
    """Return a partition with some metadata as its last columns, paired by position."""
    for name, values in zip(names, metadata, strict=True):
        if len(values) != len(part):
            raise ValueError(
                f"{name} must have one value for each row of X, but a partition of X has "
                f"{len(part)} rows where {name} has {len(values)}. Apply the same filter to both."
            )
    return part.assign(**{f"msdbfa {n}": v.array for n, v in zip(names, metadata, strict=True)})


def _detach_metadata(
    table: Any, attached: tuple[str, ...], *pieces: Any
) -> tuple[Any, RowMetadata]:
    """Take the attached metadata, which are the last columns, off a table again."""
    p = table.shape[1] - len(attached)
    detached = {name: table.iloc[:, p + k] for k, name in enumerate(attached)}
    return table.iloc[:, :p] if attached else table, RowMetadata(*pieces)._replace(**detached)


def _label_values(first_row: int, *arguments: Any) -> NDArray[Any]:
    table, metadata = _detach_metadata(*arguments)
    return metadata.distinct(len(table), first_row)


def _read_part(header: Header, classes: list[Any], first_row: int, *arguments: Any) -> ArrayRows:
    table, metadata = _detach_metadata(*arguments)
    X = Encoder(header).matrix(open_table(table))
    return ArrayRows(metadata.block(X, classes, first_row))


def _may_hold_text(values: Any) -> bool:
    return values is not None and getattr(getattr(values, "dtype", None), "kind", "O") in "OUT"


def as_rows(
    X: Any, metadata: RowMetadata, choose_classes: Callable[[Any], Any], header: Header
) -> tuple[DaskRows, NDArray[Any]]:
    """Return the rows of a Dask collection, without its empty blocks, and ``Table.label_values``.

    A per-row argument that comes from the same frame as X is made a column of X. Otherwise a row
    could get another row's value, since a shuffle leaves the order within a partition arbitrary.
    """
    has_text_labels = _may_hold_text(metadata.labels) or _may_hold_text(metadata.init)
    has_classes = metadata.y is not None or has_text_labels
    attached = {k: v for k, v in metadata._asdict().items() if _shares_partitions(X, v)}
    metadata = metadata._replace(**dict.fromkeys(attached))
    for name, values in metadata._asdict().items():
        if values is not None and not np.isscalar(values) and _may_differ_in_order(X, values):
            warn(
                f"{name} is paired with X by position, but a shuffle, merge, sort or set_index "
                f"can leave the row order to chance. Pass X and {name} as columns of one Dask "
                "data frame, or persist that frame first."
            )
    if attached:
        import dask.dataframe as dd

        attach = partial(_attach_metadata, names=list(attached))
        meta = attach(X._meta, *(series._meta for series in attached.values()))
        collections = [collection.clear_divisions() for collection in (X, *attached.values())]
        X = dd.map_partitions(attach, *collections, meta=meta, enforce_metadata=False)
    tables, sizes = _parts(X)
    if np.isnan(sizes).any():
        sizes = dask.compute(*map(dask.delayed(len), tables))
    tables = [table for table, size in zip(tables, sizes, strict=True) if size]
    lengths = tuple(int(size) for size in sizes if size)
    if not lengths:
        raise ValueError("X has no rows (0 samples).")
    pieces = [_split_rows(values, lengths, name) for name, values in metadata._asdict().items()]
    first_rows = np.cumsum([0, *lengths[:-1]]).tolist()
    arguments = list(zip(first_rows, tables, repeat(tuple(attached)), *pieces, strict=False))
    labels = np.empty(0, dtype=object)
    if has_classes:
        part_labels = dask.compute(*starmap(dask.delayed(_label_values), arguments))
        labels = np.unique(
            np.concatenate([part for part in part_labels if len(part)] or part_labels)
        )
    read = dask.delayed(partial(_read_part, header, choose_classes(labels).tolist()))
    return DaskRows(list(starmap(read, arguments)), lengths, header.n_columns), labels


def _may_differ_in_order(X: Any, values: Any) -> bool:
    """Tell whether a shuffle may leave X and a per-row argument in different orders."""
    of_X, of_values = _shuffle_names(X), _shuffle_names(values)
    # Arrays are not optimised here, so they do share the shuffles that they have in common.
    both_arrays = isinstance(X, da.Array) and isinstance(values, da.Array)
    return of_X != of_values if both_arrays else bool(of_X or of_values)


def map_parts(X: Any, function: Callable[[Any], Any]) -> da.Array:
    """Return the lazy, joined results of a function of each block."""
    empty = function(dummy_row(X)[:0])
    results = []
    for table, size in zip(*_parts(X), strict=True):
        result = dask.delayed(serially)(function, table)
        results.append(da.from_delayed(result, (size, *empty.shape[1:]), meta=empty))
    return da.concatenate(results, allow_unknown_chunksizes=True)


def _fill_part(
    function: Callable[[Any], Any], header: Header, is_integer: Bools, types: Any, part: Any
) -> Any:
    values = serially(function, part)
    filled = fill_in_container(values, part, header, is_integer)
    if is_pandas(part):
        for j in np.flatnonzero((np.abs(values) >= MAX_EXACT_INTEGER).any(axis=0) & ~is_integer):
            if part.dtypes.iloc[j].kind in "iu" and j not in header.kinds:
                raise ValueError(
                    f"Column {part.columns[j]!r} holds integers that would lose digits beside "
                    "imputed values. Convert it to float first."
                )
    return filled.astype(types)


def _filled_type(column: Any, kind: Kind, is_integer: bool) -> Any:
    """Return the type of a filled column, or None if each partition keeps the type that it has."""
    dtype = column.dtype
    if hasattr(dtype, "categories") and kind.has_levels:
        return categorical_type(dtype, kind.level_names()) if column.cat.known else None
    if kind.texts or kind.name == "ignore":
        return None
    holds_levels = kind.is_discrete and (dtype.kind in "biu" or hasattr(dtype, "pyarrow_dtype"))
    return dtype if is_integer or holds_levels or dtype.kind == "f" else float


def fill(X: Any, function: Callable[[Any], Any], header: Header, is_huge_column: Bools) -> Any:
    """Return X with missing values filled lazily. No column's type may depend on the partition."""
    if not is_dask_dataframe(X):
        is_huge = X.dtype.kind in "iu" and is_huge_column.any()
        if not (is_huge or header.kinds):
            return map_parts(X, function)
        dtype = X.dtype if is_huge else float if _holds_numbers(X) else object
        fill_part = partial(_fill_part, function, header, is_huge_column, dtype)
        full_rows = _with_known_width(X).rechunk({1: -1})
        return full_rows.map_blocks(fill_part, meta=np.empty((0, 0), dtype))
    kinds = [Kind("continuous")] * header.n_columns
    for j, kind in unfolded_kinds(header.kinds).items():
        kinds[j] = kind
    # A column of NumPy integers or booleans cannot have missing values, so it keeps its type.
    is_integer = np.array([t.kind in "biu" for t in X.dtypes])
    is_integer &= is_huge_column | [isinstance(t, np.dtype) for t in X.dtypes]
    for j in header.kind_positions("continuous"):  # a value at a declared limit is replaced
        is_integer[j] &= kinds[j].is_inferred
    filled_types = map(_filled_type, (X[name] for name in X.columns), kinds, is_integer)
    types = {name: t for name, t in zip(X.columns, filled_types, strict=True) if t is not None}
    fill_part = partial(_fill_part, function, header, is_integer, types)
    return X.map_partitions(lambda part: fill_part(part), meta=X._meta.astype(types))
