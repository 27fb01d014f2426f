"""An outcome in each cluster, by the method of Bolck, Croon and Hagenaars."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, stdtr

from msdbfa import _options
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._report.result_table import ResultTable, cluster_columns
from msdbfa._typing import Floats
from msdbfa._warnings import warn
from msdbfa.inference._external_variables import Variable, read_variable
from msdbfa.inference._nesting import (
    MIN_RELATIVE_VARIANCE,
    Units,
    jackknife_df,
    jackknife_variance,
    sign_flip_test,
)
from msdbfa.inference._rare_events import Events
from msdbfa.inference._result import Result, critical_value
from msdbfa.inference._three_step import Assignments, Linearised, Spread

MAX_CONTRASTS = 3000  # clusters times levels, whose covariance is a dense matrix
MIN_VARIANCE = 1e-10  # relative to the largest; the other contrasts determine one with less
# The degrees of freedom that the test restores to the units' own means, for their being centred. In
# simulations with few units, 0 rejects up to 9% of true nulls, and 1 as few as 2%.
CENTRING_DF = 0.5
MIN_OTHER_ROWS = 0.5  # a cluster with fewer rows outside one unit lies wholly in that unit


def _holm(pvalues: Floats) -> Floats:
    """Return p-values that are corrected for their number, by Holm's method."""
    order = np.argsort(pvalues, axis=None)
    corrected = np.maximum.accumulate(pvalues.flat[order] * np.arange(len(order), 0, -1))
    return np.minimum(corrected, 1)[np.argsort(order)].reshape(pvalues.shape)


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
        The test that the outcome is alike in all the clusters. It is a chi-squared test, or for
        nested rows an F test.
    note : str
        What the standard errors take as known, and as independent.
    error_df : float or ndarray
        The degrees of freedom of the standard errors, which are infinite for independent rows.
    """

    estimate: Floats
    standard_error: Floats
    levels: list[Any] | None
    statistic: float
    df: float
    pvalue: float
    note: str
    error_df: Floats | float = np.inf
    _denominator_df: float = np.inf
    _names: Sequence[str] = ()
    _pair_variances: Floats | None = None  # (pairs, k): of the differences between clusters
    _events: tuple[Floats, ...] | None = None  # the fields of an ``Events``

    def _heading(self, level: float) -> str:
        test = f"chi-squared {self.statistic:.2f} on {self.df} df"
        if np.isfinite(self._denominator_df):
            test = f"F {self.statistic:.2f} on {self.df:.1f} and {self._denominator_df:.1f} df"
        return f"The outcome in each cluster: {test}, p = {self.pvalue:.3g}"

    def _by_cluster(self, values: Floats | float) -> Floats:
        """Return values that go with ``estimate`` as a (G, k) array."""
        return np.broadcast_to(values, self.estimate.shape).reshape(len(self.estimate), -1)

    def confidence_intervals(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """Return the lower and the upper ends of the intervals, in the shape of ``estimate``.

        Proportions get intervals like Wilson's, which hold for rare events too. So do the means of
        an outcome that has its lowest or its highest value in at least half of the rows.
        """
        if self._events is None:
            return super().confidence_intervals(level)
        arrays = (self.estimate, self.standard_error, critical_value(level, self.error_df))
        lower, upper = Events(*self._events).interval(*map(self._by_cluster, arrays))
        return lower.reshape(self.estimate.shape), upper.reshape(self.estimate.shape)

    def table(self, level: float = 0.95) -> ResultTable:
        """Return a row for each cluster, or for each cluster and level."""
        G, n_levels = len(self.estimate), len(self.levels or [None])
        columns = cluster_columns(np.arange(G).repeat(n_levels), self._names)
        if self.levels:
            columns["level"] = np.array(self.levels * G, dtype=object)
        columns |= self._estimate_columns(level)
        return ResultTable({name: column.ravel().tolist() for name, column in columns.items()})

    def pairwise(self, level: float = 0.95) -> ResultTable:
        """Compare each pair of clusters, with a correction for the number of comparisons.

        Parameters
        ----------
        level : float, default=0.95
            The probability that all the intervals hold their true values at once.

        Returns
        -------
        dict of ndarray
            A row for each pair, or for each pair and ``level``. The ``estimate`` is the outcome in
            the ``cluster`` less that in the ``other``, and has a ``standard_error``. ``lower`` and
            ``upper`` are by Bonferroni's method, and the ``pvalue`` is Holm's correction of the
            ``uncorrected_pvalue``. For rates they are as in Agresti and Caffo's method.
        """
        _options.check_level(level)
        if self._pair_variances is None:
            raise ValueError(
                "This result was stored by an older release. Compare the outcome again."
            )
        estimate, df = self._by_cluster(self.estimate), self._by_cluster(self.error_df)
        others, clusters = np.triu_indices(len(estimate), 1)
        means, added_variances = estimate, np.zeros_like(estimate)
        if self._events is not None:
            means, added_variances = Events(*self._events).smoothed(estimate)
        differences = means[clusters] - means[others]
        errors = np.sqrt(self._pair_variances + added_variances[clusters] + added_variances[others])
        df = np.minimum(df[clusters], df[others])
        pvalues = 2 * stdtr(df, -np.abs(differences) / np.maximum(errors, np.finfo(float).eps ** 8))
        distinct = pvalues[:, :1] if pvalues.shape[1] == 2 else pvalues  # two levels are one test
        margins = critical_value(1 - (1 - level) / distinct.size, df) * errors
        k = estimate.shape[1]
        table = ResultTable(cluster_columns(clusters.repeat(k), self._names))
        table |= cluster_columns(others.repeat(k), self._names, ("other", "other_name"))
        if self.levels:
            table["level"] = np.array(self.levels * len(clusters), dtype=object)
        numbers = {
            "estimate": estimate[clusters] - estimate[others],
            "standard_error": errors,
            "lower": differences - margins,
            "upper": differences + margins,
            "pvalue": np.broadcast_to(_holm(distinct), pvalues.shape),
            "uncorrected_pvalue": pvalues,
        }
        table.update({name: values.flatten() for name, values in numbers.items()})
        return table


class _CorrectedMeans:
    """The clusters' means of k columns, with rows weighted to undo the wrong assignments."""

    def __init__(self, assigned: Assignments, values: Floats, weights: Floats) -> None:
        self.assigned, self.weights = assigned, weights
        self.inverse = np.linalg.inv(assigned.classification)
        self.correction = self.inverse[assigned.labels]  # (n, G): each row's part in each cluster
        corrected_weights = self.correction.T * weights
        self.sizes = corrected_weights.sum(axis=1)
        if not self.sizes.min() > 0:
            name = assigned.names[self.sizes.argmin()]
            raise ValueError(f"Too few rows of cluster {name} have the outcome.")
        self.pooled = weights @ np.nan_to_num(values) / weights.sum()
        self.centred = np.nan_to_num(values - self.pooled)
        self.shifts = corrected_weights @ self.centred / self.sizes[:, None]  # from the pooled mean

    def linearised(self, shifts: Floats) -> Linearised:
        """Return how the means depend on the rows, if the true means have some (G, k) shifts."""
        G, sizes = len(self.sizes), self.sizes[:, None]
        residuals = self.centred[:, None] - shifts * (self.weights > 0)[:, None, None]
        direct = self.correction[..., None] * residuals / sizes
        sums = np.tensordot(np.eye(G)[self.assigned.labels].T * self.weights, residuals, 1) / sizes
        jacobian = -np.einsum("sa,bg,sgk->abgk", self.inverse, self.inverse, sums)
        return Linearised(direct.reshape(len(direct), -1), jacobian.reshape(G, G, -1))

    def effective_rows(self) -> Floats:
        """Return, for each cluster, the number of independent rows that its mean is worth."""
        rows = self.assigned.rows
        variance_weights = rows.variance_weights * (self.weights > 0)
        return self.sizes**2 / (variance_weights @ (rows.memberships * self.correction**2))


def _standardised_contrasts(G: int, covariance: Floats) -> Floats:
    """Return the matrix from (G, k) means to uncorrelated contrasts that have the variance 1."""
    contrasts = np.kron(np.diff(np.eye(G), axis=0), np.eye(len(covariance) // G))
    variances, vectors = np.linalg.eigh(contrasts @ covariance @ contrasts.T)
    is_free = variances > MIN_VARIANCE * variances[-1]
    return vectors[:, is_free].T @ contrasts / np.sqrt(variances[is_free])[:, None]


def _allow_for_units(
    result: OutcomeComparison,
    means: _CorrectedMeans,
    units: Units,
    contrasts: Floats,
    under_null: tuple[Linearised, Spread],
    as_estimated: tuple[Linearised, Spread],
) -> OutcomeComparison:
    """Return a result for independent rows with the errors and the test for nested rows."""
    D, (G, k) = len(units.labels), means.shifts.shape
    summing = units.summing_matrix(means.weights)
    leverages = (summing @ means.correction / means.sizes)[..., None]  # (D, G, 1)

    unit_means = summing @ means.centred / summing.sum(axis=1)[:, None]
    restored = (np.sqrt(D / (D - CENTRING_DF)) - 1) * leverages * unit_means[:, None]
    scores = summing @ under_null[0].direct + under_null[1].indirect + restored.reshape(D, -1)
    test = sign_flip_test(contrasts @ means.shifts.ravel(), scores @ contrasts.T)

    other_rows = (1 - leverages) * means.effective_rows()[:, None]
    influences = (summing @ as_estimated[0].direct + as_estimated[1].indirect).reshape(D, G, k)
    changes = influences / np.where(other_rows < MIN_OTHER_ROWS, 1, 1 - leverages)
    unbounded = np.where((other_rows < MIN_OTHER_ROWS).any(axis=0), np.inf, 0)  # (G, 1)
    if names := [means.assigned.names[g] for g in np.flatnonzero(unbounded)]:
        warn(
            f"Cluster {', '.join(names)} has rows in only one unit of nested_in, so its outcome "
            "cannot be told from that unit's, and its standard error is infinite."
        )
    variances = jackknife_variance(changes)
    pair_variances = [
        jackknife_variance(changes[:, g + 1 :] - changes[:, [g]])
        + unbounded[g + 1 :]
        + unbounded[g]
        for g in range(G - 1)
    ]
    events = None if result._events is None else Events(*result._events)
    if events:  # the design effect is pooled, since a cluster without events tells nothing of it
        independent = means.sizes @ result._by_cluster(result.standard_error) ** 2
        design_effect = means.sizes @ variances / np.maximum(independent, np.finfo(float).tiny)
        events = events._replace(n_rows=events.n_rows / np.maximum(design_effect, 1))
    return replace(
        result,
        standard_error=np.sqrt(variances + unbounded).reshape(result.estimate.shape),
        statistic=test.statistic,
        df=test.df,
        pvalue=test.pvalue,
        error_df=jackknife_df(leverages).repeat(k, axis=1).reshape(result.estimate.shape),
        _denominator_df=test.denominator_df,
        _pair_variances=np.vstack(pair_variances)
        + MIN_RELATIVE_VARIANCE * np.asarray(result._pair_variances),
        _events=events and tuple(events),
    )


def compare_variable(assigned: Assignments, outcome: Variable) -> OutcomeComparison:
    """Do the work of ``compare_outcomes``, once the rows are assigned and the outcome is read."""
    G, k = len(assigned.classification), outcome.n_columns
    weights = assigned.rows.block.row_weights * ~np.isnan(outcome.values)
    if len(np.unique(outcome.values[weights > 0])) < 2:
        raise ValueError("outcome has fewer than two different values.")
    if G * k > MAX_CONTRASTS:
        raise ValueError(f"Clusters times levels are over the limit of {MAX_CONTRASTS:,}.")
    units = None if assigned.units is None else assigned.units.with_rows(weights)
    values = outcome.as_columns()
    means = _CorrectedMeans(assigned, values, weights)
    # The test takes its variances about the pooled mean, which keeps its size with rare levels.
    estimators = [means.linearised(0 * means.shifts), means.linearised(means.shifts)]
    spreads = assigned.spreads(estimators, units)
    contrasts = _standardised_contrasts(G, spreads[0].covariance)
    statistic = float(np.sum((contrasts @ means.shifts.ravel()) ** 2))
    variances = spreads[1].covariance.diagonal().reshape(G, k)
    first, second = np.triu_indices(G, 1)
    covariances = spreads[1].covariance.reshape(G, k, G, k).diagonal(0, 1, 3)[first, second]
    events = Events.find(values, weights, means.effective_rows()[:, None].repeat(k, axis=1))
    shape = (G, k) if outcome.levels else (G,)
    result = OutcomeComparison(
        estimate=(means.pooled + means.shifts).reshape(shape),
        standard_error=np.sqrt(variances).reshape(shape),
        levels=outcome.levels,
        statistic=statistic,
        df=len(contrasts),
        pvalue=float(chdtrc(len(contrasts), statistic)),
        note=assigned.note(units),
        _names=assigned.names,
        _pair_variances=np.maximum(variances[first] + variances[second] - 2 * covariances, 0),
        _events=events and tuple(events),
    )
    if units is None:
        return result
    return _allow_for_units(result, means, units, contrasts, *zip(estimators, spreads, strict=True))


def compare_outcomes(
    model: Clusterer,
    X: ArrayLike,
    outcome: ArrayLike,
    *,
    nested_in: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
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
        proportions. The rows that lack it are left out. A code such as -999 counts as missing, with
        a warning, unless the outcome is a masked array.
    nested_in : array-like of shape (n_samples,), optional
        Each row's donor, school or patient. The errors and the tests then take those, of which
        there must be at least four, as the independent units. The estimates stay the same.
    sample_weight : array-like of shape (n_samples,), optional
        As in :func:`standard_errors`.

    Returns
    -------
    OutcomeComparison
    """
    assigned = Assignments.assign(model, X, sample_weight, nested_in)
    variable = read_variable(outcome, "outcome", X, len(assigned.labels), assigned.unit_index)
    return compare_variable(assigned, variable)
