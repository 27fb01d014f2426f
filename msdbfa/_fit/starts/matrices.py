"""Starts for rows that are matrices."""

import numpy as np

from msdbfa._core.optimise.group_fit import fill_from_groups
from msdbfa._data.rows import Block
from msdbfa._fit import tuning
from msdbfa._model.laws.base import HALF_NORMAL_MEAN, HALF_NORMAL_SKEWNESS, HALF_NORMAL_VARIANCE
from msdbfa._model.layout import Dimensions
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats, Ints


def log_variances(X: Floats, shape: tuple[int, int], axis: int) -> Floats:
    """Return the log variance along each row (axis 1) or column (axis 0) of flattened matrices.

    These features separate groups that differ in spread and not in their means.
    """
    variances = X.reshape(len(X), *shape).var(axis=1 + axis)
    return np.log(variances + tuning.VARIANCE_OFFSET)


def fill_sides(start: Parameters, filled: Block, groups: Ints, cell_variances: Floats) -> None:
    """Fit the row and column factors of a start, which has its groups' means and variances.

    ``filled`` has 0 in its missing cells, and ``cell_variances`` are typical of one group.
    """
    rng = np.random.default_rng(0)
    sides = start.dimensions.sides
    residuals = (filled.X - start.loc[groups]).reshape(len(groups), *(n for n, _ in sides))
    # Each side is fitted with all of a cell's variance, and must keep only its square root.
    rescale = start.noise.mean(axis=1, keepdims=True) ** -0.5
    for axis, (side, (n, q)) in enumerate(zip(start.sides, sides, strict=True)):
        vectors = np.ascontiguousarray(np.moveaxis(residuals, 1 + axis, 2)).reshape(-1, n)
        per_matrix = len(vectors) // len(groups)
        side_fit = Parameters.zeros(Dimensions(start.dimensions.G, n, q, 0, 0))
        fill_from_groups(
            vectors,
            filled.row_weights.repeat(per_matrix),
            groups.repeat(per_matrix),
            side_fit.dimensions,
            False,  # the loadings are not shared
            False,  # the noise is not isotropic
            per_matrix * cell_variances.reshape(residuals.shape[1:]).mean(axis=1 - axis),
            rng.standard_normal((q, n)),
            side_fit.table,
        )
        side.noise[:] = rescale * side_fit.noise
        side.loadings[:] = np.sqrt(rescale)[..., None] * side_fit.loadings


def add_matrix_skewness(start: Parameters, X: Floats, row_weights: Floats) -> Parameters:
    """Match the third moment of each cell's residual, given the rows' (G, n) weights.

    The cells of a Kronecker scale share their noise, which shrinks by the mean of what they need.
    """
    rows, columns = start.sides
    for g, weights in enumerate(row_weights):
        left, right = (np.linalg.inv(side.scale(g)) for side in start.sides)
        centred = np.nan_to_num(X[weights > 0] - start.loc[g]).reshape(-1, len(left), len(right))
        conditional_sd = np.kron(left.diagonal(), right.diagonal()) ** -0.5
        residuals = (left @ centred @ right).reshape(len(centred), -1) * conditional_sd
        residuals = np.clip(residuals, -tuning.MAX_RESIDUAL, tuning.MAX_RESIDUAL)
        third = np.einsum("i,ij->j", weights[weights > 0], residuals**3)
        # In few rows most third moments are noise, so each is shrunk by its standard error.
        third *= third**2 / (third**2 + tuning.THIRD_MOMENT_VARIANCE * np.sum(weights**2))
        noise = np.kron(rows.noise[g], columns.noise[g])
        # The fraction of the noise variance that a half-normal needs for that third moment.
        fraction = np.cbrt(third / HALF_NORMAL_SKEWNESS) ** 2 * conditional_sd**2 / noise
        fraction = np.minimum(fraction, tuning.MAX_SKEWED_FRACTION)
        start.skewness[g, :, 0] = np.sign(third) * np.sqrt(fraction * noise / HALF_NORMAL_VARIANCE)
        start.loc[g] -= HALF_NORMAL_MEAN * start.skewness[g, :, 0]
        for side in (rows, columns):
            side.noise[g] *= np.sqrt(1 - fraction.mean())
    return start
