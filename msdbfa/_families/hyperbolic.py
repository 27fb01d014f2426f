"""Generalised hyperbolic skew-t components, the paper's rival."""

import numpy as np

from msdbfa._core.hyperbolic import HyperbolicLaw
from msdbfa._families.base import SCORING_CUTOFF
from msdbfa._families.directional import Directional
from msdbfa._parameters import Extras, Parameters
from msdbfa._typing import Floats


class Hyperbolic(Directional):
    """X = loc + W skewness + sqrt(W) (loadings U + noise), where W = 1 / t^2."""

    skew_moments = (1.1, 0.25)  # those of W at about 14 degrees of freedom

    @property
    def skew_columns(self) -> int:
        """One direction."""
        return 1

    def law(self, parameters: Parameters, extras: Extras, cutoff: float) -> HyperbolicLaw:
        """Return the compiled E-step at these parameters."""
        return HyperbolicLaw(parameters.table, parameters.dimensions, extras, cutoff)

    def scoring_law(self, parameters: Parameters) -> HyperbolicLaw:
        """Return the E-step, which is exact."""
        return self.law(parameters, Extras.NONE, SCORING_CUTOFF)

    def draw_shift(self, skewness: Floats, t: Floats, rng: np.random.Generator) -> Floats:
        """Return W times the skewness."""
        return skewness[:, 0] / t**2
