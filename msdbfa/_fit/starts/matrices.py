"""Starts for rows that are matrices."""

import numpy as np

from msdbfa._core.optimise.group_fit import fill_from_groups
from msdbfa._data.rows import Block
from msdbfa._fit import tuning
from msdbfa._model.parameters import Dimensions, Parameters
from msdbfa._typing import Floats, Ints


def spreads(X: Floats, shape: tuple[int, int], axis: int) -> Floats:
    """Return the log variance along each row (axis 1) or column (axis 0) of standardised matrices.

    Groups that differ in spread, and not in their means, are apart in these.
    """
    variances = X.reshape(len(X), *shape).var(axis=1 + axis)
    return np.log(variances + tuning.LEAST_SPREAD)


def fill_sides(start: Parameters, filled: Block, groups: Ints, typical: Floats) -> None:
    """Fit each side's factors to groups whose means and variances are in place."""
    (G, *_, sides), rng = start.dimensions, np.random.default_rng(0)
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
