"""The columns that set each cluster apart, in the user's units."""

from typing import NamedTuple

import numpy as np

from msdbfa._data.columns import Columns
from msdbfa._data.latent import level_indices
from msdbfa._data.rows import Block, InMemoryRows, Rows
from msdbfa._model.importances import as_proportions, mutual_information
from msdbfa._report.column_statistics import SortedColumn, each_column, select_columns
from msdbfa._typing import Floats, Ints

COLUMNS_PER_CLUSTER = 3  # in a summary
MAX_BINS = 20  # of a column, for its importance; more would add noise and no detail


class Profiles(NamedTuple):
    """(G, k) arrays about the columns that best set each cluster apart, with NaN where unknown."""

    columns: Ints
    levels: Floats  # of a nominal column; the other fields then describe that level's indicator
    higher: Floats  # the probability that a row of the cluster has a higher value than another row
    inside: Floats  # the cluster's median
    outside: Floats  # the median of all the other rows
    inside_mean: Floats
    outside_mean: Floats


def _roc_areas(column: SortedColumn, G: int, is_nominal: bool) -> tuple[Floats, Floats]:
    """Return the area under the ROC curve for each cluster against the rest, and a level or NaN.

    A nominal column is judged by the level that the cluster favours most.
    """
    distinct, levels = np.unique(column.values, return_inverse=True)
    if not len(distinct):
        return np.full(G, np.nan), np.full(G, np.nan)
    inside, outside = column.level_proportions(levels, len(distinct), G)
    if is_nominal:
        return 0.5 + np.max(inside - outside, axis=1) / 2, distinct[
            np.argmax(inside - outside, axis=1)
        ]
    return np.sum(inside * (outside.cumsum(axis=1) - outside / 2), axis=1), np.full(G, np.nan)


def find_profiles(
    block: Block, groups: Ints, G: int, columns: Columns, all_rows: tuple[Rows, Ints] | None = None
) -> Profiles:
    """Choose each cluster's columns by their ranks in a block whose clusters are ``groups``.

    The medians and means are the block's, unless ``all_rows`` gives more rows and their clusters.
    """
    varying, nominal = np.flatnonzero(columns.scale > 0), columns.latent.nominal
    areas = [
        _roc_areas(SortedColumn.from_block(select_columns(block, [j]), groups), G, j in nominal)
        for j in varying.tolist()
    ]
    higher, levels = np.transpose(areas, (1, 2, 0))
    contrast = np.nan_to_num(np.abs(higher - 0.5), nan=-1)
    best = np.argsort(-contrast, axis=1, kind="stable")[:, :COLUMNS_PER_CLUSTER]
    chosen = (np.take_along_axis(array, best, axis=1) for array in (levels, higher))
    profiles = Profiles(varying[best], *chosen, *np.full((4, *best.shape), np.nan))
    rows, labels = all_rows or (InMemoryRows([block]), groups)
    for j, values in each_column(rows, np.unique(profiles.columns).tolist()):
        column = SortedColumn.from_block(values, labels)
        for g, k in np.argwhere(profiles.columns == j):
            described = column.indicator(profiles.levels[g, k]) if j in nominal else column
            inside, outside = described.inside_and_outside(g)
            profiles.inside[g, k], profiles.outside[g, k] = inside.median, outside.median
            profiles.inside_mean[g, k], profiles.outside_mean[g, k] = inside.mean, outside.mean
    return profiles


def column_importances(block: Block, groups: Ints, G: int, columns: Columns) -> Floats:
    """Return the columns' shares of their mutual information with the clusters of some rows.

    A column without levels is cut at its quantiles. What chance alone would give is taken off, by
    Miller and Madow's rule, or columns with many levels would seem more important.
    """
    informations = np.zeros(block.X.shape[1])
    for j in np.flatnonzero(columns.scale > 0).tolist():
        observed = ~np.isnan(block.X[:, j])
        values, weights = block.X[observed, j], block.row_weights[observed]
        if not len(values):
            continue
        if j in columns.kinds and columns.kinds[j].has_levels:
            bins = level_indices(values, columns.kinds[j])
        else:
            n_bins = int(np.clip(np.sqrt(len(values)) / 2, 3, MAX_BINS))
            bins = np.searchsorted(np.quantile(values, np.arange(1, n_bins) / n_bins), values)
        masses = np.bincount(bins * G + groups[observed], weights, (bins.max() + 1) * G).reshape(
            -1, G
        )
        degrees = (masses.any(axis=1).sum() - 1) * (masses.any(axis=0).sum() - 1)
        bias = min(degrees, np.count_nonzero(masses)) / (2 * len(values))
        informations[j] = max(mutual_information(masses.astype(float)) - bias, 0)
    return as_proportions(informations)
