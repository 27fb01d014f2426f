"""Standard errors from the curvature of the objective, alone or in a sandwich."""

from typing import NamedTuple

import numpy as np

from msdbfa._fit.problem import Problem
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Bools, Floats
from msdbfa.inference import _attributes
from msdbfa.inference._free_parameters import flat_directions, free_directions
from msdbfa.inference._information import block_sums, subtract_penalty

MAX_PARAMETERS = 3000  # their information is a dense matrix, of 72 MB
# Of the information in units of its diagonal. A direction with less is lost in the differences, or
# is no maximum at all.
MIN_CURVATURE = 1e-5
UNMOVED = 1e-6  # the share of a value's derivative that rounding may put along a flat direction


def check_size(n_parameters: int) -> None:
    """Refuse a model whose information would not fit in bounded memory."""
    if n_parameters > MAX_PARAMETERS:
        raise ValueError(
            f"The model stores {n_parameters:,} parameters, and the limit for their information is "
            f"{MAX_PARAMETERS:,}. Use method='bootstrap'."
        )


class Inverse(NamedTuple):
    """The inverse of the information, by the K places of the parameter table."""

    root: Floats  # (K, k): times its own transpose, it is the inverse where the data are firm
    loose: Floats  # the same for the directions that they all but leave open
    flat: Floats  # the directions that change nothing
    products: Floats  # (K, K): the scores' covariance, in all


def invert(problem: Problem, parameters: Parameters, held: Bools, by_survey: bool) -> Inverse:
    """Return the inverse, with the arguments of ``asymptotic_errors``."""
    model, (G, width) = problem.model, parameters.table.shape
    sums = problem.rows.total(block_sums, model, problem.evaluator, parameters, by_survey)
    hessian, products, total = sums[: G * width], sums[G * width : -1], sums[-1]
    n_observations = problem.rows.count() if by_survey else problem.data.size
    products -= np.outer(total, total) / n_observations
    subtract_penalty(model, parameters, hessian, total)
    derivative, curvature = free_directions(model, parameters, held, total)
    information = -(derivative.T @ (derivative.T @ hessian).T + curvature)

    # Invert it across the flat directions, in units that make its diagonal 1.
    size = np.abs(information.diagonal())
    units = np.where(size > 0, size, 1.0) ** -0.5
    flat = flat_directions(parameters, derivative)
    basis = np.linalg.qr(flat / units[:, None])[0]
    information *= np.outer(units, units)
    information -= basis @ (basis.T @ information)
    information -= (information @ basis - basis) @ basis.T
    values, vectors = np.linalg.eigh(information)
    directions, firm = derivative @ (units[:, None] * vectors), values > MIN_CURVATURE
    root = directions[:, firm] / np.sqrt(values[firm])
    loose = directions[:, ~firm] / np.sqrt(np.maximum(-values[~firm], MIN_CURVATURE))
    return Inverse(root, loose, derivative @ flat, products)


def asymptotic_errors(
    problem: Problem, parameters: Parameters, rule: _attributes.Rotation, held: Bools, method: str
) -> dict[str, Floats]:
    """Return the errors of the reported arrays, with NaN where the data do not identify a value.

    Parameters
    ----------
    problem : Problem
    parameters : Parameters
    rule : _attributes.Rotation
        The rotation of the loadings.
    held : ndarray of bool
        Marks the places of the table that are taken as known.
    method : str
        "information", "sandwich", or "survey" for the sandwich under sampling weights.
    """
    model, (G, width) = problem.model, parameters.table.shape
    root, loose, flat, products = invert(problem, parameters, held, method == "survey")
    spread = root.T @ products @ root if method != "information" else None
    errors: dict[str, list[Floats]] = {}
    for g in range(G):
        own = slice(g * width, (g + 1) * width)
        for name, slopes in _attributes.slopes(
            model, parameters.take([g]), rule, problem.data.columns
        ).items():
            moves = slopes @ root[own]
            variance = np.sum(moves**2, axis=-1)
            is_open = np.sum((slopes @ loose[own]) ** 2, axis=-1) > variance
            is_open |= np.abs(slopes @ flat[own]).sum(-1) > UNMOVED * np.abs(slopes).sum(-1)
            if spread is not None:
                variance = np.maximum(np.sum(moves @ spread * moves, axis=-1), 0)
            errors.setdefault(name, []).append(np.where(is_open, np.nan, np.sqrt(variance)))
    return {name: np.array(parts) for name, parts in errors.items()}
