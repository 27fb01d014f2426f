"""Refuse at once a fit that is impossible, or whose work or memory would be absurd."""

import numpy as np

from msdbfa._core.laws.kronecker_sdb import sweep_cost
from msdbfa._data.dataset import Dataset
from msdbfa._fit.settings import Settings
from msdbfa._model.laws.kronecker import check_holes
from msdbfa._model.model import Model

MAX_COMPONENTS = 1000
MAX_PARAMETERS = 20_000_000  # the optimiser keeps about 25 copies
MAX_WORK_PER_ROW = 200_000_000  # G p (q + r + 1)^2
MAX_AECM_COLUMNS = 1000  # its skewness update solves a p x p system
MAX_DIRECTIONS = 16  # of a CFUST skewness; each is a dimension of an integral in every pass
MAX_FULL_SCALE_COLUMNS = 64  # each is a dimension of an integral when rows are scored
MAX_SIDE = 2000  # of a matrix; each side's scale is reported in full


def matrix_work(model: Model) -> float:
    """Return the rough operations of a matrix model's E-step, for one row."""
    rows, columns = model.dimensions(1).sides
    if model.law.diagonal_skew:
        return model.n_components * min(sweep_cost(*rows, *columns), sweep_cost(*columns, *rows))
    return model.n_components * rows[0] * columns[0] * (2 + rows[1] + columns[1])


def check_size(model: Model, p: int, algorithm: str) -> None:
    """Check what the model and the number of columns settle alone."""
    dimensions = model.dimensions(p)
    G, _, q, r, _, sides = dimensions
    what = f"n_components={G} with {q} factors and {p} columns"
    if sides:
        what = f"n_components={G} with sides and their factors of {sides}"
    if G > MAX_COMPONENTS:
        raise ValueError(f"n_components={G} is above the limit of {MAX_COMPONENTS}.")
    if G * dimensions.width > MAX_PARAMETERS:
        raise ValueError(f"{what} has more parameters than the limit of {MAX_PARAMETERS:,}.")
    if G * p * (q + r + 1) ** 2 > MAX_WORK_PER_ROW:
        raise ValueError(
            f"{what} is above the limit of {MAX_WORK_PER_ROW:,} operations a row; lower "
            "n_factors or n_components."
        )
    if sides and max(n for n, _ in sides) > MAX_SIDE:
        raise ValueError(f"X holds matrices with a side above the limit of {MAX_SIDE:,}.")
    if sides and matrix_work(model) > MAX_WORK_PER_ROW:
        raise ValueError(
            f"{what} is above the limit of {MAX_WORK_PER_ROW:,} operations a row; lower "
            "n_factors, or choose another law."
        )
    if algorithm == "aecm" and model.law.skew_in_factors:
        raise ValueError("skew_in='factors' has no AECM algorithm; use algorithm='auto'.")
    if algorithm == "aecm" and model.law.diagonal_skew and p > MAX_AECM_COLUMNS:
        raise ValueError(
            f"algorithm='aecm' has a limit of {MAX_AECM_COLUMNS} columns, but X has {p}; "
            "use algorithm='auto'."
        )


def check_request(model: Model, settings: Settings, data: Dataset) -> None:
    """Check the model against the rows, their labels and the starting labels."""
    check_size(model, data.n_variables, settings.algorithm)
    G, block = model.n_components, data.subsample
    if data.table.shape:
        check_holes(block.X)
    if len(block.X) < G:
        rows = "distinct rows in X" if data.is_small else "rows from which starts are made"
        raise ValueError(f"n_components={G} is more than the {len(block.X)} {rows}.")
    for name, labels in (("labels", block.labels), ("init", block.init)):
        if labels is None:
            continue
        if labels.max() >= G:
            largest = f"{labels.max() + 1} classes" if data.table.classes else labels.max()
            allowed = (
                f"most allowed is {G}" if data.table.classes else f"largest allowed is {G - 1}"
            )
            raise ValueError(f"{name} holds {largest}, but with n_components={G} the {allowed}.")
        absent = np.setdiff1d(np.arange(G), labels)
        if len(absent) > (np.sum(labels < 0) if name == "labels" else 0):
            raise ValueError(f"{name} leaves no row for component {absent[0]} of n_components={G}.")
