"""Each column's centre, scale and resolution, unmoved by wild values."""

from typing import NamedTuple

import numpy as np

from msdbfa._fit.pilot import Pilot
from msdbfa._fit.rows import Block, HeldRows, Rows
from msdbfa._typing import Bools, Floats

# A value is wild if it lies this many times the span of the middle 90% from the median.
_WILD_SPANS = 8.0
_RELATIVE_FLOOR = 1e-4
_HIGHEST_FLOOR = 0.25


class Survey(NamedTuple):
    """One value for each column, in the user's units."""

    centre: Floats
    scale: Floats  # the standard deviation without wild values; 0 if the column is constant
    reach: Floats  # a value further than this from the centre is wild
    step: Floats  # the recording step
    atom: Floats  # the share of the rows on the most over-represented value
    observed: Floats  # the total weight of the cells that are not missing

    def noise_floor(self, columns: Bools) -> Floats:
        """Return the least noise variance for the given columns, in standardised units.

        Rounding to steps of h adds the variance h^2 / 12. A value that many rows share, such as
        a detection limit, likewise stands for the interval that those rows would have filled.
        """
        width = np.maximum(self.step[columns] / self.scale[columns], 2.5 * self.atom[columns])
        return np.clip(width**2 / 12, _RELATIVE_FLOOR, _HIGHEST_FLOOR)


class _Sums(NamedTuple):
    low: Floats
    high: Floats
    moments: Floats  # weights: observed, not wild; then the first and second sums of those


def _sum_block(block: Block, median: Floats, reach: Floats) -> _Sums:
    X, weights = block.X, np.ones(len(block.X)) if block.weights is None else block.weights
    if not weights.all():
        X, weights = X[weights > 0], weights[weights > 0]
    gaps = X - median
    tame = np.abs(gaps) <= reach
    if tame.all():
        observed = n_tame = np.full(X.shape[1], weights.sum())
    else:
        gaps[~tame] = 0
        observed, n_tame = (np.einsum("i,ij->j", weights, mask) for mask in (~np.isnan(X), tame))
    # einsum, because the order of BLAS's sums depends on its threads.
    sums = [np.einsum("i,ij->j", weights, gaps), np.einsum("i,ij,ij->j", weights, gaps, gaps)]
    return _Sums(
        np.fmin.reduce(X, axis=0, initial=np.inf),
        np.fmax.reduce(X, axis=0, initial=-np.inf),
        np.array([observed, n_tame, *sums]),
    )


def _add(a: _Sums, b: _Sums) -> _Sums:
    return _Sums(np.minimum(a.low, b.low), np.maximum(a.high, b.high), a.moments + b.moments)


def _largest_atom(ordered: Floats, counts: Floats) -> Floats:
    """Return, for sorted columns, the share by which one value outnumbers every other."""
    n = len(ordered)
    position = np.arange(n)[:, None]
    starts = np.ones(ordered.shape, dtype=bool)
    starts[1:] = ordered[1:] != ordered[:-1]
    run = position + 1 - np.maximum.accumulate(np.where(starts, position, 0), axis=0)
    run[:-1] *= starts[1:]  # keep each run's length at its end alone
    second, first = np.sort(np.vstack([run, np.zeros_like(run[:1])]), axis=0)[-2:]
    return np.maximum(first - second - 3 * np.sqrt(first + second), 0) / np.maximum(counts, 1)


def survey_columns(rows: Rows, pilot: Pilot) -> Survey:
    """Measure the columns: quantiles and steps on the pilot, moments on all rows."""
    ordered = np.sort(pilot.X, axis=0)
    counts = (~np.isnan(ordered)).sum(axis=0)
    last = np.maximum(counts - 1, 0)
    margin = np.minimum(np.ceil(0.05 * last), last // 4).astype(np.intp)
    low, median, high = np.nan_to_num(
        np.take_along_axis(ordered, np.array([margin, last // 2, last - margin]), axis=0)
    )
    reach = np.where((high > low) & (margin > 0), _WILD_SPANS * (high - low), np.inf)
    gaps = np.diff(ordered, axis=0)
    # Values that differ only by rounding error are the same step.
    step = np.min(gaps, axis=0, initial=np.inf, where=gaps > 1e-9 * (high - low))
    tied = (gaps == 0).any(axis=0) & np.isfinite(step)

    source = HeldRows([pilot.block()]) if pilot.complete else rows
    with np.errstate(over="ignore", invalid="ignore"):
        sums = source.reduce(_add, _sum_block, median, reach)
        observed, n_tame, first, second = sums.moments
        shift = first / np.maximum(n_tame, np.finfo(float).tiny)
        # Weights that sum to little cannot be counts, and get no correction for the mean.
        divisor = np.where(n_tame >= 2, n_tame - 1, np.maximum(n_tame, np.finfo(float).tiny))
        scale = np.sqrt(np.maximum(second - shift * first, 0) / divisor)
    constant = ~(sums.high - sums.low > 4 * np.spacing(np.abs(median)))
    centre = np.where(constant & (observed > 0), sums.low, median + shift)
    scale = np.where(constant, 0.0, np.maximum(scale, np.finfo(float).tiny))
    return Survey(
        centre, scale, reach, np.where(tied, step, 0.0), _largest_atom(ordered, counts), observed
    )
