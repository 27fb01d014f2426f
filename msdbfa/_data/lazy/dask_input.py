"""Dask arrays and data frames as rows in blocks, and lazy results for them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from numpy.typing import NDArray
from sklearn.utils.validation import column_or_1d

from msdbfa._data.containers import NUMERIC, as_cells, is_pandas, open_table
from msdbfa._data.encoding import Encoder
from msdbfa._data.header import Header
from msdbfa._data.lazy.dask_rows import DaskRows, serially
from msdbfa._data.row_metadata import RowMetadata, check_shape
from msdbfa._data.rows import ArrayRows
from msdbfa._data.text import TextCounts, count_texts
from msdbfa._data.write_back import MAX_EXACT_INTEGER, fill_in_container
from msdbfa._typing import Bools
from msdbfa._warnings import warn


def _is_frame(X: Any) -> bool:
    return hasattr(X, "to_dask_array") and X.ndim == 2


def _with_known_width(X: da.Array) -> da.Array:
    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions, but has {X.ndim}.")
    return X.copy().compute_chunk_sizes() if np.isnan(X.shape[1]) else X


def specimen(X: Any) -> Any:
    """Return one row of zeros, in memory, with the columns of X."""
    if _is_frame(X):
        return type(X._meta)(np.zeros((1, len(X.columns))), columns=X.columns)
    if not isinstance(X, da.Array):
        raise ValueError(f"X must be a Dask array or data frame; got a {type(X).__name__}.")
    return np.zeros((1, _with_known_width(X).shape[1]))


def _parts(X: Any) -> tuple[list[Any], tuple[float, ...]]:
    """Return delayed tables of whole rows, and their lengths, which are NaN if unknown."""
    if _is_frame(X):
        parts = X.to_delayed()  # the optimiser may merge partitions, whatever npartitions says
        return parts, (np.nan,) * len(parts)
    X = _with_known_width(X).rechunk({1: -1})
    # Optimising would fuse away the tasks that X shares with its labels.
    return list(X.to_delayed(optimize_graph=False).ravel()), X.chunks[0]


def _holds_numbers(X: Any) -> bool:
    return all(dtype.kind in NUMERIC for dtype in (X.dtypes if _is_frame(X) else [X.dtype]))


def _tally_part(part: Any) -> tuple[int, dict[int, TextCounts]]:
    return len(part), count_texts(open_table(part)) if len(part) else {}


def tally(X: Any) -> dict[int, TextCounts]:
    """Return the tallies of the columns of text or dates, in one pass if there may be any."""
    tallies: dict[int, TextCounts] = {}
    parts, first_row = [] if _holds_numbers(X) else _parts(X)[0], 0
    for size, own in dask.compute(*map(dask.delayed(_tally_part), parts)):
        for j, later in own.items():
            tallies[j] = tallies.get(j, TextCounts({}, {})).plus(later, first_row)
        first_row += size
    return dict(sorted(tallies.items()))


def _unseen_in_part(header: Header, part: Any) -> dict[int, Any]:
    encoder = Encoder(header)
    if len(part):
        encoder.matrix(open_table(part))
    return encoder.unseen


def unseen_texts(X: Any, header: Header) -> dict[int, Any]:
    """Return one text of each column that is not among the header's levels."""
    parts, find = (
        [] if _holds_numbers(X) else _parts(X)[0],
        dask.delayed(partial(_unseen_in_part, header)),
    )
    return {j: text for own in dask.compute(*map(find, parts)) for j, text in own.items()}


def _shuffles(values: Any) -> set[str]:
    """Return the names of the shuffles behind a collection. Each run of one gives a new order."""
    if not dask.is_dask_collection(values):
        return set()
    if hasattr(values, "expr"):
        names = (step._name for step in values.expr.lower_completely().walk())
    else:
        names = (key[0] if isinstance(key, tuple) else key for key in values.__dask_graph__())
    return {name for name in map(str, names) if "shuffle" in name.lower() or "p2p" in name.lower()}


def _shares_partitions(X: Any, values: Any) -> bool:
    if not (_is_frame(X) and hasattr(values, "to_dask_array") and values.ndim == 1):
        return False
    from dask.dataframe.dask_expr._expr import are_co_aligned

    return are_co_aligned(X.expr, values.expr)


def _cut_like(values: Any, lengths: tuple[int, ...], name: str) -> list[Any]:
    """Cut one value for each row, lazy or not, into pieces of the given lengths."""
    if values is None or np.isscalar(values):
        return [values] * len(lengths)
    if hasattr(values, "to_dask_array"):
        check_shape((sum(lengths),) if values.ndim == 1 else (-1, -1), sum(lengths), name)
        pieces = [dask.delayed(as_cells)(part) for part in values.to_delayed()]
        values = da.concatenate([da.from_delayed(one, (np.nan,), object) for one in pieces])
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


def _attach(part: Any, *metadata: Any, names: list[str]) -> Any:
    """Return a partition with some metadata as its last columns, paired by position."""
    for name, values in zip(names, metadata, strict=True):
        if len(values) != len(part):
            raise ValueError(
                f"{name} must have one value for each row of X, but a partition of X has "
                f"{len(part)} rows where {name} has {len(values)}. Filter them alike."
            )
    return part.assign(**{f"msdbfa {n}": v.array for n, v in zip(names, metadata, strict=True)})


def _split(table: Any, attached: tuple[str, ...], *pieces: Any) -> tuple[Any, RowMetadata]:
    """Take the attached metadata, which are the last columns, off a table again."""
    metadata, p = RowMetadata(*pieces), table.shape[1] - len(attached)
    taken = {name: table.iloc[:, p + k] for k, name in enumerate(attached)}
    return table.iloc[:, :p] if attached else table, metadata._replace(**taken)


def _distinct(first: int, *arguments: Any) -> NDArray[Any]:
    table, metadata = _split(*arguments)
    return metadata.distinct(len(table), first)


def _part(header: Header, classes: list[Any], first: int, *arguments: Any) -> ArrayRows:
    table, metadata = _split(*arguments)
    return ArrayRows(metadata.block(Encoder(header).matrix(open_table(table)), classes, first))


def _may_hold_text(values: Any) -> bool:
    return values is not None and getattr(getattr(values, "dtype", None), "kind", "O") in "OUT"


def as_rows(
    X: Any, metadata: RowMetadata, choose_classes: Callable[[Any], Any], header: Header
) -> tuple[DaskRows, NDArray[Any]]:
    """Return the rows of a Dask collection, without its empty blocks, and ``Table.label_values``.

    A vector that comes from the same frame as X is made a column of it. Only so is each row sure
    to keep its own value, since a shuffle leaves the order within a partition to chance.
    """
    has_classes = metadata.y is not None or any(
        map(_may_hold_text, (metadata.labels, metadata.init))
    )
    attached = {k: v for k, v in metadata._asdict().items() if _shares_partitions(X, v)}
    metadata = metadata._replace(**dict.fromkeys(attached))
    for name, values in metadata._asdict().items():
        if values is not None and not np.isscalar(values) and _pairs_by_chance(X, values):
            warn(
                f"{name} is paired with X by position, but a shuffle, merge, sort or set_index "
                f"can leave the row order to chance. Pass X and {name} as columns of one Dask "
                "data frame, or persist that frame first."
            )
    if attached:
        import dask.dataframe as dd

        meta = _attach(X._meta, *(one._meta for one in attached.values()), names=list(attached))
        columns = [one.clear_divisions() for one in (X, *attached.values())]
        X = dd.map_partitions(
            _attach, *columns, names=list(attached), meta=meta, enforce_metadata=False
        )
    tables, sizes = _parts(X)
    if np.isnan(sizes).any():
        sizes = dask.compute(*map(dask.delayed(len), tables))
    tables = [table for table, size in zip(tables, sizes, strict=True) if size]
    lengths = tuple(int(size) for size in sizes if size)
    if not lengths:
        raise ValueError("X has no rows (0 samples).")
    pieces = [_cut_like(values, lengths, name) for name, values in metadata._asdict().items()]
    arguments = [
        (table, tuple(attached), *own) for table, *own in zip(tables, *pieces, strict=True)
    ]
    firsts, found = np.cumsum([0, *lengths[:-1]]).tolist(), np.empty(0, dtype=object)
    if has_classes:
        pairs = zip(firsts, arguments, strict=True)
        each = dask.compute(*(dask.delayed(_distinct)(first, *one) for first, one in pairs))
        found = np.unique(np.concatenate([values for values in each if len(values)] or each))
    classes = choose_classes(found).tolist()
    read = dask.delayed(partial(_part, header))
    parts = [read(classes, k, *one) for k, one in zip(firsts, arguments, strict=True)]
    return DaskRows(parts, lengths, header.n_columns), found


def _pairs_by_chance(X: Any, values: Any) -> bool:
    ours, theirs = _shuffles(X), _shuffles(values)
    # Arrays are not optimised here, so they do share the shuffles that they have in common.
    both_arrays = isinstance(X, da.Array) and isinstance(values, da.Array)
    return ours != theirs if both_arrays else bool(ours or theirs)


def map_parts(X: Any, function: Callable[[Any], Any]) -> da.Array:
    """Return the lazy, joined results of a function of each block."""
    empty = function(specimen(X)[:0])
    results = [
        da.from_delayed(
            dask.delayed(serially)(function, table), (size, *empty.shape[1:]), meta=empty
        )
        for table, size in zip(*_parts(X), strict=True)
    ]
    return da.concatenate(results, allow_unknown_chunksizes=True)


def _fill_part(
    function: Callable[[Any], Any], header: Header, integral: Bools, types: Any, part: Any
) -> Any:
    values = serially(function, part)
    filled = fill_in_container(values, part, header, integral)
    if is_pandas(part):
        for j in np.flatnonzero((np.abs(values) >= MAX_EXACT_INTEGER).any(axis=0) & ~integral):
            if part.dtypes.iloc[j].kind in "iu" and j not in header.kinds:
                raise ValueError(
                    f"Column {part.columns[j]!r} holds integers that would lose digits beside "
                    "imputed values. Convert it to float first."
                )
    return filled.astype(types)


def fill(X: Any, function: Callable[[Any], Any], header: Header, huge: Bools) -> Any:
    """Return X with its holes filled, lazily. A column's type cannot depend on the partition."""
    kept = [j for j, kind in header.kinds.items() if kind.texts or kind.name == "ignore"]
    if not _is_frame(X):
        is_huge = X.dtype.kind in "iu" and huge.any()
        if not (is_huge or kept):
            return map_parts(X, function)
        dtype = X.dtype if is_huge else float if _holds_numbers(X) else object
        fill_part = partial(_fill_part, function, header, huge, dtype)
        whole = _with_known_width(X).rechunk({1: -1})
        return whole.map_blocks(fill_part, meta=np.empty((0, 0), dtype))
    # NumPy's integers have no holes.
    integral = np.array(
        [t.kind in "iu" and (isinstance(t, np.dtype) or huge[j]) for j, t in enumerate(X.dtypes)]
    )
    integral[header.of_kind("continuous")] = False  # a censored value is replaced
    types = {
        name: dtype if integral[j] else float
        for j, (name, dtype) in enumerate(X.dtypes.items())
        if j not in kept
    }
    fill_part = partial(_fill_part, function, header, integral, types)
    return X.map_partitions(lambda part: fill_part(part), meta=X._meta.astype(types))
