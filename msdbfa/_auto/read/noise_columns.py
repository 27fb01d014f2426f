"""Columns of pure noise, which would drown the few that tell the groups apart.

Groups make columns depend on each other, or split a column in two. A column that shows neither is
noise. Such columns are left out only if they are most of the table, and only if they also show
nothing together, since many columns can each hold a little of the groups.
"""

import numpy as np
from scipy.special import ndtr, ndtri, stdtr
from scipy.stats import rankdata

from msdbfa._auto import tuning
from msdbfa._core.threads import one_blas_thread
from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import BLOCK_CELLS
from msdbfa._fit.starts.levels import indicators
from msdbfa._preprocess.principal_components import principal_components
from msdbfa._typing import Bools, Floats

_SDS_PER_MAD = 1.4826
_SPLIT_SD = 0.36  # of ``_explained_by_split`` in a normal column, times the root of its rows


def _unit_columns(X: Floats) -> Floats:
    """Return centred columns of length 1, with 0 for missing values."""
    centred = np.nan_to_num(X - np.nanmean(X, axis=0))
    return centred / np.maximum(np.linalg.norm(centred, axis=0), np.finfo(float).tiny)


def _explained_by_split(X: Floats) -> Floats:
    """Return the fraction of each column's variance that its best split in two explains.

    Each side has a few rows, so that no lone far value counts.
    """
    n_observed = np.sum(~np.isnan(X), axis=0)
    below = np.arange(1, len(X) + 1, dtype=np.intp)[:, None]
    ordered = np.sort(np.where(np.isnan(X), np.nan, _unit_columns(X)), axis=0)
    sums, above = np.nan_to_num(ordered).cumsum(axis=0), n_observed - below
    is_split = np.minimum(below, above) >= np.maximum(tuning.MIN_SPLIT_FRACTION * n_observed, 2)
    explained = sums**2 * n_observed / np.maximum(below * above, 1)
    return explained.max(axis=0, initial=0, where=is_split)


def _split_pvalues(X: Floats) -> Floats:
    """Test whether each column splits better than the others do, with Bonferroni's correction."""
    n, p = X.shape
    explained = _explained_by_split(X)
    excess = explained - np.median(explained)
    sd = max(_SDS_PER_MAD * np.median(np.abs(excess)), _SPLIT_SD / np.sqrt(n))
    return p * ndtr(-excess / sd)


def _correlation_pvalues(scores: Floats) -> Floats:
    """Test whether each unit column is correlated with any other, with Bonferroni's correction."""
    n, p = scores.shape
    single = scores.astype(np.float32)
    highest = np.empty(p)
    for first in range(0, p, size := max(BLOCK_CELLS // p, 1)):
        correlations = np.abs(single[:, first : first + size].T @ single)
        np.fill_diagonal(correlations[:, first:], 0)
        highest[first : first + size] = correlations.max(axis=1)
    t = highest * np.sqrt((n - 2) / np.maximum(1 - highest**2, np.finfo(float).eps))
    return p * (p - 1) * stdtr(n - 2, -t)


def _are_unrelated(scores: Floats) -> bool:
    """Tell whether unit columns have no principal axis beyond Marchenko and Pastur's edge."""
    n, p = scores.shape
    variance = n * principal_components(scores, np.ones(n), 1)[1][0] ** 2
    return bool(variance < tuning.EDGE_ALLOWANCE * (1 + np.sqrt(p / n)) ** 2)


def find_noise_columns(data: Dataset) -> Bools:
    """Mark those of the user's columns that should be left out as noise, which are mostly none."""
    X = data.subsample.X
    is_noise = np.zeros(len(data.columns.used), dtype=bool)
    n, p = X.shape
    if p < tuning.MIN_NOISE_COLUMNS or n < tuning.MIN_NOISE_ROWS:
        return is_noise
    if np.isnan(X).all(axis=0).any():  # a column that the subsample lacks cannot be judged
        return is_noise
    X = np.clip(X, -data.column_stats.reach, data.column_stats.reach)
    # Normal scores give heavy tails no correlations by chance.
    ranks = rankdata(X, axis=0, nan_policy="omit") if np.isnan(X).any() else rankdata(X, axis=0)
    scores = _unit_columns(ndtri(ranks / (np.sum(~np.isnan(X), axis=0) + 1)))
    with one_blas_thread():  # the last digits of BLAS depend on its threads
        levels = _unit_columns(np.nan_to_num(indicators(data.subsample, data.kinds)))
        by_correlation = _correlation_pvalues(np.hstack([scores, levels]))[:p]
        pvalues = np.minimum(by_correlation, _split_pvalues(X))
        is_informative = pvalues < tuning.NOISE_LEVEL
        n_noise = p - is_informative.sum()
        if max(tuning.MIN_NOISE_COLUMNS, p / 2) <= n_noise and pvalues.min() < tuning.SURE_LEVEL:
            is_noise[data.columns.used] = ~is_informative & _are_unrelated(
                scores[:, ~is_informative]
            )
    return is_noise
