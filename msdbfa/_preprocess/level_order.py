"""Whether the levels of a column have an order, as the other columns show it.

The other columns are reduced to a few principal components. The combination of those that differs
most between a column's levels gives each level a mean, as in correspondence analysis. The means of
a rating rise with its levels, and those of an unordered variable need not.
"""

from collections.abc import Iterable
from os.path import commonprefix
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import chdtri, ndtri
from scipy.stats import rankdata
from sklearn.isotonic import isotonic_regression

from msdbfa._core.threads import one_blas_thread
from msdbfa._data.dataset import Dataset
from msdbfa._data.kinds import Kind
from msdbfa._data.rating_scales import rating_order
from msdbfa._data.text import MAX_SCALE_POINTS, level_key
from msdbfa._typing import Floats

MAX_REFERENCE_COLUMNS = 40  # evenly spaced; more add time, and little to the leading components
N_COMPONENTS = 5  # of the other columns; later ones are mostly noise
FALSE_ALARM_RATE = 1e-4  # for each column, of taking chance for an association
MIN_LEVEL_ROWS = 5  # as in any chi-squared test; fewer rows may be mere outliers
MAX_DISORDER = 1 / 3  # an order is refuted if it misses more than this of the association
MAX_SHARED_DISORDER = 0.1  # the same for the order that the items of a questionnaire share
MIN_ITEMS = 3  # two columns can share an order by accident
MIN_STEP_ERRORS = 3.0  # standard errors by which the means of two levels must differ, to be ordered
# Ratings have a second canonical correlation of about the first to the power 2. Unordered columns
# that tend to agree, as one person's choices do, have a second that equals the first.
SECOND_CORRELATION_POWER = 1.5


class Association(NamedTuple):
    """How the levels of one column differ in the other columns."""

    values: Floats  # the levels that occur, sorted
    counts: Floats  # the number of rows of each
    means: Floats  # of the most associated combination of the other columns, whose variance is 1
    correlations: Floats  # the first two canonical correlations
    linear_statistic: float  # the chi-squared statistic of a linear trend along ``values``
    critical_value: float  # a chi-squared statistic above this is not chance

    @property
    def statistic(self) -> float:
        """The chi-squared statistic of the ``means``."""
        return float(self.counts @ self.means**2)

    @property
    def is_significant(self) -> bool:
        return self.statistic > self.critical_value

    def disorder(self, ranks: Floats) -> float:
        """Return the part of ``statistic`` that is lost if the means must follow some ranks."""
        order = np.argsort(ranks)
        counts, means = self.counts[order], self.means[order]
        residuals = (m - isotonic_regression(m, sample_weight=counts) for m in (means, -means))
        return min(float(counts @ residual**2) for residual in residuals)

    @property
    def refutes_order(self) -> bool:
        """Whether much of the association goes against the order of the ``values``."""
        lost = min(self.disorder(self.values), self.statistic - self.linear_statistic)
        return lost > max(MAX_DISORDER * self.statistic, self.critical_value)


def _features(column: Floats, weights: Floats) -> Floats:
    """Return a column's centred indicators if it has few values, and else its normal scores."""
    is_observed = ~np.isnan(column)
    values, weights = column[is_observed], weights[is_observed]
    distinct = np.unique(values)
    if len(distinct) <= MAX_SCALE_POINTS:
        observed = (values[:, None] == distinct).astype(np.float64)
    else:
        observed = ndtri(rankdata(values) / (len(values) + 1))[:, None]
    features = np.zeros((len(column), observed.shape[1]))
    if len(distinct) > 1:
        centred = observed - weights @ observed / weights.sum()
        features[is_observed] = centred / np.sqrt(weights @ observed**2)
    return features


def _association(column: Floats, weights: Floats, components: Floats) -> Association:
    """Compare a column's levels in some components. Each weight is a number of independent rows."""
    is_observed = ~np.isnan(column)
    values, levels = np.unique(column[is_observed], return_inverse=True)
    weights, components = weights[is_observed], components[is_observed]
    counts = np.bincount(levels, weights).astype(np.float64)
    centred = components - weights @ components / weights.sum()
    sums = np.column_stack([np.bincount(levels, weights * scores) for scores in centred.T])
    left, singular, _ = np.linalg.svd(sums / np.sqrt(counts)[:, None], full_matrices=False)
    scores = ndtri((counts.cumsum() - counts / 2) / counts.sum())
    scores -= counts @ scores / counts.sum()
    return Association(
        values=values,
        counts=counts,
        means=singular[0] * left[:, 0] / np.sqrt(counts),
        correlations=np.append(singular, 0)[:2] / np.sqrt(counts.sum()),
        linear_statistic=float(np.sum((scores @ sums) ** 2) / (counts @ scores**2)),
        critical_value=float(chdtri((len(values) - 1) * sums.shape[1], FALSE_ALARM_RATE)),
    )


def measure_associations(
    data: Dataset, columns: Iterable[int], min_rows: int = 1
) -> dict[int, Association]:
    """Return the association of each of some columns that has from 3 to a dozen levels.

    Only the levels with ``min_rows`` distinct rows or more count.
    """
    X, levels = data.raw_subsample.X, {}
    for j in columns:
        values, counts = np.unique(X[~np.isnan(X[:, j]), j], return_counts=True)
        levels[j] = values[counts >= min_rows]
    columns = [j for j in levels if 2 < len(levels[j]) <= MAX_SCALE_POINTS]
    modelled = np.flatnonzero(data.columns.is_modelled)
    if not columns or len(modelled) < 2:
        return {}
    weights = data.raw_subsample.row_weights * data.n_rows / data.size
    references = modelled[:: -(-len(modelled) // MAX_REFERENCE_COLUMNS)]
    associations = {}
    with one_blas_thread():  # the last digits of BLAS depend on its threads
        blocks = [_features(X[:, j], weights) for j in references]
        sources = references.repeat([block.shape[1] for block in blocks])
        features = np.hstack(blocks)
        gram = features.T @ (weights[:, None] * features)
        for j in columns:
            others = np.flatnonzero(sources != j)
            if not len(others):
                continue
            leading = [max(len(others) - N_COMPONENTS, 0), len(others) - 1]
            variances, axes = linalg.eigh(gram[np.ix_(others, others)], subset_by_index=leading)
            if (varies := variances > np.finfo(np.float32).eps).any():
                axes = axes[:, varies] * np.sqrt(weights.sum() / variances[varies])
                column = np.where(np.isin(X[:, j], levels[j]), X[:, j], np.nan)
                associations[j] = _association(column, weights, features[:, others] @ axes)
    return associations


def _shared_order(items: list[Association], places: list[list[int]], n_levels: int) -> list[int]:
    """Return the order of the levels on which some items agree, or an empty list.

    ``places`` has, for each item, the index of each of its values among all the levels.
    """
    counts, sums = np.zeros((2, len(items), n_levels))
    for k, (item, levels) in enumerate(zip(items, places, strict=True)):
        counts[k, levels], sums[k, levels] = item.counts, item.counts * item.means
    signs = np.sign(np.linalg.svd(sums)[0][:, 0])  # some items are worded the other way round
    n_rows = np.maximum(counts.sum(axis=0), 1)
    means = signs @ sums / n_rows
    order = np.argsort(means, kind="stable")
    errors = np.sqrt(1 / n_rows[order[1:]] + 1 / n_rows[order[:-1]])
    has_steps = np.mean(np.diff(means[order]) > MIN_STEP_ERRORS * errors) > 0.5
    disorder = sum(item.disorder(means[levels]) for item, levels in zip(items, places, strict=True))
    agree = disorder < MAX_SHARED_DISORDER * sum(item.statistic for item in items)
    first, second = np.mean([item.correlations for item in items], axis=0)
    if not (has_steps and agree and second < first**SECOND_CORRELATION_POWER):
        return []
    return (order if order[0] < order[-1] else order[::-1]).tolist()  # the direction is arbitrary


class Ratings(NamedTuple):
    """Nominal columns whose levels have one order."""

    columns: list[int]
    levels: list[object]  # from one end of the scale to the other
    is_worded: bool  # whether the words gave the order, and not the data


def _level_names(kind: Kind) -> list[Any]:
    """Return a column's levels. Those of dummies lose the name of their variable, as in "q1_"."""
    if not kind.dummies:
        return kind.level_names()
    prefix = commonprefix(kind.texts[: len(kind.dummies)])  # noqa: RUF071, as these are no paths
    return [name.removeprefix(prefix) for name in kind.level_names()]


def _with_shared_levels(kinds: dict[int, Kind]) -> list[list[int]]:
    """Group the columns whose levels are all among those of the group's first column."""
    groups: list[list[int]] = []
    levels = {j: set(_level_names(kind)) for j, kind in kinds.items()}
    for j in sorted(kinds, key=lambda j: -len(levels[j])):
        if (group := next((g for g in groups if levels[j] <= levels[g[0]]), None)) is None:
            groups.append([j])
        else:
            group.append(j)
    return groups


def find_ratings(data: Dataset) -> list[Ratings]:
    """Return the nominal columns that hold ratings, among those that the user has not named."""
    kinds = {j: data.columns.kinds[j] for j in data.columns.latent.nominal}
    unordered, ratings = {}, []
    for j, kind in kinds.items():
        names = _level_names(kind)
        if j in data.table.declared or not 2 < len(names) <= MAX_SCALE_POINTS:
            continue
        if not kind.dummies and (order := rating_order(list(map(level_key, names)))):
            ratings.append(Ratings([j], [names[k] for k in order], is_worded=True))
        else:
            unordered[j] = kind
    groups = [group for group in _with_shared_levels(unordered) if len(group) >= MIN_ITEMS]
    associations = measure_associations(data, [j for group in groups for j in group])
    for group in groups:
        names = _level_names(kinds[group[0]])
        items = {j: associations[j] for j in group if j in associations}
        items = {j: item for j, item in items.items() if item.is_significant}
        places = []
        for j, item in items.items():
            name_of_value = dict(zip(kinds[j].levels, _level_names(kinds[j]), strict=True))
            places.append([names.index(name_of_value[value]) for value in item.values.tolist()])
        # The items of a questionnaire are related throughout, unlike the sites of a gene.
        are_related = len(items) >= MIN_ITEMS and 2 * len(items) > len(group)
        if are_related and (order := _shared_order([*items.values()], places, len(names))):
            ratings.append(Ratings(sorted(group), [names[k] for k in order], is_worded=False))
    return ratings


def find_unordered(data: Dataset, columns: Iterable[int]) -> list[int]:
    """Return those of some columns whose order the other columns refute."""
    associations = measure_associations(data, columns, MIN_LEVEL_ROWS)
    return [j for j, item in associations.items() if item.refutes_order]
