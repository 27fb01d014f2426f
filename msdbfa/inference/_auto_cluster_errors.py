"""Standard errors of an ``AutoCluster``'s weights and means, which are those of its rows."""

from dataclasses import replace
from functools import partial

import numpy as np

from msdbfa._data.dummies import unfold_dummies
from msdbfa._data.header import Header
from msdbfa._data.latent import level_indicators
from msdbfa._data.rows import InMemoryRows
from msdbfa._fit.problem import Problem
from msdbfa._model.prediction import normalise
from msdbfa._parallel import ThreadPool
from msdbfa._preprocess.sampling_weights import SAMPLING_WEIGHTS_NOTE
from msdbfa._report.cluster_moments import columns_without_mean
from msdbfa._typing import Floats
from msdbfa._warnings import warn
from msdbfa.inference._bootstrap import Attributes, Bootstrap, poisson_resample, refit
from msdbfa.inference._fitted_problem import FittedProblem
from msdbfa.inference._influence import ClusteredRows, weighted_means
from msdbfa.inference._standard_errors_result import StandardErrors

NO_MEAN = "The column has no mean, or the cluster has no value in it."


def _columns_and_indicators(X: Floats, header: Header) -> Floats:
    """Return the columns, with NaN in any that has no mean, and then the levels' indicators."""
    indicators = [level_indicators(X[:, j], k) for j, k in header.kinds.items() if k.has_levels]
    values = np.hstack([unfold_dummies(X, header.kinds), *indicators])
    values[:, columns_without_mean(header.kinds)] = np.nan
    return values


def _estimates(memberships: Floats, weights: Floats, values: Floats) -> Floats:
    """Return, as (G, 1 + k), each cluster's proportion of the rows and its means of k values."""
    means = weighted_means(memberships, weights, values)[0]
    return np.column_stack([weights @ memberships / weights.sum(), means])


def _as_attributes(table: Floats, p: int) -> Attributes:
    """Split a table like that of ``_estimates`` into the attributes of a model of p columns."""
    arrays = {"weights_": table[:, 0], "means_": table[:, 1 : 1 + p]}
    if table.shape[1] > 1 + p:
        arrays["level_probabilities_"] = table[:, 1 + p :]
    return arrays


def _resampled_attributes(
    rows: ClusteredRows, values: Floats, fit: FittedProblem, seed: int, pool: ThreadPool
) -> Attributes | None:
    """Return the estimates from one resample, or None if it could not be fitted."""
    memberships, standardised = rows.memberships, rows.standardised
    weights = poisson_resample(rows.block, seed, fit.has_sampling_weights).row_weights
    if not rows.had_fixed_labels:
        resample = standardised._replace(weights=weights * (standardised.row_weights > 0))
        if (refitted := refit(fit, InMemoryRows([resample]), pool)) is None:
            return None
        log_joint = fit.problem.evaluator.log_joint(standardised, refitted)
        memberships = rows.fitted.summed_by_cluster(normalise(log_joint)[1])
    return _as_attributes(_estimates(memberships, weights, values), rows.block.X.shape[1])


def auto_cluster_errors(
    rows: ClusteredRows, header: Header, bootstrap: Bootstrap | None
) -> StandardErrors:
    """Return the standard errors by the sandwich, or by the bootstrap if one is given."""
    values = _columns_and_indicators(rows.block.X, header)
    estimates = _estimates(rows.memberships, rows.block.row_weights, values)
    p, problem = header.n_columns, rows.fit.problem
    why_known = rows.why_taken_as_known if bootstrap is None or rows.had_fixed_labels else ""
    if bootstrap is None:
        method, resamples = "sandwich", None
        variances = np.zeros_like(estimates)
        for batch, influences in rows.influences(values):
            variances += np.tensordot(rows.variance_weights[batch], influences**2, 1)
        errors = _as_attributes(np.where(np.isnan(estimates), np.nan, np.sqrt(variances)), p)
    else:
        bootstrap.check_size(estimates.size)
        data = replace(problem.data, rows=InMemoryRows([rows.standardised]))  # in the order of X
        fit = rows.fit._replace(problem=Problem.of(problem.model, data, problem.settings))
        method = "bootstrap"
        resamples = bootstrap.run(partial(_resampled_attributes, rows, values), fit)
        errors = {name: array.std(axis=0, ddof=1) for name, array in resamples.items()}
    reasons = {name: np.where(np.isnan(errors[name]), NO_MEAN, "").astype("O") for name in errors}
    result = StandardErrors(
        method, _as_attributes(estimates, p), errors, reasons, header.display_names(), resamples
    )._split_levels(header)
    result.note = "They take the number of clusters, the transforms and the kind of model as known."
    if rows.fit.mismatch:
        warn(rows.fit.mismatch)
    if why_known:
        result.note += (
            f" They also take each row's memberships as known, since {why_known}. So they are too "
            "small where clusters overlap."
        )
        warn(f"On these standard errors: {result.note}")
    if rows.fit.has_sampling_weights:
        warn(f"{SAMPLING_WEIGHTS_NOTE}: each row is one observation.")
    return result
