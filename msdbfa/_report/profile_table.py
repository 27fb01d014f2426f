"""Each cluster's rows beside all the others, column by column."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from msdbfa._data.header import Header
from msdbfa._data.kinds import Kind
from msdbfa._data.latent import level_indices
from msdbfa._data.rows import Rows
from msdbfa._report.column_statistics import SortedColumn, Statistics, each_column
from msdbfa._report.result_table import ResultTable
from msdbfa._typing import Floats, Ints

QUARTILES = Statistics._fields[2:]
TITLES = (
    "cluster",
    "column",
    "level",
    "size",
    "observed",
    "mean",
    "sd",
    *QUARTILES,
    "share",
    "difference",
)


def _standardised_difference(means: Floats, variances: Floats) -> Floats:
    """Return the first mean less the second, over the root of the mean of their variances."""
    difference = means[0] - means[1]
    pooled = (np.where(np.isnan(variances[0]), variances[1], variances[0]) + variances[1]) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(difference == 0, 0.0, difference / np.sqrt(pooled))


def _numeric_statistics(column: SortedColumn, G: int) -> dict[str, Floats]:
    """Return (G, 1) arrays of a numeric column's statistics, by their titles."""
    inside = column.by_cluster(G)
    outside = inside.of_the_rest()
    means, variances = np.array(
        [(side.means, side.variances) for side in (inside, outside)]
    ).swapaxes(0, 1)
    statistics = {
        "mean": means[0],
        "sd": np.sqrt(variances[0]),
        **dict(zip(QUARTILES, inside.quartiles.T, strict=True)),
        "difference": _standardised_difference(means, variances),
    }
    return {title: values[:, None] for title, values in statistics.items()}


def _level_statistics(column: SortedColumn, kind: Kind, G: int) -> dict[str, Floats]:
    """Return (G, levels) arrays of a categorical column's statistics, by their titles."""
    levels = level_indices(column.values, kind)
    proportions = np.array(column.level_proportions(levels, len(kind.level_names()), G))
    difference = _standardised_difference(proportions, proportions * (1 - proportions))
    return {"share": proportions[0], "difference": difference}


def profile_table(
    rows: Rows, header: Header, groups: Ints, G: int, by_level: tuple[str, ...]
) -> ResultTable:
    """Return the columns of the long table, whose rows are in the order of the clusters.

    ``groups`` has each row's cluster. The kinds of column in ``by_level`` get a row for each level.
    """
    parts = []
    shown = sorted(set(range(header.n_columns)).difference(header.kind_positions("ignore")))
    for j, block in each_column(rows, shown):
        column = SortedColumn.from_block(block, groups)
        kind = header.kinds.get(j, Kind("continuous"))
        is_categorical = kind.name in by_level
        levels = kind.level_names() if is_categorical else [None]
        part: dict[str, NDArray[Any]] = {
            "cluster": np.arange(G)[:, None],
            "column": np.fromiter([header.key(j)], object),  # a label may be a tuple
            "level": np.array(levels, dtype=object),
            "size": np.bincount(groups, block.row_weights, G)[:, None],
            "observed": np.bincount(groups, block.row_weights * ~np.isnan(block.X[:, 0]), G)[
                :, None
            ],
            **(
                _level_statistics(column, kind, G)
                if is_categorical
                else _numeric_statistics(column, G)
            ),
        }
        shape = G, len(levels)
        parts.append({title: np.broadcast_to(part.get(title, np.nan), shape) for title in TITLES})
    return ResultTable({t: np.hstack([part[t] for part in parts]).ravel() for t in TITLES})
