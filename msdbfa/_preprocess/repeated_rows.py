"""Rows that are repeated, as after a join, and how much evidence their copies are worth."""

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block
from msdbfa._typing import Floats

MIN_REPEATED_FRACTION = 0.2  # of the distinct rows; fewer repeats add little false evidence
# Rows that would tie with another this seldom, if the columns were independent, do not tie by
# chance. The probability is small because real columns are correlated.
MIN_TIE_PROBABILITY = 0.01
# A weight is capped at this multiple of a typical weight, so that no repeated row decides a fit.
MAX_REPEATS, TYPICAL_QUANTILE = 3.0, 0.9
_ROUNDING = 1e-9  # relative: a weight this near a whole number is taken as whole


def has_fractional_weights(block: Block) -> bool:
    """Tell whether a block's weights cannot count rows, and so are a survey's sampling weights."""
    weights = block.row_weights
    return not np.allclose(weights, np.round(weights), rtol=_ROUNDING, atol=0)


def capped_weights(weights: Floats) -> Floats:
    """Return row weights with the heaviest cut down to a few times a typical weight."""
    typical = np.sort(weights)[int(TYPICAL_QUANTILE * (len(weights) - 1))]
    return np.minimum(weights, MAX_REPEATS * typical)


def _can_tie_by_chance(block: Block) -> bool:
    """Tell whether a table has so few different values that independent rows can be equal."""
    log_probability = np.log(len(block.X))
    for column in block.X.T:
        counts = np.unique(column, return_counts=True)[1]
        log_probability += np.log(np.sum((counts / len(column)) ** 2))
        if log_probability < np.log(MIN_TIE_PROBABILITY):
            return False
    return True


def evidence_per_weight(block: Block) -> float:
    """Return how many independent rows one unit of a block's weights is worth.

    Where rows cannot tie by chance, a weight or a repeat is no new evidence. The rows then count as
    Kish's effective sample size.
    """
    if (block.row_weights == 1).all() or _can_tie_by_chance(block):
        return 1.0
    weights = capped_weights(block.row_weights)
    return float(weights.sum() / np.sum(weights**2))


def _has_weights(block: Block) -> bool:
    return block.weights is not None


def suspect_repeated_fraction(data: Dataset) -> float:
    """Return the fraction of the distinct rows that are repeated, or 0 if that is no fault."""
    fraction = float(np.mean(data.raw_subsample.row_weights > 1))
    if fraction < MIN_REPEATED_FRACTION or data.is_discrete:
        return 0.0
    is_explained = data.table.rows.reduce(max, _has_weights) or _can_tie_by_chance(
        data.raw_subsample
    )
    return 0.0 if is_explained else fraction
