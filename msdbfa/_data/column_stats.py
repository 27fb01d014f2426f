"""Each column's centre, scale and resolution, unmoved by outlying values."""

from typing import NamedTuple

import numpy as np

from msdbfa._data.rows import Block, InMemoryRows, Rows
from msdbfa._data.subsample import Subsample
from msdbfa._typing import Floats, Ints

TAIL_SHARE = 0.05  # left off each end, to measure a column's span
OUTLYING_SPANS = 8.0  # a value this many spans from the median is no part of any ordinary tail
RELATIVE_FLOOR = 1e-4  # of the variance within groups: low enough to bind only on a spike
MAX_FLOOR = 0.25  # of a column's variance, unless it has few values
FEW_VALUES = 10  # a column with no more distinct values than this is discrete
# The spread within groups is judged from the densest window of this share of the distinct values.
WINDOW_SHARE, MIN_IN_WINDOW = 0.05, 10
WINDOW_ALLOWANCE = 10.0  # skewness and chance alone make a window up to this much denser
# A window of values is a tight group if it is this many times narrower than the five windows around
# it, which is ten times what an even density gives. With this many values, chance does not do that.
TIGHT_RATIO, MIN_IN_TIGHT = 50.0, 8
TIGHT_SHARE = 0.1  # of such a window's width: the root of a floor that is well inside its group
ATOM_ERRORS = 3.0  # standard errors by which one value must outnumber others, to be an atom
ROOT_2PI = float(np.sqrt(2 * np.pi))


class ColumnStats(NamedTuple):
    """One value for each column, in the user's units."""

    centre: Floats
    scale: Floats  # the standard deviation without outlying values; 0 if the column is constant
    spread: Floats  # the same, or less if that is plainly inflated by the gaps between groups
    tightest: Floats  # the width of the tightest group of values, or infinity if there is none
    reach: Floats  # a value further than this from the centre is outlying
    extent: Floats  # the furthest that any value is from the centre
    step: Floats  # the recording step
    atom: Floats  # the share of the rows on the most over-represented value
    n_values: Ints  # distinct ones, in the subsample
    observed: Floats  # the total weight of the cells that are not missing

    def noise_floor(self) -> Floats:
        """Return the least noise variance of each column.

        Rounding to steps of h adds the variance h^2 / 12. A value that many rows share, such as
        a detection limit, likewise stands for the interval that those rows would have filled.
        With few values, the floor keeps each from being likelier than certain, so that a
        component gains nothing by sitting on one.
        """
        width = np.maximum(self.step, ROOT_2PI * self.atom * self.spread)
        least = np.minimum(RELATIVE_FLOOR * self.spread**2, (TIGHT_SHARE * self.tightest) ** 2)
        floor = np.clip(width**2 / 12, least, MAX_FLOOR * self.scale**2)
        certain = (self.step / ROOT_2PI) ** 2
        return np.where(self.n_values <= FEW_VALUES, np.maximum(floor, certain), floor)


class _Sums(NamedTuple):
    low: Floats
    high: Floats
    moments: Floats  # weights: observed, not outlying; then the first and second sums of those


def _sum_block(block: Block, median: Floats, reach: Floats) -> _Sums:
    X, weights = block.X, block.row_weights
    if not weights.all():
        X, weights = X[weights > 0], weights[weights > 0]
    gaps = X - median
    near = np.abs(gaps) <= reach
    if near.all():
        observed = n_near = np.full(X.shape[1], weights.sum())
    else:
        gaps[~near] = 0
        observed, n_near = (np.einsum("i,ij->j", weights, mask) for mask in (~np.isnan(X), near))
    # einsum, because the order of BLAS's sums depends on its threads.
    sums = [np.einsum("i,ij->j", weights, gaps), np.einsum("i,ij,ij->j", weights, gaps, gaps)]
    return _Sums(
        np.fmin.reduce(X, axis=0, initial=np.inf),
        np.fmax.reduce(X, axis=0, initial=-np.inf),
        np.array([observed, n_near, *sums]),
    )


def _add(a: _Sums, b: _Sums) -> _Sums:
    return _Sums(np.minimum(a.low, b.low), np.maximum(a.high, b.high), a.moments + b.moments)


def largest_atom(ordered: Floats, counts: Ints) -> Floats:
    """Return, for sorted columns, the share by which the commonest value outnumbers the third.

    The second may be an atom too, as where a scale is cut off at both ends.
    """
    position = np.arange(len(ordered))[:, None]
    starts = np.ones(ordered.shape, dtype=bool)
    starts[1:] = ordered[1:] != ordered[:-1]
    run = position + 1 - np.maximum.accumulate(np.where(starts, position, 0), axis=0)
    run[:-1] *= starts[1:]  # keep each run's length at its end alone
    third, first = np.sort(run, axis=0)[[-min(3, len(run)), -1]]
    excess = first - third - ATOM_ERRORS * np.sqrt(first + third)
    return np.maximum(excess, 0) / np.maximum(counts, 1)


def _densest_spread(distinct: Floats, n_values: Ints) -> Floats:
    """Return the deviation of a normal that is as dense as each sorted column at its densest."""
    window = np.maximum(MIN_IN_WINDOW, WINDOW_SHARE * n_values).astype(np.intp)
    ends = np.arange(len(distinct))[:, None] + window
    widths = np.take_along_axis(distinct, np.minimum(ends, len(distinct) - 1), axis=0) - distinct
    narrowest = np.min(widths, axis=0, initial=np.inf, where=ends < n_values)
    return narrowest * np.maximum(n_values, 1) / (window * ROOT_2PI)


def _tightest_group(distinct: Floats) -> Floats:
    """Return the width of each sorted column's narrowest window that is far denser than around it.

    A dim population in a column of raw intensities is such a group. NaN pads the columns.
    """
    tightest, size = np.full(distinct.shape[1], np.inf), MIN_IN_TIGHT
    while 3 * size < len(distinct):
        edges = distinct[::size]
        windows, widths = np.arange(len(edges) - 1), np.diff(edges, axis=0)
        around = edges[np.minimum(windows + 3, len(edges) - 1)] - edges[np.maximum(windows - 2, 0)]
        narrowest = widths.min(axis=0, initial=np.inf, where=around > TIGHT_RATIO * widths)
        tightest, size = np.minimum(tightest, narrowest), 2 * size
    return tightest


def measure_columns(rows: Rows, subsample: Subsample) -> ColumnStats:
    """Measure the columns: quantiles and steps on the subsample, moments on all rows."""
    ordered = np.sort(subsample.block.X, axis=0)
    counts = (~np.isnan(ordered)).sum(axis=0)
    last = np.maximum(counts - 1, 0)
    margin = np.minimum(np.ceil(TAIL_SHARE * last), last // 4).astype(np.intp)
    low, median, high = np.nan_to_num(
        np.take_along_axis(ordered, np.array([margin, last // 2, last - margin]), axis=0)
    )
    span, gaps = high - low, np.diff(ordered, axis=0)
    reach = np.where((span > 0) & (margin > 0), OUTLYING_SPANS * span, np.inf)
    # Values that differ only by rounding error are the same.
    apart = gaps > np.clip(1e-9 * np.abs(ordered[1:]), 1e-13 * span, 1e-9 * span)
    step = np.min(gaps, axis=0, initial=np.inf, where=apart)
    n_values, tied = apart.sum(axis=0) + (counts > 0), (gaps == 0).any(axis=0) & np.isfinite(step)
    atom = np.zeros(len(step))
    atom[tied] = largest_atom(ordered[:, tied], counts[tied])
    ordered[1:][~apart] = np.nan
    ordered[:, n_values < counts] = np.sort(ordered[:, n_values < counts], axis=0)

    source = InMemoryRows([subsample.block]) if subsample.complete else rows
    with np.errstate(over="ignore", invalid="ignore"):
        sums = source.reduce(_add, _sum_block, median, reach)
        observed, n_near, first, second = sums.moments
        shift = first / np.maximum(n_near, np.finfo(float).tiny)
        # Weights that sum to little cannot be counts, and get no correction for the mean.
        divisor = np.where(n_near >= 2, n_near - 1, np.maximum(n_near, np.finfo(float).tiny))
        scale = np.sqrt(np.maximum(second - shift * first, 0) / divisor)
    constant = ~(sums.high - sums.low > 4 * np.spacing(np.abs(median)))
    centre = np.where(constant & (observed > 0), sums.low, median + shift)
    scale = np.where(constant, 0.0, np.maximum(scale, np.finfo(float).tiny))
    spread = np.minimum(scale, WINDOW_ALLOWANCE * _densest_spread(ordered, n_values))
    extent = np.maximum(sums.high - centre, centre - sums.low)
    step = np.where(tied, step, 0.0)
    tightest = _tightest_group(ordered)
    return ColumnStats(
        centre, scale, spread, tightest, reach, extent, step, atom, n_values, observed
    )
