"""Normal and t components. The normal is the t with infinite df."""

import numpy as np

from msdbfa._core.symmetric import SymmetricLaw
from msdbfa._families.base import SCORING_CUTOFF, Family
from msdbfa._parameters import Extras, Parameters
from msdbfa._typing import Floats


class Symmetric(Family):
    """X = loc + (loadings U + noise) / t."""

    def law(self, parameters: Parameters, extras: Extras, cutoff: float) -> SymmetricLaw:
        """Return the compiled E-step at these parameters."""
        return SymmetricLaw(parameters.table, parameters.dimensions, extras, cutoff)

    def latent_means(
        self, parameters: Parameters, g: int, X: Floats, n_threads: int
    ) -> tuple[Floats, Floats]:
        """Return the factor scores, and a shift of zero."""
        scores = self.law(parameters, Extras.NONE, SCORING_CUTOFF).factor_scores(X, g)
        return scores, np.broadcast_to(0.0, X.shape)
