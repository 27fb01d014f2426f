"""The columns that show signs of groups, where most of a table may be noise that drowns them.

Groups make columns depend on each other, or split a column in two. Many columns can also each hold
a little of the groups and show neither sign. So the informative columns are only one more view.
"""

import numpy as np
from scipy.special import ndtr, ndtri, stdtr
from scipy.stats import rankdata

from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import BLOCK_CELLS, Block
from msdbfa._fit.starts.levels import indicators
from msdbfa._typing import Bools, Floats, Ints

MIN_NOISE_COLUMNS = 3  # fewer drown nothing
MIN_ROWS = 50  # fewer cannot tell noise from an informative column
LEVEL = 0.01  # the probability that any column of noise is taken as informative
MIN_SPLIT_FRACTION = 0.015  # of the rows, on each side of a split; fewer make a rare group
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
    is_split = np.minimum(below, above) >= np.maximum(MIN_SPLIT_FRACTION * n_observed, 2)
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


def find_noise_columns(data: Dataset, block: Block, rare_groups: Ints) -> Bools:
    """Mark the user's columns that show no sign of groups, if they are most but not all columns.

    ``block`` has some of the user's rows. A column that is related to their known labels, or to
    their ``rare_groups``, is informative. So is one whose kind the user declared.
    """
    standard, kinds, reach = data.columns.standardise(block), data.kinds, data.column_stats.reach
    X = np.clip(standard.X, -reach, reach)
    is_noise = np.zeros(len(data.columns.used), dtype=bool)
    n, p = X.shape
    if p <= MIN_NOISE_COLUMNS or n < MIN_ROWS or np.isnan(X).all(axis=0).any():
        return is_noise
    # Normal scores give heavy tails no correlations by chance.
    ranks = rankdata(X, axis=0, nan_policy="omit") if np.isnan(X).any() else rankdata(X, axis=0)
    scores = ndtri(ranks / (np.sum(~np.isnan(X), axis=0) + 1))
    known = [g[:, None] == np.arange(g.max() + 1) for g in (block.row_labels, rare_groups)]
    columns = _unit_columns(np.hstack([scores, np.nan_to_num(indicators(standard, kinds)), *known]))
    by_split = _split_pvalues(X)
    by_split[kinds.discrete] = 1  # a few levels always split well
    is_noise[data.columns.used] = np.minimum(_correlation_pvalues(columns)[:p], by_split) > LEVEL
    declared = [j for j, kind in data.columns.kinds.items() if not kind.is_inferred]
    is_noise[[*data.table.declared, *declared]] = False
    return is_noise & (max(MIN_NOISE_COLUMNS, p / 2) <= is_noise.sum() < p)
