"""The subsample: the distinct rows on which the columns are studied and the starts are compared.

Rows are chosen by a hash of their values, and equal rows are merged into one weighted row. So the
subsample does not depend on the order of the rows, on how they are cut into blocks, or on whether
a row is repeated or weighted. Small data are their own subsample.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from msdbfa._core.common.hashes import hash_rows
from msdbfa._data.rows import Block, Rows, join_blocks
from msdbfa._typing import Floats, Ints

MAX_ROWS = 3000  # enough to rank starts, and few enough that ranking them is quick
MAX_CELLS, MIN_ROWS = 2_000_000, 200  # a wide table gets fewer rows
ROWS_PER_CLASS = 50  # however rare a known class is, this many of its rows fix its shape
_SORTED_COLUMNS = 64  # rows that agree on this many columns keep the order of their hashes

Keys = NDArray[np.uint64]


class Subsample(NamedTuple):
    """Distinct rows with their summed weights."""

    block: Block
    hashes: Keys
    complete: bool  # whether every row that has a weight and an observed value is included


def _label_strata(block: Block) -> NDArray[np.int64]:
    """Return a number for each row's pair of known and starting label."""
    return block.row_labels.astype(np.int64) * 2**32 + (0 if block.init is None else block.init)


def row_limit(p: int) -> int:
    """Return the most rows that a subsample of p columns takes from each stratum of labels."""
    return min(max(MAX_CELLS // p, MIN_ROWS), MAX_ROWS)


def _runs_of_equal_rows(block: Block, hashes: Keys) -> tuple[Ints, Ints]:
    """Return an order of the rows by hash, and where each run of equal rows starts in it."""
    bits = block.X.view(np.uint64)
    strata = _label_strata(block)

    def repeats_and_collision(order: Ints) -> tuple[Ints, bool]:
        tied = np.flatnonzero(np.diff(hashes[order]) == 0)
        a, b = order[tied], order[tied + 1]
        equal = (bits[a] == bits[b]).all(axis=1) & (strata[a] == strata[b])
        return tied[equal] + 1, not equal.all()

    order = np.argsort(hashes)
    repeats, has_collision = repeats_and_collision(order)
    if has_collision:  # different rows share a hash, so their values must order them
        order = np.lexsort([*bits.T, strata, hashes])
        repeats = repeats_and_collision(order)[0]
    return order, np.delete(np.arange(len(order)), repeats)


def merge_equal_rows(rows: Subsample) -> Subsample:
    """Return the distinct rows in the order of their hashes, with their summed weights."""
    order, starts = _runs_of_equal_rows(rows.block, rows.hashes)
    if not len(order):
        return rows
    weights = np.add.reduceat(rows.block.row_weights[order], starts)
    block = rows.block.take(order[starts])._replace(weights=weights)
    return Subsample(block, rows.hashes[order[starts]], rows.complete)


def _merge_and_thin(rows: Subsample, limit: int | None) -> Subsample:
    """Merge equal rows, and keep the ``limit`` rows with the lowest hashes in each stratum."""
    order, starts = _runs_of_equal_rows(rows.block, rows.hashes)
    if not len(order):
        return rows
    first = order[starts]
    weights = np.add.reduceat(rows.block.row_weights[order], starts)
    strata = _label_strata(rows.block)[first]
    keep = np.zeros(len(first), dtype=bool)
    for stratum in np.unique(strata):
        keep[np.flatnonzero(strata == stratum)[: limit or row_limit(rows.block.X.shape[1])]] = True
    block = rows.block.take(first[keep])._replace(weights=weights[keep])
    return Subsample(block, rows.hashes[first[keep]], rows.complete and bool(keep.all()))


def hashed_rows(block: Block) -> Subsample:
    """Return the non-empty rows with a weight, with one bit pattern for each value, and hashes."""
    missing = np.isnan(block.X)
    is_usable = block.row_weights > 0
    X = np.add(block.X, 0.0, order="C")  # which turns -0.0 into 0.0
    if missing.any():
        is_usable &= ~missing.all(axis=1)
        X[missing] = np.nan  # whatever its bits were
    block = block._replace(X=X, weights=block.row_weights)
    block = block if is_usable.all() else block.take(is_usable)
    return Subsample(block, hash_rows(block.X, _label_strata(block)), True)


def row_hashes(X: Floats) -> Keys:
    """Return a hash of each row's values. Stored models keep some, so they must never change."""
    X = np.ascontiguousarray(np.where(np.isnan(X), np.nan, X + 0.0))
    return hash_rows(X, np.zeros(len(X), dtype=np.int64))


def _thin_block(block: Block, limit: int | None) -> Subsample:
    return _merge_and_thin(hashed_rows(block), limit)


def _merge(limit: int | None, a: Subsample, b: Subsample) -> Subsample:
    hashes = np.concatenate([a.hashes, b.hashes])
    joined = Subsample(join_blocks(a.block, b.block), hashes, a.complete and b.complete)
    return _merge_and_thin(joined, limit)


def draw_subsample(rows: Rows, limit: int | None = None) -> Subsample:
    """Return the subsample, sorted by value so that a change of units keeps its order.

    A ``limit`` takes the place of ``row_limit``. A larger subsample has the rows of a smaller one.
    """
    block, hashes, complete = rows.reduce(partial(_merge, limit), _thin_block, limit)
    varying = np.flatnonzero((block.X[:1] != block.X).any(axis=0))[:_SORTED_COLUMNS]
    order = np.lexsort([_label_strata(block), *block.X.T[varying[::-1]]])
    block = block.take(order)
    if block.labels is not None and block.labels.max(initial=-1) < 0:
        block = block._replace(labels=None)
    return Subsample(block, hashes[order], complete)


def sample_by_weight(block: Block, rate: float) -> tuple[Block, Floats]:
    """Return a Poisson sample of the distinct rows, and their inclusion probabilities.

    A row's probability is ``rate`` times its weight. Its hash is its random number, so the order
    of the rows does not matter.
    """
    block, hashes, _ = hashed_rows(block)
    hashes, first, inverse = np.unique(hashes, return_index=True, return_inverse=True)
    weights = np.bincount(inverse, block.row_weights, len(hashes))
    probabilities = np.minimum(rate * weights, 1.0)
    is_drawn = hashes / 2.0**64 <= probabilities
    return block.take(first[is_drawn])._replace(weights=weights[is_drawn]), probabilities[is_drawn]


def stratified_sample(strata: Ints, n_rows: int, min_per_stratum: int = ROWS_PER_CLASS) -> Ints:
    """Return the indices of about ``n_rows`` rows, evenly spaced within each stratum."""
    chosen = []
    for stratum in np.unique(strata):
        rows = np.flatnonzero(strata == stratum)
        n = min(len(rows), max(n_rows * len(rows) // len(strata), min_per_stratum))
        chosen.append(rows[np.arange(n, dtype=np.intp) * len(rows) // n])
    return np.sort(np.concatenate(chosen))
