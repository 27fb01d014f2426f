"""Numbers that are not continuous: scores with few values, counts, and ties at a limit."""

import numpy as np

from msdbfa._auto import tuning
from msdbfa._auto.valleys.search import Valleys
from msdbfa._auto.valleys.spaces import Spaces, untied_scores
from msdbfa._core.threads import one_blas_thread
from msdbfa._data.dataset import Dataset
from msdbfa._data.kinds import MAX_SCORES, NO_LIMITS, ROWS_PER_SCORE, Kind
from msdbfa._data.subsample import stratified_sample
from msdbfa._parallel import ThreadPool
from msdbfa._preprocess.level_order import find_unordered
from msdbfa._preprocess.ties import MIN_TIED_FRACTION, MIN_TIED_ROWS
from msdbfa._typing import Floats


def _limit_below(values: Floats, counts: Floats) -> float:
    """Return the limit that ties on the lowest of some distinct values suggest, or -inf.

    The tied value is often a stand-in for the limit, such as 0 or half of it. So the limit is put
    half a usual step short of the next value, unless the tied value is near the others.
    """
    near = slice(1, 1 + tuning.N_ADJACENT_VALUES)
    has_many_ties = counts[0] >= max(MIN_TIED_FRACTION * counts.sum(), MIN_TIED_ROWS)
    if not has_many_ties or counts[0] < tuning.TIED_COUNT_RATIO * counts[near].max():
        return -np.inf
    step = np.diff(values[near]).mean()
    if values[1] - values[0] < tuning.STAND_IN_STEPS * step:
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
    if are_counts and counts[0] >= tuning.MIN_ZERO_FRACTION * counts.sum() and values[1] == 1:
        return Kind("count", is_inferred=True, valid_range=(-1.0, np.inf))
    return _censored_kind(values, counts)


def _has_clear_groups(data: Dataset) -> bool:
    """Tell whether valleys part several groups, even with all ties broken at random."""
    block = data.subsample.take(stratified_sample(data.subsample.row_labels, tuning.SAMPLE_ROWS))
    scores = untied_scores(np.nan_to_num(block.X), np.random.default_rng(0))
    with one_blas_thread():  # the last digits of BLAS depend on its threads
        spaces = Spaces.from_columns(scores, scores, block.row_weights)
    return Valleys.search(spaces, 0, ThreadPool(1)).n_clusters >= tuning.CLEAR_GROUPS


def infer_kinds(data: Dataset) -> dict[int, Kind]:
    """Return the kinds of those used columns that need one, and that the user has not named.

    A column with few values is ordinal, or nominal if the other columns refute its order.

    In a table with clear groups, many columns with ties at a limit stay continuous. Such ties are
    mostly whole groups at zero, like a blank pixel, and a model of them takes five to twenty times
    as long for no gain.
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
    n_censored = sum(not kind.has_levels for kind in kinds.values())
    n_ordinal = len(kinds) - n_censored + len(data.kinds.ordinal)
    if n_censored > max(tuning.FEW_CENSORED_COLUMNS, n_ordinal) and _has_clear_groups(data):
        return {}
    unordered = find_unordered(data, [j for j, kind in kinds.items() if kind.has_levels])
    return kinds | dict.fromkeys(unordered, Kind("nominal", is_inferred=True))
