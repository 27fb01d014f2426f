"""Weights that are not whole numbers cannot count rows, so they come from a survey's design."""

import numpy as np

from msdbfa._data.rows import Block, Rows

WHOLE = 1e-9  # relative: a weight this near a whole number is one, but for rounding

NOTE = "sample_weight is not all whole numbers, so it was taken as sampling weights, not as counts"


def _has_fractions(block: Block) -> bool:
    weights = block.row_weights
    return not np.allclose(weights, np.round(weights), rtol=WHOLE, atol=0)


def are_sampling_weights(rows: Rows) -> bool:
    """Tell whether each row is one observation, whatever its weight."""
    return rows.reduce(max, _has_fractions)
