"""Generalised hyperbolic skew-t components, the paper's rival."""

import numpy as np

from msdbfa._core.laws.hyperbolic import HyperbolicEStep
from msdbfa._model.laws.base import SCORING_CUTOFF
from msdbfa._model.laws.directional import Directional
from msdbfa._model.parameters import Dimensions, Extras
from msdbfa._typing import Floats


class Hyperbolic(Directional):
    """X = loc + W skewness + sqrt(W) (loadings U + noise), where W = 1 / t^2."""

    skew_moments = (1.1, 0.25)  # those of W at about 14 degrees of freedom

    @property
    def skew_columns(self) -> int:
        """One direction."""
        return 1

    def e_step(
        self, dimensions: Dimensions, extras: Extras, cutoff: float, precise: bool
    ) -> HyperbolicEStep:
        """Return the compiled E-step, which is exact."""
        return HyperbolicEStep(dimensions, extras, cutoff)

    def scoring_step(self, dimensions: Dimensions) -> HyperbolicEStep:
        """Return the same."""
        return self.e_step(dimensions, Extras.NONE, SCORING_CUTOFF, True)

    def draw_shift(self, skewness: Floats, t: Floats, rng: np.random.Generator) -> Floats:
        """Return W times the skewness."""
        return skewness[:, 0] / t**2
