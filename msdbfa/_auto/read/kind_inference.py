"""Numbers that are not continuous: scores with few values, counts, and ties at a limit."""

from typing import NamedTuple

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._data.kinds import MAX_SCORES, NO_LIMITS, ROWS_PER_SCORE, Kind
from msdbfa._preprocess.level_order import find_unordered
from msdbfa._preprocess.ties import MIN_TIED_FRACTION, MIN_TIED_ROWS
from msdbfa._typing import Floats

MIN_ZERO_FRACTION = 0.15  # in counts; with fewer zeros, a power transform suits them as well
MAX_TIED_COLUMNS = 12  # of counts or limits; with more, they are not in the final mixture
N_ADJACENT_VALUES = 6  # a tied end is compared with this many of the next values
TIED_COUNT_RATIO = 3.0  # a limit has this many times the rows of any adjacent value
STAND_IN_STEPS = 5.0  # a tied value so many usual steps from the others stands in for a limit


def _limit_below(values: Floats, counts: Floats) -> float:
    """Return the limit that ties on the lowest of some distinct values suggest, or -inf.

    The tied value is often a stand-in for the limit, such as 0 or half of it. So the limit is put
    half a usual step short of the next value, unless the tied value is near the others.
    """
    near = slice(1, 1 + N_ADJACENT_VALUES)
    has_many_ties = counts[0] >= max(MIN_TIED_FRACTION * counts.sum(), MIN_TIED_ROWS)
    if not has_many_ties or counts[0] < TIED_COUNT_RATIO * counts[near].max():
        return -np.inf
    step = np.diff(values[near]).mean()
    if values[1] - values[0] < STAND_IN_STEPS * step:
        return float(values[0])
    return float(values[1] - step / 2)


def _censored_kind(values: Floats, counts: Floats) -> Kind | None:
    """Return the kind of a column with ties at an end, given its distinct values and counts."""
    limits = _limit_below(values, counts), -_limit_below(-values[::-1], counts[::-1])
    if limits == NO_LIMITS:
        return None
    low, high = np.where(np.isfinite(limits), values[[0, -1]], NO_LIMITS).tolist()
    margin = float(np.ptp(np.quantile(values, [0.25, 0.75])))
    return Kind(
        "continuous",
        limits,
        is_inferred=True,
        valid_range=(low - margin, high + margin),
        stand_ins=(low, high),
    )


def _infer_kind(column: Floats, weights: Floats) -> Kind | None:
    """Return the kind that a column's cells suggest, unless it is plain continuous.

    The guess covers new values up to one step beyond the levels or below a count of 0, and up to
    the interquartile range of the distinct values beyond a limit.
    """
    values, indices = np.unique(column, return_inverse=True)
    counts = np.bincount(indices, weights).astype(float)
    if counts.sum() < ROWS_PER_SCORE * len(values) and counts.max() < MIN_TIED_ROWS:
        return None
    if len(values) <= MAX_SCORES:
        step = np.diff(values).max(initial=0)
        low, high = (values[[0, -1]] + [-step, step]).tolist()
        return Kind("ordinal", is_inferred=True, valid_range=(low, high))
    are_counts = values[0] == 0 and (values == np.floor(values)).all()
    if are_counts and counts[0] >= MIN_ZERO_FRACTION * counts.sum() and values[1] == 1:
        return Kind("count", is_inferred=True, valid_range=(-1.0, np.inf))
    return _censored_kind(values, counts)


class Guesses(NamedTuple):
    """The kinds that numbers suggest, by the positions of their columns."""

    kinds: dict[int, Kind]
    # Whether they only keep ties from making clusters, and are no part of the final mixture.
    are_only_for_search: bool = False


def _as_limits(kind: Kind) -> Kind:
    """Return a censored kind, or a count's zeros, as limits beyond which any value may lie."""
    return Kind(
        "continuous", (0.0, np.inf) if kind.name == "count" else kind.limits, is_inferred=True
    )


def infer_kinds(data: Dataset) -> Guesses:
    """Return the kinds of those used columns that need one, and that the user has not named.

    A column with few values is ordinal, or nominal if the other columns refute its order.
    Where many columns are counts or have ties at limits, as blank pixels do, a final mixture with
    those kinds would take many times as long for no better clusters.
    """
    block = data.raw_subsample
    inferred = {}
    weights = block.row_weights / block.row_weights.min()
    # Only a column with ties can be of another kind.
    has_ties = data.column_stats.step > 0
    for j in np.flatnonzero(data.columns.used)[has_ties].tolist():
        observed = ~np.isnan(block.X[:, j])
        if j not in data.table.declared and j not in data.columns.kinds:
            inferred[j] = _infer_kind(block.X[observed, j], weights[observed])
    kinds = {j: kind for j, kind in inferred.items() if kind is not None}
    limits = {j: _as_limits(kind) for j, kind in kinds.items() if not kind.has_levels}
    if len(limits) > max(MAX_TIED_COLUMNS, len(kinds) - len(limits) + len(data.kinds.ordinal)):
        return Guesses(limits, are_only_for_search=True)
    unordered = find_unordered(data, [j for j, kind in kinds.items() if kind.has_levels])
    return Guesses(kinds | dict.fromkeys(unordered, Kind("nominal", is_inferred=True)))
