"""Checks of the arguments that hold one value for each row."""

from typing import Any

import numpy as np

from msdbfa._inputs.tables import as_numbers
from msdbfa._typing import Bools, Floats, Ints

_LARGEST_WEIGHT = 1e100
_LARGEST_LABEL = 2**31 - 1


def check_shape(shape: tuple[int, ...], n: int, name: str) -> None:
    """Refuse any shape but (n,)."""
    if shape != (n,):
        raise ValueError(f"{name} must have one value for each of {n} rows; got shape {shape}.")


def _as_vector(values: Any, n: int, name: str) -> Floats:
    if not hasattr(values, "iloc"):
        values = np.asarray(values)
    check_shape(values.shape, n, name)
    return as_numbers(values, name).astype(np.float64)


def _refuse_first(good: Bools, values: Floats, first: int, rule: str) -> None:
    for row in np.flatnonzero(~good)[:1]:
        raise ValueError(f"{rule}, but row {first + row} has {values[row]:g}.")


def as_weights(sample_weight: Any, n: int, first: int = 0) -> Floats | None:
    """Return n checked weights. ``first`` numbers the first row in messages."""
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(n, sample_weight)
    weights = _as_vector(sample_weight, n, "sample_weight")
    rule = f"sample_weight must be finite, not negative and at most {_LARGEST_WEIGHT:g}"
    _refuse_first((weights >= 0) & (weights <= _LARGEST_WEIGHT), weights, first, rule)
    return weights


def as_labels(labels: Any, n: int, name: str, first: int = 0) -> Ints | None:
    """Return n checked component numbers, where -1 means unknown."""
    if labels is None:
        return None
    values = _as_vector(labels, n, name)
    good = (values >= -1) & (values <= _LARGEST_LABEL) & (values == np.floor(values))
    _refuse_first(good, values, first, f"{name} must hold integers from 0, or -1 for unknown")
    return values.astype(np.intp)
