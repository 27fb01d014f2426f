"""A large sample of the rows in random order, from which minibatches are cut.

Rows are chosen and ordered by a hash of their values, and equal rows are merged. So, like the
subsample, the sample does not depend on the order of the rows, on their blocks, or on whether a row
is repeated or weighted.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from msdbfa._data.rows import Block, Rows, join_blocks
from msdbfa._data.subsample import Keys, Subsample, hashed_rows, merge_equal_rows

# These bound the memory. Beyond them, a few passes over all the rows supply what the sample lacks.
MAX_ROWS, MAX_CELLS = 200_000, 3_000_000
MAX_RELATIVE_WEIGHT = 2.0  # a row that is heavier than this many mean weights is cut into pieces
MAX_PIECES = 500  # of one row, which is then in about every batch
_MAX_HASH = np.uint64(2**64 - 1)


class Shuffled(NamedTuple):
    """Rows in random order, with weights that add up to about those of the whole table."""

    block: Block
    complete: bool  # whether every row that has a weight and an observed value is included


def max_shuffled_rows(p: int) -> int:
    """Return the most distinct rows that are drawn from a table of p columns."""
    return min(MAX_ROWS, MAX_CELLS // p)


def _lowest_distinct(hashes: Keys, count: int) -> Keys:
    ordered = np.sort(hashes)  # np.unique is several times slower on integers
    return np.delete(ordered, np.flatnonzero(ordered[1:] == ordered[:-1]))[:count]


def _lowest_hashes(block: Block, count: int) -> Keys:
    return _lowest_distinct(hashed_rows(block).hashes, count)


def _merge_lowest(count: int, a: Keys, b: Keys) -> Keys:
    return _lowest_distinct(np.append(a, b if len(a) < count else b[b < a[-1]]), count)


def _rows_up_to(block: Block, max_hash: np.uint64) -> list[Subsample]:
    block, hashes, _ = hashed_rows(block)
    is_drawn = hashes <= max_hash
    return [Subsample(block.take(is_drawn), hashes[is_drawn], True)]


def _merged(parts: list[Subsample]) -> Subsample:
    blocks, hashes, _ = zip(*parts, strict=True)
    return merge_equal_rows(Subsample(join_blocks(*blocks), np.concatenate(hashes), True))


def _collect(limit: int, a: list[Subsample], b: list[Subsample]) -> list[Subsample]:
    """Join two lists of drawn rows. Repeats are merged only when they would fill the memory."""
    return a + b if sum(len(part.hashes) for part in a + b) <= 2 * limit else [_merged(a + b)]


def draw_shuffled(rows: Rows, p: int) -> Shuffled:
    """Return the distinct rows of a table with p columns, or a random sample of them.

    A heavy row would throw the estimates off in the one batch that held it. So it is cut into
    pieces with equal weights, which are spread evenly through the order.
    """
    limit, max_hash = max_shuffled_rows(p), _MAX_HASH
    if rows.count() > limit:
        lowest = rows.reduce(partial(_merge_lowest, limit + 1), _lowest_hashes, limit + 1)
        max_hash = lowest[limit - 1] if len(lowest) > limit else max_hash
    block, hashes, _ = _merged(rows.reduce(partial(_collect, limit), _rows_up_to, max_hash))
    weights = block.row_weights
    n_pieces = np.ceil(weights / (MAX_RELATIVE_WEIGHT * weights.mean()))
    n_pieces = np.clip(n_pieces, 1, MAX_PIECES).astype(np.intp)
    owners = np.repeat(np.arange(len(weights), dtype=np.intp), n_pieces)
    piece_numbers = np.arange(len(owners)) - (np.cumsum(n_pieces) - n_pieces)[owners]
    # The high bits of the hashes choose the samples, so the low bits give the order.
    uniform = (hashes % np.uint64(2**32)) / 2.0**32
    owners = owners[np.argsort((uniform[owners] + piece_numbers) / n_pieces[owners], kind="stable")]
    drawn_fraction = float(max_hash) / 2.0**64
    block = block.take(owners)._replace(weights=(weights / n_pieces / drawn_fraction)[owners])
    return Shuffled(block, bool(max_hash == _MAX_HASH))
