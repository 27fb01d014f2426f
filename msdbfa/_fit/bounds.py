"""The bounds that keep a component with few rows from making the likelihood infinite."""

from typing import NamedTuple

import numpy as np

from msdbfa._core.laws.intervals import MIN_INTERVAL_DF
from msdbfa._data.dataset import Dataset
from msdbfa._fit import tuning
from msdbfa._model.layout import Dimensions
from msdbfa._model.model import Model
from msdbfa._typing import Floats


def min_component_size(model: Model, data: Dataset) -> float:
    """Return the size below which a component fits its few rows exactly, and is spurious."""
    if not model.shared_loadings:
        rows = tuning.MIN_SIZE_FREE_LOADINGS + tuning.ROWS_PER_FACTOR * model.rank(data.n_variables)
    elif model.shared_noise:
        rows = tuning.MIN_SIZE_SHARED_SCALE
    else:
        rows = tuning.MIN_SIZE_SHARED_LOADINGS
    block = data.subsample
    size = min(rows * data.row_weight, block.row_weights.sum() / (2 * model.n_components))
    classes = np.bincount(block.row_labels + 1, block.row_weights)[1:]
    return float(np.min(tuning.MIN_CLASS_FRACTION * classes[classes > 0], initial=size))


class CollapseLimits(NamedTuple):
    """What the compiled ``Guard`` of each run needs to know of its problem."""

    dimensions: Dimensions
    noise_floor: Floats
    n_rows: float
    repeats: Floats  # how many times each component's commonest row counts
    flats: tuple[float, float]
    diagonal_skew: bool
    shape_rules: list[tuple[str, float]]


def flats(model: Model, p: int) -> tuple[float, float]:
    """Return the rows besides the first that the usual flat can pass through, and the widest.

    A factor offers a line, and the skewness widens that to a plane. ``min_df`` says more.
    """
    return 2 if model.law.skew_columns else 1, model.rank(p) + 1


def shape_bounds(model: Model, p: int, needed_df: Floats) -> Floats:
    """Return the (G, s, 2) bounds on the law's shapes, given the df that each component needs."""
    if model.kinds.discrete:
        needed_df = np.maximum(needed_df, MIN_INTERVAL_DF - p + len(model.kinds.discrete))
    bounds = np.empty((model.n_components, len(model.law.shapes), 2))
    for k, shape in enumerate(model.law.shapes):
        needed = needed_df.max() if shape.mode == "shared" else needed_df
        lower = np.maximum(
            shape.lower, needed / shape.df_per_unit if shape.df_per_unit else -np.inf
        )
        bounds[:, k, 0], bounds[:, k, 1] = (
            lower,
            np.maximum(shape.upper, tuning.MIN_BOUNDS_RATIO * lower),
        )
    return bounds
