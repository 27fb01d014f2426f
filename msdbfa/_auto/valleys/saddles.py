"""Merging the pieces of a graph wherever no valley lies between them."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from msdbfa._auto.valleys import tuning
from msdbfa._typing import Floats, Ints

_POISSON_SHIFT = 0.375  # Anscombe's: the root of a count plus this has a variance of 1 / 4
# From half the distance before the first median to as much after the second.
_GRID = np.linspace(-0.5, 1.5, 2 * tuning.BINS + 1)
_BETWEEN = (_GRID >= 0) & (_GRID <= 1)
# With this height the kernel's sum has the variance of a count.
_KERNEL = np.sqrt(2) * np.exp(-0.5 * ((_GRID[:, None] - _GRID) / tuning.BANDWIDTH) ** 2)


class Piece(NamedTuple):
    """Some rows, with the total weight, the sum and the sum of squares of each of their halves."""

    rows: Ints
    sizes: Floats  # (2,)
    sums: Floats  # (2, p)
    squares: Floats  # (2, p, p)

    def merged_with(self, other: Self) -> Self:
        """Return the piece that has the rows of projections."""
        rows = np.concatenate([self.rows, other.rows])
        sums = (self.sizes + other.sizes, self.sums + other.sums, self.squares + other.squares)
        return type(self)(rows, *sums)

    def moments(self) -> tuple[Floats, Floats]:
        """Return the mean and the covariance of each half."""
        means = self.sums / self.sizes[:, None]
        return means, self.squares / self.sizes[:, None, None] - means[:, None] * means[..., None]


def _discriminants(first: Piece, second: Piece) -> tuple[Floats, Floats]:
    """Return each half's (p,) slopes and its offset, which put the two means at 0 and at 1."""
    (mean, scatter), (other_mean, other_scatter) = first.moments(), second.moments()
    scatter = scatter + other_scatter
    difference, p = other_mean - mean, mean.shape[1]
    # With few rows for their columns, the scatter is drawn toward a sphere.
    shrinkage = p / (p + 2 * np.minimum(first.sizes, second.sizes))
    sphere = shrinkage * np.trace(scatter, axis1=1, axis2=2) / p + np.finfo(np.float32).eps
    scatter = (1 - shrinkage)[:, None, None] * scatter + sphere[:, None, None] * np.eye(p)
    slopes = np.linalg.solve(scatter, difference[..., None])[..., 0]
    slopes /= np.maximum(np.sum(slopes * difference, axis=1, keepdims=True), np.finfo(float).eps)
    return slopes, np.sum(slopes * mean, axis=1)


def _median(values: Floats) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


@dataclass(frozen=True)
class SplitRows:
    """Rows with their weights, in units of independent rows, and their halves, 0 or 1."""

    X: Floats
    counts: Floats
    halves: Ints

    def piece(self, rows: Ints) -> Piece:
        """Return the piece of some rows."""
        X = self.X[rows]
        weights = self.counts[rows] * (self.halves[rows] == np.arange(2)[:, None])
        return Piece(rows, weights.sum(axis=1), weights @ X, X.T * weights[:, None] @ X)

    def saddle(self, first: Piece, second: Piece) -> float:
        """Return the least density between two pieces, over that of the lower peak.

        The rows are projected on the pieces' discriminant. Each half is projected on the direction
        that the other half gives, since in many columns a discriminant parts its own rows by
        chance.
        """
        if min(len(first.rows), len(second.rows)) < tuning.MIN_PIECE_ROWS:
            return 1.0
        slopes, offsets = _discriminants(first, second)
        rows = np.concatenate([first.rows, second.rows])
        projections = self.X[rows] @ slopes.T - offsets
        positions = np.where(self.halves[rows], projections[:, 0], projections[:, 1])
        low, high = _median(positions[: len(first.rows)]), _median(positions[len(first.rows) :])
        if not high - low > np.finfo(np.float32).eps:
            return 1.0
        bins = np.rint(((positions - low) / (high - low) - _GRID[0]) * tuning.BINS)
        bins = np.clip(bins, -1, len(_GRID)).astype(np.intp) + 1
        density = _KERNEL @ np.bincount(bins, self.counts[rows], len(_GRID) + 2)[1:-1]
        peaks = np.minimum(
            np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1]
        )
        valleys = (np.sqrt(density + _POISSON_SHIFT) + tuning.SADDLE_ERRORS / 2) ** 2
        return min(1.0, float(np.min((valleys / (peaks + _POISSON_SHIFT))[_BETWEEN])))


def merge_across_saddles(X: Floats, counts: Floats, pieces: Ints, links: Floats) -> Ints:
    """Return the (m, 2) merges of touching pieces, after which a valley parts all that are left.

    ``links`` counts the graph's links between each pair of pieces. The pair with the highest saddle
    plus fraction of links goes first, and its first piece goes on to name the merged piece.
    """
    halves = np.empty(len(X), dtype=np.intp)
    halves[np.argsort(pieces, kind="stable")] = np.arange(len(X)) % 2
    split_rows = SplitRows(X / max(X.std(), np.finfo(float).tiny), counts, halves)
    parts = [split_rows.piece(np.flatnonzero(pieces == k)) for k in range(len(links))]
    volumes = links.sum(axis=1)
    links = links - np.diag(np.diag(links))
    saddles = np.zeros_like(links)
    merges = []

    def update_saddles(a: int, others: Ints) -> None:
        touches = links[a, others] > tuning.MIN_LINKS * np.minimum(volumes[a], volumes[others])
        for b in others[touches].tolist():
            saddles[a, b] = saddles[b, a] = split_rows.saddle(parts[a], parts[b])

    for a in range(len(parts)):
        update_saddles(a, np.arange(a))
    # Two long, curved pieces show a valley in any projection. So they are also merged if the
    # density is level between the first pieces along most of their border.
    level_links = links * (saddles > tuning.LEVEL_SADDLE)
    while (is_shallow := (saddles > tuning.SHALLOW_SADDLE) | (level_links > links / 2)).any():
        scores = np.where(is_shallow, saddles + links / np.minimum.outer(volumes, volumes), -1)
        a, b = divmod(int(scores.argmax()), len(parts))
        merges.append((a, b))
        parts[a] = parts[a].merged_with(parts[b])
        volumes[a] += volumes[b]
        for table in (links, level_links):
            table[a] = table[:, a] = table[a] + table[b]
            table[b] = table[:, b] = table[a, a] = 0
        saddles[[a, b]] = saddles[:, [a, b]] = 0
        update_saddles(a, np.arange(len(parts)))
    return np.array(merges, dtype=np.intp).reshape(-1, 2)
