"""From a fitted mixture and its rows to standard errors in the user's units."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from msdbfa import _options
from msdbfa._core.optimise.guard import ON_FLOOR
from msdbfa._core.threads import resolve_threads
from msdbfa._data.columns import Columns
from msdbfa._data.dataset import Dataset, prepare
from msdbfa._data.vectors import Vectors
from msdbfa._estimators.shared.mixture import BaseMixture
from msdbfa._fit.assessment import MOST_ERROR, assess
from msdbfa._fit.problem import Problem
from msdbfa._fit.report import FitReport
from msdbfa._io.progress import progress
from msdbfa._model.parameters import Parameters
from msdbfa._model.prediction import normalise
from msdbfa._model.rotation import principal_axes
from msdbfa._model.units import in_standard_units
from msdbfa._selection.parallel import TaskRunner, ThreadPool
from msdbfa._typing import Floats
from msdbfa._warnings import warn
from msdbfa.inference import _asymptotic
from msdbfa.inference._bootstrap import refit
from msdbfa.inference._errors import StandardErrors
from msdbfa.inference._free import fixed_places
from msdbfa.inference._reported import reported, rotation_of
from msdbfa.inference._sampling_weights import NOTE, are_sampling_weights

METHODS = ("information", "sandwich", "bootstrap")
MOST_RESAMPLED_VALUES = 100_000_000  # all of them are kept, for the intervals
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


def _mixture_of(model: Any) -> Any:
    check_is_fitted(model)
    mixture = getattr(model, "best_estimator_", model)
    if not isinstance(mixture, BaseMixture) or mixture._takes_matrices:
        advice = ""
        if hasattr(model, "estimator_"):
            advice = (
                " Pass its estimator_. If that is a pipeline, pass estimator_[-1] with the "
                "transformed rows, estimator_[0].transform(X)."
            )
        raise ValueError(
            f"model must be a fitted vector mixture; got {type(mixture).__name__}.{advice}"
        )
    return mixture


def _warn_unless_fitted_rows(mixture: Any, data: Dataset) -> None:
    """Compare the size and the likelihood of some rows, labels and weights with the fit's."""
    log_likelihood, size, _ = assess(mixture._predictor(), data).totals
    fitted, fitted_size, _ = mixture._totals
    if not np.isclose(size, mixture.n_samples_seen_):
        warn(
            f"X counts as {size:,.10g} rows, but the model was fitted to "
            f"{mixture.n_samples_seen_:,.10g}. Pass the rows and the sample_weight of the fit."
        )
    # After ``partial_fit`` only the last batch's likelihood is known.
    elif np.isclose(size, fitted_size) and abs(log_likelihood - fitted) > MOST_ERROR * size:
        warn(
            f"These rows have the log-likelihood {log_likelihood:.2f}, but the fitted ones had "
            f"{fitted:.2f}, so the errors are not to be trusted. Pass the X, the labels and the "
            "sample_weight of the fit. After a pipeline's view, X is the transformed rows."
        )


def _held(mixture: Any, problem: Problem, parameters: Parameters) -> Parameters:
    """Return a table that is above 0 in the places that are fixed or on a bound."""
    model, held = problem.model, Parameters.zeros(parameters.dimensions)
    held.noise[:] = parameters.noise < ON_FLOOR * model.floor(mixture._noise_floor)
    held.noise[:] *= not model.law.full_scale
    for k, shape in enumerate(model.law.shapes):
        held.shapes[:, k] = shape.mode == "fixed"
        for bound in mixture.fit_report_.bounds:
            held.shapes[list(bound.components), k] += bound.parameter == shape.name
    held.table[:] += fixed_places(model, parameters).table
    return held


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


def _for_refits(problem: Problem) -> Problem:
    """Leave the threads to the pool, if the data are small enough for one refit on each."""
    if not problem.data.is_small:
        return problem
    return replace(problem, settings=replace(problem.settings, n_threads=None))


def _stacked(fits: list[dict[str, Floats] | None]) -> dict[str, Floats]:
    """Return the reported arrays of all the resamples that could be fitted."""
    found = [fit for fit in fits if fit is not None]
    if len(found) < 2:
        raise ValueError("The resamples could not be fitted. Check that X holds the fitted rows.")
    if len(found) < len(fits):
        warn(f"{len(fits) - len(found)} of {len(fits)} resamples failed, and are left out.")
    return {name: np.array([fit[name] for fit in found]) for name in found[0]}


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

    Parameters
    ----------
    model : fitted vector mixture or ModelSearch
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
    n_resamples = _options.check_integer("n_resamples", n_resamples, 2, _options.MOST_RESAMPLES)
    n_jobs = _options.check_n_jobs(n_jobs)
    mixture, shown = _mixture_of(model), _options.check_verbose(verbose)
    fitted, own = mixture._predictor(), mixture._fitted_model
    columns, dimensions = fitted.columns, own.dimensions(fitted.parameters.dimensions.p)
    parameters = in_standard_units(fitted.parameters, columns).resized(q=dimensions.q)
    if method != "bootstrap":
        _asymptotic.check_size(parameters.table.size)
    elif n_resamples > (most := MOST_RESAMPLED_VALUES // parameters.table.size):
        raise ValueError(f"n_resamples={n_resamples} is above the limit of {most} for this model.")
    rule = principal_axes if own.law.full_scale else rotation_of(parameters)
    table = mixture._with_known_classes(mixture._read(X, Vectors(sample_weight, labels), True))
    data = replace(prepare(table, columns), noise_floor=mixture._noise_floor)
    _warn_unless_fitted_rows(mixture, data)
    by_survey = are_sampling_weights(table.rows)
    if by_survey:
        data = replace(data, rows=table.rows.converted(columns.standardise))  # equal rows unmerged
        method = "sandwich" if method == "information" else method
        warn(f"{NOTE}: the errors are by the {method} method, with each row as one observation.")
    if not mixture.converged_:
        warn("The fit is not a maximum of the likelihood, so its standard errors may mislead.")

    settings = replace(mixture._draft()._settings(), algorithm="auto")
    problem = replace(Problem.of(own, data, settings), precise=True)
    held, resamples = _held(mixture, problem, parameters), None
    if method == "bootstrap":
        seeds = np.random.default_rng(_options.draw_seed(random_state)).integers(
            2**31, size=n_resamples
        )
        job = partial(refit, _for_refits(problem), parameters, rule, by_survey)
        with progress(shown, "bootstrap", "resamples", n_resamples) as on_fits:
            pool = ThreadPool(resolve_threads(settings.n_threads) if data.is_small else 1)
            runner = TaskRunner(n_jobs if data.table.rows.travels else 1, pool, on_fits)
            resamples = _stacked(runner.map(job, seeds.tolist()))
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
    return StandardErrors(method, estimates, errors, reasons, mixture._header, resamples)
