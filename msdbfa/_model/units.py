"""Conversions between the fit's standardised parameters and those in the user's units."""

import numpy as np

from msdbfa._data.columns import Columns
from msdbfa._model.layout import ParameterBlock
from msdbfa._model.parameters import Parameters
from msdbfa._model.rotation import principal_axes
from msdbfa._typing import Floats


def column_units(block: ParameterBlock, scale: Floats) -> Floats:
    """Return each variable's unit for a block, in a shape that multiplies the block's array."""
    return (scale**block.unit_power).reshape(-1, *[1] * (len(block.shape) - 1))


def _rescale_sides(parameters: Parameters, scale: Floats) -> None:
    """Change a Kronecker scale's units, and give the columns' side a mean variance of 1."""
    rows, columns = parameters.sides
    cells = scale.reshape(rows.noise.shape[1], -1)
    units = cells[0] / np.sqrt(np.mean(columns.variances * cells[0] ** 2, axis=1, keepdims=True))
    for side, unit in ((rows, cells[:, 0] / units[:, :1]), (columns, units)):
        side.noise[:] *= unit**2
        side.loadings[:] *= unit[..., None]


def in_user_units(standard: Parameters, columns: Columns) -> Parameters:
    """Return the parameters of all the user's columns, with the loadings on their principal axes.

    An unused column has no noise and no skewness. Its location is its constant, the value that
    its relation gives, or 0 if it was never observed.
    """
    used, scale = columns.used, columns.scale[columns.used]
    rotated = standard.copy()
    for loadings in [rotated.loadings, *(side.loadings for side in rotated.sides)]:
        loadings[:] = [principal_axes(component) for component in loadings]
    user = Parameters.zeros(standard.dimensions._replace(p=len(used)))
    for name, block in standard.dimensions.layout.blocks.items():
        if block.unit_power:
            user[name][:, used] = column_units(block, scale) * rotated[name]
        else:
            user[name][:] = rotated[name]
    user.loc[:] = np.nan_to_num(columns.extend(columns.centre[used] + user.loc[:, used]))
    if user.sides:
        _rescale_sides(user, scale)
    return user


def used_parameters(user: Parameters, columns: Columns) -> Parameters:
    """Return the parameters of the used columns alone."""
    return user if columns.used.all() else user.select_variables(np.flatnonzero(columns.used))


def in_standard_units(parameters: Parameters, columns: Columns) -> Parameters:
    """Return the standardised form of the used columns' parameters."""
    standard, scale = parameters.copy(), columns.scale[columns.used]
    standard.loc[:] -= columns.centre[columns.used]
    for block in standard.dimensions.variable_blocks:
        standard[block.name][:] /= column_units(block, scale)
    if standard.sides:
        _rescale_sides(standard, 1 / scale)
    return standard


def unstandardised(standard: Parameters, columns: Columns) -> Parameters:
    """Undo ``in_standard_units`` for a factor scale, with no rotation."""
    parameters = standard.copy()
    scale = columns.scale[columns.used]
    for block in parameters.dimensions.variable_blocks:
        parameters[block.name][:] *= column_units(block, scale)
    parameters.loc[:] += columns.centre[columns.used]
    return parameters
