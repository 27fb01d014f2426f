"""What the laws with a dense p x r skewness share."""

from abc import abstractmethod

import numpy as np

from msdbfa._core.laws.directional import DirectionalEStep
from msdbfa._model.laws.base import Law
from msdbfa._model.parameters import Dimensions, Parameters
from msdbfa._typing import Floats


class Directional(Law):
    """X = loc + skewness s + (loadings U + noise) / t, for a random r-vector s."""

    @abstractmethod
    def scoring_step(self, dimensions: Dimensions) -> DirectionalEStep:
        """Return the E-step at the accuracy that is reported to users."""

    def latent_means(
        self, parameters: Parameters, g: int, X: Floats, n_threads: int
    ) -> tuple[Floats, Floats]:
        """Return the factor scores and the mean shift."""
        scores, s = self.scoring_step(parameters.dimensions).latent_means(parameters.table, X, g)
        return scores, np.einsum("ik,jk->ij", s, parameters.skewness[g])
