"""Hubert and Arabie's adjusted Rand index (ARI), for weighted rows."""

import numpy as np

from msdbfa._core.graph.cross_tables import squared_cell_sums
from msdbfa._typing import Floats, Ints

_ROUNDING = 1e-12  # of the weight of all pairs


def cross_tables(groups: Ints, others: Ints, weights: Floats) -> Floats:
    """Return the (m, groups, other groups) cross tables with each of (m, n) other clusterings."""
    m, G, K = len(others), groups.max() + 1, others.max() + 1
    cells = (np.arange(m)[:, None] * G + groups) * K + others
    sums = np.bincount(cells.ravel(), np.tile(weights, m), m * G * K)
    return sums.astype(float, copy=False).reshape(m, G, K)


def _adjusted(in_both: Floats, in_first: Floats, in_second: Floats, weights: Floats) -> Floats:
    """Return the ARI, given the summed squares of the cells and the margins of cross tables.

    A pair of different rows counts by the product of their weights. A row is never paired with
    itself, so independent clusterings have a mean of 0 however few the rows are.
    """
    self_pairs = np.sum(weights**2)
    in_both, in_first, in_second = (sums - self_pairs for sums in (in_both, in_first, in_second))
    all_pairs = max(1 - self_pairs, np.finfo(float).tiny)
    expected = in_first * in_second / all_pairs
    largest_excess = (in_first + in_second) / 2 - expected
    # Two clusterings that are both one group, or both all single rows, are the same.
    differ = largest_excess > _ROUNDING * all_pairs
    return np.divide(in_both - expected, largest_excess, np.ones(in_both.shape), where=differ)


def rand_indices(groups: Ints, others: Ints, weights: Floats) -> Floats:
    """Return the ARI of a clustering with each of (m, n) others. The rows' weights sum to 1."""
    tables = cross_tables(groups, others, weights)
    in_first, in_second = (np.sum(tables.sum(axis=axis) ** 2, axis=1) for axis in (2, 1))
    return _adjusted(np.sum(tables**2, axis=(1, 2)), in_first, in_second, weights)


def similarity_matrix(clusterings: Ints, weights: Floats) -> Floats:
    """Return the ARI of each pair of (m, n) clusterings, or 0 where that is negative."""
    sums = squared_cell_sums(clusterings, weights)
    return np.clip(_adjusted(sums, np.diag(sums)[:, None], np.diag(sums), weights), 0, 1)
