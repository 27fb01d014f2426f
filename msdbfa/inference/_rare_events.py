"""Intervals for the mean of an outcome that has one value in most rows, as an event's rate has.

A cluster in which no event was seen has a standard error near 0, though its rate may well be above
0. So an interval takes the variance that each rate in it would have, as Wilson's does.
"""

from typing import NamedTuple, Self

import numpy as np

from msdbfa._typing import Floats


class Events(NamedTuple):
    """An outcome's k columns, each as ``origin + scale * rate`` with the variance of a 0 or a 1."""

    origin: Floats  # (k,): the usual value, which is the lowest or the highest
    scale: Floats  # (k,): the typical size of an event
    max_rate: Floats  # (k,): that of the largest event, which is 1 if there are only two values
    n_rows: Floats  # (G, k): the effective number of rows behind each estimate

    @classmethod
    def find(cls, values: Floats, weights: Floats, n_rows: Floats) -> Self | None:
        """Describe (n, k) values, or return None unless half of each column is at one end."""
        values, weights = values[weights > 0], weights[weights > 0]
        lowest, highest = values.min(axis=0), values.max(axis=0)
        at_lowest, at_highest = weights @ (values == lowest), weights @ (values == highest)
        if (np.maximum(at_lowest, at_highest) < weights @ (values == values) / 2).any():
            return None
        origin = np.where(at_lowest >= at_highest, lowest, highest)
        total = weights @ (values - origin)
        scale = np.divide(
            weights @ (values - origin) ** 2, total, np.ones(len(total)), where=total != 0
        )
        return cls(origin, scale, (highest - lowest) / np.abs(scale), n_rows)

    def _rates(self, estimate: Floats) -> Floats:
        return np.clip((estimate - self.origin) / self.scale, 0, self.max_rate)

    def interval(self, estimate: Floats, error: Floats, critical: Floats) -> tuple[Floats, Floats]:
        """Return the means that are within ``critical`` of their own errors from the estimate."""
        rates = self._rates(estimate)
        curvature = critical**2 / self.n_rows
        tilt = curvature * (1 - 2 * np.minimum(rates, 1))
        spread = np.sqrt(tilt**2 + 4 * (1 + curvature) * (critical * error / self.scale) ** 2)
        ends = rates + (tilt + np.array([-spread, spread])) / (2 * (1 + curvature))
        ends = self.origin + self.scale * np.clip(ends, 0, self.max_rate)
        return ends.min(axis=0), ends.max(axis=0)

    def smoothed(self, estimate: Floats) -> tuple[Floats, Floats]:
        """Add one event and one row without to each cluster, as Agresti and Caffo do.

        Return the new means, and what the two rows add to the variance of each.
        """
        rates = self._rates(estimate)
        shifts = (1 - 2 * np.minimum(rates, 1)) / (self.n_rows + 2)
        added = shifts * (1 - 2 * np.minimum(rates, 1) - shifts) / (self.n_rows + 2)
        return self.origin + self.scale * (rates + shifts), self.scale**2 * added
