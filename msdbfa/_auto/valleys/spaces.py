"""The rows among which valleys are sought, in several metrics that ignore the columns' units."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from msdbfa._preprocess.metrics import Metrics, scale_by_range, scale_by_sd
from msdbfa._preprocess.repeated_rows import capped_weights
from msdbfa._typing import Floats


def effective_counts(weights: Floats) -> Floats:
    """Return capped weights in units of independent rows: they sum to Kish's effective size."""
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
    def from_columns(cls, raw: Floats, transformed: Floats, weights: Floats) -> Self:
        """Return the spaces of complete rows, given before and after their power transforms."""
        counts = effective_counts(weights)
        standard = Metrics(scale_by_sd(transformed, counts), counts)
        coordinates = {
            "power": standard.euclidean(),
            "raw": Metrics(scale_by_sd(raw, counts), counts).euclidean(),
            "power, by range": Metrics(scale_by_range(transformed), counts).euclidean(),
            "raw, by range": Metrics(scale_by_range(raw), counts).euclidean(),
            "half-whitened": standard.half_whitened(),
        }
        return cls({name: np.ascontiguousarray(X) for name, X in coordinates.items()}, counts)


def untied_scores(X: Floats, rng: np.random.Generator) -> Floats:
    """Return each column's normal scores, with ties broken at random.

    No column then has a valley of its own, so any that are left lie between groups of the rows.
    """
    order = np.lexsort([rng.random(X.shape), X], axis=0)
    return ndtri((order.argsort(axis=0) + 0.5) / len(X))
