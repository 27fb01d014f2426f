"""The components' means and covariances."""

import numpy as np

from msdbfa._data.columns import Columns
from msdbfa._model.laws.base import Law
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats


def means(law: Law, parameters: Parameters) -> Floats:
    """Return the (G, p) means, with NaN for a component that has none."""
    shifts = np.array([law.mixing_moments(shapes).shift for shapes in parameters.shapes])
    shifts[np.isinf(shifts)] = np.nan
    return parameters.loc + shifts[:, None] * parameters.skewness.sum(axis=2)


def covariance(law: Law, parameters: Parameters, g: int, columns: Columns) -> Floats:
    """Return component g's covariance of all the user's columns, given the used ones' parameters.

    Where there is a mean and no covariance, the variances are infinite and the rest NaN.
    """
    moments, skewness = law.mixing_moments(parameters.shapes[g]), parameters.skewness[g]
    varies = columns.scale > 0
    if np.isinf(moments.shift_square):
        variance = np.inf if np.isfinite(moments.shift) else np.nan
        return np.where(
            np.outer(varies, varies), np.where(np.eye(len(varies)), variance, np.nan), 0
        )
    own = np.diag(skewness[:, 0] ** 2) if law.diagonal_skew else skewness @ skewness.T
    total = skewness.sum(axis=1)
    used = (
        moments.scale * parameters.scale(g)
        + (moments.shift_square - moments.shift_product) * own
        + (moments.shift_product - moments.shift**2) * np.outer(total, total)
    )
    return columns.extend_differences(columns.extend_differences(used).T)
