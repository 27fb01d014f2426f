"""Standard errors of an ``AutoCluster``'s shares and means, which are those of its rows."""

from functools import partial
from typing import Any

import numpy as np

from msdbfa._data.header import Header
from msdbfa._data.latent import level_indicators
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._data.rows import InMemoryRows
from msdbfa._model.prediction import normalise
from msdbfa._parallel import ThreadPool
from msdbfa._report.cluster_moments import columns_without_mean
from msdbfa._typing import Floats
from msdbfa._warnings import warn
from msdbfa.inference._bootstrap import Resampling, refit_to, resampled
from msdbfa.inference._influence import Memberships, weighted_means
from msdbfa.inference._sampling_weights import NOTE
from msdbfa.inference._standard_errors_result import StandardErrors

NO_MEAN = "The column has no mean, or the cluster has no value in it."


def _values(X: Floats, header: Header) -> Floats:
    """Return the columns, and then the indicators of all their levels."""
    kinds = [(j, kind) for j, kind in header.kinds.items() if kind.has_levels]
    levels = [level_indicators(X[:, j], kind) for j, kind in kinds]
    values = np.hstack([X, *levels])
    values[:, columns_without_mean(header.kinds)] = np.nan
    return values


def _by_name(table: Floats, p: int) -> dict[str, Floats]:
    """Split the last axis into the clusters' shares, the means and the shares of the levels."""
    arrays = {"weights_": table[..., 0], "means_": table[..., 1 : 1 + p]}
    return arrays | (
        {"level_probabilities_": table[..., 1 + p :]} if table.shape[-1] > 1 + p else {}
    )


def _estimates(shares: Floats, weights: Floats, values: Floats) -> Floats:
    means = weighted_means(shares, weights, values)[0]
    return np.column_stack([weights @ shares / weights.sum(), means])


def _resample(rows: Memberships, values: Floats, seed: int, pool: ThreadPool) -> Any:
    """Return the estimates from one resample, or None if it could not be fitted."""
    shares, weights = rows.shares, resampled(rows.block, seed, rows.fit.by_survey).row_weights
    if not rows.were_held:
        fit = rows.for_refits()
        drawn = rows.standard._replace(weights=weights * (rows.standard.row_weights > 0))
        problem = fit.for_refits()
        if (found := refit_to(problem, fit.parameters, InMemoryRows([drawn]), pool)) is None:
            return None
        shares = normalise(problem.evaluator.log_joint(rows.standard, found))[1]
    return _by_name(_estimates(shares, weights, values), rows.block.X.shape[1])


def errors_of_clusters(
    found: Any, X: Any, metadata: RowMetadata, resampling: Resampling | None
) -> StandardErrors:
    """Return the errors by the sandwich, or by the bootstrap if there are options for it.

    Parameters
    ----------
    found : AutoCluster
    X : array-like or data frame
    metadata : RowMetadata
    resampling : Resampling or None
    """
    rows, header = Memberships.of(found, X, metadata), found._header
    values, p, resamples = _values(rows.block.X, header), header.n_columns, None
    estimates = _estimates(rows.shares, rows.block.row_weights, values)
    if resampling is None:
        known, variances = rows.reason_to_take_as_known, np.zeros_like(estimates)
        for some, influences in rows.influences(values):
            variances += np.tensordot(rows.variance_weights[some], influences**2, 1)
        errors = _by_name(np.where(np.isnan(estimates), np.nan, np.sqrt(variances)), p)
    else:
        resampling.check_size(estimates.size)
        known = rows.reason_to_take_as_known if rows.were_held else ""
        resamples = resampling.run(partial(_resample, rows, values), rows.fit)
        errors = {name: array.std(axis=0, ddof=1) for name, array in resamples.items()}
    reasons = {
        name: np.where(np.isnan(own), NO_MEAN, "").astype(object) for name, own in errors.items()
    }
    method = "sandwich" if resampling is None else "bootstrap"
    result = StandardErrors(
        method, _by_name(estimates, p), errors, reasons, header.display_names(), resamples
    )._with_levels_of(header)
    result.note = "They take the number of clusters, the transforms and the kind of model as known."
    if known:
        result.note += (
            f" They also take each row's memberships as known, since {known}. So they are too "
            "small where clusters overlap."
        )
    for caution in (rows.fit.mismatch, known and f"On these standard errors: {result.note}"):
        if caution:
            warn(caution)
    if rows.fit.by_survey:
        warn(f"{NOTE}: each row is one observation.")
    return result
