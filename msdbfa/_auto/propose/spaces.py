"""The sample's rows as complete points without ties, among which neighbours are sought.

Tied values would put a valley between any two levels, which says nothing of groups.
"""

import numpy as np
from scipy.special import ndtri

from msdbfa._auto.quick_mixtures import intervals_as_numbers
from msdbfa._auto.sample.draw import Sample
from msdbfa._data.dataset import Dataset
from msdbfa._fit.starts.levels import indicators
from msdbfa._preprocess.metrics import Metrics, scale_by_range, scale_by_sd
from msdbfa._preprocess.powers import Powers
from msdbfa._typing import Floats


def untied_scores(X: Floats, rng: np.random.Generator) -> Floats:
    """Return each column's normal scores, with ties broken at random."""
    order = np.lexsort([rng.random(X.shape), X], axis=0)
    return ndtri((order.argsort(axis=0) + 0.5) / len(X))


def _untied_columns(data: Dataset, sample: Sample, rng: np.random.Generator) -> list[Floats]:
    """Return the variables in standard units, and the indicators of the nominal levels.

    A rounded value is spread over its step, and a censored one beyond its limit. Ratings, counts
    and indicators become normal scores.
    """
    stats, kinds = data.column_stats, data.kinds
    block = data.columns.standardise(sample.block._replace(X=sample.imputed))
    X = np.nan_to_num(intervals_as_numbers(block, kinds, rng).X)
    X = np.clip(X + stats.step * (rng.random(X.shape) - 0.5), -stats.reach, stats.reach)
    X[:, kinds.discrete] = untied_scores(np.nan_to_num(block.X[:, kinds.discrete]), rng)
    n_levels = np.array([len(shares) for shares in kinds.nominal_shares], dtype=np.intp)
    levels = untied_scores(np.nan_to_num(indicators(block, kinds)), rng)
    return [X, levels / np.sqrt(n_levels.repeat(n_levels))]


def spaces_of(data: Dataset, sample: Sample, powers: Powers | None, seed: int) -> list[Floats]:
    """Return the points in each metric, or at most 30 principal components of them.

    The first metric has standardised columns after their powers. The second has the columns as
    they are, scaled by their ranges, which keeps the shapes of groups. Without ``powers`` the
    columns share a unit, and there is only the metric of that unit.
    """
    columns, weights = data.columns, sample.block.row_weights
    X, levels = _untied_columns(data, sample, np.random.default_rng(seed))
    centre, scale = columns.centre[columns.used], columns.scale[columns.used]
    if powers is None:
        spaces = [X * scale / scale.max()]
    elif data.is_discrete:
        spaces = [X]
    else:
        transformed = powers.apply(centre + scale * X)
        transformed[:, data.kinds.with_intervals] = X[:, data.kinds.with_intervals]
        by_range = scale_by_range(X)
        spaces = [scale_by_sd(transformed, weights), by_range / (by_range.std(axis=0).mean() or 1)]
    return [Metrics(np.hstack([space, levels]), weights).euclidean() for space in spaces]
