"""Columns of serial numbers, which identify a row or a subject and measure nothing."""

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block
from msdbfa._typing import Floats

MIN_DISTINCT_VALUES = 20  # fewer can be evenly spread by chance
# Independent draws as dense as a column's values would have this many ties, so none is suspect.
MIN_EXPECTED_TIES = 10.0
EQUAL_COUNT_FRACTION = 0.95  # of an identifier's values occur equally often
MAX_VALUES_READ = 20_000  # of one column, from the middle of a large table's range


def is_serial(values: Floats) -> bool:
    """Tell whether some integers are far more evenly spread than measurements could be."""
    distinct, counts = np.unique(values, return_counts=True)
    n = len(distinct)
    if n < MIN_DISTINCT_VALUES or np.bincount(counts).max() < EQUAL_COUNT_FRACTION * n:
        return False
    steps = np.diff(distinct)
    if counts.max() > 1:  # several rows for each subject, or a measurement with a few ties
        return bool(counts.min() > 1 and np.median(steps) == 1)
    return bool((steps == steps[0]).all() or (n - 1) / (2 * np.median(steps)) > MIN_EXPECTED_TIES)


def _values_between(block: Block, j: int, low: float, high: float) -> Floats:
    column = block.X[block.row_weights > 0, j]
    return column[(low <= column) & (column <= high)]


def find_identifiers(data: Dataset) -> list[int]:
    """Return the columns of serial numbers. If most columns look serial, they hold ranks."""
    X, rows = data.raw_subsample.X, data.table.rows
    is_integer = ~(np.floor(X) < X).any(axis=0) & (data.columns.scale > 0)
    is_integer[list(data.columns.kinds)] = False
    identifiers = []
    for j in np.flatnonzero(is_integer).tolist():
        values = np.sort(X[~np.isnan(X[:, j]), j])
        # A subsample thins the values, so all the rows are read, within a part of the range.
        if not data.is_small and len(np.unique(values)) > len(values) / 2:
            middle = len(values) // 2
            radius = min(middle - 1, MAX_VALUES_READ * len(values) // (2 * rows.count()) + 1)
            values = rows.joined(_values_between, j, *values[[middle - radius, middle + radius]])
        if is_serial(values):
            identifiers.append(j)
    return identifiers if 2 * len(identifiers) <= np.count_nonzero(data.columns.scale) else []
