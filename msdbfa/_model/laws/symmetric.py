"""Normal and t components."""

import numpy as np

from msdbfa._core.laws.symmetric import SymmetricEStep
from msdbfa._model.laws.base import COARSE_CUTOFF, SCORING_CUTOFF, Law
from msdbfa._model.layout import Dimensions
from msdbfa._model.parameters import Extras, Parameters
from msdbfa._typing import Floats


class Symmetric(Law):
    """X = loc + (loadings U + noise) / t."""

    def e_step(
        self, dimensions: Dimensions, extras: Extras, cutoff: float, precise: bool
    ) -> SymmetricEStep:
        """Return the compiled E-step, which is exact."""
        return SymmetricEStep(dimensions, extras, cutoff)

    def coarse_step(self, dimensions: Dimensions, extras: Extras) -> SymmetricEStep:
        """Return the E-step in single precision."""
        return SymmetricEStep(dimensions, extras, COARSE_CUTOFF, precise=False)

    def latent_means(
        self, parameters: Parameters, g: int, X: Floats, n_threads: int
    ) -> tuple[Floats, Floats]:
        """Return the factor scores, and a shift of zero."""
        component = parameters.take([g])
        step = self.e_step(component.dimensions, Extras.NONE, SCORING_CUTOFF, True)
        return step.factor_scores(component.table, X, 0), np.broadcast_to(0.0, X.shape)
