"""From the fit's standardised parameters to the arrays that users see."""

import numpy as np

from msdbfa._data.columns import Columns
from msdbfa._model.parameters import Parameters
from msdbfa._model.rotation import principal_axes


def in_user_units(standard: Parameters, columns: Columns) -> Parameters:
    """Return the parameters of all the user's columns.

    An unused column has no noise and no skewness. Its location is its constant, the value that
    its relation gives, or 0 if it was never observed.
    """
    used, scale = columns.used, columns.scale[columns.used]
    user = Parameters.zeros(standard.dimensions._replace(p=len(used)))
    user.weights[:], user.shapes[:] = standard.weights, standard.shapes
    user.loc[:] = np.nan
    user.loc[:, used] = columns.centre[used] + scale * standard.loc
    columns.fill_unused(user.loc)
    np.nan_to_num(user.loc, copy=False)
    user.noise[:, used] = scale**2 * standard.noise
    user.skewness[:, used] = scale[:, None] * standard.skewness
    for g, loadings in enumerate(standard.loadings):
        user.loadings[g, used] = scale[:, None] * principal_axes(loadings)
    return user


def of_used_columns(user: Parameters, columns: Columns) -> Parameters:
    """Return the parameters of the used columns alone."""
    return user if columns.used.all() else user.of_variables(np.flatnonzero(columns.used))
