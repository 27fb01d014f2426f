"""The pilot: a sample of distinct rows on which the columns are studied and the starts are raced.

Rows are chosen by a hash of their values, and equal rows are merged into one weighted row. So
the pilot does not depend on the order of the rows, on how they are cut into blocks, or on whether
a row is repeated or weighted. Small data are their own pilot.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from msdbfa._fit.rows import Block, Rows
from msdbfa._typing import Floats, Ints

_USUAL_ROWS, _FEWEST_ROWS, _MOST_ROWS = 3000, 200, 10_000
_FEWEST_CELLS, _MOST_CELLS = 30_000, 2_000_000
_ODD = np.uint64(0x9E3779B97F4A7C15)


class Pilot(NamedTuple):
    """Distinct rows with their summed weights and labels (-1 if unknown)."""

    X: Floats
    weights: Floats
    labels: Ints
    complete: bool  # whether it holds every row that counts

    def block(self) -> Block:
        """Return the rows as a block."""
        return Block(self.X, self.weights, self.labels if self.labels.max() >= 0 else None)


class _Hashed(NamedTuple):
    hashes: NDArray[np.uint64]
    pilot: Pilot


def _hash_rows(X: Floats, labels: Ints) -> NDArray[np.uint64]:
    cells = (X + 0.0).view(np.uint64)  # adding zero turns -0.0 into 0.0
    cells ^= cells >> np.uint64(32)
    cells *= (2 * np.arange(X.shape[1], dtype=np.uint64) + np.uint64(1)) * _ODD
    cells ^= cells >> np.uint64(29)
    cells *= _ODD
    hashes = cells.sum(axis=1) + labels.astype(np.uint64)
    return (hashes ^ (hashes >> np.uint64(31))) * _ODD


def _row_limit(p: int) -> int:
    """Return the pilot's size: narrow rows are cheap, and wide ones dear."""
    rows = min(max(_USUAL_ROWS, _FEWEST_CELLS // p), _MOST_CELLS // p)
    return min(max(rows, _FEWEST_ROWS), _MOST_ROWS)


def _thin(hashes: NDArray[np.uint64], rows: Pilot) -> _Hashed:
    """Merge equal rows, and keep those with the lowest hashes for each label."""
    limit = _row_limit(rows.X.shape[1])
    hashes, first, inverse = np.unique(hashes, return_index=True, return_inverse=True)
    weights = np.bincount(inverse, rows.weights, minlength=len(first)).astype(np.float64)
    labels = rows.labels[first]
    wanted = weights > 0
    keep = np.zeros(len(first), dtype=bool)
    for label in np.unique(labels):
        keep[np.flatnonzero(wanted & (labels == label))[:limit]] = True
    complete = rows.complete and keep.sum() == wanted.sum()
    return _Hashed(hashes[keep], Pilot(rows.X[first[keep]], weights[keep], labels[keep], complete))


def _thin_block(block: Block) -> _Hashed:
    n = len(block.X)
    missing = np.isnan(block.X)
    X, weights = block.X, np.ones(n) if block.weights is None else block.weights
    if missing.any():
        X, weights = np.where(missing, np.nan, X), np.where(missing.all(axis=1), 0.0, weights)
    labels = np.full(n, -1, dtype=np.intp) if block.labels is None else block.labels
    return _thin(_hash_rows(X, labels), Pilot(X, weights, labels, True))


def _merge(first: _Hashed, second: _Hashed) -> _Hashed:
    a, b = first.pilot, second.pilot
    both = Pilot(
        np.concatenate([a.X, b.X]),
        np.concatenate([a.weights, b.weights]),
        np.concatenate([a.labels, b.labels]),
        a.complete and b.complete,
    )
    return _thin(np.concatenate([first.hashes, second.hashes]), both)


def draw_pilot(rows: Rows) -> Pilot:
    """Return the pilot, sorted by value so that a change of units keeps its order."""
    pilot = rows.reduce(_merge, _thin_block).pilot
    varying = np.flatnonzero((pilot.X[:1] != pilot.X).any(axis=0))[:64]
    order = np.lexsort([pilot.labels, *pilot.X.T[varying[::-1]]])
    return Pilot(pilot.X[order], pilot.weights[order], pilot.labels[order], bool(pilot.complete))
