"""Rows that are matrices. They are flattened on the way in, and stay so."""

from typing import Any

import numpy as np

from msdbfa._data.column_stats import ColumnStats
from msdbfa._data.columns import Columns
from msdbfa._data.containers import as_array
from msdbfa._data.header import Header
from msdbfa._typing import Floats

Shape = tuple[int, int]

_BALANCING_ROUNDS = 5  # one is exact unless some cells are constant


def flatten(X: Any, expected: Shape | None = None) -> tuple[Any, Shape]:
    """Return an (n, a, b) array as (n, ab), and (a, b). A memory map or Dask array stays one."""
    if not (isinstance(X, np.memmap) or (hasattr(X, "dask") and hasattr(X, "chunks"))):
        try:
            X = np.empty(X.shape[:1] + (0,) * (X.ndim - 1)) if hasattr(X, "dask") else as_array(X)
        except ValueError as error:
            raise ValueError("The matrices in X must all have one shape.") from error
    if X.ndim != 3:
        raise ValueError(
            f"X must have the shape (n_samples, a, b), but has {X.ndim} dimensions. If each row "
            "lists an a x b matrix row by row, reshape it: np.asarray(X).reshape(-1, a, b)."
        )
    n, a, b = X.shape
    if expected not in (None, (a, b)):
        raise ValueError(f"X holds matrices of shape {(a, b)}, but the model is of {expected}.")
    return X.reshape(n, a * b), (a, b)


def cell_header(shape: Shape) -> Header:
    """Return a header that names each cell by its row and its column."""
    return Header(shape[0] * shape[1], tuple(f"({i}, {j})" for i, j in np.ndindex(shape)))


def matrix_columns(stats: ColumnStats, shape: Shape) -> Columns:
    """Use every cell, in units that are a row's times a column's, which keep the scale's form."""
    varies = stats.scale.reshape(shape) > 0
    logs = np.log(stats.scale.reshape(shape), out=np.zeros(shape), where=varies)
    rows, columns = np.zeros((shape[0], 1)), np.zeros((1, shape[1]))
    for _ in range(_BALANCING_ROUNDS):
        rows = _mean_where(logs - columns, varies, 1)
        columns = _mean_where(logs - rows, varies, 0)
    centre = np.where(stats.observed > 0, stats.centre, 0.0)
    return Columns(np.ones(varies.size, dtype=bool), centre, np.exp(rows + columns).ravel(), ())


def _mean_where(values: Floats, counts: Any, axis: int) -> Floats:
    return (values * counts).sum(axis, keepdims=True) / np.maximum(
        counts.sum(axis, keepdims=True), 1
    )
