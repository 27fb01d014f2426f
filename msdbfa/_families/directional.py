"""What the laws with a dense p x r skewness share."""

from collections.abc import Iterator

import numpy as np

from msdbfa._core.directional import DirectionalLaw
from msdbfa._families.base import Family, Measure, Move, times_precision
from msdbfa._parameters import Parameters
from msdbfa._typing import Floats

_START_SHARE = 0.5  # of the variance along a direction, that its skewness starts with
_POWER_STEPS, _NO_SKEWNESS = 8, 1e-6


def skewed_directions(centred: Floats, solved: Floats, share: Floats, r: int) -> Floats:
    """Return r directions of large third moment, (p, r), orthonormal under the precision.

    ``solved`` is the centred rows times the precision. This is the tensor power method.
    """
    p = centred.shape[1]
    distance = np.einsum("ij,ij->i", centred, solved)
    # Wild rows would decide the third moments alone.
    shrink = np.minimum(1, np.sqrt((p + 6 * np.sqrt(p) + 6) / np.maximum(distance, 1.0)))[:, None]
    centred, solved = (rows * shrink - share @ (rows * shrink) for rows in (centred, solved))
    directions = np.zeros((p, r))
    for k in range(r):
        square = np.einsum("ij,ij->i", centred, solved)
        for _ in range(_POWER_STEPS):
            direction, dual = (share * square) @ centred, (share * square) @ solved
            length = np.sqrt(max(direction @ dual, 0.0))
            if length < _NO_SKEWNESS:
                return directions
            directions[:, k], dual = direction / length, dual / length
            projection = solved @ directions[:, k]
            square = projection**2
        centred = centred - np.outer(projection, directions[:, k])
        solved = solved - np.outer(projection, dual)
    return directions


class Directional(Family):
    """X = loc + skewness s + (loadings U + noise) / t, for a random r-vector s."""

    def scoring_law(self, parameters: Parameters) -> DirectionalLaw:
        """Return the law at the accuracy that is reported to users."""
        raise NotImplementedError

    def latent_means(
        self, parameters: Parameters, g: int, X: Floats, n_threads: int
    ) -> tuple[Floats, Floats]:
        """Return the factor scores and the mean shift."""
        scores, s = self.scoring_law(parameters).latent_means(X, g)
        return scores, np.einsum("ik,jk->ij", s, parameters.skewness[g])

    def skew_starts(self, symmetric: Parameters, X: Floats, weights: Floats) -> list[Parameters]:
        """Point the skewness along the third moments; once more, taking that from the loadings."""
        mean, variance = self.skew_moments
        mild = symmetric.resized(r=self.skew_columns)
        bold = mild.copy()
        for g, share in enumerate(weights.T):
            loadings, rows = symmetric.loadings[g], share > 1e-3 * share.max()
            centred = np.nan_to_num(X[rows] - symmetric.loc[g])
            solved = times_precision(centred, loadings, symmetric.noise[g])
            directions = skewed_directions(
                centred, solved, share[rows] / share[rows].sum(), self.skew_columns
            )
            bold.skewness[g] = directions * np.sqrt(_START_SHARE / variance)
            mild.skewness[g] = 0.4 * bold.skewness[g]
            overlap = times_precision(directions.T, loadings, symmetric.noise[g]) @ loadings
            bold.loadings[g] -= (1 - np.sqrt(1 - _START_SHARE)) * directions @ overlap
        for start in (mild, bold):
            start.loc[:] -= mean * start.skewness.sum(axis=2)
        return [mild, bold]

    def skew_moves(
        self, parameters: Parameters, penalty: float, measure: Measure
    ) -> Iterator[Move]:
        """Yield reversals of one direction, and exchanges of it with the longest factor."""
        G, _, _, r = parameters.dimensions
        mean, variance = self.skew_moments
        for sign in (1, -1, 0):
            for g, k in np.ndindex(G, r):
                moved, old = parameters.copy(), parameters.skewness[g, :, k]
                moved.skewness[g, :, k] = -old
                if sign and parameters.dimensions.q:
                    axis = np.linalg.svd(parameters.loadings[g], full_matrices=False)[2][0]
                    factor = parameters.loadings[g] @ axis
                    moved.skewness[g, :, k] = sign * factor / np.sqrt(variance)
                    moved.loadings[g] += np.outer(old * np.sqrt(variance) - factor, axis)
                moved.loc[g] += mean * (old - moved.skewness[g, :, k])
                yield Move((sign, g, k), 0.0, moved)
