"""Refuse at once a fit that is impossible, or whose work or memory would be far too large."""

import numpy as np

from msdbfa._errors import FitError
from msdbfa._fit.problem import Problem
from msdbfa._model.laws.kronecker import check_missing_cells
from msdbfa._model.model import Model
from msdbfa._typing import Ints

MAX_COMPONENTS = 1000
MAX_PARAMETERS = 20_000_000  # the optimiser keeps about 25 copies
MAX_WORK_PER_ROW = 200_000_000  # operations; more would take hours on any table
MAX_AECM_COLUMNS = 1000  # its skewness update solves a p x p system
MAX_DIRECTIONS = 16  # of a CFUST skewness; each is a dimension of an integral in every pass
MAX_FULL_SCALE_COLUMNS = 64  # each is a dimension of an integral when rows are scored
MAX_SIDE = 2000  # of a matrix; each side's scale is reported in full


def check_size(model: Model, p: int, algorithm: str) -> None:
    """Check the limits that depend only on the model and the number of columns, p."""
    dimensions = model.dimensions(p)
    G = model.n_components
    request = ", ".join([f"n_components={G} with {p} columns", *model.describe_scale()])
    if G > MAX_COMPONENTS:
        raise FitError(f"n_components={G} is above the limit of {MAX_COMPONENTS}.")
    if G * dimensions.width > MAX_PARAMETERS:
        raise FitError(f"{request} has more parameters than the limit of {MAX_PARAMETERS:,}.")
    if any(n > MAX_SIDE for n, _ in dimensions.sides):
        raise FitError(f"X holds matrices with a side above the limit of {MAX_SIDE:,}.")
    if model.work_per_row(p) > MAX_WORK_PER_ROW:
        raise FitError(
            f"{request} is above the limit of {MAX_WORK_PER_ROW:,} operations a row; lower "
            "n_factors or n_components, or choose another law."
        )
    if model.is_common and p < 2:
        raise FitError("constraints='common' needs two columns that vary and are not nominal.")
    if algorithm == "aecm" and model.is_common:
        raise FitError("constraints='common' has no AECM algorithm; use algorithm='auto'.")
    if algorithm == "aecm" and model.law.skew_in_factors:
        raise FitError("skew_in='factors' has no AECM algorithm; use algorithm='auto'.")
    if algorithm == "aecm" and model.law.diagonal_skew and p > MAX_AECM_COLUMNS:
        raise FitError(
            f"algorithm='aecm' has a limit of {MAX_AECM_COLUMNS} columns, but X has {p}; "
            "use algorithm='auto'."
        )


def check_request(problem: Problem) -> None:
    """Check the model against the rows, their labels and the starting labels."""
    data = problem.data
    block = data.subsample
    G = problem.model.n_components
    check_size(problem.model, data.n_variables, problem.settings.algorithm)
    if data.table.shape:
        check_missing_cells(block.X)
    if len(block.X) < G:
        rows = "distinct rows in X" if data.is_small else "rows from which starts are made"
        raise FitError(f"n_components={G} is more than the {len(block.X)} {rows}.")
    if block.labels is not None and problem.classes is None:
        _check_labels("labels", block.labels, G, bool(data.table.classes))
    if block.init is not None:
        _check_labels("init", block.init, G, bool(data.table.classes))


def _check_labels(argument: str, labels: Ints, G: int, are_names: bool) -> None:
    """Check that the codes of the argument "labels" or "init" suit G components.

    The codes count from 0, with -1 for unknown. They ``are_names`` if the user gave text.
    """
    if labels.max() >= G:
        largest = f"{labels.max() + 1} classes" if are_names else labels.max()
        allowed = f"most allowed is {G}" if are_names else f"largest allowed is {G - 1}"
        raise FitError(f"{argument} holds {largest}, but with n_components={G} the {allowed}.")
    empty = np.setdiff1d(np.arange(G), labels)
    n_unlabelled = np.sum(labels < 0) if argument == "labels" else 0
    if len(empty) > n_unlabelled:
        raise FitError(f"{argument} leaves no row for component {empty[0]} of n_components={G}.")
