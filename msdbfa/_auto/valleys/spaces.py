"""The rows among which valleys are sought, and the coordinates in which they are near or far.

No choice of coordinates shows every kind of group, so there are several. None depends on the units
of the columns.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from msdbfa._auto.valleys import tuning
from msdbfa._preprocess.principal_components import principal_components
from msdbfa._preprocess.repeated_rows import capped_weights
from msdbfa._typing import Floats, Ints


def group_means(X: Floats, weights: Floats, groups: Ints) -> Floats:
    """Return the (G, p) means of groups that are numbered from 0, with none empty."""
    members = (groups == np.arange(groups.max() + 1)[:, None]) * weights
    return members @ X / members.sum(axis=1, keepdims=True)


def whitening(X: Floats, weights: Floats, groups: Ints) -> Floats:
    """Return the matrix that gives the rows about the same spread in all directions of a group."""
    residuals = X - group_means(X, weights, groups)[groups]
    variances, axes = np.linalg.eigh(residuals.T * weights @ residuals / weights.sum())
    ridge = tuning.WHITENING_RIDGE * variances.mean() + np.finfo(float).eps
    return axes / np.sqrt(np.maximum(variances, 0) + ridge)


def _in_deviations(X: Floats, weights: Floats) -> Floats:
    centred = X - np.average(X, axis=0, weights=weights)
    variances = np.average(centred**2, axis=0, weights=weights)
    return centred / np.sqrt(np.where(variances > 0, variances, 1.0))


def _in_ranges(X: Floats) -> Floats:
    """Scale by the ranges. A column with groups then spreads further than one of noise."""
    low, high = np.quantile(X, [tuning.RANGE_TAIL, 1 - tuning.RANGE_TAIL], axis=0)
    return (np.clip(X, low, high) - low) / np.where(high > low, high - low, 1.0)


def _along_axes(X: Floats, weights: Floats, power: float) -> Floats:
    """Return the principal components, each with its deviation raised to a power."""
    n, p = X.shape
    if p <= tuning.MAX_COLUMNS and power == 1:
        return X
    supported = max(n // tuning.ROWS_PER_AXIS, tuning.MIN_AXES)
    white, spread = principal_components(X, weights, min(tuning.MAX_AXES, supported))
    return white * spread**power


def _counts_of(weights: Floats) -> Floats:
    weights = capped_weights(weights)
    return weights * weights.sum() / np.sum(weights**2)


@dataclass(frozen=True)
class Spaces:
    """Complete rows in several systems of coordinates.

    Attributes
    ----------
    coordinates : dict of ndarray
        By name. "power" is the plainest: standardised columns after their power transforms.
    counts : ndarray of shape (n,)
        The rows' weights, in units of independent rows.
    """

    coordinates: dict[str, Floats]
    counts: Floats

    @classmethod
    def of(cls, raw: Floats, transformed: Floats, weights: Floats) -> Self:
        """Return the spaces of complete rows, given as they are and after their powers."""
        counts = _counts_of(weights)
        standard = _in_deviations(transformed, counts)
        coordinates = {
            "power": _along_axes(standard, counts, 1.0),
            "raw": _along_axes(_in_deviations(raw, counts), counts, 1.0),
            "power, by range": _along_axes(_in_ranges(transformed), counts, 1.0),
            "raw, by range": _along_axes(_in_ranges(raw), counts, 1.0),
            # This weakens one dominant factor, such as size, without magnifying noise.
            "half-whitened": _along_axes(standard, counts, 0.5),
        }
        return cls({name: np.ascontiguousarray(X) for name, X in coordinates.items()}, counts)

    @classmethod
    def of_points(cls, X: Floats, weights: Floats) -> Self:
        """Return the one space in which complete rows keep their distances."""
        counts = _counts_of(weights)
        return cls({"raw": np.ascontiguousarray(_along_axes(X, counts, 1.0))}, counts)


def untied_scores(X: Floats, rng: np.random.Generator) -> Floats:
    """Return each column's normal scores, with ties broken at random.

    No column then has a valley of its own, so any that are left lie between groups of the rows.
    """
    order = np.lexsort([rng.random(X.shape), X], axis=0)
    return ndtri((order.argsort(axis=0) + 0.5) / len(X))
