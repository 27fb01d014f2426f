"""An outcome in each cluster, by the method of Bolck, Croon and Hagenaars."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from msdbfa._data.latent import level_indicators
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._typing import Floats
from msdbfa.inference._result import Result
from msdbfa.inference._three_step import Assignments, read_variables

MAX_CONTRASTS = 3000  # clusters times levels, whose covariance is a dense matrix
MIN_VARIANCE = 1e-10  # relative to the largest; the other contrasts determine one with less


@dataclass(frozen=True, repr=False)
class OutcomeComparison(Result):
    """The result of :func:`compare_outcomes`. Print it to read it.

    Attributes
    ----------
    estimate, standard_error : ndarray of shape (G,) or (G, n_levels)
        The outcome's mean in each cluster, or the proportions of its levels.
    levels : list or None
        The outcome's levels, if it has any.
    statistic, df, pvalue : float
        The chi-squared test that the outcome is alike in all the clusters.
    note : str
        What the standard errors take as known.
    """

    estimate: Floats
    standard_error: Floats
    levels: list[Any] | None
    statistic: float
    df: int
    pvalue: float
    note: str

    def _heading(self, level: float) -> str:
        test = f"chi-squared {self.statistic:.2f} on {self.df} df, p = {self.pvalue:.3g}"
        return f"The outcome in each cluster: {test}"

    def table(self, level: float = 0.95) -> dict[str, list[Any]]:
        """Return a row for each cluster, or for each cluster and level."""
        G, n_levels = len(self.estimate), len(self.levels or [None])
        columns: dict[str, list[Any]] = {"cluster": np.arange(G).repeat(n_levels).tolist()}
        if self.levels:
            columns["level"] = self.levels * G
        return columns | {k: v.ravel().tolist() for k, v in self._estimate_columns(level).items()}


def _linearise(
    assigned: Assignments, weights: Floats, residuals: Floats, sizes: Floats
) -> tuple[Floats, Floats]:
    """Return the (G, k) corrected means as an estimator for ``Assignments.covariances``.

    The (n, G, k) residuals are each row's outcome less each cluster's mean, or 0 if it is missing.
    """
    inverse, G = np.linalg.inv(assigned.classification), len(sizes)
    direct = inverse[assigned.labels, :, None] * residuals / sizes[:, None]
    sums = np.tensordot(np.eye(G)[assigned.labels].T * weights, residuals, 1) / sizes[:, None]
    jacobian = -np.einsum("sa,bg,sgk->abgk", inverse, inverse, sums)
    return direct.reshape(len(direct), -1), jacobian.reshape(G, G, -1)


def _wald_test(estimate: Floats, covariance: Floats) -> tuple[float, int]:
    """Return the statistic for equal rows of a (G, k) estimate, and its degrees of freedom."""
    G, k = estimate.shape
    contrasts = np.kron(np.diff(np.eye(G), axis=0), np.eye(k))
    variances, vectors = np.linalg.eigh(contrasts @ covariance @ contrasts.T)
    is_free = variances > MIN_VARIANCE * variances[-1]
    differences = vectors[:, is_free].T @ contrasts @ estimate.ravel()
    return float(np.sum(differences**2 / variances[is_free])), int(is_free.sum())


def compare_outcomes(
    model: Clusterer, X: ArrayLike, outcome: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> OutcomeComparison:
    """Estimate an outcome's mean or proportions in each cluster, and test whether they are equal.

    A cross table of the labels blurs the differences, since some rows are in the wrong cluster.
    The method of Bolck, Croon and Hagenaars corrects for that. It assumes that within a cluster the
    outcome is independent of the columns of X. A corrected proportion can be a little below 0.

    Parameters
    ----------
    model : fitted vector mixture, ModelSearch or AutoCluster
    X : array-like or data frame of shape (n_samples, n_features)
        The rows, usually those of the fit.
    outcome : array-like of shape (n_samples,)
        A variable that was not in the fit. Numbers get means, and text or categories get
        proportions. The rows that lack it are left out.
    sample_weight : array-like of shape (n_samples,), optional
        As in :func:`standard_errors`.

    Returns
    -------
    OutcomeComparison
    """
    assigned = Assignments.assign(model, X, sample_weight)
    G = len(assigned.classification)
    values, header = read_variables(outcome, "outcome", X, len(assigned.labels))
    if header.n_columns > 1:
        raise ValueError(f"outcome must be one column; got {header.n_columns}.")
    weights = assigned.rows.block.row_weights * ~np.isnan(values[:, 0])
    if len(np.unique(values[weights > 0])) < 2:
        raise ValueError("outcome has fewer than two different values.")
    levels = None
    if kind := header.kinds.get(0):
        levels = kind.level_names()
        if G * len(levels) > MAX_CONTRASTS:
            raise ValueError(f"Clusters times levels are over the limit of {MAX_CONTRASTS:,}.")
        values = level_indicators(values[:, 0], kind)
    corrected_weights = np.linalg.inv(assigned.classification)[assigned.labels].T * weights
    if not (sizes := corrected_weights.sum(axis=1)).min() > 0:
        raise ValueError(f"Too few rows of cluster {sizes.argmin()} have the outcome.")
    pooled_mean = weights @ np.nan_to_num(values) / weights.sum()
    from_pooled = np.nan_to_num(values - pooled_mean)[:, None].repeat(G, axis=1)
    shifts = corrected_weights @ from_pooled[:, 0] / sizes[:, None]
    from_cluster = from_pooled - shifts * (weights > 0)[:, None, None]
    # The test takes its variances about the pooled mean, which keeps its size with rare levels.
    null_covariance, covariance = assigned.covariances(
        _linearise(assigned, weights, from_pooled, sizes),
        _linearise(assigned, weights, from_cluster, sizes),
    )
    statistic, df = _wald_test(shifts, null_covariance)
    estimate = (pooled_mean + shifts).reshape(shifts.shape if levels else G)
    errors = np.sqrt(covariance.diagonal()).reshape(estimate.shape)
    pvalue = float(chdtrc(df, statistic))
    return OutcomeComparison(estimate, errors, levels, statistic, df, pvalue, assigned.note)
