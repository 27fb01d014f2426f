"""The columns that set each cluster apart, in the user's units."""

from typing import Any, NamedTuple

import numpy as np

from msdbfa._data.columns import Columns
from msdbfa._data.latent import level_indices
from msdbfa._data.rows import Block, Rows
from msdbfa._model.importances import as_shares, mutual_information
from msdbfa._report.profile_table import each_column, of_columns
from msdbfa._typing import Floats, Ints

TELLING_COLUMNS = 3  # for each cluster, in a summary
MAX_BINS = 20  # of a column, for its importance; more would add noise and no detail
_ROUNDING = 1e-12  # of a sum of weights


class Profiles(NamedTuple):
    """(G, k) arrays about each cluster's most telling columns. NaN marks an empty place."""

    columns: Ints
    levels: Floats  # of a nominal column; all the rest is then of that level's indicator
    higher: Floats  # the chance that a row of the cluster has a higher value than another row
    inside: Floats  # the cluster's median
    outside: Floats  # that of all the other rows
    inside_mean: Floats
    outside_mean: Floats


def _median_and_mean(values: Floats, weights: Floats) -> tuple[float, float]:
    """Return those of sorted values, each repeated by its weight. With no weight they are NaN."""
    totals = np.cumsum(weights)
    if not (len(totals) and totals[-1] > 0):
        return np.nan, np.nan
    # Where the two halves meet between two values, the median is halfway.
    middle = np.searchsorted(totals, 0.5 * totals[-1] * np.array([1 - _ROUNDING, 1 + _ROUNDING]))
    return float(values[middle].mean()), float(np.sum(values * weights) / totals[-1])


def _fill_values(profiles: Profiles, j: int, column: Block, groups: Ints) -> None:
    """Work out the medians and means in every place of the profiles that has one column.

    Parameters
    ----------
    profiles : Profiles
        It is changed in place.
    j : int
        The column.
    column : Block
        Its values as an (n, 1) array, with their weights.
    groups : ndarray of int
        The clusters of those rows.
    """
    order = np.argsort(column.X[:, 0])[: np.count_nonzero(~np.isnan(column.X))]
    given, weights, groups = column.X[order, 0], column.row_weights[order], groups[order]
    for g, k in np.argwhere(profiles.columns == j):
        values = (
            given if np.isnan(profiles.levels[g, k]) else 1.0 * (given == profiles.levels[g, k])
        )
        own = np.where(groups == g, weights, 0.0)
        profiles.inside[g, k], profiles.inside_mean[g, k] = _median_and_mean(values, own)
        profiles.outside[g, k], profiles.outside_mean[g, k] = _median_and_mean(
            values, weights - own
        )


def _contrast(column: Block, groups: Ints, G: int, is_nominal: bool) -> tuple[Floats, Floats]:
    """Return the area under the ROC curve for each cluster against the rest, given one column.

    For a nominal one it is that of the level that the cluster favours most, which comes second.
    """
    seen = ~np.isnan(column.X[:, 0])
    distinct, places = np.unique(column.X[seen, 0], return_inverse=True)
    if not len(distinct):
        return np.full(G, np.nan), np.full(G, np.nan)
    own = np.bincount(
        places * G + groups[seen], column.row_weights[seen], len(distinct) * G
    ).reshape(-1, G)
    rest = own.sum(axis=1, keepdims=True) - own
    with np.errstate(invalid="ignore", divide="ignore"):  # a cluster may have no value
        own, rest = own / own.sum(axis=0), rest / rest.sum(axis=0)
    if is_nominal:
        return 0.5 + np.max(own - rest, axis=0) / 2, distinct[np.argmax(own - rest, axis=0)]
    return np.sum(own * (rest.cumsum(axis=0) - rest / 2), axis=0), np.full(G, np.nan)


def profiles_of(block: Block, groups: Ints, G: int, columns: Columns) -> Profiles:
    """Compare each cluster with the rest, by ranks.

    Parameters
    ----------
    block : Block
        Some of the user's rows.
    groups : ndarray of int
        Their clusters.
    G : int
        The number of clusters.
    columns : Columns
        Only those that vary are compared.
    """
    varying = np.flatnonzero(columns.scale > 0)
    nominal = set(columns.latent.nominal)
    pairs = [_contrast(of_columns(block, [j]), groups, G, j in nominal) for j in varying.tolist()]
    higher, levels = np.transpose(pairs, (1, 2, 0))
    contrast = np.nan_to_num(np.abs(higher - 0.5), nan=-1)
    best = np.argsort(-contrast, axis=1, kind="stable")[:, :TELLING_COLUMNS]
    values = np.full((4, *best.shape), np.nan)
    chosen = (np.take_along_axis(array, best, axis=1) for array in (levels, higher))
    profiles = Profiles(varying[best], *chosen, *values)
    for j in np.unique(profiles.columns).tolist():
        _fill_values(profiles, j, of_columns(block, [j]), groups)
    return profiles


def with_exact_values(profiles: Profiles, rows: Rows, labels: Any) -> Profiles:
    """Return the profiles with the medians and means of all the rows, given their clusters."""
    profiles, groups = Profiles._make(array.copy() for array in profiles), np.asarray(labels)
    for j, column in each_column(rows, np.unique(profiles.columns).tolist()):
        _fill_values(profiles, j, column, groups)
    return profiles


def importances_of(block: Block, groups: Ints, G: int, columns: Columns) -> Floats:
    """Return the columns' shares of their mutual information with the clusters of some rows.

    A column without levels is cut at its quantiles. What chance alone would give is taken off, by
    Miller and Madow's rule, or columns with many levels would seem to tell more.
    """
    informations = np.zeros(block.X.shape[1])
    for j in np.flatnonzero(columns.scale > 0).tolist():
        seen = ~np.isnan(block.X[:, j])
        values, weights = block.X[seen, j], block.row_weights[seen]
        if not len(values):
            continue
        if j in columns.kinds and columns.kinds[j].has_levels:
            bins = level_indices(values, columns.kinds[j])
        else:
            n_bins = int(np.clip(np.sqrt(len(values)) / 2, 3, MAX_BINS))
            bins = np.searchsorted(np.quantile(values, np.arange(1, n_bins) / n_bins), values)
        masses = np.bincount(bins * G + groups[seen], weights, (bins.max() + 1) * G).reshape(-1, G)
        degrees = (masses.any(axis=1).sum() - 1) * (masses.any(axis=0).sum() - 1)
        by_chance = min(degrees, np.count_nonzero(masses)) / (2 * len(values))
        informations[j] = max(mutual_information(masses.astype(float)) - by_chance, 0)
    return as_shares(informations)
