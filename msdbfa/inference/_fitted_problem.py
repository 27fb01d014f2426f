"""A fitted mixture, joined again to its rows."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from msdbfa._core.optimise.guard import ON_FLOOR
from msdbfa._data.dataset import Dataset, prepare
from msdbfa._data.reading import Table
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._fit.assessment import MAX_ERROR_PER_ROW, assess
from msdbfa._fit.problem import Problem
from msdbfa._model.parameters import Parameters
from msdbfa._model.units import in_standard_units
from msdbfa.inference._free_parameters import fixed_places
from msdbfa.inference._sampling_weights import are_sampling_weights


def winner_of(model: Any) -> Any:
    """Return a fitted vector mixture or ``AutoCluster``, for which a search may stand."""
    check_is_fitted(model)
    winner = getattr(model, "best_estimator_", model)
    if not isinstance(winner, Clusterer) or winner._matrix_shape is not None:
        raise ValueError(
            f"model must be a fitted vector mixture or AutoCluster; got {type(winner).__name__}."
        )
    return winner


def _mismatch(mixture: Any, data: Dataset) -> str:
    """Say how the size or the likelihood of some rows, labels and weights differ from the fit's."""
    log_likelihood, size, _ = assess(mixture._fitted_model().predictor, data).totals
    fitted, fitted_size, _ = mixture._mixture.totals
    if not np.isclose(size, mixture.n_samples_seen_):
        return (
            f"X counts as {size:,.10g} rows, but the model was fitted to "
            f"{mixture.n_samples_seen_:,.10g}. Pass the rows and the sample_weight of the fit."
        )
    # After ``partial_fit`` only the last batch's likelihood is known.
    if np.isclose(size, fitted_size) and abs(log_likelihood - fitted) > MAX_ERROR_PER_ROW * size:
        return (
            f"These rows have the log-likelihood {log_likelihood:.2f}, but the fitted ones had "
            f"{fitted:.2f}, so the errors are not to be trusted. Pass the X, the labels and the "
            "sample_weight of the fit. After a pipeline's view, X is the transformed rows."
        )
    return ""


def _held(mixture: Any, parameters: Parameters) -> Parameters:
    model, held = mixture._mixture.model, fixed_places(mixture._mixture.model, parameters)
    if not model.law.full_scale:
        held.noise[:] += parameters.noise < ON_FLOOR * model.floor(mixture._mixture.noise_floor)
    for k, shape in enumerate(model.law.shapes):
        held.shapes[:, k] = shape.mode == "fixed"
        for bound in mixture.fit_report_.bounds:
            held.shapes[list(bound.components), k] += bound.parameter == shape.name
    return held


def standard_parameters(mixture: Any) -> Parameters:
    """Return a mixture's parameters as its fit had them."""
    fitted = mixture._fitted_model().predictor
    q = mixture._mixture.model.dimensions(fitted.parameters.dimensions.p).q
    return in_standard_units(fitted.parameters, fitted.columns).resized(q=q)


class Fit(NamedTuple):
    """What standard errors are made from.

    Attributes
    ----------
    problem : Problem
    parameters : Parameters
        In standard units.
    held : Parameters
        It is above 0 in the places that are fixed or on a bound.
    by_survey : bool
        Whether the rows have sampling weights.
    mismatch : str
        Why these cannot be the fitted rows, or "".
    """

    problem: Problem
    parameters: Parameters
    held: Parameters
    by_survey: bool
    mismatch: str

    @classmethod
    def of(cls, mixture: Any, table: Table) -> Self:
        """Join a mixture to a table that has its columns."""
        columns, parameters = mixture._mixture.columns, standard_parameters(mixture)
        data = replace(prepare(table, columns), noise_floor=mixture._mixture.noise_floor)
        mismatch, by_survey = _mismatch(mixture, data), are_sampling_weights(table.rows)
        if by_survey:  # equal rows must not be merged
            data = replace(data, rows=table.rows.converted(columns.standardise))
        settings = replace(mixture._unfitted_copy()._settings(), algorithm="auto")
        problem = replace(Problem.of(mixture._mixture.model, data, settings), precise=True)
        return cls(problem, parameters, _held(mixture, parameters), by_survey, mismatch)

    def for_refits(self) -> Problem:
        """Return the problem with its threads left to a pool, if the data are small."""
        if not self.problem.data.is_small:
            return self.problem
        return replace(self.problem, settings=replace(self.problem.settings, n_threads=None))
