"""The shares of the levels of the user's columns, in groups of the rows."""

from typing import Any

import numpy as np

from msdbfa._data.kinds import Kinds
from msdbfa._data.latent import level_indices
from msdbfa._typing import Floats


def sum_level_weights(X: Floats, weights: Floats, kinds: Kinds) -> Floats:
    """Return the (G, levels) sums of the (n, G) weights, for all the columns that have levels."""
    G = weights.shape[1]
    sums: list[Any] = [np.empty((G, 0))]
    for j, kind in kinds.items():
        if kind.levels:
            places = (level_indices(X[:, j], kind)[:, None] + 1) * G + np.arange(G)
            own = np.bincount(places.ravel(), weights.ravel(), (len(kind.levels) + 1) * G)
            sums.append(own.reshape(-1, G)[1:].T)
    return np.hstack(sums)


def level_proportions(sums: Floats, kinds: Kinds) -> dict[int, Floats]:
    """Turn those sums into shares. A group that never has a column gets the table's shares."""
    shares, first = {}, 0
    for j, kind in kinds.items():
        if kind.has_levels:
            own, first = sums[:, first : first + len(kind.levels)], first + len(kind.levels)
            own = np.where(own.any(axis=1, keepdims=True), own, kind.shares)
            shares[j] = own / own.sum(axis=1, keepdims=True)
    return shares
