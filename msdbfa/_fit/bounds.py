"""The bounds that keep a component with few rows from making the likelihood infinite."""

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._fit import tuning
from msdbfa._model.model import Model
from msdbfa._typing import Floats

_EPSILON = float(np.finfo(float).eps)


def sound_size(model: Model, data: Dataset) -> float:
    """Return the size below which a component fits its few rows exactly, and is spurious."""
    if not model.shared_loadings:
        rows = tuning.SOUND_SIZE_OWN + tuning.ROWS_PER_FACTOR * model.rank(data.n_variables)
    elif model.shared_noise:
        rows = tuning.SOUND_SIZE_SHARED_SCALE
    else:
        rows = tuning.SOUND_SIZE_SHARED_LOADINGS
    block = data.subsample
    size = min(rows * data.row_weight, block.row_weights.sum() / (2 * model.n_components))
    classes = np.bincount(block.row_labels + 1, block.row_weights)[1:]
    return float(np.min(tuning.KEPT_OF_CLASS * classes[classes > 0], initial=size))


def highest_least_df(p: int) -> float:
    """Return the most that ``least_df`` asks. A component that needs more is unprotected."""
    return max(tuning.HIGHEST_LEAST_DF, p)


def least_df(model: Model, sizes: Floats, p: int, repeats: Floats | float = 1.0) -> Floats:
    """Return the df that components with these numbers of rows need.

    Where df < k p / (rows - k), the likelihood grows without limit as a component shrinks onto a
    flat through k rows (Kent and Tyler). A factor offers a line, and the skewness widens that to a
    plane. Only where the rows are very few for the columns does a fit find the largest flat that
    its factors offer.

    Parameters
    ----------
    model : Model
    sizes : ndarray of shape (G,)
        The components' numbers of rows.
    p : int
        The number of variables.
    repeats : float or ndarray of shape (G,)
        How many times each component's commonest row counts.
    """

    def bound(k: Floats | float, safety: float) -> Floats:
        return safety * k * p / np.maximum(sizes - k, _EPSILON)

    usual = bound(repeats + (2 if model.law.skew_columns else 1), tuning.DF_SAFETY)
    if usual.max() <= tuning.HIGHEST_LEAST_DF:
        return usual
    wide = bound(repeats + model.rank(p) + 1, tuning.WIDE_DF_SAFETY)
    return np.minimum(np.where(usual > tuning.HIGHEST_LEAST_DF, wide, usual), highest_least_df(p))


def shape_bounds(model: Model, needed_df: Floats) -> Floats:
    """Return the (G, s, 2) bounds on the law's shapes, given the df that each component needs."""
    bounds = np.empty((model.n_components, len(model.law.shapes), 2))
    for k, shape in enumerate(model.law.shapes):
        needed = needed_df.max() if shape.mode == "shared" else needed_df
        lower = np.maximum(
            shape.lower, needed / shape.df_per_unit if shape.df_per_unit else -np.inf
        )
        bounds[:, k, 0], bounds[:, k, 1] = lower, np.maximum(shape.upper, tuning.DF_ROOM * lower)
    return bounds
