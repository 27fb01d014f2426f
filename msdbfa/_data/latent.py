"""Ordinal, count and censored cells as intervals of a latent value, and nominal ones as codes."""

from functools import cached_property

import numpy as np
from scipy.special import ndtri

from msdbfa._data.kinds import Kind, Kinds, VariableKinds
from msdbfa._data.rows import Block
from msdbfa._typing import Bools, Floats, Ints

AT_LIMIT = 1e-9  # of a column's deviation: a value that near a limit differs only by rounding
MAX_CENSORED = 0.999  # a share that leaves the typical censored value finite


def is_at_limits(
    values: Floats, limits: tuple[float, float], slack: float = 0.0
) -> tuple[Bools, Bools]:
    """Mark the values at or below the lower limit, and those at or above the upper.

    A limit that was stored in single precision is still the limit.
    """
    with np.errstate(over="ignore"):
        low, high = np.array(limits, dtype=np.float32).tolist()
    return (
        (values <= limits[0] + slack) | (values == low),
        (values >= limits[1] - slack) | (values == high),
    )


def count_scale(counts: Floats) -> Floats:
    """Return the latent value of counts. On this scale a Poisson law is very nearly normal."""
    return np.sqrt(counts + 1)


def counts_at(latent: Floats) -> Floats:
    """Return the counts whose intervals hold some latent values."""
    return np.maximum(np.round(np.maximum(latent, 0) ** 2 - 1), 0)


def _density(z: Floats) -> Floats:
    return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)


def first_thresholds(shares: tuple[float, ...]) -> Floats:
    """Return the thresholds that give a standard normal value the levels' shares."""
    return ndtri(np.cumsum(shares[:-1]))


def normal_scores(shares: tuple[float, ...]) -> Floats:
    """Return the mean of that value within each level."""
    return -np.diff(_density(first_thresholds(shares)), prepend=0, append=0) / shares


def mean_depths(shares: tuple[float, ...]) -> Floats:
    """Return how far a normal's censored values lie beyond each limit, on average.

    The unit is the deviation of the values once they have been cut off at the limits.
    """
    tails = np.clip([shares[0], shares[2]], 1 - MAX_CENSORED, MAX_CENSORED)
    tails *= min(1, MAX_CENSORED / tails.sum())
    z = ndtri(tails)
    lost = _density(z) + z * tails
    variance = 1 - np.sum(tails * (1 - z * z) - z * _density(z)) - (lost[0] - lost[1]) ** 2
    return lost / tails / np.sqrt(variance)


def level_indices(values: Floats, kind: Kind) -> Ints:
    """Return the number of each value's nearest level, or -1 if it is missing."""
    levels = np.array(kind.levels)
    numbers = np.searchsorted(levels[1:] / 2 + levels[:-1] / 2, values)
    return np.where(np.isnan(values), -1, numbers)


def level_indicators(values: Floats, kind: Kind) -> Floats:
    """Return a column of 0 and 1 for each level, with NaN in the rows that have no level."""
    numbers = level_indices(values, kind)[:, None]
    return np.where(numbers < 0, np.nan, numbers == np.arange(len(kind.levels)))


def typical_values(values: Floats, kind: Kind) -> Floats:
    """Return one latent value for each cell of an ordinal, count or censored column.

    That of a censored cell is its limit.
    """
    if kind.name == "ordinal":
        return np.append(normal_scores(kind.shares), np.nan)[level_indices(values, kind)]
    if kind.name == "count":
        return count_scale(np.maximum(np.round(values), 0))
    return np.clip(values, *kind.limits)


class LatentColumns:
    """The columns of one table that are not plain.

    Parameters
    ----------
    kinds : mapping
    used : ndarray of bool
        Marks the columns that are a model's variables.
    scale : ndarray
        Each column's deviation, which is 0 for a constant.

    Attributes
    ----------
    nominal, ordinal, counts, censored : list of int
        The user's columns of each kind that vary.
    """

    def __init__(self, kinds: Kinds, used: Bools, scale: Floats) -> None:
        self.kinds, self._scale, self._variables = kinds, scale, np.cumsum(used) - 1
        self.nominal, self.ordinal, self.counts, self.censored = (
            [j for j, kind in sorted(kinds.items()) if kind.name == name and scale[j] > 0]
            for name in ("nominal", "ordinal", "count", "continuous")
        )
        self.with_intervals = self.censored + self.counts + self.ordinal

    @cached_property
    def variable_kinds(self) -> VariableKinds:
        """The same as a model sees them."""
        censored, counts, ordinal = (
            tuple(self._variables[columns].tolist())
            for columns in (self.censored, self.counts, self.ordinal)
        )
        ordered, unordered = (
            tuple(self.kinds[j].shares for j in columns) for columns in (self.ordinal, self.nominal)
        )
        n_thresholds, n_levels = sum(map(len, ordered)) - len(ordered), sum(map(len, unordered))
        return VariableKinds(censored, counts, ordinal, ordered, unordered, n_thresholds, n_levels)

    @cached_property
    def places(self) -> dict[int, slice]:
        """Where each nominal column's levels lie among all, and each ordinal one's thresholds."""
        places: dict[int, slice] = {}
        for columns, fewer in ((self.nominal, 0), (self.ordinal, 1)):
            ends = np.cumsum([0] + [len(self.kinds[j].levels) - fewer for j in columns]).tolist()
            places |= {j: slice(ends[k], ends[k + 1]) for k, j in enumerate(columns)}
        return places

    def is_censored(self, values: Floats, j: int) -> tuple[Bools, Bools]:
        """Mark the cells of a censored column that are below its limits, and those above."""
        return is_at_limits(values, self.kinds[j].limits, AT_LIMIT * self._scale[j])

    def _intervals(self, values: Floats, j: int) -> tuple[Floats, Floats, Floats]:
        """Return a typical latent value for each cell of a column, and the two ends."""
        kind, typical = self.kinds[j], typical_values(values, self.kinds[j])
        if kind.name == "ordinal":
            numbers = np.where(np.isnan(values), np.nan, level_indices(values, kind))
            return typical, numbers, numbers
        if kind.name == "count":
            counts = np.maximum(np.round(values), 0)
            lower = np.where(counts == 0, -np.inf, count_scale(counts - 0.5))
            return typical, lower, count_scale(counts + 0.5)
        (low, high), depths = kind.limits, self._scale[j] * mean_depths(kind.shares)
        sides = self.is_censored(values, j)
        return (
            np.select(sides, [low - depths[0], high + depths[1]], values),
            np.select(sides, [-np.inf, high], np.nan),
            np.select(sides, [low, np.inf], np.nan),
        )

    def modelled(self, block: Block, used: Floats) -> Block:
        """Return the user's rows as a model takes them, given their used columns."""
        ends = categories = None
        if self.with_intervals:
            used, ends = used.copy(), np.empty((len(used), len(self.with_intervals), 2))
            for k, j in enumerate(self.with_intervals):
                own = used[:, self._variables[j]]
                own[:], ends[:, k, 0], ends[:, k, 1] = self._intervals(own, j)
        if self.nominal:
            categories = np.empty((len(used), len(self.nominal)), dtype=np.intp)
            for k, j in enumerate(self.nominal):
                numbers = level_indices(block.X[:, j], self.kinds[j])
                categories[:, k] = np.where(numbers < 0, -1, numbers + self.places[j].start)
        return block._replace(X=used, ends=ends, categories=categories)

    def recorded(self, latent: Floats, j: int, thresholds: Floats) -> Floats:
        """Return what a column records of some latent values, given all the model's thresholds."""
        kind = self.kinds[j]
        if kind.name == "ordinal":
            return np.array(kind.levels)[np.searchsorted(thresholds[self.places[j]], latent)]
        return counts_at(latent) if kind.name == "count" else np.clip(latent, *kind.limits)
