"""Observations that are matrices, which are flattened into rows as they are read."""

from typing import Any

import numpy as np

from msdbfa._data.column_stats import ColumnStats
from msdbfa._data.columns import Columns
from msdbfa._data.containers import as_array, is_dask
from msdbfa._data.header import Header
from msdbfa._data.unwrapping import refuse_file

Shape = tuple[int, int]

_BALANCING_ROUNDS = 5  # of alternating row and column means; one is exact if no cell is constant


def flatten(X: Any, expected: Shape | None = None) -> tuple[Any, Shape]:
    """Return an (n, a, b) array as (n, ab), and (a, b). A memory map or Dask array stays one."""
    refuse_file(X)
    if not (isinstance(X, np.memmap) or is_dask(X)):
        try:
            X = as_array(X)
        except ValueError as error:
            raise ValueError("The matrices in X must all have one shape.") from error
    if X.ndim != 3:
        raise ValueError(
            f"X must have the shape (n_samples, a, b), but has {X.ndim} dimensions. If each row "
            "lists an a x b matrix row by row, reshape it: np.asarray(X).reshape(-1, a, b)."
        )
    n, a, b = X.shape
    if expected not in (None, (a, b)):
        raise ValueError(f"X holds matrices of shape {(a, b)}, but the model expects {expected}.")
    return X.reshape(n, a * b), (a, b)


def cell_header(shape: Shape) -> Header:
    """Return a header that names each cell by its row and its column."""
    return Header(shape[0] * shape[1], tuple(f"({i}, {j})" for i, j in np.ndindex(shape)))


def matrix_columns(stats: ColumnStats, shape: Shape) -> Columns:
    """Use every cell, with a row's unit times a column's, so that the scale stays Kronecker."""
    varies = stats.scale.reshape(shape) > 0
    logs = np.log(stats.scale.reshape(shape), out=np.zeros(shape), where=varies)
    n_by_row, n_by_column = np.maximum(varies.sum(axis=1), 1), np.maximum(varies.sum(axis=0), 1)
    columns = np.zeros(shape[1])
    for _ in range(_BALANCING_ROUNDS):
        rows = (((logs - columns) * varies).sum(axis=1) / n_by_row)[:, None]
        columns = ((logs - rows) * varies).sum(axis=0) / n_by_column
    centre = np.where(stats.observed > 0, stats.centre, 0.0)
    return Columns(np.ones(varies.size, dtype=bool), centre, np.exp(rows + columns).ravel(), ())
