"""The proportions of the levels of the user's columns, in groups of the rows."""

import numpy as np

from msdbfa._data.kinds import Kinds
from msdbfa._data.latent import level_indices
from msdbfa._typing import Floats


def sum_level_weights(X: Floats, weights: Floats, kinds: Kinds) -> Floats:
    """Return the (G, levels) sums of the (n, G) weights, for all the columns that have levels."""
    G = weights.shape[1]
    sums = [np.empty((G, 0))]
    for j, kind in kinds.items():
        if kind.levels:
            cells = (level_indices(X[:, j], kind)[:, None] + 1) * G + np.arange(G)
            column_sums = np.bincount(cells.ravel(), weights.ravel(), (len(kind.levels) + 1) * G)
            sums.append(column_sums.astype(float).reshape(-1, G)[1:].T)
    return np.hstack(sums)


def level_proportions(sums: Floats, kinds: Kinds) -> dict[int, Floats]:
    """Normalise the result of ``sum_level_weights``. A group with no value gets the table's."""
    proportions, first = {}, 0
    for j, kind in kinds.items():
        if kind.has_levels:
            column_sums = sums[:, first : first + len(kind.levels)]
            first += len(kind.levels)
            column_sums = np.where(column_sums.any(axis=1, keepdims=True), column_sums, kind.shares)
            proportions[j] = column_sums / column_sums.sum(axis=1, keepdims=True)
    return proportions
