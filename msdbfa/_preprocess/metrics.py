"""Coordinates in which the Euclidean distance between complete rows shows their groups.

No one metric shows every kind of group, so the starts of a fit and ``AutoCluster`` try several.
"""

from functools import cached_property

import numpy as np

from msdbfa._preprocess.principal_components import principal_components
from msdbfa._typing import Floats, Ints

MAX_AXES = 30  # principal components in a metric; later ones are mostly noise
ROWS_PER_AXIS = 5  # whitening more axes than the rows support makes all distances alike
RANGE_TAIL = 0.001  # the fraction of rows left off each end of a range, so that no outlier sets it
LOG_LINEAR_FRACTION = 0.1  # the logarithmic metric is linear over this fraction of the values
MAX_NEIGHBOUR_ROWS = 150  # local whitening is quadratic in the rows, and these are enough for it
NEIGHBOUR_FRACTION, MIN_NEIGHBOURS = 0.05, 3  # so few neighbours mostly share a group
LOCAL_WHITENING_ROUNDS = 4  # by then the neighbours have settled
# Ridges keep whitening from stretching a direction of tied values without limit.
LOCAL_RIDGE = 1e-3  # of the largest variance
WITHIN_GROUP_RIDGE = 0.02  # of the mean variance


def evenly_spaced_rows(n: int, max_rows: int) -> Ints:
    """Return the indices of up to ``max_rows`` of n rows."""
    return np.arange(min(n, max_rows), dtype=np.intp) * n // min(n, max_rows)


def scale_by_sd(X: Floats, weights: Floats) -> Floats:
    """Return the columns with mean 0 and standard deviation 1."""
    centred = X - np.average(X, axis=0, weights=weights)
    variances = np.average(centred**2, axis=0, weights=weights)
    return centred / np.sqrt(np.where(variances > 0, variances, 1.0))


def scale_by_range(X: Floats) -> Floats:
    """Return the columns from 0 to 1. A column with groups then varies more than one of noise."""
    low, high = np.quantile(X, [RANGE_TAIL, 1 - RANGE_TAIL], axis=0)
    return (np.clip(X, low, high) - low) / np.where(high > low, high - low, 1.0)


def group_means(X: Floats, weights: Floats, groups: Ints) -> Floats:
    """Return the (G, p) means of groups that are numbered from 0, with none empty."""
    members = (groups == np.arange(groups.max() + 1)[:, None]) * weights
    return members @ X / members.sum(axis=1, keepdims=True)


def within_group_whitening(X: Floats, weights: Floats, groups: Ints) -> Floats:
    """Return the (p, p) matrix W under which the groups of X W have about unit covariance."""
    residuals = X - group_means(X, weights, groups)[groups]
    variances, axes = np.linalg.eigh(residuals.T * weights @ residuals / weights.sum())
    ridge = WITHIN_GROUP_RIDGE * variances.mean() + np.finfo(float).eps
    return axes / np.sqrt(np.maximum(variances, 0) + ridge)


class Metrics:
    """The coordinates of weighted rows in several metrics, which share their principal components.

    The columns of X are already on comparable scales.
    """

    def __init__(self, X: Floats, weights: Floats) -> None:
        self.X, self.weights = X, weights

    @cached_property
    def _components(self) -> tuple[Floats, Floats]:
        n_axes = min(MAX_AXES, max(len(self.X) // ROWS_PER_AXIS, 2))
        return principal_components(self.X, self.weights, n_axes)

    def euclidean(self) -> Floats:
        """Return the columns as they are, or the leading principal components of a wide table."""
        if self.X.shape[1] <= MAX_AXES:
            return self.X
        scores, sds = self._components
        return scores * sds

    def half_whitened(self) -> Floats:
        """Return the principal components, each with the root of its standard deviation.

        This weakens one dominant factor, such as size, without magnifying noise.
        """
        scores, sds = self._components
        return scores * np.sqrt(sds)

    def logarithmic(self) -> Floats:
        """Measure each centred column on a log scale from its denser end, whatever its origin."""
        X = self.X * np.where(np.einsum("ij,ij,ij->j", self.X, self.X, self.X) < 0, -1.0, 1.0)
        X -= X.min(axis=0)
        k = int(LOG_LINEAR_FRACTION * len(X))
        offset = np.partition(X, k, axis=0)[k]
        logs = np.log(X + np.where(offset > 0, offset, X.mean(axis=0) + np.finfo(float).tiny))
        logs = (logs - logs.mean(axis=0)) / np.maximum(logs.std(axis=0), np.finfo(float).eps)
        return Metrics(logs, self.weights).euclidean()

    def locally_whitened(self) -> Floats:
        """Whiten by the differences between near neighbours, which mostly share a group."""
        scores = self._components[0]
        rows = scores[evenly_spaced_rows(len(scores), MAX_NEIGHBOUR_ROWS)]
        k = min(max(int(NEIGHBOUR_FRACTION * len(rows)), MIN_NEIGHBOURS), len(rows) - 1)
        if not k:
            return scores
        whitening = np.eye(rows.shape[1])
        for _ in range(LOCAL_WHITENING_ROUNDS):
            Z = (rows @ whitening).astype(np.float32)
            distances = np.einsum("ij,ij->i", Z, Z) - 2 * Z @ Z.T  # less a constant in each row
            is_near = (distances <= np.partition(distances, k, axis=1)[:, [k]]).astype(np.float64)
            cross = rows.T @ (is_near @ rows)
            degrees = is_near.sum(axis=0) + is_near.sum(axis=1)
            variances, axes = np.linalg.eigh(rows.T * degrees @ rows - cross - cross.T)
            relative = np.maximum(variances, 0) / max(variances[-1], np.finfo(float).tiny)
            whitening = axes / np.sqrt(relative + LOCAL_RIDGE)
        return scores @ whitening
