"""Each cluster's rows beside all the others, column by column."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from msdbfa._data.header import Header
from msdbfa._data.kinds import Kind
from msdbfa._data.latent import level_indices
from msdbfa._data.rows import Block, Rows, join_blocks
from msdbfa._typing import Floats, Ints

MAX_HELD_VALUES = 4_000_000  # of the columns that are read at once, which bounds the memory
STATISTICS = ("mean", "sd", "lower_quartile", "median", "upper_quartile", "difference")
TITLES = ("cluster", "column", "level", "size", "observed", *STATISTICS[:-1], "share", "difference")


def of_columns(block: Block, columns: Any) -> Block:
    """Return some columns, with the rows' weights."""
    return Block(block.X[:, columns], block.row_weights)


def each_column(rows: Rows, columns: list[int]) -> Iterator[tuple[int, Block]]:
    """Yield some columns of all the rows, one at a time."""
    n_at_once = max(MAX_HELD_VALUES // rows.count(), 1)
    for first in range(0, len(columns), n_at_once):
        some = columns[first : first + n_at_once]
        block = join_blocks(*rows.map(of_columns, some))
        yield from ((j, of_columns(block, [k])) for k, j in enumerate(some))


def _quartiles(values: Floats, counts: Floats) -> Floats:
    """Return those of sorted values, as NumPy would if each were repeated by its count."""
    if not len(values):
        return np.full(3, np.nan)
    totals = counts.cumsum()
    places = max(totals[-1] - 1, 0) * np.array([0.25, 0.5, 0.75])
    # The mean of the values over one unit of count is NumPy's linear interpolation.
    sums = np.append(0, np.cumsum((values - values[len(values) // 2]) * counts))
    low, high = (np.interp(places + step, np.append(0, totals), sums) for step in (0, 1))
    return values[len(values) // 2] + (high - low) / min(totals[-1], 1)


def _moments(values: Floats, counts: Floats) -> tuple[float, float]:
    """Return the mean, and the variance with one less than the count as its divisor."""
    if not (total := counts.sum()) > 0:
        return np.nan, np.nan
    mean = np.sum(counts * values) / total
    return mean, np.sum(counts * (values - mean) ** 2) / (total - 1) if total > 1 else np.nan


def _difference(inside: Any, outside: Any) -> Any:
    """Return the gap between two means, over the root of the mean of their variances."""
    gap = np.subtract(inside[0], outside[0])
    variances = [np.nan_to_num(inside[1], nan=outside[1]), outside[1]]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(gap == 0, 0.0, gap / np.sqrt(np.mean(variances, axis=0)))


def _of_numbers(values: Floats, counts: Floats, groups: Ints, G: int) -> dict[str, Floats]:
    """Return (G, 1) statistics."""
    order, rows = np.argsort(values, kind="stable"), []
    values, counts, groups = values[order], counts[order], groups[order]
    for own in (groups == g for g in range(G)):
        inside, outside = (_moments(values[side], counts[side]) for side in (own, ~own))
        quartiles = _quartiles(values[own], counts[own])
        rows.append([inside[0], np.sqrt(inside[1]), *quartiles, _difference(inside, outside)])
    return dict(zip(STATISTICS, np.transpose(rows)[..., None], strict=True))


def _of_levels(
    numbers: Ints, counts: Floats, groups: Ints, shape: tuple[int, int]
) -> dict[str, Floats]:
    """Return (G, levels) statistics."""
    own = np.bincount(groups * shape[1] + numbers, counts, shape[0] * shape[1]).reshape(shape)
    with np.errstate(invalid="ignore"):
        inside, outside = (sums / sums.sum(1, keepdims=True) for sums in (own, own.sum(0) - own))
    return {
        "share": inside,
        "difference": _difference(*((p, p * (1 - p)) for p in (inside, outside))),
    }


def profile_table(
    rows: Rows, header: Header, groups: Ints, G: int, by_level: tuple[str, ...]
) -> dict[str, Any]:
    """Return the columns of the long table, whose rows are in the order of the clusters.

    Parameters
    ----------
    rows : Rows
    header : Header
    groups : ndarray of int
        The cluster of each row.
    G : int
    by_level : tuple of str
        The kinds of column that get one row for each level.
    """
    parts: list[dict[str, Any]] = []
    shown = sorted(set(range(header.n_columns)).difference(header.of_kind("ignore")))
    for j, column in each_column(rows, shown):
        weights, kind = column.row_weights, header.kinds.get(j, Kind("continuous"))
        seen = ~np.isnan(column.X[:, 0]) & (weights > 0)
        values, counts, own = column.X[seen, 0], weights[seen], groups[seen]
        if not np.array_equal(counts, counts.round()):  # sampling weights: each row counts once
            counts = counts / counts.mean()
        if kind.name in by_level:
            levels = kind.level_names()
            part = _of_levels(level_indices(values, kind), counts, own, (G, len(levels)))
        else:
            levels, part = [None], _of_numbers(values, counts, own, G)
        part |= {
            "cluster": np.arange(G)[:, None],
            "column": np.array(header.key(j), dtype=object),
            "level": np.array(levels, dtype=object),
            "size": np.bincount(groups, weights, G)[:, None],
            "observed": np.bincount(own, weights[seen], G)[:, None],
        }
        shape = G, len(levels)
        parts.append({name: np.broadcast_to(part.get(name, np.nan), shape) for name in TITLES})
    return {name: np.hstack([part[name] for part in parts]).ravel() for name in parts[0]}
