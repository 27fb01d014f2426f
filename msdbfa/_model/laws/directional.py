"""What the laws with a dense p x r skewness share."""

import numpy as np

from msdbfa._core.laws.directional import DirectionalEStep
from msdbfa._model.laws.base import SCORING_CUTOFF, Law
from msdbfa._model.layout import Dimensions
from msdbfa._model.parameters import Extras, Parameters
from msdbfa._typing import Floats


class Directional(Law):
    """X = loc + skewness s + (loadings U + noise) / t, for a random r-vector s."""

    def e_step(
        self, dimensions: Dimensions, extras: Extras, cutoff: float, precise: bool
    ) -> DirectionalEStep:
        return DirectionalEStep(dimensions, extras, cutoff, self.mixing(dimensions, "fitting"))

    def scoring_step(self, dimensions: Dimensions, purpose: str = "moments") -> DirectionalEStep:
        """Return the E-step at the accuracy that is reported to users."""
        mixing = self.mixing(dimensions, purpose)
        return DirectionalEStep(dimensions, Extras.NONE, SCORING_CUTOFF, mixing)

    def latent_means(
        self, parameters: Parameters, g: int, X: Floats, n_threads: int
    ) -> tuple[Floats, Floats]:
        """Return the factor scores, including any skewness of the factors, and the mean shift."""
        scores, s = self.scoring_step(parameters.dimensions).latent_means(parameters.table, X, g)
        skewness = parameters.skewness[g]
        if self.skew_in_factors:
            coefficients = skewness_coefficients(parameters, g)
            scores = scores + s @ coefficients.T
            skewness = skewness - parameters.loadings[g] @ coefficients
        return scores, np.einsum("ik,jk->ij", s, skewness)


def skewness_coefficients(parameters: Parameters, g: int) -> Floats:
    """Return the (q, r) matrix that takes a component's loadings nearest to its skewness."""
    std = np.sqrt(parameters.noise[g])[:, None]
    return np.linalg.lstsq(parameters.loadings[g] / std, parameters.skewness[g] / std, None)[0]
