"""The centres, scales and noise floors of ordinal, count and censored columns."""

import numpy as np

from msdbfa._data.column_stats import FEW_VALUES, ColumnStats, largest_atom, measure_columns
from msdbfa._data.kinds import Kinds, VariableKinds, limit_columns
from msdbfa._data.latent import normal_scores, typical_values
from msdbfa._data.rows import Block, Rows
from msdbfa._data.subsample import Subsample
from msdbfa._typing import Floats

# The least noise of a discrete variable, over its latent variance. The likelihood of intervals is
# bounded anyway, but with less noise their edges are so sharp that the E-step is poor.
DISCRETE_FLOOR = 0.01


def _typical_columns(block: Block, kinds: Kinds) -> Block:
    columns = [typical_values(block.X[:, j], kind, block.X) for j, kind in kinds.items()]
    return block._replace(X=np.column_stack(columns))


def with_latent_values(
    stats: ColumnStats, rows: Rows, subsample: Subsample, kinds: Kinds
) -> ColumnStats:
    """Replace the statistics of the recorded values by those of the latent values.

    A column with several levels varies even if these rows have only one of them. Its latent value
    is standard by construction. A column of limits counts as empty, and a column that is wholly
    censored as constant.
    """
    stats = ColumnStats._make(values.copy() for values in stats)
    of_limits = list(limit_columns(kinds))
    stats.scale[of_limits] = stats.observed[of_limits] = 0
    varying = {
        j: kind
        for j, kind in kinds.items()
        if len(kind.levels) > 1 or (not kind.has_levels and stats.scale[j] > 0)
    }
    if latent := {j: kind for j, kind in varying.items() if kind.name != "nominal"}:
        typical = subsample._replace(block=_typical_columns(subsample.block, latent))
        source = rows if subsample.complete else rows.converted_on_read(_typical_columns, latent)
        for values, latent_values in zip(stats, measure_columns(source, typical), strict=True):
            values[list(latent)] = latent_values
    stats.scale[[j for j, kind in kinds.items() if kind.is_wholly_censored]] = 0
    with_levels = [j for j, kind in varying.items() if kind.has_levels]
    stats.centre[with_levels], stats.scale[with_levels], stats.spread[with_levels] = 0, 1, 1
    stats.reach[with_levels] = np.inf
    return stats


def latent_floors(stats: ColumnStats, block: Block, kinds: VariableKinds) -> tuple[Floats, Floats]:
    """Return a standardised data set's ``noise_floor`` and its ``coarse_floor``.

    Tied values need a high floor only in a model that takes them as exact.
    """
    coarse = stats.noise_floor()
    if block.ends is None:
        return coarse, coarse
    atom, n_values = stats.atom.copy(), stats.n_values.copy()
    censored, counts = list(kinds.censored), list(kinds.counts)
    is_exact = np.isnan(block.ends[:, : len(censored), 0])
    exact = np.sort(np.where(is_exact, block.X[:, censored], np.nan), axis=0)
    atom[censored] = largest_atom(exact, np.sum(~np.isnan(exact), axis=0))
    atom[counts] = 0
    n_values[counts] = FEW_VALUES + 1
    floor = stats._replace(atom=atom, n_values=n_values).noise_floor()
    floor[counts] = np.minimum(floor[counts], DISCRETE_FLOOR)
    coarse[censored] = 0
    for j, proportions in zip(kinds.ordinal, kinds.ordinal_shares, strict=True):
        floor[j] = DISCRETE_FLOOR
        coarse[j] = (
            1 - normal_scores(proportions) ** 2 @ proportions
        )  # the variance within the levels
    return floor, np.maximum(floor, coarse)
