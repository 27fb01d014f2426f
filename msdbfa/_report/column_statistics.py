"""The statistics of one column in a cluster and in all the other rows."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from msdbfa._data.rows import Block, Rows, join_blocks
from msdbfa._preprocess.repeated_rows import has_fractional_weights
from msdbfa._typing import Floats, Ints

MAX_HELD_VALUES = 4_000_000  # of the columns that are read at once, which bounds the memory


def select_columns(block: Block, columns: list[int]) -> Block:
    """Return some columns, with the rows' weights."""
    return Block(block.X[:, columns], block.row_weights)


def each_column(rows: Rows, columns: list[int]) -> Iterator[tuple[int, Block]]:
    """Yield some columns of all the rows, one at a time."""
    batch_size = max(MAX_HELD_VALUES // rows.count(), 1)
    for first in range(0, len(columns), batch_size):
        batch = columns[first : first + batch_size]
        block = join_blocks(*rows.map(select_columns, batch))
        yield from ((j, select_columns(block, [k])) for k, j in enumerate(batch))


class SortedColumn(NamedTuple):
    """A column's observed values in rising order, with the count and the cluster of each."""

    values: Floats
    counts: Floats
    groups: Ints

    @classmethod
    def from_block(cls, column: Block, groups: Ints) -> Self:
        """Sort a block of one column. Under sampling weights a row counts once on average."""
        values, weights = column.X[:, 0], column.row_weights
        rows = np.flatnonzero(~np.isnan(values) & (weights > 0))
        unit = weights[rows].mean() if len(rows) and has_fractional_weights(column) else 1.0
        rows = rows[np.argsort(values[rows], kind="stable")]
        return cls(values[rows], weights[rows] / unit, groups[rows])

    def indicator(self, level: float) -> Self:
        """Return the column that is 1 where this column has a level, and 0 elsewhere."""
        order = np.argsort(is_level := self.values == level, kind="stable")
        return type(self)(is_level[order].astype(float), self.counts[order], self.groups[order])

    def inside_and_outside(self, g: int) -> tuple["Statistics", "Statistics"]:
        """Return the statistics of cluster g, and of all the other rows."""
        sides = self.groups == g, self.groups != g
        inside, outside = (_statistics(self.values[rows], self.counts[rows]) for rows in sides)
        return inside, outside

    def level_proportions(self, levels: Ints, n_levels: int, G: int) -> tuple[Floats, Floats]:
        """Return the (G, n_levels) proportions of the levels inside and outside each cluster."""
        counts = np.bincount(self.groups * n_levels + levels, self.counts, G * n_levels)
        inside = counts.reshape(G, n_levels)
        outside = inside.sum(axis=0) - inside
        with np.errstate(invalid="ignore"):  # a cluster may have no value
            return inside / inside.sum(1, keepdims=True), outside / outside.sum(1, keepdims=True)


class Statistics(NamedTuple):
    """What NumPy would give if each value were repeated by its count, or NaN without values."""

    mean: float = np.nan
    variance: float = np.nan  # with one less than the count as its divisor
    lower_quartile: float = np.nan
    median: float = np.nan
    upper_quartile: float = np.nan


def _quantile(values: Floats, cumulative_counts: Floats, probability: float) -> float:
    """Return the mean of sorted values over one unit of count, which is NumPy's interpolation."""
    start = max(cumulative_counts[-1] - 1, 0) * probability
    end = min(start + 1, cumulative_counts[-1])
    rows = slice(
        cumulative_counts.searchsorted(start, "right"), cumulative_counts.searchsorted(end) + 1
    )
    overlaps = np.diff(np.minimum(cumulative_counts[rows], end), prepend=start)
    # Without the clipping, rounding would make the mean of tied values differ from them.
    return float(np.clip(np.average(values[rows], weights=overlaps), *values[rows][[0, -1]]))


def _statistics(values: Floats, counts: Floats) -> Statistics:
    if not len(values):
        return Statistics()
    total, cumulative_counts = counts.sum(), counts.cumsum()
    mean = np.sum(counts * values) / total
    variance = np.sum(counts * (values - mean) ** 2) / (total - 1) if total > 1 else np.nan
    quartiles = (_quantile(values, cumulative_counts, k / 4) for k in (1, 2, 3))
    return Statistics(mean, variance, *quartiles)
