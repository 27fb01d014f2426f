"""Weights that are not whole numbers cannot count rows, so they come from a survey's design."""

from msdbfa._data.rows import Rows
from msdbfa._preprocess.repeated_rows import has_fractional_weights

SAMPLING_WEIGHTS_NOTE = (
    "sample_weight is not all whole numbers, so it was taken as sampling weights, not as counts"
)


def are_sampling_weights(rows: Rows) -> bool:
    """Tell whether each row is one observation, whatever its weight."""
    return rows.reduce(max, has_fractional_weights)
