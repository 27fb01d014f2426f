"""Ordinal, count and censored cells as intervals of a latent value, and nominal ones as codes."""

from functools import cached_property

import numpy as np
from scipy.special import ndtri

from msdbfa._data.kinds import Kind, Kinds, VariableKinds
from msdbfa._data.rows import Block
from msdbfa._typing import Bools, Floats, Ints

LIMIT_RTOL = 1e-9  # a value within this many standard deviations of a limit is at the limit
MAX_CENSORED = 0.999  # caps the censored proportion, so that the mean censored value is finite


Limits = tuple[Floats | float, Floats | float]  # low and high, for all the rows or for each


def cell_limits(kind: Kind, X: Floats | None) -> Limits:
    """Return a censored column's limits in rows X of all the columns, or without X its fixed ones.

    A row whose limit is missing has none.
    """
    low, high = (
        limit if j < 0 or X is None else np.where(np.isnan(X[:, j]), limit, X[:, j])
        for limit, j in zip(kind.limits, kind.limit_columns, strict=True)
    )
    return low, high


def is_at_limits(values: Floats, limits: Limits, tolerance: float = 0.0) -> tuple[Bools, Bools]:
    """Mark the values at or below the lower limit, and those at or above the upper.

    A limit that was stored in single precision is still the limit.
    """
    with np.errstate(over="ignore"):
        low, high = (np.asarray(limit, np.float32).astype(np.float64) for limit in limits)
    is_below = (values <= limits[0] + tolerance) | (values == low)
    is_above = (values >= limits[1] - tolerance) | (values == high)
    return is_below, is_above


def count_scale(counts: Floats) -> Floats:
    """Return the latent value of counts. On this scale a Poisson law is very nearly normal."""
    return np.sqrt(counts + 1)


def counts_at(latent: Floats) -> Floats:
    """Return the counts whose intervals hold some latent values."""
    return np.maximum(np.round(np.maximum(latent, 0) ** 2 - 1), 0)


def _normal_density(z: Floats) -> Floats:
    return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)


def initial_thresholds(proportions: tuple[float, ...]) -> Floats:
    """Return the thresholds that cut a standard normal into levels of the given proportions."""
    return ndtri(np.cumsum(proportions[:-1]))


def normal_scores(proportions: tuple[float, ...]) -> Floats:
    """Return the mean of a standard normal within each level, given the levels' proportions."""
    densities = _normal_density(initial_thresholds(proportions))
    return -np.diff(densities, prepend=0, append=0) / proportions


def censoring_depths(proportions: tuple[float, ...]) -> Floats:
    """Return how far a normal's censored values lie beyond each limit, on average.

    ``proportions`` are those below, between and above the limits. The unit is the standard
    deviation of the values once they have been clipped to the limits.
    """
    tails = np.clip([proportions[0], proportions[2]], 1 - MAX_CENSORED, MAX_CENSORED)
    tails *= min(1, MAX_CENSORED / tails.sum())
    z = ndtri(tails)
    density = _normal_density(z)
    excess = density + z * tails
    variance = 1 - np.sum(tails * (1 - z * z) - z * density) - (excess[0] - excess[1]) ** 2
    return excess / tails / np.sqrt(variance)


def level_indices(values: Floats, kind: Kind) -> Ints:
    """Return the index of each value's nearest level, or -1 for a missing value."""
    levels = np.array(kind.levels)
    indices = np.searchsorted(levels[1:] / 2 + levels[:-1] / 2, values)
    return np.where(np.isnan(values), -1, indices)


def level_indicators(values: Floats, kind: Kind) -> Floats:
    """Return a column of 0 and 1 for each level, with NaN in the rows that have no level."""
    indices = level_indices(values, kind)[:, None]
    return np.where(indices < 0, np.nan, indices == np.arange(len(kind.levels)))


def typical_values(values: Floats, kind: Kind, X: Floats) -> Floats:
    """Return a latent value for each ordinal or count cell, and the limit for a censored cell.

    The ``values`` are one column of the rows X.
    """
    if kind.name == "ordinal":
        return np.append(normal_scores(kind.shares), np.nan)[level_indices(values, kind)]
    if kind.name == "count":
        return count_scale(np.maximum(np.round(values), 0))
    return np.clip(values, *cell_limits(kind, X))


class LatentColumns:
    """The nominal, ordinal, count and censored columns of a table, except for constant ones."""

    def __init__(self, kinds: Kinds, used: Bools, scale: Floats) -> None:
        self.kinds = kinds
        self._scale = scale  # each column's standard deviation
        self._variables = np.cumsum(used) - 1  # each used column's index among the variables
        self.nominal, self.ordinal, self.counts, self.censored = (
            [j for j, kind in sorted(kinds.items()) if kind.name == name and scale[j] > 0]
            for name in ("nominal", "ordinal", "count", "continuous")
        )
        self.with_intervals = self.censored + self.counts + self.ordinal

    @cached_property
    def variable_kinds(self) -> VariableKinds:
        """The kinds, with the columns numbered as the model's variables."""
        censored, counts, ordinal = (
            tuple(self._variables[columns].tolist())
            for columns in (self.censored, self.counts, self.ordinal)
        )
        ordered = tuple(self.kinds[j].shares for j in self.ordinal)
        unordered = tuple(self.kinds[j].shares for j in self.nominal)
        n_thresholds = sum(map(len, ordered)) - len(ordered)
        n_levels = sum(map(len, unordered))
        return VariableKinds(censored, counts, ordinal, ordered, unordered, n_thresholds, n_levels)

    @cached_property
    def places(self) -> dict[int, slice]:
        """By column, its slice of the model's level probabilities or, if ordinal, thresholds."""
        slices: dict[int, slice] = {}
        for columns, fewer in ((self.nominal, 0), (self.ordinal, 1)):
            ends = np.cumsum([0] + [len(self.kinds[j].levels) - fewer for j in columns]).tolist()
            slices |= {j: slice(ends[k], ends[k + 1]) for k, j in enumerate(columns)}
        return slices

    def is_censored(self, values: Floats, j: int, X: Floats | None = None) -> tuple[Bools, Bools]:
        """Mark the cells of a censored column that are below its limits, and those above.

        Limits that differ from row to row apply only if the rows X of all the columns are given.
        """
        return is_at_limits(values, cell_limits(self.kinds[j], X), LIMIT_RTOL * self._scale[j])

    def censor(self, values: Floats, j: int) -> Floats:
        """Return values of a censored column, with what the table records beyond a fixed limit."""
        return np.select(self.is_censored(values, j), self.kinds[j].recorded_limits, values)

    def _intervals(self, values: Floats, j: int, X: Floats) -> tuple[Floats, Floats, Floats]:
        """Return a typical latent value for each cell of column j, and its lower and upper ends."""
        kind = self.kinds[j]
        typical = typical_values(values, kind, X)
        if kind.name == "ordinal":
            indices = np.where(np.isnan(values), np.nan, level_indices(values, kind))
            return typical, indices, indices
        if kind.name == "count":
            counts = np.maximum(np.round(values), 0)
            lower = np.where(counts == 0, -np.inf, count_scale(counts - 0.5))
            return typical, lower, count_scale(counts + 0.5)
        low, high = cell_limits(kind, X)
        depths = self._scale[j] * censoring_depths(kind.shares)
        is_beyond = self.is_censored(values, j, X)
        return (
            np.select(is_beyond, [low - depths[0], high + depths[1]], values),
            np.select(is_beyond, [-np.inf, high], np.nan),
            np.select(is_beyond, [low, np.inf], np.nan),
        )

    def modelled(self, block: Block, X: Floats) -> Block:
        """Return a block in model form (see ``Block``), given its used columns X."""
        ends = categories = None
        if self.with_intervals:
            X = X.copy()
            ends = np.empty((len(X), len(self.with_intervals), 2))
            for k, j in enumerate(self.with_intervals):
                values = X[:, self._variables[j]]
                values[:], ends[:, k, 0], ends[:, k, 1] = self._intervals(values, j, block.X)
        if self.nominal:
            categories = np.empty((len(X), len(self.nominal)), dtype=np.intp)
            for k, j in enumerate(self.nominal):
                indices = level_indices(block.X[:, j], self.kinds[j])
                categories[:, k] = np.where(indices < 0, -1, indices + self.places[j].start)
        return block._replace(X=X, ends=ends, categories=categories)

    def recorded(self, latent: Floats, j: int, thresholds: Floats) -> Floats:
        """Return the levels, counts or censored values that column j shows for latent values."""
        kind = self.kinds[j]
        if kind.name == "ordinal":
            return np.array(kind.levels)[np.searchsorted(thresholds[self.places[j]], latent)]
        return counts_at(latent) if kind.name == "count" else self.censor(latent, j)
