"""Numbers that are not continuous: scores with few values, counts, and piles at a limit."""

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
    """Return the limit that a pile on the lowest of some distinct values shows, or -inf.

    A pile often holds a stand-in for the limit, such as 0 or half of it. So the limit is put half a
    usual gap short of the next value, unless the pile is nearer than that.
    """
    near = slice(1, 1 + tuning.NEXT_TO_PILE)
    is_pile = counts[0] >= max(tuning.PILE_SHARE * counts.sum(), tuning.MIN_IN_PILE)
    if not is_pile or counts[0] < tuning.PILE_RATIO * counts[near].max():
        return -np.inf
    gap = np.diff(values[near]).mean()
    if values[1] - values[0] < tuning.GAPS_FROM_PILE * gap:
        return float(values[0])
    return float(values[1] - gap / 2)


def _kind_of(column: Floats, weights: Floats) -> Kind | None:
    """Return the kind that a column's cells suggest, unless it is plain continuous."""
    values, places = np.unique(column, return_inverse=True)
    counts = np.bincount(places, weights).astype(float)
    if counts.sum() < tuning.ROWS_PER_SCORE * len(values) and counts.max() < tuning.MIN_IN_PILE:
        return None
    if len(values) <= tuning.MAX_SCORES:
        return Kind("ordinal", is_inferred=True)
    is_whole = values[0] == 0 and (values == np.floor(values)).all()
    if is_whole and counts[0] >= tuning.ZERO_SHARE * counts.sum() and values[1] == 1:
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

    Many piles in a table with clear groups are left as they are. Such a pile is mostly whole groups
    at zero, like a blank pixel, and to model it takes five to twenty times as long for no gain.
    """
    block, found = data.raw_subsample, {}
    weights = block.row_weights / block.row_weights.min()
    # Only a column with ties can be of another kind.
    has_ties = data.column_stats.step > 0
    for j in np.flatnonzero(data.columns.used)[has_ties].tolist():
        seen = ~np.isnan(block.X[:, j])
        if j not in named and j not in data.columns.kinds:
            found[j] = _kind_of(block.X[seen, j], weights[seen])
    kinds = {j: kind for j, kind in found.items() if kind is not None}
    n_piles = sum(not kind.has_levels for kind in kinds.values())
    has_many_piles = n_piles > max(tuning.FEW_PILES, len(kinds) - n_piles)
    return {} if has_many_piles and _has_clear_groups(data) else kinds
