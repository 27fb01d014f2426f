"""An outcome in each cluster, by the method of Bolck, Croon and Hagenaars."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from msdbfa._data.latent import level_indicators
from msdbfa._typing import Floats
from msdbfa.inference._three_step import Assignments, as_text, read_variables, with_intervals

MAX_CONTRASTS = 3000  # clusters times levels, whose covariance is a dense matrix
MIN_VARIANCE = 1e-10  # of the largest; a contrast with less is one that the others determine


@dataclass(frozen=True, repr=False)
class OutcomeComparison:
    """The result of :func:`compare_outcomes`. Print it to read it.

    Attributes
    ----------
    estimate, standard_error : ndarray of shape (G,) or (G, n_levels)
        The outcome's mean in each cluster, or the shares of its levels.
    levels : list or None
        Those levels.
    statistic : float
        The chi-squared statistic of the test that all clusters are alike.
    df : int
        Its degrees of freedom.
    pvalue : float
        That of the test.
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

    def table(self, level: float = 0.95) -> dict[str, list[Any]]:
        """Return the estimates and their intervals, as columns for ``pandas.DataFrame``."""
        G, n_levels = len(self.estimate), len(self.levels or [None])
        columns: dict[str, list[Any]] = {"cluster": np.arange(G).repeat(n_levels).tolist()}
        if self.levels:
            columns["level"] = self.levels * G
        columns["estimate"] = self.estimate.ravel().tolist()
        columns["standard_error"] = self.standard_error.ravel().tolist()
        return with_intervals(columns, level)

    def __repr__(self) -> str:
        test = f"chi-squared {self.statistic:.2f} on {self.df} df, p = {self.pvalue:.3g}"
        return as_text(f"The outcome in each cluster: {test}", self.table(), self.note)


def _covariance(assigned: Assignments, weights: Floats, gaps: Floats, sizes: Floats) -> Floats:
    """Return that of the (G, k) estimates.

    Parameters
    ----------
    assigned : Assignments
    weights : ndarray of shape (n,)
    gaps : ndarray of shape (n, G, k)
        Each row's outcome less each cluster's mean, or 0 if it is missing.
    sizes : ndarray of shape (G,)
        The clusters' corrected sizes.
    """
    inverse, G = np.linalg.inv(assigned.chances), len(sizes)
    own = inverse[assigned.groups, :, None] * gaps / sizes[:, None]
    sums = np.tensordot(np.eye(G)[assigned.groups].T * weights, gaps, 1) / sizes[:, None]
    slopes = -np.einsum("sa,bg,sgk->abgk", inverse, inverse, sums)
    return assigned.covariance(own.reshape(len(own), -1), slopes.reshape(G, G, -1))


def _test(estimate: Floats, covariance: Floats) -> tuple[float, int]:
    """Return the statistic for equal rows of the estimate, and its degrees of freedom."""
    G, k = estimate.shape
    contrasts = np.kron(np.diff(np.eye(G), axis=0), np.eye(k))
    values, vectors = np.linalg.eigh(contrasts @ covariance @ contrasts.T)
    kept = values > MIN_VARIANCE * values[-1]
    differences = vectors[:, kept].T @ contrasts @ estimate.ravel()
    return float(np.sum(differences**2 / values[kept])), int(kept.sum())


def compare_outcomes(
    model: Any, X: ArrayLike, outcome: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> OutcomeComparison:
    """Estimate an outcome's mean or shares in each cluster, and test whether they are equal.

    A cross table of the labels blurs the differences, since some rows are in the wrong cluster.
    This undoes that, by the method of Bolck, Croon and Hagenaars. It assumes that within a cluster
    the outcome is independent of the columns of X. A corrected share can be a little below 0.

    Parameters
    ----------
    model : fitted vector mixture, ModelSearch or AutoCluster
    X : array-like or data frame of shape (n_samples, n_features)
        The rows, usually those of the fit.
    outcome : array-like of shape (n_samples,)
        A variable that was not in the fit. Numbers get means, and text or categories get shares.
        The rows that lack it are left out.
    sample_weight : array-like of shape (n_samples,), optional
        As in :func:`standard_errors`.

    Returns
    -------
    OutcomeComparison
    """
    assigned = Assignments.of(model, X, sample_weight)
    G = len(assigned.chances)
    values, header = read_variables(outcome, "outcome", X, len(assigned.groups))
    if header.n_columns > 1:
        raise ValueError(f"outcome must be one column; got {header.n_columns}.")
    weights, levels = assigned.rows.block.row_weights * ~np.isnan(values[:, 0]), None
    if len(np.unique(values[weights > 0])) < 2:
        raise ValueError("outcome has fewer than two different values.")
    if kind := header.kinds.get(0):
        levels = kind.level_names()
        if G * len(levels) > MAX_CONTRASTS:
            raise ValueError(
                f"The clusters times the levels are over the limit of {MAX_CONTRASTS:,}."
            )
        values = level_indicators(values[:, 0], kind)
    corrected = np.linalg.inv(assigned.chances)[assigned.groups].T * weights
    if not (sizes := corrected.sum(axis=1)).min() > 0:
        raise ValueError(f"Too few rows of cluster {sizes.argmin()} have the outcome.")
    pooled = weights @ np.nan_to_num(values) / weights.sum()
    gaps = np.nan_to_num(values - pooled)[:, None].repeat(G, axis=1)
    shifts = corrected @ gaps[:, 0] / sizes[:, None]
    # The test takes its variances from the pooled mean, which keeps its level with rare levels.
    statistic, df = _test(shifts, _covariance(assigned, weights, gaps, sizes))
    gaps -= shifts * (weights > 0)[:, None, None]
    errors = np.sqrt(_covariance(assigned, weights, gaps, sizes).diagonal())
    shape = shifts.shape if levels else (G,)
    estimate, pvalue = (pooled + shifts).reshape(shape), float(chdtrc(df, statistic))
    return OutcomeComparison(
        estimate, errors.reshape(shape), levels, statistic, df, pvalue, assigned.note
    )
