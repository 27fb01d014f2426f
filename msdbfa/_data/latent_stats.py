"""The centres, scales and noise floors of columns that are not plain."""

import numpy as np

from msdbfa._data.column_stats import FEW_VALUES, ColumnStats, largest_atom, measure_columns
from msdbfa._data.kinds import Kinds, VariableKinds
from msdbfa._data.latent import normal_scores, typical_values
from msdbfa._data.rows import Block, Rows
from msdbfa._data.subsample import Subsample
from msdbfa._typing import Floats

# Of a latent variance. The likelihood of intervals is bounded anyway, but with less noise their
# edges are so sharp that the E-step is poor.
DISCRETE_FLOOR = 0.01


def _typical_columns(block: Block, kinds: Kinds) -> Block:
    X = np.column_stack([typical_values(block.X[:, j], kind) for j, kind in kinds.items()])
    return block._replace(X=X)


def with_latent_values(
    stats: ColumnStats, rows: Rows, subsample: Subsample, kinds: Kinds
) -> ColumnStats:
    """Replace the statistics of the recorded values by those of the latent values.

    A column with several levels varies even if these rows have only one of them. Its latent value
    is standard by construction.
    """
    stats = ColumnStats._make(values.copy() for values in stats)
    varying = {
        j: kind
        for j, kind in kinds.items()
        if len(kind.levels) > 1 or (not kind.has_levels and stats.scale[j] > 0)
    }
    if latent := {j: kind for j, kind in varying.items() if kind.name != "nominal"}:
        typical = subsample._replace(block=_typical_columns(subsample.block, latent))
        source = rows if subsample.complete else rows.converted_on_read(_typical_columns, latent)
        for values, own in zip(stats, measure_columns(source, typical), strict=True):
            values[list(latent)] = own
    standard = [j for j, kind in varying.items() if kind.has_levels]
    stats.centre[standard], stats.scale[standard], stats.spread[standard] = 0, 1, 1
    stats.reach[standard] = np.inf
    return stats


def latent_floors(stats: ColumnStats, block: Block, kinds: VariableKinds) -> tuple[Floats, Floats]:
    """Return a standardised data set's ``noise_floor`` and its ``coarse_floor``.

    A pile of equal values needs a high floor only in a model that takes them as exact.
    """
    coarse = stats.noise_floor()
    if block.ends is None:
        return coarse, coarse
    atom, n_values = stats.atom.copy(), stats.n_values.copy()
    censored, counts = list(kinds.censored), list(kinds.counts)
    is_exact = np.isnan(block.ends[:, : len(censored), 0])
    exact = np.sort(np.where(is_exact, block.X[:, censored], np.nan), axis=0)
    atom[censored] = largest_atom(exact, np.sum(~np.isnan(exact), axis=0))
    atom[counts], n_values[counts] = 0, FEW_VALUES + 1
    floor = stats._replace(atom=atom, n_values=n_values).noise_floor()
    floor[counts] = np.minimum(floor[counts], DISCRETE_FLOOR)
    coarse[censored] = 0
    for j, shares in zip(kinds.ordinal, kinds.ordinal_shares, strict=True):
        floor[j], coarse[j] = DISCRETE_FLOOR, 1 - normal_scores(shares) ** 2 @ shares
    return floor, np.maximum(floor, coarse)
