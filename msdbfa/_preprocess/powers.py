"""Power transforms that make each column as symmetric as they can, whatever its units."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from msdbfa._typing import Bools, Floats

POWERS = np.linspace(1, 0, 11)  # from no change to the logarithm; finer steps change no clustering
MIRRORED_POWERS = np.linspace(1, 2, 11)[1:]  # for a long left tail
MIN_TO_STRAIGHTEN = 5  # distinct values; some power puts fewer on a line
MAX_RESULT = 1e90  # a mixture can still score a transformed value of this size


def _box_cox(logs: Floats, power: Floats | float) -> Floats:
    """Return (u^power - 1) / power, given log u."""
    power = np.maximum(power, np.finfo(float).eps)
    return np.expm1(power * logs) / power


class Powers(NamedTuple):
    """The power transforms of some columns, each first made into u = (x - origin) / unit.

    A ``positive`` column gets Box and Cox's transform of u, which goes on as a straight line
    below ``lowest``. Any other gets Yeo and Johnson's.
    """

    power: Floats
    positive: Bools
    origin: Floats
    unit: Floats
    lowest: Floats

    @classmethod
    def estimate(cls, X: Floats, weights: Floats, centre: Floats, scale: Floats) -> Self:
        """Return the powers under which each column is likeliest to be normal.

        X has NaN for missing values. ``centre`` and ``scale`` standardise its columns.
        """
        least = np.fmin.reduce(X, axis=0, initial=np.inf)
        positive = (least > 0) & np.isfinite(least)
        origin, unit = np.where(positive, 0.0, centre), np.where(positive, centre, scale)
        best = cls(np.ones(len(unit)), positive, origin, unit, np.where(positive, least / unit, 1))
        logs, signs = best._logs(X)
        proportions = np.where(np.isnan(X), 0.0, weights[:, None])
        proportions /= np.maximum(proportions.sum(axis=0), np.finfo(float).tiny)
        logs = np.nan_to_num(logs)
        highest = np.full(len(unit), -np.inf)
        mean_log = np.einsum("ij,ij,ij->j", proportions, signs, logs)
        for power in POWERS if positive.all() else (*POWERS, *MIRRORED_POWERS):
            values = signs * _box_cox(logs, 1 + signs * (power - 1))
            values -= np.einsum("ij,ij->j", proportions, values)
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                variance = np.einsum("ij,ij,ij->j", proportions, values, values)
                likelihood = (power - 1) * mean_log - 0.5 * np.log(variance)
            better = (likelihood > highest) & ((power <= 1) | ~positive)
            best.power[better], highest[better] = round(power, 1), likelihood[better]
        return best

    def leave_alone(self, columns: list[int]) -> None:
        """Change the transforms of some columns to none."""
        self.power[columns] = self.unit[columns] = self.lowest[columns] = 1
        self.positive[columns], self.origin[columns] = False, 0

    def straighten(self, j: int, values: Floats, weights: Floats, is_exact: Bools) -> None:
        """Change a censored column's power to the one that makes its normal plot straightest.

        The censored values, which are at their limits, count only in the ranks of the others.
        """
        _, ranks = np.unique(values, return_inverse=True)
        proportions = np.bincount(ranks, weights) / weights.sum()
        scores = ndtri(proportions.cumsum() - proportions / 2)[ranks[is_exact]]
        values = values[is_exact]
        if len(np.unique(values)) < MIN_TO_STRAIGHTEN:
            return
        powers = POWERS if self.positive[j] else np.append(POWERS, MIRRORED_POWERS)
        transformed = self.select_column(j)._replace(power=powers).apply(values[:, None]).T
        covariances = np.cov([scores, *transformed], aweights=weights[is_exact])
        best = np.argmax(covariances[0, 1:] / np.sqrt(covariances.diagonal()[1:]))
        self.power[j] = round(powers[best], 1)

    def _logs(self, X: Floats) -> tuple[Floats, Floats]:
        """Return what the power applies to, as a logarithm, and the side of the origin."""
        u = (X - self.origin) / self.unit
        inner = np.where(self.positive, np.maximum(u, self.lowest), 1 + np.abs(u))
        return np.log(inner), np.where(~self.positive & (u < 0), -1.0, 1.0)

    def apply(self, X: Floats) -> Floats:
        """Return the transformed columns. Each rises strictly, over all the real numbers."""
        with np.errstate(over="ignore"):
            logs, signs = self._logs(X)
            values = signs * _box_cox(logs, 1 + signs * (self.power - 1))
            below = np.minimum((X - self.origin) / self.unit - self.lowest, 0) * self.positive
            values += below / self.lowest * self.lowest**self.power
        return np.clip(values, -MAX_RESULT, MAX_RESULT)

    def invert(self, values: Floats) -> Floats:
        """Undo ``apply``."""
        signs = np.where(~self.positive & (values < 0), -1.0, 1.0)
        power = np.maximum(1 + signs * (self.power - 1), np.finfo(float).eps)
        least = np.where(self.positive, _box_cox(np.log(self.lowest), self.power), -np.inf)
        logs = np.log1p(power * signs * np.maximum(values, least)) / power
        inner = np.exp(np.minimum(logs, np.log(MAX_RESULT)))
        below = np.minimum(values - least, 0) * self.lowest ** (1 - self.power)
        return self.origin + self.unit * np.where(self.positive, inner + below, signs * (inner - 1))

    def select_column(self, j: int) -> Self:
        """Return the transform of one column."""
        fields: list[Any] = [field[[j]] for field in self]
        return type(self)(*fields)

    def log_slopes(self, X: Floats) -> Floats:
        """Return the logarithm of the transform's derivative at each value."""
        logs, signs = self._logs(X)
        return (self.power - 1) * signs * logs - np.log(self.unit)
