"""Starts for rows that are matrices."""

import numpy as np

from msdbfa._core.optimise.group_fit import fill_from_groups
from msdbfa._data.rows import Block
from msdbfa._fit import tuning
from msdbfa._model.laws.base import HALF_NORMAL_MEAN, HALF_NORMAL_SKEWNESS, HALF_NORMAL_VARIANCE
from msdbfa._model.layout import Dimensions
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats, Ints


def spreads(X: Floats, shape: tuple[int, int], axis: int) -> Floats:
    """Return the log variance along each row (axis 1) or column (axis 0) of standardised matrices.

    Groups that differ in spread, and not in their means, are apart in these.
    """
    variances = X.reshape(len(X), *shape).var(axis=1 + axis)
    return np.log(variances + tuning.MIN_SPREAD)


def fill_sides(start: Parameters, filled: Block, groups: Ints, typical: Floats) -> None:
    """Fit each side's factors to some groups.

    Parameters
    ----------
    start : Parameters
        It has the groups' means and variances, and gains the sides.
    filled : Block
        Standardised rows, with 0 in the missing cells.
    groups : ndarray of int
    typical : ndarray of shape (p,)
        Each cell's usual variance within a group.
    """
    G, sides, rng = start.dimensions.G, start.dimensions.sides, np.random.default_rng(0)
    residuals = (filled.X - start.loc[groups]).reshape(len(groups), *(n for n, _ in sides))
    for axis, (side, (n, q)) in enumerate(zip(start.sides, sides, strict=True)):
        lines = np.ascontiguousarray(np.moveaxis(residuals, 1 + axis, 2)).reshape(-1, n)
        each, own = len(lines) // len(groups), Parameters.zeros(Dimensions(G, n, q, 0, 0))
        fill_from_groups(
            lines,
            filled.row_weights.repeat(each),
            groups.repeat(each),
            own.dimensions,
            False,
            False,
            each * typical.reshape(residuals.shape[1:]).mean(axis=1 - axis),
            rng.standard_normal((q, n)),
            own.table,
        )
        # Each side has all of a cell's variance, so they share it.
        share = start.noise.mean(axis=1, keepdims=True) ** -0.5
        side.noise[:], side.loadings[:] = (
            share * own.noise,
            np.sqrt(share)[..., None] * own.loadings,
        )


def add_matrix_skewness(start: Parameters, X: Floats, shares: Floats) -> Parameters:
    """Match the third moment of each cell's residual, given (G, n) shares of the rows.

    The cells of a Kronecker scale share their noise, so it shrinks by the mean of what they need.
    """
    rows, columns = start.sides
    for g, share in enumerate(shares):
        left, right = (np.linalg.inv(side.scale(g)) for side in start.sides)
        gaps = np.nan_to_num(X[share > 0] - start.loc[g]).reshape(-1, len(left), len(right))
        deviation = np.kron(left.diagonal(), right.diagonal()) ** -0.5
        residuals = (left @ gaps @ right).reshape(len(gaps), -1) * deviation
        residuals = np.clip(residuals, -tuning.MAX_RESIDUAL, tuning.MAX_RESIDUAL)
        third = np.einsum("i,ij->j", share[share > 0], residuals**3)
        # In few rows most third moments are chance, so each is shrunk by its standard error.
        third *= third**2 / (third**2 + tuning.THIRD_MOMENT_VARIANCE * np.sum(share**2))
        noise = np.kron(rows.noise[g], columns.noise[g])
        skewed = np.cbrt(third / HALF_NORMAL_SKEWNESS) ** 2 * deviation**2 / noise
        skewed = np.minimum(skewed, tuning.MAX_SKEWED_FRACTION)
        start.skewness[g, :, 0] = np.sign(third) * np.sqrt(skewed * noise / HALF_NORMAL_VARIANCE)
        start.loc[g] -= HALF_NORMAL_MEAN * start.skewness[g, :, 0]
        for side in (rows, columns):
            side.noise[g] *= np.sqrt(1 - skewed.mean())
    return start
