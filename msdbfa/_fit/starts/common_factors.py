"""The starts of a mixture with common factor loadings."""

import numpy as np

from msdbfa._data.rows import Block
from msdbfa._fit import tuning
from msdbfa._model.common_factors import leading_axes
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Ints


def move_into_common_space(start: Parameters, block: Block, groups: Ints) -> None:
    """Turn a start with shared loadings and noise into one with common factor loadings.

    The common space is the one that holds the most of the groups' means and of the loadings, in
    units of the noise. Each component then gets the mean and the covariance that its rows have
    there, and the variance that the space leaves out goes to the noise.
    """
    q = start.dimensions.q
    noise_sd = np.sqrt(start.noise[0])
    origin = np.einsum("g,gj->j", start.weights, start.loc)
    means = (start.loc - origin) / noise_sd
    vectors = np.hstack([means.T * np.sqrt(start.weights), start.loadings[0] / noise_sd[:, None]])
    axes = leading_axes(vectors, q)
    start.noise[:] *= 1 + np.sum(vectors**2, axis=1) - np.sum(axes**2, axis=1)
    basis = np.linalg.qr(axes)[0].T.copy()
    centres = np.einsum("gj,aj->ga", means, basis)
    start.loc[:] = origin + np.einsum("ga,aj->gj", centres, basis) * noise_sd
    regression = basis / noise_sd
    factors = np.einsum("ij,aj->ia", block.X, regression) - np.einsum("j,aj->a", origin, regression)
    noise_part = np.einsum("aj,j,bj->ab", regression, start.noise[0], regression)
    for g, centre in enumerate(centres):
        residuals, weights = factors[groups == g] - centre, block.row_weights[groups == g]
        covariance = np.einsum("i,ia,ib->ab", weights / weights.sum(), residuals, residuals)
        variances, directions = np.linalg.eigh(covariance - noise_part)
        root = directions * np.sqrt(np.maximum(variances, tuning.NEW_FACTOR_LENGTH**2))
        start.loadings[g] = np.einsum("aj,ab->jb", basis * noise_sd, root)
