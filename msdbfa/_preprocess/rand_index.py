"""Hubert and Arabie's adjusted Rand index (ARI), for weighted rows."""

import numpy as np

from msdbfa._typing import Floats, Ints

_ROUNDING = 1e-12  # of the weight of all pairs


def cross_tables(groups: Ints, others: Ints, weights: Floats) -> Floats:
    """Return the (m, groups, other groups) cross tables with each of (m, n) other clusterings."""
    m, G, K = len(others), groups.max() + 1, others.max() + 1
    cells = (np.arange(m)[:, None] * G + groups) * K + others
    sums = np.bincount(cells.ravel(), np.tile(weights, m), m * G * K)
    return sums.astype(float, copy=False).reshape(m, G, K)


def rand_indices(groups: Ints, others: Ints, weights: Floats) -> Floats:
    """Return the ARI of a clustering with each of (m, n) others. The rows' weights sum to 1.

    A pair of different rows counts by the product of their weights. A row is never paired with
    itself, so independent clusterings have a mean of 0 however few the rows are.
    """
    tables = cross_tables(groups, others, weights)
    self_pairs = np.sum(weights**2)
    together_in_both = np.sum(tables**2, axis=(1, 2)) - self_pairs
    in_first, in_second = (
        np.sum(tables.sum(axis=axis) ** 2, axis=1) - self_pairs for axis in (2, 1)
    )
    all_pairs = max(1 - self_pairs, np.finfo(float).tiny)
    expected = in_first * in_second / all_pairs
    largest_excess = (in_first + in_second) / 2 - expected
    # Two clusterings that are both one group, or both all single rows, are the same.
    differ = largest_excess > _ROUNDING * all_pairs
    return np.divide(
        together_in_both - expected, largest_excess, np.ones(len(others)), where=differ
    )


def similarity_matrix(clusterings: Ints, weights: Floats) -> Floats:
    """Return the ARI of each pair of (m, n) clusterings, or 0 where that is negative."""
    upper = np.zeros((len(clusterings), len(clusterings)))
    for k, groups in enumerate(clusterings):
        upper[k, k:] = rand_indices(groups, clusterings[k:], weights)
    return np.clip(np.maximum(upper, upper.T), 0, 1)
