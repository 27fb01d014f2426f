"""Many cells on one value inside a column's range, as at a second detection limit."""

import numpy as np

from msdbfa._data.column_stats import FEW_VALUES
from msdbfa._data.dataset import Dataset
from msdbfa._typing import Floats

MIN_TIED_FRACTION, MIN_TIED_ROWS = 0.05, 8  # fewer ties on one value make no cluster
MAX_TIED_VALUES = 3  # more are a habit of rounding, as to whole tens
COUNT_RATIO = 8.0  # a tied value has this many times the rows of any value that is not tied


def _inner_tied_values(column: Floats) -> list[float]:
    """Return the few inner values that are far commoner than all others. 0 is an ordinary value."""
    values, counts = np.unique(column, return_counts=True)
    adjacent_counts = np.maximum(counts[:-2], counts[2:])
    values, counts = values[1:-1], counts[1:-1]
    if len(values) <= FEW_VALUES:
        return []
    usual_count = np.sort(counts)[-1 - MAX_TIED_VALUES]
    least = max(MIN_TIED_FRACTION * len(column), MIN_TIED_ROWS, COUNT_RATIO * usual_count)
    # A 1 beside many zeros is the slope of a count's distribution, and no peak.
    is_peak = counts >= COUNT_RATIO * adjacent_counts
    return values[(counts >= least) & is_peak & (values != 0)].tolist()


def find_inner_ties(data: Dataset, codes: dict[int, list[float]]) -> dict[int, list[float]]:
    """Return such values of each continuous column, apart from its missing-value ``codes``."""
    is_exact = data.columns.is_exact(data.subsample)
    used = np.flatnonzero(data.columns.used)
    # A wide table has too many columns to count one by one, and few have any value so often.
    ordered = np.sort(data.raw_subsample.X[:, used], axis=0)
    has_ties = (ordered[MIN_TIED_ROWS - 1 :] == ordered[: 1 - MIN_TIED_ROWS]).any(axis=0)
    by_column = {}
    for k in np.flatnonzero(has_ties).tolist():
        j = int(used[k])
        column = data.raw_subsample.X[is_exact[:, k], j]
        column = column[~np.isin(column, codes.get(j, [])) & ~np.isnan(column)]
        if values := _inner_tied_values(column):
            by_column[j] = values
    return by_column
