"""Each column's centre, scale and resolution, unmoved by outlying values."""

from typing import NamedTuple

import numpy as np

from msdbfa._data.rows import Block, InMemoryRows, Rows
from msdbfa._data.subsample import Subsample
from msdbfa._typing import Floats, Ints

TAIL_SHARE = 0.05  # a column's span is its range without this proportion at each end
OUTLYING_SPANS = 8.0  # a value this many spans from the median is an outlier
RELATIVE_FLOOR = 1e-4  # least noise over the variance within groups; binds only on a spike
MAX_FLOOR = 0.25  # largest noise floor over a column's variance, unless the column is discrete
FEW_VALUES = 10  # a column with no more distinct values than this is discrete
# The spread within groups comes from the densest window with this fraction of the distinct values.
WINDOW_FRACTION, MIN_IN_WINDOW = 0.05, 10
WINDOW_ALLOWANCE = 10.0  # skewness and sampling noise alone make a window up to this much denser
# A window of values is a tight group if it is this many times narrower than the five windows around
# it, which is ten times the ratio under an even density.
TIGHT_RATIO = 50.0
MIN_IN_TIGHT = 8  # a window with fewer values can be tight at random
TIGHT_FRACTION = 0.1  # the noise floor's square root is at most this times a tight group's width
ATOM_ERRORS = 3.0  # standard errors by which a value's count must exceed others', to be an atom
ROOT_2PI = float(np.sqrt(2 * np.pi))


class ColumnStats(NamedTuple):
    """Robust statistics with one value for each column, in the user's units."""

    centre: Floats
    scale: Floats  # the standard deviation without outlying values; 0 if the column is constant
    spread: Floats  # ``scale``, or less if the distances between groups plainly inflate it
    tightest: Floats  # the width of the tightest group of values, or infinity if there is none
    reach: Floats  # a value further than this from the centre is outlying
    extent: Floats  # the furthest that any value is from the centre
    step: Floats  # the recording step
    atom: Floats  # the proportion of the rows at the most over-represented value
    n_values: Ints  # the number of distinct values in the subsample
    observed: Floats  # the total weight of the cells that are not missing

    def noise_floor(self) -> Floats:
        """Return the least noise variance of each column.

        Rounding to steps of h adds the variance h^2 / 12. A value at which many rows tie, such as
        a detection limit, is taken as rounded from the interval that those rows would have filled.
        In a discrete column the floor keeps the density times the step below 1, so that a
        component gains nothing by collapsing onto one value.
        """
        width = np.maximum(self.step, ROOT_2PI * self.atom * self.spread)
        min_floor = np.minimum(
            RELATIVE_FLOOR * self.spread**2, (TIGHT_FRACTION * self.tightest) ** 2
        )
        floor = np.clip(width**2 / 12, min_floor, MAX_FLOOR * self.scale**2)
        unit_mass_floor = (self.step / ROOT_2PI) ** 2
        return np.where(self.n_values <= FEW_VALUES, np.maximum(floor, unit_mass_floor), floor)


class _ColumnSums(NamedTuple):
    low: Floats
    high: Floats
    moments: (
        Floats  # weight observed, weight of inliers, and inliers' sums of residuals and squares
    )


def _sum_block(block: Block, median: Floats, outlier_distance: Floats) -> _ColumnSums:
    X, weights = block.X, block.row_weights
    if not weights.all():
        X, weights = X[weights > 0], weights[weights > 0]
    residuals = X - median
    is_inlier = np.abs(residuals) <= outlier_distance
    if is_inlier.all():
        observed = n_inliers = np.full(X.shape[1], weights.sum())
    else:
        residuals[~is_inlier] = 0
        observed = np.einsum("i,ij->j", weights, ~np.isnan(X))
        n_inliers = np.einsum("i,ij->j", weights, is_inlier)
    # einsum, because the order of BLAS's sums depends on its threads.
    sums = np.einsum("i,ij->j", weights, residuals)
    squares = np.einsum("i,ij,ij->j", weights, residuals, residuals)
    return _ColumnSums(
        np.fmin.reduce(X, axis=0, initial=np.inf),
        np.fmax.reduce(X, axis=0, initial=-np.inf),
        np.array([observed, n_inliers, sums, squares]),
    )


def _merge_sums(a: _ColumnSums, b: _ColumnSums) -> _ColumnSums:
    return _ColumnSums(np.minimum(a.low, b.low), np.maximum(a.high, b.high), a.moments + b.moments)


def largest_atom(sorted_X: Floats, n_observed: Ints) -> Floats:
    """Return the proportion by which each column's commonest value outnumbers its third commonest.

    The second commonest may be an atom too, as where a scale is cut off at both ends.
    """
    position = np.arange(len(sorted_X))[:, None]
    is_start = np.ones(sorted_X.shape, dtype=bool)
    is_start[1:] = sorted_X[1:] != sorted_X[:-1]
    lengths = position + 1 - np.maximum.accumulate(np.where(is_start, position, 0), axis=0)
    lengths[:-1] *= is_start[1:]  # keep the length of each run of ties only at the run's end
    third, first = np.sort(lengths, axis=0)[[-min(3, len(lengths)), -1]]
    excess = first - third - ATOM_ERRORS * np.sqrt(first + third)
    return np.maximum(excess, 0) / np.maximum(n_observed, 1)


def _densest_spread(distinct: Floats, n_values: Ints) -> Floats:
    """Return the standard deviation of a normal with the peak density of each sorted column."""
    window = np.maximum(MIN_IN_WINDOW, WINDOW_FRACTION * n_values).astype(np.intp)
    ends = np.arange(len(distinct))[:, None] + window
    widths = np.take_along_axis(distinct, np.minimum(ends, len(distinct) - 1), axis=0) - distinct
    narrowest = np.min(widths, axis=0, initial=np.inf, where=ends < n_values)
    return narrowest * np.maximum(n_values, 1) / (window * ROOT_2PI)


def _tightest_group(distinct: Floats) -> Floats:
    """Return the width of each sorted column's narrowest window that is far denser than around it.

    A dim population in a column of raw intensities is such a group. NaN pads the columns.
    """
    tightest = np.full(distinct.shape[1], np.inf)
    size = MIN_IN_TIGHT
    while 3 * size < len(distinct):
        edges = distinct[::size]
        widths = np.diff(edges, axis=0)
        k = np.arange(len(widths))
        surrounding = edges[np.minimum(k + 3, len(widths))] - edges[np.maximum(k - 2, 0)]
        narrowest = widths.min(axis=0, initial=np.inf, where=surrounding > TIGHT_RATIO * widths)
        tightest = np.minimum(tightest, narrowest)
        size *= 2
    return tightest


def measure_columns(rows: Rows, subsample: Subsample) -> ColumnStats:
    """Measure the columns: quantiles and steps on the subsample, moments on all rows."""
    ordered = np.sort(subsample.block.X, axis=0)
    n_cells = (~np.isnan(ordered)).sum(axis=0)
    last = np.maximum(n_cells - 1, 0)
    margin = np.minimum(np.ceil(TAIL_SHARE * last), last // 4).astype(np.intp)
    quantile_rows = np.array([margin, last // 2, last - margin])
    low, median, high = np.nan_to_num(np.take_along_axis(ordered, quantile_rows, axis=0))
    span = high - low
    spacings = np.diff(ordered, axis=0)
    reach = np.where((span > 0) & (margin > 0), OUTLYING_SPANS * span, np.inf)
    # Values that differ only by rounding error are the same.
    is_distinct = spacings > np.clip(1e-9 * np.abs(ordered[1:]), 1e-13 * span, 1e-9 * span)
    step = np.min(spacings, axis=0, initial=np.inf, where=is_distinct)
    n_values = is_distinct.sum(axis=0) + (n_cells > 0)
    has_ties = (spacings == 0).any(axis=0) & np.isfinite(step)
    atom = np.zeros(len(step))
    atom[has_ties] = largest_atom(ordered[:, has_ties], n_cells[has_ties])
    ordered[1:][~is_distinct] = (
        np.nan
    )  # from here on, each column lists its distinct values and then NaN
    ordered[:, n_values < n_cells] = np.sort(ordered[:, n_values < n_cells], axis=0)

    source = InMemoryRows([subsample.block]) if subsample.complete else rows
    with np.errstate(over="ignore", invalid="ignore"):
        sums = source.reduce(_merge_sums, _sum_block, median, reach)
        observed, n_inliers, total, squares = sums.moments
        shift = total / np.maximum(n_inliers, np.finfo(float).tiny)
        # Weights that sum to little cannot be counts, and get no correction for the mean.
        divisor = np.where(
            n_inliers >= 2, n_inliers - 1, np.maximum(n_inliers, np.finfo(float).tiny)
        )
        scale = np.sqrt(np.maximum(squares - shift * total, 0) / divisor)
    is_constant = ~(sums.high - sums.low > 4 * np.spacing(np.abs(median)))
    centre = np.where(is_constant & (observed > 0), sums.low, median + shift)
    scale = np.where(is_constant, 0.0, np.maximum(scale, np.finfo(float).tiny))
    spread = np.minimum(scale, WINDOW_ALLOWANCE * _densest_spread(ordered, n_values))
    extent = np.maximum(sums.high - centre, centre - sums.low)
    step = np.where(has_ties, step, 0.0)
    tightest = _tightest_group(ordered)
    return ColumnStats(
        centre, scale, spread, tightest, reach, extent, step, atom, n_values, observed
    )
