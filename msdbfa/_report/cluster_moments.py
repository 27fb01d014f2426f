"""The clusters' moments in the user's units, with the rows weighted by their memberships.

A t law has no mean once a logarithm is undone, so the moments cannot come from the mixture.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from msdbfa._core.threads import one_blas_thread
from msdbfa._data.dummies import unfold_dummies, without_dummies
from msdbfa._data.kinds import Kinds
from msdbfa._data.rows import Block, Rows
from msdbfa._model.prediction import Predictor, normalise
from msdbfa._preprocess.transforms import Transform
from msdbfa._report.level_proportions import sum_level_weights
from msdbfa._typing import Floats, Ints

MAX_COVARIANCES = 2_000_000  # entries of all the clusters' matrices, which every saved file holds
MIN_MEMBERSHIP = 1e-10  # a row with a smaller membership adds nothing to a cluster's products


class ClusterMoments(NamedTuple):
    """The clusters' moments. Each entry comes from the rows that have its columns."""

    weights: Floats  # (G,), which sum to 1
    means: Floats  # (G, p)
    covariances: Floats  # (G, p, p), or empty for a very wide table
    level_sums: Floats  # (G, levels): the summed memberships on each level of each column

    def merged(self, members: Floats) -> Self:
        """Return the moments of unions of the clusters, given their (unions, G) indicators."""
        weights = members * self.weights

        def average(values: Floats) -> Floats:
            sums = np.einsum("ug,g...->u...", weights, np.nan_to_num(values))
            return sums / np.einsum("ug,g...->u...", weights, ~np.isnan(values))

        with np.errstate(invalid="ignore"):  # a union may never have a column
            means = average(self.means)
            shifts = (self.means - means[members.argmax(axis=0)])[:, : self.covariances.shape[1]]
            covariances = average(self.covariances + shifts[:, :, None] * shifts[:, None])
        return type(self)(weights.sum(axis=1), means, covariances, members @ self.level_sums)


class _Sums(NamedTuple):
    sizes: Floats
    firsts: Floats  # (2, G, p): the weight of the observed values, and their sum
    seconds: Floats  # (3, G, p, p), over the rows with both columns: of 1, the first, the product
    levels: Floats
    lowest: Floats

    def plus(self, other: Self) -> "_Sums":
        sums = (ours + theirs for ours, theirs in zip(self[:-1], other[:-1], strict=True))
        return _Sums._make([*sums, np.fmin(self.lowest, other.lowest)])


@dataclass(frozen=True)
class _Summer:
    """Computes the ``_Sums`` of one block of the user's rows."""

    transform: Transform
    predictor: Predictor
    component_clusters: Ints
    centre: Floats  # subtracted first, so that no digits are lost
    n_paired: int  # the number of columns, or 0 if their covariances would be too many

    def __call__(self, block: Block) -> _Sums:
        X = self.transform.of_block(block).X
        memberships = normalise(self.predictor.log_joint(X, block.labels, "memberships"))[1]
        if (G := self.component_clusters.max() + 1) < memberships.shape[1]:
            memberships = np.einsum("ic,cg->ig", memberships, np.eye(G)[self.component_clusters])
        weights = memberships * block.row_weights[:, None]
        p = self.n_paired
        as_given = unfold_dummies(block.X, self.transform.columns.kinds)
        observed = ~np.isnan(as_given)
        Z = np.where(observed, as_given - self.centre, 0.0)
        seconds = np.zeros((3, G, p, p))
        with one_blas_thread():  # the last digits of BLAS depend on its threads
            firsts = np.array([weights.T @ observed, weights.T @ Z])
            for g in range(G if p else 0):
                rows = np.flatnonzero(memberships[:, g] > MIN_MEMBERSHIP)
                values, present, weight = Z[rows], observed[rows], weights[rows, g]
                seconds[2, g] = values.T * weight @ values
                if present.all():
                    seconds[0, g], seconds[1, g] = weight.sum(), (weight @ values)[:, None]
                else:
                    seconds[:2, g] = present.T * weight @ present, values.T * weight @ present
        levels = sum_level_weights(block.X, weights, self.transform.columns.kinds)
        lowest = np.fmin.reduce(block.X[block.row_weights > 0], axis=0, initial=np.nan)
        return _Sums(weights.sum(axis=0), firsts, seconds, levels, lowest)


def columns_without_mean(kinds: Kinds) -> list[int]:
    """Return the columns that have no mean."""
    return [j for j, kind in without_dummies(kinds).items() if not kind.holds_numbers]


def compute_moments(
    rows: Rows, transform: Transform, predictor: Predictor, component_clusters: Ints
) -> tuple[ClusterMoments, Floats]:
    """Return the clusters' moments, and the least value of each column.

    ``component_clusters`` has the cluster of each of the mixture's components, in rising order.
    """
    columns, G = transform.columns, int(component_clusters.max()) + 1
    p, centre = len(columns.used), np.nan_to_num(columns.centre)
    n_paired = p if G * p * p <= MAX_COVARIANCES else 0
    sums = rows.reduce(
        _Sums.plus, _Summer(transform, predictor, component_clusters, centre, n_paired)
    )
    with np.errstate(invalid="ignore", divide="ignore"):  # a cluster may never have a column
        means = sums.firsts[1] / sums.firsts[0]
        pair_means, products = sums.seconds[1:] / sums.seconds[0]
    means[:, columns_without_mean(columns.kinds)] = np.nan
    paired = means[:, :n_paired]
    # Half the covariance about the means, so that adding the transpose is exactly symmetric.
    half = products / 2 - (pair_means - paired[:, :, None] / 2) * paired[:, None]
    weights = sums.sizes / sums.sizes.sum()
    covariances = half + half.transpose(0, 2, 1)
    return ClusterMoments(weights, centre + means, covariances, sums.levels), sums.lowest
