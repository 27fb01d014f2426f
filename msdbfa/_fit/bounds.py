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
    rank = model.rank(data.n_variables)
    if model.is_common:  # a component has only a scale matrix of the factors to itself
        n_rows = tuning.MIN_SIZE_SHARED_SCALE + rank
    elif rank and not model.shared_loadings:
        n_rows = tuning.MIN_SIZE_FREE_LOADINGS + tuning.ROWS_PER_FACTOR * rank
    elif model.shared_noise:
        n_rows = tuning.MIN_SIZE_SHARED_SCALE
    else:  # shared loadings too can turn to pass through rank + 1 rows, whose noise then vanishes
        n_rows = tuning.MIN_SIZE_SHARED_LOADINGS + rank
    block = data.subsample
    size = min(n_rows * data.row_weight, block.row_weights.sum() / (2 * model.n_components))
    class_sizes = np.bincount(block.row_labels + 1, block.row_weights)[1:]
    return float(np.min(tuning.MIN_CLASS_FRACTION * class_sizes[class_sizes > 0], initial=size))


def has_exact_fit(model: Model, weights: Floats, data: Dataset) -> bool:
    """Tell whether a component with a scale of its own has so few rows that its factors span them.

    A fit accepts such a component if it is a known class or a distant group, or if the whole table
    is tiny. Its likelihood then tells nothing of how well the model suits the data.
    """
    rank = model.rank(data.n_variables)
    if model.shared_noise and (model.shared_loadings or not rank):
        return False
    n_rows = weights.min() * data.size / data.row_weight
    return bool(data.n_variables and n_rows < tuning.MIN_SIZE_SHARED_SCALE + rank)


class Flats(NamedTuple):
    """The affine subspaces that a component can shrink onto."""

    usual: float  # the dimension that a collapsed component usually has
    widest: float
    is_shared: bool = False  # whether all the components must shrink together, onto one subspace


class CollapseLimits(NamedTuple):
    """What the compiled ``Guard`` of each run needs to know of its problem."""

    dimensions: Dimensions
    noise_floor: Floats
    n_rows: float
    repeats: Floats  # how many times each component's commonest row counts
    flats: Flats
    diagonal_skew: bool
    shape_rules: list[tuple[str, float]]  # each shape's mode, and the df that one unit of it gives


def flats(model: Model, p: int) -> Flats:
    """Return the usual and the largest dimension of a subspace that a component can shrink onto.

    A factor gives a line, and the skewness widens it to a plane. An affine subspace of dimension k
    passes through k + 1 rows, from which ``guard.min_df`` derives a lower bound on the df.
    """
    if model.is_common:  # the skewness lies in the space of the factors
        return Flats(model.rank(p), model.rank(p), is_shared=True)
    return Flats(2 if model.law.skew_columns else 1, model.rank(p) + 1)


def shape_bounds(model: Model, p: int, min_df: Floats) -> Floats:
    """Return the (G, s, 2) bounds on the law's shapes, given the df that each component needs."""
    if model.kinds.discrete:
        min_df = np.maximum(min_df, MIN_INTERVAL_DF - p + len(model.kinds.discrete))
    bounds = np.empty((model.n_components, len(model.law.shapes), 2))
    for k, shape in enumerate(model.law.shapes):
        df = min_df.max() if shape.mode == "shared" else min_df
        lower = np.maximum(shape.lower, df / shape.df_per_unit if shape.df_per_unit else -np.inf)
        bounds[:, k, 0] = lower
        bounds[:, k, 1] = np.maximum(shape.upper, tuning.MIN_BOUNDS_RATIO * lower)
    return bounds
