"""Nominal and ordinal columns in the starts: as coordinates of rows, and as first parameters."""

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._data.kinds import VariableKinds
from msdbfa._data.latent import initial_thresholds
from msdbfa._data.rows import Block
from msdbfa._fit import tuning
from msdbfa._model.laws.base import HALF_NORMAL_MEAN, HALF_NORMAL_VARIANCE
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats, Ints


def indicators(block: Block, kinds: VariableKinds) -> Floats:
    """Return the centred indicators of all the nominal levels, with NaN for a missing cell.

    The indicators of one column have a total variance of 1, unless the column is nearly constant.
    """
    if block.categories is None:
        return np.empty((len(block.X), 0))
    n_levels = list(map(len, kinds.nominal_shares))
    variances = [1 - np.sum(np.square(proportions)) for proportions in kinds.nominal_shares]
    scales = np.sqrt(np.maximum(variances, tuning.MIN_NOMINAL_VARIANCE)).repeat(n_levels)
    codes = block.categories.repeat(n_levels, axis=1)
    centred = (codes == np.arange(kinds.n_levels)) - np.concatenate(kinds.nominal_shares)
    return np.where(codes >= 0, centred, np.nan) / scales


def coordinates(block: Block, kinds: VariableKinds) -> Floats:
    """Return standardised rows as Euclidean points, with indicators for the nominal columns."""
    return block.X if block.categories is None else np.hstack([block.X, indicators(block, kinds)])


def _set_thresholds(start: Parameters) -> None:
    """Set the ordinal thresholds that give the levels' proportions under a standard normal."""
    if proportions := start.dimensions.kinds.ordinal_shares:
        start.thresholds[:] = np.concatenate(list(map(initial_thresholds, proportions)))


def add_thresholds(start: Parameters, kinds: VariableKinds) -> Parameters:
    """Convert a start that took levels and counts as exact values to one with latent variables.

    Those variables have no skewness, so its mean and variance go to their location and noise.
    """
    if start.dimensions.kinds == kinds:
        return start
    start = start.resized(kinds=kinds)
    skewness = start.skewness[:, kinds.discrete]
    start.loc[:, kinds.discrete] += HALF_NORMAL_MEAN * skewness.sum(axis=2)
    start.noise[:, kinds.discrete] += HALF_NORMAL_VARIANCE * np.sum(skewness**2, axis=2)
    start.skewness[:, kinds.discrete] = 0
    _set_thresholds(start)
    return start


def fill_levels(start: Parameters, data: Dataset, block: Block, groups: Ints) -> None:
    """Set a start's thresholds, discrete noise and nominal probabilities from groups of rows."""
    G = start.dimensions.G
    kinds = start.dimensions.kinds
    discrete = data.kinds.discrete
    start.noise[:, discrete] = np.maximum(start.noise, data.coarse_floor)[:, discrete]
    _set_thresholds(start)
    if block.categories is None:
        return
    # A contingency table of groups by levels, whose first row and column take the codes of -1.
    cells = (groups[:, None] + 1) * (kinds.n_levels + 1) + block.categories + 1
    weights = block.row_weights.repeat(cells.shape[1])
    counts = np.bincount(cells.ravel(), weights, (G + 1) * (kinds.n_levels + 1))
    prior = tuning.START_PRIOR_ROWS * data.row_weight * np.concatenate(kinds.nominal_shares)
    smoothed = counts.reshape(G + 1, -1)[1:, 1:] + prior
    n_levels = list(map(len, kinds.nominal_shares))
    totals = np.add.reduceat(smoothed, np.cumsum([0, *n_levels[:-1]]), axis=1)
    start.levels[:] = smoothed / totals.repeat(n_levels, axis=1)
