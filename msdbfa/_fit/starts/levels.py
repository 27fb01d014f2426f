"""Nominal and ordinal columns in the starts: as coordinates of rows, and as first parameters."""

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._data.kinds import VariableKinds
from msdbfa._data.latent import first_thresholds
from msdbfa._data.rows import Block
from msdbfa._fit import tuning
from msdbfa._model.laws.base import HALF_NORMAL_MEAN, HALF_NORMAL_VARIANCE
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats, Ints


def indicators(block: Block, kinds: VariableKinds) -> Floats:
    """Return the centred indicators of all the nominal levels, with NaN for a missing cell.

    Each column has about the variance of a standardised one in all, unless it is nearly constant.
    """
    if block.categories is None:
        return np.empty((len(block.X), 0))
    sizes, shares = list(map(len, kinds.nominal_shares)), np.concatenate(kinds.nominal_shares)
    variances = [1 - np.sum(np.square(own)) for own in kinds.nominal_shares]
    units = np.sqrt(np.maximum(variances, tuning.MIN_NOMINAL_VARIANCE)).repeat(sizes)
    is_level = block.categories.repeat(sizes, axis=1) == np.arange(kinds.n_levels)
    return (
        np.where((block.categories >= 0).repeat(sizes, axis=1), is_level - shares, np.nan) / units
    )


def coordinates(block: Block, kinds: VariableKinds) -> Floats:
    """Return standardised rows as points, between which there are distances."""
    return block.X if block.categories is None else np.hstack([block.X, indicators(block, kinds)])


def _set_thresholds(start: Parameters) -> None:
    """Write the thresholds that suit one standard normal group."""
    if shares := start.dimensions.kinds.ordinal_shares:
        start.thresholds[:] = np.concatenate(list(map(first_thresholds, shares)))


def with_kinds(start: Parameters, kinds: VariableKinds) -> Parameters:
    """Return the start of a model, given one that took its levels and counts as exact values."""
    if start.dimensions.kinds == kinds:
        return start
    start = start.resized(kinds=kinds)
    discrete = kinds.discrete
    start.loc[:, discrete] += HALF_NORMAL_MEAN * start.skewness[:, discrete].sum(axis=2)
    start.noise[:, discrete] += HALF_NORMAL_VARIANCE * np.sum(
        start.skewness[:, discrete] ** 2, axis=2
    )
    start.skewness[:, discrete] = 0
    _set_thresholds(start)
    return start


def fill_levels(start: Parameters, data: Dataset, block: Block, groups: Ints) -> None:
    """Complete a start that was fitted to the typical values of some groups of rows."""
    G, kinds = start.dimensions.G, start.dimensions.kinds
    variables = data.kinds.discrete
    start.noise[:, variables] = np.maximum(start.noise, data.coarse_floor)[:, variables]
    _set_thresholds(start)
    if block.categories is None:
        return
    places = (groups[:, None] + 1) * (kinds.n_levels + 1) + block.categories + 1
    weights = block.row_weights.repeat(places.shape[1])
    counts = np.bincount(places.ravel(), weights, (G + 1) * (kinds.n_levels + 1))
    counts = counts.reshape(G + 1, -1)[1:, 1:]
    prior = tuning.START_PRIOR_ROWS * data.row_weight * np.concatenate(kinds.nominal_shares)
    sizes = list(map(len, kinds.nominal_shares))
    totals = np.add.reduceat(counts + prior, np.cumsum([0, *sizes[:-1]]), axis=1)
    start.levels[:] = (counts + prior) / totals.repeat(sizes, axis=1)
