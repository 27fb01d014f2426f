"""Numbers that are not continuous: scores with few values, counts, and ties at a limit."""

from collections.abc import Collection

import numpy as np

from msdbfa._auto import tuning
from msdbfa._auto.valleys.search import Valleys
from msdbfa._auto.valleys.spaces import Spaces, untied_scores
from msdbfa._core.threads import one_blas_thread
from msdbfa._data.dataset import Dataset
from msdbfa._data.kinds import Kind
from msdbfa._data.subsample import stratified_sample
from msdbfa._parallel import ThreadPool
from msdbfa._typing import Floats


def _limit_below(values: Floats, counts: Floats) -> float:
    """Return the limit that ties on the lowest of some distinct values suggest, or -inf.

    The tied value is often a stand-in for the limit, such as 0 or half of it. So the limit is put
    half a usual step short of the next value, unless the tied value is near the others.
    """
    near = slice(1, 1 + tuning.N_ADJACENT_VALUES)
    has_many_ties = counts[0] >= max(tuning.MIN_TIED_FRACTION * counts.sum(), tuning.MIN_TIED_ROWS)
    if not has_many_ties or counts[0] < tuning.TIED_COUNT_RATIO * counts[near].max():
        return -np.inf
    step = np.diff(values[near]).mean()
    if values[1] - values[0] < tuning.STAND_IN_STEPS * step:
        return float(values[0])
    return float(values[1] - step / 2)


def _infer_kind(column: Floats, weights: Floats) -> Kind | None:
    """Return the kind that a column's cells suggest, unless it is plain continuous."""
    values, indices = np.unique(column, return_inverse=True)
    counts = np.bincount(indices, weights).astype(float)
    if counts.sum() < tuning.ROWS_PER_SCORE * len(values) and counts.max() < tuning.MIN_TIED_ROWS:
        return None
    if len(values) <= tuning.MAX_SCORES:
        return Kind("ordinal", is_inferred=True)
    are_counts = values[0] == 0 and (values == np.floor(values)).all()
    if are_counts and counts[0] >= tuning.MIN_ZERO_FRACTION * counts.sum() and values[1] == 1:
        return Kind("count", is_inferred=True)
    limits = _limit_below(values, counts), -_limit_below(-values[::-1], counts[::-1])
    return Kind("continuous", limits, is_inferred=True) if np.isfinite(limits).any() else None


def _has_clear_groups(data: Dataset) -> bool:
    """Tell whether valleys part several groups, even with all ties broken at random."""
    block = data.subsample.take(stratified_sample(data.subsample.row_labels, tuning.SAMPLE_ROWS))
    scores = untied_scores(np.nan_to_num(block.X), np.random.default_rng(0))
    with one_blas_thread():  # the last digits of BLAS depend on its threads
        spaces = Spaces.from_columns(scores, scores, block.row_weights)
    return Valleys.search(spaces, 0, ThreadPool(1)).n_clusters >= tuning.CLEAR_GROUPS


def infer_kinds(data: Dataset, named: Collection[int]) -> dict[int, Kind]:
    """Return the kinds of those used columns that need one, and that the user has not ``named``.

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
        if j not in named and j not in data.columns.kinds:
            inferred[j] = _infer_kind(block.X[observed, j], weights[observed])
    kinds = {j: kind for j, kind in inferred.items() if kind is not None}
    n_censored = sum(not kind.has_levels for kind in kinds.values())
    has_many_censored = n_censored > max(tuning.FEW_CENSORED_COLUMNS, len(kinds) - n_censored)
    return {} if has_many_censored and _has_clear_groups(data) else kinds
