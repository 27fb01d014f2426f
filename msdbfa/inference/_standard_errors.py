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
from msdbfa._fit.problem import Problem
from msdbfa._fit.report import FitReport
from msdbfa._fit.warm_start import with_classes
from msdbfa._model.parameters import Parameters
from msdbfa._model.prediction import normalise
from msdbfa._model.rotation import principal_axes
from msdbfa._typing import Floats
from msdbfa._warnings import warn
from msdbfa.inference import _asymptotic
from msdbfa.inference._attributes import reported, rotation_of
from msdbfa.inference._auto_cluster_errors import errors_of_clusters
from msdbfa.inference._bootstrap import Resampling, refit
from msdbfa.inference._fitted_problem import Fit, standard_parameters, winner_of
from msdbfa.inference._free_parameters import fixed_places
from msdbfa.inference._sampling_weights import NOTE
from msdbfa.inference._standard_errors_result import StandardErrors

METHODS = ("information", "sandwich", "bootstrap")
VAGUE = 0.5  # with an error above this share of a value, its 95% interval reaches zero
UNSEEN = 1e-3  # a component that observes a column in fewer rows knows nothing of it
# An error that a component has for each variable is in this power of its units, along so many axes.
_UNITS = {
    "noise_variance_": (2, 1),
    "scales_": (1, 2),
    "weights_": (0, 0),
    "df_": (0, 0),
    "mixing_": (0, 0),
    "level_probabilities_": (0, 0),
}

NOT_IDENTIFIED = "The data do not identify it."
LEFT_OUT = "It is not in the model: its column is nominal or left out, or its factor is not needed."
FIXED = "It is fixed, for a column of this kind."


def _known_reasons(problem: Problem, parameters: Parameters, held: Parameters) -> dict[str, Any]:
    """Return the reasons for no error that need no information."""
    model, data, values = (
        problem.model,
        problem.data,
        reported(problem.model, parameters, problem.data.columns),
    )
    reasons = {name: np.full(array.shape, "", dtype=object) for name, array in values.items()}
    moved, block = parameters.copy(), data.subsample
    moved.shapes[:] = np.where(held.shapes, moved.shapes, np.pi * moved.shapes)
    for name in {"df_", "mixing_"} & set(values):
        reasons[name][reported(model, moved, data.columns)[name] == values[name]] = (
            "It is fixed, or on a bound."
        )
    if "noise_variance_" in values:
        reasons["noise_variance_"][held.noise > 0] = "It is on its floor."
        if not model.identifies_factors(data.n_variables):
            reasons["noise_variance_"][:] = reasons["loadings_"][:] = NOT_IDENTIFIED
    for name, field in (("noise_variance_", "noise"), ("skewness_", "skewness")):
        if name in values:
            reasons[name][fixed_places(model, parameters)[field] > 0] = FIXED
    if np.isnan(block.X).any():
        shares = normalise(problem.evaluator.log_joint(block, parameters))[1]
        unseen = shares.T * block.row_weights @ ~np.isnan(block.X) < UNSEEN * data.row_weight
        tied = {
            "loadings_": model.shared_loadings,
            "noise_variance_": model.constraints[1:] != "UU",
        }
        for name in [name for name in values if _UNITS.get(name, (1, 1))[1] and not tied.get(name)]:
            reasons[name][unseen] = NOT_IDENTIFIED
    reasons["means_"][np.isnan(values["means_"])] = "The tails are too heavy for a mean."
    is_text = [
        j in data.columns.kinds and bool(data.columns.kinds[j].texts)
        for j in np.flatnonzero(data.columns.used).tolist()
    ]
    reasons["means_"][:, is_text] = "A column of text has no mean."
    return reasons


def _warn_of_unknown_size(omega: Floats, errors: Floats, report: FitReport) -> None:
    """Warn where omega may be zero. The data then tell only the product of W and the rest."""
    may_be_zero = errors > VAGUE * omega
    for bound in report.bounds:
        if (bound.parameter, bound.side) == ("omega", "lower"):
            may_be_zero[list(bound.components)] = True
    vague = np.flatnonzero(may_be_zero)
    if vague.size:
        warn(
            f"In component {', '.join(map(str, vague))}, the data do not tell omega from zero, so "
            "the errors of its mixing, skewness, loadings and noise are not to be trusted. Choose "
            'a narrower family, such as mixing="nig", or MSTFA.'
        )


def _in_user_shape(
    name: str, array: Any, columns: Columns, shape: tuple[int, ...], fill: Any
) -> Any:
    """Lay out a standardised array, or a stack of them, as its attribute. Numbers get units."""
    (power, n_axes), used = _UNITS.get(name, (1, 1)), np.flatnonzero(columns.used)
    own = len(shape) + (name == "skewness_" and len(shape) == 2)
    lead, full = array.ndim - own, shape + (1,) * (own - len(shape))
    out = np.full(array.shape[:lead] + full, fill, dtype=array.dtype)
    index = np.ix_(
        *(used if 0 < axis - lead <= n_axes else range(n) for axis, n in enumerate(array.shape))
    )
    for axis in range(n_axes if array.dtype != object else 0):
        array = array * columns.scale[index[lead + 1 + axis]] ** power
    out[index] = array
    return out.reshape(array.shape[:lead] + shape)


def _estimate(mixture: Any, name: str) -> Floats:
    """Return an attribute as one array, in which the columns' levels stand side by side."""
    value = getattr(mixture, name)
    return np.hstack(list(value.values())) if isinstance(value, dict) else np.array(value, float)


def standard_errors(
    model: Any,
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
    model's rotation, and a value that is on a bound is taken as known for the others.

    An ``AutoCluster`` gets errors for ``weights_``, ``means_`` and ``level_probabilities_``, by the
    sandwich unless the bootstrap is asked for. The result's ``note`` says what they take as known.

    Parameters
    ----------
    model : fitted vector mixture, ModelSearch or AutoCluster
    X : array-like or data frame of shape (n_samples, n_features)
        The rows that it was fitted to.
    method : {"information", "sandwich", "bootstrap"}, default="information"
        "information" trusts the model, and "sandwich" allows for a wrong law. Both need many rows
        for each parameter. "bootstrap" refits to resampled rows, and also takes wide data.
    sample_weight, labels : array-like of shape (n_samples,), optional
        As they were in ``fit``; a warning says if they cannot be. Weights that are not all whole
        numbers are sampling weights, for which "information" gives way to "sandwich".
    n_resamples : int, default=200
        For the bootstrap, like the rest.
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
    _options.check_choice("method", method, METHODS)
    n_resamples = _options.check_integer("n_resamples", n_resamples, 2, _options.MAX_RESAMPLES)
    n_jobs, shown = _options.check_n_jobs(n_jobs), _options.check_verbose(verbose)
    resampling, mixture = Resampling(n_resamples, random_state, n_jobs, shown), winner_of(model)
    metadata = RowMetadata(sample_weight, labels)
    if isinstance(mixture, AutoCluster):
        return errors_of_clusters(
            mixture, X, metadata, resampling if method == "bootstrap" else None
        )
    own, columns, parameters = (
        mixture._mixture.model,
        mixture._mixture.columns,
        standard_parameters(mixture),
    )
    if method == "bootstrap":
        resampling.check_size(parameters.table.size)
    else:
        _asymptotic.check_size(parameters.table.size)
    rule = principal_axes if own.law.full_scale else rotation_of(parameters)
    table = mixture._read(X, metadata, as_fitted=True)
    fit = Fit.of(mixture, with_classes(table, mixture._fitted_model().classes))
    problem, _, held, by_survey, mismatch = fit
    if mismatch:
        warn(mismatch)
    if by_survey:
        method = "sandwich" if method == "information" else method
        warn(f"{NOTE}: the errors are by the {method} method, with each row as one observation.")
    if not mixture.converged_:
        warn("The fit is not a maximum of the likelihood, so its standard errors may mislead.")

    resamples = None
    if method == "bootstrap":
        resamples = resampling.run(partial(refit, fit, rule), fit)
        with np.errstate(invalid="ignore"):  # a df may be infinite
            errors = {name: values.std(axis=0, ddof=1) for name, values in resamples.items()}
    else:
        errors = _asymptotic.asymptotic_errors(
            problem, parameters, rule, held.table > 0, "survey" if by_survey else method
        )

    estimates = {name: _estimate(mixture, name) for name in errors}
    if getattr(own.law, "family", "") == "gh":
        _warn_of_unknown_size(
            estimates["mixing_"][:, 1], errors["mixing_"][:, 1], mixture.fit_report_
        )
    reasons = _known_reasons(problem, parameters, held)
    unsteady = np.isnan(errors["means_"]) & (reasons["means_"] == "") & (resamples is not None)
    reasons["means_"][unsteady] = "In some resamples the tails are too heavy for a mean."
    for name, estimate in estimates.items():
        reasons[name][np.isnan(errors[name]) & (reasons[name] == "")] = NOT_IDENTIFIED
        lay_out = partial(_in_user_shape, name, columns=columns, shape=estimate.shape)
        errors[name] = lay_out(np.where(reasons[name] == "", errors[name], np.nan), fill=np.nan)
        reasons[name] = lay_out(reasons[name], fill=LEFT_OUT)
        if resamples is not None:
            resamples[name] = estimate + lay_out(
                resamples[name] - reported(own, parameters, columns)[name], fill=np.nan
            )
    result = StandardErrors(
        method, estimates, errors, reasons, mixture._header.display_names(), resamples
    )
    return result._with_levels_of(mixture._header)
