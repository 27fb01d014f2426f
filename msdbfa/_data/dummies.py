"""Dummy columns of 0 and 1, which together hold one nominal variable.

The variable takes the place of its first dummy column, and has the columns' names as its levels.
The other dummy columns are ignored. A last level stands for the rows that are 0 in all of them.
"""

from collections.abc import Sequence

import numpy as np

from msdbfa._data.header import Header
from msdbfa._data.kinds import MAX_LEVELS, UNKNOWN_CODE, Kind, Kinds
from msdbfa._data.rows import Block, Rows
from msdbfa._typing import Bools, Floats

OTHER_LEVEL = "(other)"
# Independent columns would have had this many rows with two 1s, so to have none is no accident.
MIN_EXPECTED_OVERLAPS = 10.0
MAX_SEARCHED_COLUMNS = 1000  # the search compares every pair of columns


def kinds_of_dummies(header: Header, columns: Sequence[int]) -> dict[int, Kind]:
    """Return the kinds of the dummy columns of one variable."""
    names = header.display_names()
    texts = (*(names[j] for j in columns), OTHER_LEVEL)
    kinds = dict.fromkeys(columns, Kind("ignore"))
    return kinds | {columns[0]: Kind("nominal", texts=texts, dummies=tuple(columns))}


def fold_dummies(X: Floats, kinds: Kinds) -> Floats:
    """Return rows with each variable's code in its first dummy column, and NaN in the others."""
    groups = [list(kind.dummies) for kind in kinds.values() if kind.dummies]
    X = np.array(X, dtype=np.float64) if groups else X
    for columns in groups:
        cells = X[:, columns]
        is_one, is_missing = cells == 1, np.isnan(cells)
        is_invalid = (is_one.sum(axis=1) > 1) | ~(is_one | is_missing | (cells == 0)).all(axis=1)
        X[:, columns] = np.nan
        X[:, columns[0]] = np.select(
            [is_invalid, is_one.any(axis=1), is_missing.any(axis=1)],
            [UNKNOWN_CODE, is_one.argmax(axis=1), np.nan],
            len(columns),
        )
    return X


def unfold_dummies(X: Floats, kinds: Kinds, observed: Floats | None = None) -> Floats:
    """Undo ``fold_dummies``. The dummy cells that are not NaN in ``observed`` stay as they are."""
    groups = [list(kind.dummies) for kind in kinds.values() if kind.dummies]
    X = X.copy() if groups else X
    for columns in groups:
        codes = X[:, columns[:1]]
        cells = np.where(np.isnan(codes), np.nan, codes == np.arange(len(columns)))
        if observed is not None:
            is_missing = np.isnan(observed[:, columns])
            # If the imputed level is observed to be 0, the 1 goes to the row's first missing cell.
            rows = np.flatnonzero(((cells == 1) & (observed[:, columns] == 0)).any(axis=1))
            cells[rows, is_missing[rows].argmax(axis=1)] = 1
            cells = np.where(is_missing, cells, observed[:, columns])
        X[:, columns] = cells
    return X


def without_dummies(kinds: Kinds) -> dict[int, Kind]:
    """Return the kinds of a table in which the dummy columns are plain numbers."""
    dummies = {j for kind in kinds.values() for j in kind.dummies}
    return {j: kind for j, kind in kinds.items() if j not in dummies}


def unfolded_kinds(kinds: Kinds) -> dict[int, Kind]:
    """Return the kinds of a table in which each dummy column has the levels 0 and 1."""
    dummies = [j for kind in kinds.values() for j in kind.dummies]
    return {**kinds, **dict.fromkeys(dummies, Kind("ordinal", levels=(0.0, 1.0)))}


def _count_overlaps(block: Block, columns: list[int]) -> Floats:
    """Count the rows in which each pair of columns is not 0, or return infinity for other values.

    A last column stands for the rows that have any of the columns.
    """
    cells = block.X[block.row_weights > 0][:, columns]
    is_observed = ~np.isnan(cells)
    ones = np.column_stack([cells == 1, is_observed.any(axis=1)]).astype(np.float64)
    counts = ones.T @ ones  # whole numbers, which no order of summation changes
    counts[np.flatnonzero((is_observed & (cells != 0) & (cells != 1)).any(axis=0))] = np.inf
    return counts


def _exclusive_group(first: int, is_free: Bools, overlaps: Floats, n_rows: float) -> list[int]:
    """Return a column and later free columns, of which no two are 1 in the same row.

    The columns must be adjacent, unless every row has a 1 in one of them.
    """
    group = [first]
    for k in np.flatnonzero(is_free & (overlaps[first] == 0)).tolist():
        if not overlaps[k, group].any():
            group.append(k)
    if overlaps.diagonal()[group].sum() == n_rows:
        return group
    return [k for place, k in enumerate(group) if k == first + place]


def find_dummies(rows: Rows, subsample: Floats, candidates: Sequence[int]) -> list[list[int]]:
    """Return the groups of ``candidates`` that are the dummy columns of one variable each."""
    cells = subsample[:, candidates]
    is_binary = ((cells == 0) | (cells == 1) | np.isnan(cells)).all(axis=0)
    columns = np.array(candidates, dtype=np.intp)[is_binary]
    if not 1 < len(columns) <= MAX_SEARCHED_COLUMNS:
        return []
    counts = rows.total(_count_overlaps, columns.tolist())
    overlaps, n_rows = counts[:-1, :-1], counts[-1, -1]
    n_ones = overlaps.diagonal()
    is_free = (n_ones > 0) & (n_ones < n_rows)
    groups = []
    for first in range(len(columns)):
        if is_free[first]:
            is_free[first] = False
            group = _exclusive_group(first, is_free, overlaps, n_rows)
            expected = (n_ones[group].sum() ** 2 - np.sum(n_ones[group] ** 2)) / (2 * n_rows)
            if expected >= MIN_EXPECTED_OVERLAPS and len(group) < MAX_LEVELS:
                is_free[group] = False
                groups.append(columns[group].tolist())
    return groups
