"""The columns that set each cluster apart, in the user's units."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from msdbfa._data.columns import Columns
from msdbfa._data.latent import level_indices
from msdbfa._data.rows import Block, InMemoryRows, Rows
from msdbfa._model.importances import as_proportions, mutual_information
from msdbfa._report.cluster_moments import ClusterMoments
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


def _roc_area(inside: Floats, outside: Floats) -> Floats:
    """Return the areas under ROC curves, given (G, values) proportions in and outside clusters."""
    return np.sum(inside * (outside.cumsum(axis=1) - outside / 2), axis=1)


def _most_contrasting(higher: Floats) -> Ints:
    """Return, for each cluster, the few columns whose ROC areas are furthest from a half."""
    contrast = np.nan_to_num(np.abs(higher - 0.5), nan=-1)
    return np.argsort(-contrast, axis=1, kind="stable")[:, :COLUMNS_PER_CLUSTER]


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
    return _roc_area(inside, outside), np.full(G, np.nan)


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
    best = _most_contrasting(higher)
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


class Histograms(NamedTuple):
    """Each cluster's weight in the bins of each column, which are its levels or its quantiles."""

    masses: Floats  # (G, the bins of all the columns)
    n_bins: Ints  # of each column
    n_observed: Ints  # the number of each column's values

    @classmethod
    def of(cls, block: Block, groups: Ints, G: int, columns: Columns) -> Self:
        """Return the histograms of some rows, whose clusters are ``groups``."""
        observed = ~np.isnan(block.X) & (columns.scale > 0)
        masses, n_bins = [np.empty((0, G))], np.zeros(block.X.shape[1], dtype=np.intp)
        for j in np.flatnonzero(observed.any(axis=0)).tolist():
            rows = observed[:, j]
            values = block.X[rows, j]
            if j in columns.kinds and columns.kinds[j].has_levels:
                bins = level_indices(values, columns.kinds[j])
            else:
                n_cuts = int(np.clip(np.sqrt(len(values)) / 2, 3, MAX_BINS))
                positions = (len(values) - 1) * np.arange(1, n_cuts, dtype=np.intp) // n_cuts
                bins = np.searchsorted(np.sort(values)[positions], values)
            n_bins[j] = bins.max() + 1
            cells = np.bincount(bins * G + groups[rows], block.row_weights[rows], n_bins[j] * G)
            masses.append(cells.astype(float).reshape(-1, G))
        return cls(np.vstack(masses).T.copy(), n_bins, observed.sum(axis=0))

    def by_column(self) -> Iterator[tuple[int, Floats]]:
        """Yield the position of each column that has bins, and its (G, bins) masses."""
        for j, end in enumerate(self.n_bins.cumsum().tolist()):
            if self.n_bins[j]:
                yield j, self.masses[:, end - self.n_bins[j] : end]

    def importances(self) -> Floats:
        """Return the columns' proportions of their mutual information with the clusters.

        What chance alone would give is taken off, by Miller and Madow's rule, or columns with many
        levels would seem more important.
        """
        informations = np.zeros(len(self.n_bins))
        for j, masses in self.by_column():
            degrees = (masses.any(axis=1).sum() - 1) * (masses.any(axis=0).sum() - 1)
            bias = min(degrees, np.count_nonzero(masses)) / (2 * self.n_observed[j])
            informations[j] = max(mutual_information(masses) - bias, 0)
        return as_proportions(informations)


def profiles_from_histograms(
    histograms: Histograms, moments: ClusterMoments, columns: Columns
) -> Profiles:
    """Return profiles without the rows themselves, which have means but no medians."""
    G, p = moments.means.shape
    higher, levels = np.full((2, G, p), np.nan)
    others = (1 - np.eye(G)) * moments.weights
    with np.errstate(invalid="ignore", divide="ignore"):  # a cluster may never have a column
        inside_mean, is_known = moments.means.copy(), ~np.isnan(moments.means)
        outside_mean = others @ np.nan_to_num(inside_mean) / (others @ is_known)
        for j, masses in histograms.by_column():
            sides = (masses, masses.sum(axis=0) - masses)
            inside, outside = (side / side.sum(axis=1, keepdims=True) for side in sides)
            higher[:, j] = _roc_area(inside, outside)
            if j in columns.latent.nominal:
                favoured = np.arange(G), np.argmax(inside - outside, axis=1)
                levels[:, j] = np.take(columns.kinds[j].levels, favoured[1])
                inside_mean[:, j], outside_mean[:, j] = inside[favoured], outside[favoured]
                higher[:, j] = 0.5 + (inside - outside)[favoured] / 2
    varying, medians = np.flatnonzero(columns.scale > 0), np.full((G, p), np.nan)
    best = varying[_most_contrasting(higher[:, varying])]
    fields = (levels, higher, medians, medians, inside_mean, outside_mean)
    return Profiles(best, *(np.take_along_axis(field, best, axis=1) for field in fields))
