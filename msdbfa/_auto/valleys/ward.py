"""Ward's joins of groups that are known by their means and their sizes."""

from collections.abc import Iterator

import numpy as np

from msdbfa._typing import Floats, Ints


def ward_joins(means: Floats, sizes: Floats, families: Ints) -> Iterator[tuple[int, int, float]]:
    """Yield the pairs to join, each with the sum of squares that its join adds, until one is left.

    The first of a pair goes on to stand for both. Groups of one family are all joined before any
    two families are.
    """
    means, sizes, is_left = means.copy(), sizes.copy(), np.ones(len(sizes), dtype=bool)
    are_related = families[:, None] == families

    def costs_with(a: int) -> Floats:
        costs = np.sum((means - means[a]) ** 2, axis=1) * sizes * sizes[a] / (sizes + sizes[a])
        costs[a] = np.inf
        return np.where(is_left, costs, np.inf)

    costs = np.array([costs_with(a) for a in range(len(sizes))])
    for _ in range(len(sizes) - 1):
        within = np.where(are_related, costs, np.inf)
        a, b = divmod(int((within if within.min() < np.inf else costs).argmin()), len(sizes))
        yield a, b, float(costs[a, b])
        means[a] = np.average(means[[a, b]], axis=0, weights=sizes[[a, b]])
        sizes[a], is_left[b] = sizes[a] + sizes[b], False
        costs[a] = costs[:, a] = costs_with(a)
        costs[b] = costs[:, b] = np.inf


def owners_after(pairs: list[tuple[int, int]], n_groups: int) -> Ints:
    """Return the cluster, numbered from 0, that each group is in after some joins."""
    owners = np.arange(n_groups)
    for kept, absorbed in pairs:
        owners[owners == absorbed] = kept
    return np.unique(owners, return_inverse=True)[1]
