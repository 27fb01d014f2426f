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

    def by_cluster(self, G: int) -> "ClusterStatistics":
        """Return the statistics of each of G clusters."""
        order = np.argsort(self.groups, kind="stable")
        values, counts, groups = self.values[order], self.counts[order], self.groups[order]
        sizes = np.bincount(groups, counts, G).astype(float)
        means = np.bincount(groups, counts * values, G) / np.where(sizes > 0, sizes, np.nan)
        squares = np.bincount(groups, counts * (values - means[groups]) ** 2, G).astype(float)
        quartiles = np.full((G, 3), np.nan)
        if len(values):
            quartiles[sizes > 0] = _quartiles(
                values, counts, np.bincount(groups, None, G)[sizes > 0]
            )
        return ClusterStatistics(sizes, means, squares, quartiles)

    def inside_and_outside(self, g: int) -> tuple["Statistics", "Statistics"]:
        """Return the statistics of cluster g, and of all the other rows."""
        sides = self._replace(groups=(self.groups != g).astype(np.intp)).by_cluster(2)
        inside, outside = np.column_stack([sides.means, sides.variances, sides.quartiles]).tolist()
        return Statistics(*inside), Statistics(*outside)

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


class ClusterStatistics(NamedTuple):
    """The same statistics for all the clusters at once."""

    sizes: Floats  # the summed counts
    means: Floats
    squares: Floats  # the summed squares of the distances from the mean
    quartiles: Floats  # (G, 3)

    @property
    def variances(self) -> Floats:
        """The variances, with one less than the count as their divisor."""
        return self.squares / np.where(self.sizes > 1, self.sizes - 1, np.nan)

    def of_the_rest(self) -> "ClusterStatistics":
        """Return, for each cluster, the moments of all the other rows, without quartiles."""
        # Subtracting a cluster from the total would lose the other rows beside an outlier.
        is_other, own_means = 1 - np.eye(len(self.sizes)), np.nan_to_num(self.means)
        weights = is_other * self.sizes
        sizes = weights.sum(axis=1)
        means = weights @ own_means / np.where(sizes > 0, sizes, np.nan)
        between = np.sum(weights * (own_means - means[:, None]) ** 2, axis=1)
        quartiles = np.full_like(self.quartiles, np.nan)
        return ClusterStatistics(sizes, means, is_other @ self.squares + between, quartiles)


def _quartiles(values: Floats, counts: Floats, lengths: Ints) -> Floats:
    """Return the (runs, 3) quartiles of consecutive runs of sorted values, given their lengths.

    A quartile is the mean of the values over one unit of count, which is NumPy's interpolation.
    """
    edges = np.append(0, counts.cumsum())  # value k covers the counts from edge k to edge k + 1
    stops = lengths.cumsum()[:, None]
    begins = stops - lengths[:, None]
    start = edges[begins] + np.maximum(edges[stops] - edges[begins] - 1, 0) * [0.25, 0.5, 0.75]
    end = np.minimum(start + 1, edges[stops])
    first = np.clip(edges.searchsorted(start, "right") - 1, begins, stops - 1)
    last = np.clip(edges.searchsorted(end) - 1, first, stops - 1)
    steps = np.arange((last - first).max() + 1)[:, None, None]
    rows = np.minimum(first + steps, last)
    overlaps = (np.minimum(edges[rows + 1], end) - np.maximum(edges[rows], start)) * (
        rows == first + steps
    )
    means = np.sum(values[rows] * overlaps, axis=0) / np.maximum(end - start, np.finfo(float).tiny)
    # Without the clipping, rounding would make the mean of tied values differ from them.
    return np.clip(means, values[first], values[last])
