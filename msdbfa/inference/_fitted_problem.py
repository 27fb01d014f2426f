"""A fitted mixture, joined again to the rows that it was fitted to."""

from copy import copy
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from msdbfa._core.optimise.guard import ON_FLOOR
from msdbfa._data.dataset import Dataset, prepare
from msdbfa._data.reading import Table
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._estimators.mixture import BaseMixture
from msdbfa._fit import incremental
from msdbfa._fit.assessment import MAX_ERROR_PER_ROW, assess
from msdbfa._fit.fitted_model import FittedMixture
from msdbfa._fit.problem import Problem
from msdbfa._model.parameters import Parameters
from msdbfa._model.units import in_standard_units
from msdbfa._preprocess.sampling_weights import are_sampling_weights
from msdbfa.inference._free_parameters import identifying_entries


def check_model(model: Clusterer) -> None:
    """Refuse anything but a fitted vector mixture, a search of those, or an ``AutoCluster``."""
    check_is_fitted(model)
    if not isinstance(model, Clusterer) or model._matrix_shape is not None:
        name = type(model._final_mixture() if isinstance(model, Clusterer) else model).__name__
        raise ValueError(f"model must be a fitted vector mixture or AutoCluster; got {name}.")


def _describe_mismatch(mixture: FittedMixture, data: Dataset) -> str:
    """Say how the size or the likelihood of some data differs from the fit's, or return ""."""
    log_likelihood, size, _ = assess(mixture.predictor, data).totals
    expected, last_batch_size, _ = mixture.totals
    if not np.isclose(size, mixture.n_samples_seen):
        return (
            f"X counts as {size:,.10g} rows, but the model was fitted to "
            f"{mixture.n_samples_seen:,.10g}. Pass the rows and the sample_weight of the fit."
        )
    is_comparable = np.isclose(size, last_batch_size)  # ``partial_fit`` keeps only the last batch's
    if is_comparable and abs(log_likelihood - expected) > MAX_ERROR_PER_ROW * size:
        return (
            f"These rows have the log-likelihood {log_likelihood:.2f}, but the fitted ones had "
            f"{expected:.2f}, so the errors are not to be trusted. Pass the X, the labels and the "
            "sample_weight of the fit. After a pipeline's view, X is the transformed rows."
        )
    return ""


def _fixed_entries(mixture: FittedMixture, parameters: Parameters) -> Parameters:
    """Return a table that is above 0 in the entries that are fixed or on a bound."""
    model = mixture.model
    fixed = identifying_entries(model, parameters)
    if not model.law.full_scale:
        fixed.noise[:] += parameters.noise < ON_FLOOR * model.floor(mixture.noise_floor)
    for k, shape in enumerate(model.law.shapes):
        fixed.shapes[:, k] = shape.mode == "fixed"
        for bound in mixture.report.bounds:
            fixed.shapes[list(bound.components), k] += bound.parameter == shape.name
    return fixed


class FittedProblem(NamedTuple):
    """The optimisation problem of a fit with its solution, from which standard errors are made."""

    problem: Problem
    parameters: Parameters  # in standard units
    fixed: Parameters  # above 0 in the entries that are fixed or on a bound
    has_sampling_weights: bool
    mismatch: str  # why these cannot be the fitted rows, or ""

    @classmethod
    def rebuild(cls, estimator: BaseMixture, table: Table) -> Self:
        """Join a fitted mixture estimator to a table that has its columns."""
        mixture = estimator._fitted_model()
        parameters = in_standard_units(mixture.predictor.parameters, mixture.columns)
        parameters = parameters.resized(q=mixture.model.dimensions(parameters.dimensions.p).q)
        data = replace(prepare(table, mixture.columns), noise_floor=mixture.noise_floor)
        mismatch = _describe_mismatch(mixture, data)
        if has_sampling_weights := are_sampling_weights(table.rows):  # so equal rows stay apart
            data = replace(data, rows=table.rows.converted(mixture.columns.standardise))
        settings = replace(estimator._unfitted_copy()._settings().to_maximum(), algorithm="auto")
        problem = replace(Problem.of(mixture.model, data, settings), precise=True)
        fixed = _fixed_entries(mixture, parameters)
        return cls(problem, parameters, fixed, has_sampling_weights, mismatch)

    def carried_to_maximum(self, estimator: BaseMixture) -> BaseMixture:
        """Return the estimator, or if ``tol="auto"`` stopped it early, a copy at its maximum.

        Elsewhere the information need not be positive definite. And what is left to gain lies in a
        few flat directions, where it can be more than a standard error.
        """
        problem, mixture = self.problem, estimator._fitted_model()
        has_stopped_early = estimator.tol == "auto" and mixture.report.tolerance > problem.tol
        if self.mismatch or not (has_stopped_early and mixture.converged):
            return estimator
        problem = Problem.of(problem.model, problem.data, problem.settings)
        finished = copy(estimator)
        finished._set_fit(incremental.resume(problem, self.parameters), problem.data)
        return finished
