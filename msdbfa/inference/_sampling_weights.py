"""Weights that are not whole numbers cannot count rows, so they come from a survey's design."""

import numpy as np

from msdbfa._data.rows import Block, Rows

MAX_ROUNDING = 1e-9  # a weight within this relative distance of a whole number counts as whole
SAMPLING_WEIGHTS_NOTE = (
    "sample_weight is not all whole numbers, so it was taken as sampling weights, not as counts"
)


def _has_fractional_weights(block: Block) -> bool:
    return not np.allclose(block.row_weights, block.row_weights.round(), rtol=MAX_ROUNDING, atol=0)


def are_sampling_weights(rows: Rows) -> bool:
    """Tell whether each row is one observation, whatever its weight."""
    return rows.reduce(max, _has_fractional_weights)
