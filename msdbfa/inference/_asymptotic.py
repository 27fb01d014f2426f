"""Standard errors from the observed information, alone or in a sandwich estimator."""

from typing import NamedTuple

import numpy as np

from msdbfa._typing import Floats
from msdbfa.inference._attributes import Rotation, attribute_jacobians
from msdbfa.inference._fitted_problem import FittedProblem
from msdbfa.inference._free_parameters import free_parameter_jacobian, invariant_directions
from msdbfa.inference._information import derivative_sums, subtract_penalty

MAX_PARAMETERS = 3000  # the information of this many is a dense matrix of 72 MB
# The least eigenvalue of the information, scaled to a unit diagonal, that identifies a direction.
# A smaller one is lost in the finite differences, or shows that the fit is not a maximum.
MIN_CURVATURE = 1e-5
# The proportion of a value's derivative that rounding may put along an invariant direction.
MAX_ROUNDING = 1e-6


class InverseInformation(NamedTuple):
    """The inverse of the information, for the K entries of the parameter table."""

    root: Floats  # (K, k): root @ root.T is the inverse, in the directions that are identified
    weak_root: Floats  # such a root for the directions that the data barely identify
    invariant: Floats  # the directions that do not change the law
    score_covariance: Floats  # (K, K): the covariance of the sum of the rows' scores


def invert_information(fit: FittedProblem) -> InverseInformation:
    """Return the inverse of the observed information of the free parameters."""
    problem, parameters = fit.problem, fit.parameters
    sums = problem.rows.total(
        derivative_sums, problem.model, problem.evaluator, parameters, fit.has_sampling_weights
    )
    K = parameters.table.size
    hessian, score_covariance, gradient = sums[:K], sums[K:-1], sums[-1]
    n_observations = problem.rows.count() if fit.has_sampling_weights else problem.data.size
    score_covariance -= np.outer(gradient, gradient) / n_observations
    subtract_penalty(problem.model, parameters, hessian, gradient)
    is_fixed = fit.fixed.table > 0
    jacobian, curvature = free_parameter_jacobian(problem.model, parameters, is_fixed, gradient)
    information = -(jacobian.T @ (jacobian.T @ hessian).T + curvature)

    # Scale the information to a unit diagonal, and give the invariant directions the eigenvalue 1.
    diagonal = np.abs(information.diagonal())
    units = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    invariant = invariant_directions(parameters, jacobian)
    basis = np.linalg.qr(invariant / units[:, None])[0]
    information *= np.outer(units, units)
    information -= basis @ (basis.T @ information)
    information -= (information @ basis - basis) @ basis.T
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    directions = jacobian @ (units[:, None] * eigenvectors)
    is_weak = ~(eigenvalues > MIN_CURVATURE)
    root = directions[:, ~is_weak] / np.sqrt(eigenvalues[~is_weak])
    weak_root = directions[:, is_weak] / np.sqrt(np.maximum(-eigenvalues[is_weak], MIN_CURVATURE))
    return InverseInformation(root, weak_root, jacobian @ invariant, score_covariance)


def asymptotic_errors(fit: FittedProblem, rotation: Rotation, method: str) -> dict[str, Floats]:
    """Return each attribute's standard errors, with NaN for a value that is not identified."""
    model, columns = fit.problem.model, fit.problem.data.columns
    G, width = fit.parameters.table.shape
    root, weak_root, invariant, score_covariance = invert_information(fit)
    meat = root.T @ score_covariance @ root if method == "sandwich" else None
    errors: dict[str, list[Floats]] = {}
    for g in range(G):
        entries = slice(g * width, (g + 1) * width)
        jacobians = attribute_jacobians(model, fit.parameters.take([g]), rotation, columns)
        for name, jacobian in jacobians.items():
            effects = jacobian @ root[entries]
            variance = np.sum(effects**2, axis=-1)
            is_unidentified = np.sum((jacobian @ weak_root[entries]) ** 2, axis=-1) > variance
            along_invariant = np.abs(jacobian @ invariant[entries]).sum(-1)
            is_unidentified |= along_invariant > MAX_ROUNDING * np.abs(jacobian).sum(-1)
            if meat is not None:
                variance = np.maximum(np.sum(effects @ meat * effects, axis=-1), 0)
            errors.setdefault(name, []).append(np.where(is_unidentified, np.nan, np.sqrt(variance)))
    return {name: np.array(by_component) for name, by_component in errors.items()}
