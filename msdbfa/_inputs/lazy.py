"""Dask arrays and data frames as rows in blocks, and lazy results for them."""

from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np

from msdbfa._fit.dask_rows import DaskRows, serially
from msdbfa._fit.rows import ArrayRows
from msdbfa._inputs.tables import as_matrix, is_frame
from msdbfa._inputs.vectors import as_labels, as_weights, check_shape


def _with_known_width(X: da.Array) -> da.Array:
    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions, but has {X.ndim}.")
    return X.copy().compute_chunk_sizes() if np.isnan(X.shape[1]) else X


def specimen(X: Any) -> Any:
    """Return one row of zeros, in memory, with the columns of X."""
    if is_frame(X):
        return type(X._meta)(np.zeros((1, len(X.columns))), columns=X.columns)
    if not isinstance(X, da.Array):
        raise ValueError(f"X must be a Dask array or data frame; got a {type(X).__name__}.")
    return np.zeros((1, _with_known_width(X).shape[1]))


def _tables(X: Any) -> tuple[list[Any], tuple[float, ...]]:
    """Return delayed tables of whole rows, and their lengths, which are NaN if unknown."""
    if is_frame(X):
        return X.to_delayed(), (np.nan,) * X.npartitions
    X = _with_known_width(X).rechunk({1: -1})
    return list(X.to_delayed().ravel()), X.chunks[0]


def _cut_like(values: Any, lengths: tuple[int, ...], name: str) -> list[Any]:
    """Cut one value for each row, lazy or not, into pieces of the given lengths."""
    if values is None or np.isscalar(values):
        return [values] * len(lengths)
    if hasattr(values, "to_dask_array"):
        values = values.to_dask_array(lengths=True)
    if not isinstance(values, da.Array):
        values = np.asarray(values)
        check_shape(values.shape, sum(lengths), name)
        return np.split(values, np.cumsum(lengths)[:-1])
    if np.isnan(values.size):
        values = values.copy().compute_chunk_sizes()
    check_shape(values.shape, sum(lengths), name)
    return list(values.rechunk((lengths,)).to_delayed())


def _part(table: Any, weights: Any, labels: Any, labels_name: str, first: int) -> ArrayRows:
    n = len(table)
    weights, labels = as_weights(weights, n, first), as_labels(labels, n, labels_name, first)
    return ArrayRows(as_matrix(table), weights, labels, first=first)


def as_rows(X: Any, sample_weight: Any, labels: Any, labels_name: str) -> DaskRows:
    """Return the rows of a Dask collection, without its empty blocks."""
    tables, sizes = _tables(X)
    if np.isnan(sizes).any():
        sizes = dask.compute(*map(dask.delayed(len), tables))
    tables = [table for table, size in zip(tables, sizes, strict=True) if size]
    lengths = tuple(int(size) for size in sizes if size)
    if not lengths:
        raise ValueError("X has no rows (0 samples).")
    pieces = zip(
        tables,
        _cut_like(sample_weight, lengths, "sample_weight"),
        _cut_like(labels, lengths, labels_name),
        np.cumsum([0, *lengths[:-1]]).tolist(),
        strict=True,
    )
    parts = [dask.delayed(_part)(x, w, y, labels_name, first) for x, w, y, first in pieces]
    return DaskRows(parts, lengths, specimen(X).shape[1])


def map_tables(X: Any, function: Callable[[Any], Any]) -> Any:
    """Return the lazy, joined results of a function of each block. Frames make a frame."""
    empty = function(specimen(X)[:0])
    if is_frame(empty):  # one type for a column, whichever blocks had missing values
        return X.map_partitions(lambda part: serially(function, part).astype(float), meta=empty)
    results = [
        da.from_delayed(
            dask.delayed(serially)(function, table), (size, *empty.shape[1:]), meta=empty
        )
        for table, size in zip(*_tables(X), strict=True)
    ]
    return da.concatenate(results, allow_unknown_chunksizes=True)
