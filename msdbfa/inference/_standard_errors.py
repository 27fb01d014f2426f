"""From a fitted mixture and its rows to standard errors in the user's units."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msdbfa import _options
from msdbfa._data.columns import Columns
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._estimators import AutoCluster
from msdbfa._estimators.cluster_names import cluster_names
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._fit.report import FitReport
from msdbfa._fit.warm_start import renumber_classes
from msdbfa._model.laws.hyperbolic import GeneralisedHyperbolic
from msdbfa._model.prediction import normalise
from msdbfa._model.rotation import principal_axes
from msdbfa._preprocess.sampling_weights import SAMPLING_WEIGHTS_NOTE
from msdbfa._typing import Floats
from msdbfa._warnings import warn
from msdbfa.inference._asymptotic import MAX_PARAMETERS, asymptotic_errors
from msdbfa.inference._attributes import attribute_values, find_rotation
from msdbfa.inference._auto_cluster_errors import auto_cluster_errors
from msdbfa.inference._bootstrap import Bootstrap, resampled_attributes
from msdbfa.inference._fitted_problem import FittedProblem, check_model
from msdbfa.inference._free_parameters import identifying_entries
from msdbfa.inference._influence import ClusteredRows
from msdbfa.inference._standard_errors_result import StandardErrors, join_levels

MAX_RELATIVE_ERROR = 0.5  # with a larger one, a value's 95% interval reaches zero
MIN_OBSERVED_ROWS = 1e-3  # a component that observes a column in fewer rows knows nothing of it
# For each attribute, how many of its axes run over the columns of X. The default is one.
_COLUMN_AXES = {"weights_": 0, "df_": 0, "mixing_": 0, "level_probabilities_": 0, "scales_": 2}

NOT_IDENTIFIED = "The data do not identify it."
LEFT_OUT = "It is not in the model: its column is nominal or left out, or its factor is not needed."
MOVED_NOTE = (
    "The estimates are those of the maximum, which the fit had stopped just short of. Fit with "
    "tol=0.01 for a model that has them too."
)
FIXED = "It is fixed, for a column of this kind."


def _reasons_for_no_error(fit: FittedProblem, values: dict[str, Floats]) -> dict[str, Any]:
    """Return, in the shape of each attribute, why a value can have no standard error, or ""."""
    model, data, parameters = fit.problem.model, fit.problem.data, fit.parameters
    reasons = {name: np.full(array.shape, "", dtype=object) for name, array in values.items()}
    moved = parameters.copy()  # a value that stays put when all the free shapes move is fixed
    moved.shapes[:] = np.where(fit.fixed.shapes, moved.shapes, np.pi * moved.shapes)
    for name in {"df_", "mixing_"} & set(values):
        is_fixed = attribute_values(model, moved, data.columns)[name] == values[name]
        reasons[name][is_fixed] = "It is fixed, or on a bound."
    if "noise_variance_" in values:
        reasons["noise_variance_"][fit.fixed.noise > 0] = "It is on its floor."
        if not model.identifies_factors(data.n_variables):
            reasons["noise_variance_"][:] = reasons["loadings_"][:] = NOT_IDENTIFIED
    for name, block in (("noise_variance_", "noise"), ("skewness_", "skewness")):
        if name in values:
            reasons[name][identifying_entries(model, parameters)[block] > 0] = FIXED
    # With common factor loadings, any component's rows identify a column's parameters in all.
    if (is_missing := np.isnan(data.subsample.X)).any() and not model.is_common:
        memberships = normalise(fit.problem.evaluator.log_joint(data.subsample, parameters))[1]
        n_observed = memberships.T * data.subsample.row_weights @ ~is_missing
        is_tied = {"loadings_": model.shared_loadings}
        is_tied["noise_variance_"] = model.shared_noise or model.isotropic
        for name in values:
            if _COLUMN_AXES.get(name, 1) and not is_tied.get(name):
                reasons[name][n_observed < MIN_OBSERVED_ROWS * data.row_weight] = NOT_IDENTIFIED
    reasons["means_"][np.isnan(values["means_"])] = "The tails are too heavy for a mean."
    text_columns = [j for j, kind in data.columns.kinds.items() if kind.texts]
    is_text = np.isin(np.flatnonzero(data.columns.used), text_columns)
    reasons["means_"][:, is_text] = "A column of text has no mean."
    return reasons


def _warn_if_omega_may_be_zero(omega: Floats, errors: Floats, report: FitReport) -> None:
    """Warn that the data identify only the product of the mixing variable and the scale."""
    may_be_zero = errors > MAX_RELATIVE_ERROR * omega
    for bound in report.bounds:
        if (bound.parameter, bound.side) == ("omega", "lower"):
            may_be_zero[list(bound.components)] = True
    if components := ", ".join(map(str, np.flatnonzero(may_be_zero))):
        warn(
            f"In component {components}, the data do not tell omega from zero, so the errors of "
            "its mixing, skewness, loadings and noise are not to be trusted. Choose a narrower "
            'family, such as mixing="nig", or MSTFA.'
        )


def _in_user_shape(
    name: str, array: Any, columns: Columns, shape: tuple[int, ...], fill: float | str
) -> Any:
    """Lay out a standardised attribute, or a stack of them, in the ``shape`` that users see.

    Numbers get the units of their columns, and a column that was not used gets ``fill``.
    """
    full_shape = (*shape, 1) if name == "skewness_" and len(shape) == 2 else shape
    n_stacked = array.ndim - len(full_shape)  # the leading axes, which run over the resamples
    column_axes = range(n_stacked + 1, n_stacked + 1 + _COLUMN_AXES.get(name, 1))
    used = np.flatnonzero(columns.used)
    index = np.ix_(*(used if k in column_axes else range(n) for k, n in enumerate(array.shape)))
    if array.dtype != object:
        for axis in column_axes:
            array = array * columns.scale[index[axis]] ** (2 if name == "noise_variance_" else 1)
    result = np.full(array.shape[:n_stacked] + full_shape, fill, dtype=array.dtype)
    result[index] = array
    return result.reshape(array.shape[:n_stacked] + shape)


def standard_errors(
    model: Clusterer,
    X: ArrayLike,
    *,
    method: str = "information",
    sample_weight: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    n_resamples: int = 200,
    random_state: Any = None,
    n_jobs: int | None = None,
    verbose: int | None = None,
) -> StandardErrors:
    """Return the standard errors of a fitted mixture's parameters and means, in the units of X.

    They take the numbers of components and factors as known. Those of the loadings are under the
    model's rotation, and a value that is on a bound is taken as known for the others. A copy of
    a fit that ``tol="auto"`` stopped early is first carried on to its maximum, so the result's
    estimates can differ a little from the model's.

    An ``AutoCluster`` gets errors for ``weights_``, ``means_`` and ``level_probabilities_``, by the
    sandwich unless the bootstrap is asked for. The result's ``note`` says what they take as known.

    Parameters
    ----------
    model : fitted vector mixture, ModelSearch or AutoCluster
    X : array-like or data frame of shape (n_samples, n_features)
        The rows that the model was fitted to.
    method : {"information", "sandwich", "bootstrap"}, default="information"
        "information" trusts the model, and "sandwich" allows for a wrong law. Both need many rows
        for each parameter. "bootstrap" refits to resampled rows, and also takes wide data.
    sample_weight, labels : array-like of shape (n_samples,), optional
        As they were in ``fit``; a warning says if they cannot be. Weights that are not all whole
        numbers are sampling weights, for which "information" gives way to "sandwich".
    n_resamples : int, default=200
        The bootstrap's number of resamples.
    random_state : int, RandomState or Generator, optional
        Seeds the resamples.
    n_jobs : int, optional
        The number of joblib jobs. The answer does not depend on it.
    verbose : int, optional
        1 shows a progress bar, and 0 never does. By default long work shows one to a person.

    Returns
    -------
    StandardErrors
        A mapping from attribute names to arrays. An error that does not exist is NaN, with a
        reason.
    """
    _options.check_choice("method", method, ("information", "sandwich", "bootstrap"))
    n_resamples = _options.check_integer("n_resamples", n_resamples, 2, _options.MAX_RESAMPLES)
    n_jobs = _options.check_n_jobs(n_jobs)
    bootstrap = Bootstrap(n_resamples, random_state, n_jobs, _options.check_verbose(verbose))
    check_model(model)
    metadata = RowMetadata(sample_weight, labels)
    header, mixture = model._fitted_model().header, model._fitted_model().mixture
    if isinstance(model, AutoCluster):
        rows = ClusteredRows.read(model, X, metadata)
        result = auto_cluster_errors(rows, header, bootstrap if method == "bootstrap" else None)
        result._cluster_names = cluster_names(model)
        return result
    dimensions = mixture.model.dimensions(int(mixture.columns.used.sum()))
    n_stored = dimensions.G * dimensions.width
    if method == "bootstrap":
        bootstrap.check_size(n_stored)
    elif n_stored > MAX_PARAMETERS:
        raise ValueError(
            f"The model stores {n_stored:,} parameters, and the limit for their information is "
            f"{MAX_PARAMETERS:,}. Use method='bootstrap'."
        )
    estimator, law = model._final_mixture(), mixture.model.law
    table = renumber_classes(model._read_as_fitted(X, metadata), mixture.classes)
    fit = FittedProblem.rebuild(estimator, table)
    estimator = fit.carried_to_maximum(estimator)
    if has_moved := estimator is not model._final_mixture():
        fit, mixture = FittedProblem.rebuild(estimator, table), estimator._fitted_model()
    rotation = principal_axes if law.full_scale else find_rotation(fit.parameters)
    if fit.mismatch:
        warn(fit.mismatch)
    if fit.has_sampling_weights:
        method = "sandwich" if method == "information" else method
        warn(
            f"{SAMPLING_WEIGHTS_NOTE}: the errors are by the {method} method, with each row as one "
            "observation."
        )
    if not mixture.converged:
        warn("The fit is not a maximum of the likelihood, so its standard errors may mislead.")

    resamples = None
    if method == "bootstrap":
        resamples = bootstrap.run(partial(resampled_attributes, rotation), fit)
        with np.errstate(invalid="ignore"):  # a df may be infinite
            errors = {name: values.std(axis=0, ddof=1) for name, values in resamples.items()}
    else:
        errors = asymptotic_errors(fit, rotation, method)

    estimates = {name: np.array(join_levels(getattr(estimator, name)), float) for name in errors}
    if isinstance(law, GeneralisedHyperbolic) and law.family == "gh":
        omega, omega_errors = estimates["mixing_"][:, 1], errors["mixing_"][:, 1]
        _warn_if_omega_may_be_zero(omega, omega_errors, mixture.report)
    standardised = attribute_values(mixture.model, fit.parameters, mixture.columns)
    reasons = _reasons_for_no_error(fit, standardised)
    if resamples is not None:
        lacks_mean = np.isnan(errors["means_"]) & (reasons["means_"] == "")
        reasons["means_"][lacks_mean] = "In some resamples the tails are too heavy for a mean."
    for name, estimate in estimates.items():
        reasons[name][np.isnan(errors[name]) & (reasons[name] == "")] = NOT_IDENTIFIED
        lay_out = partial(_in_user_shape, name, columns=mixture.columns, shape=estimate.shape)
        errors[name] = lay_out(np.where(reasons[name] == "", errors[name], np.nan), fill=np.nan)
        reasons[name] = lay_out(reasons[name], fill=LEFT_OUT)
        if resamples is not None:
            resamples[name] = estimate + lay_out(resamples[name] - standardised[name], fill=np.nan)
    result = StandardErrors(method, estimates, errors, reasons, header.display_names(), resamples)
    result._cluster_names = cluster_names(model)
    result = result._split_levels(header)
    if has_moved:
        result.note = MOVED_NOTE
    return result
