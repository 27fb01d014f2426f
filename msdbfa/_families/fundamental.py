"""Canonical fundamental skew-t (CFUST) components."""

from dataclasses import dataclass

import numpy as np

from msdbfa._core.fundamental import FundamentalLaw
from msdbfa._families.base import HALF_NORMAL_MEAN, HALF_NORMAL_VARIANCE, SCORING_CUTOFF
from msdbfa._families.directional import Directional
from msdbfa._parameters import Extras, Parameters
from msdbfa._typing import Floats

_FITTING_RTOL, _FITTING_POINTS = 1e-4, 512
_QUADRATURE_DIRECTIONS, _QUADRATURE_RTOL, _LATTICE_RTOL = 3, 1e-7, 1e-3


@dataclass(frozen=True)
class Fundamental(Directional):
    """X = loc + skewness V + (loadings U + noise) / t, where t V is ``n_skew`` half-normals."""

    n_skew: int
    skew_moments = (HALF_NORMAL_MEAN, HALF_NORMAL_VARIANCE)

    @property
    def skew_columns(self) -> int:
        """One for each direction."""
        return self.n_skew

    def law(self, parameters: Parameters, extras: Extras, cutoff: float) -> FundamentalLaw:
        """Return the compiled E-step at these parameters."""
        table, dimensions = parameters.table, parameters.dimensions
        return FundamentalLaw(table, dimensions, extras, cutoff, _FITTING_RTOL, _FITTING_POINTS)

    def scoring_law(self, parameters: Parameters, moments: bool = True) -> FundamentalLaw:
        """Return the law at the accuracy that is reported to users."""
        rtol = _QUADRATURE_RTOL if self.n_skew <= _QUADRATURE_DIRECTIONS else _LATTICE_RTOL
        table, dimensions = parameters.table, parameters.dimensions
        return FundamentalLaw(table, dimensions, Extras.NONE, SCORING_CUTOFF, rtol, 0, moments)

    def log_density(self, parameters: Parameters, X: Floats, n_threads: int) -> Floats:
        """Return the (n, G) log densities."""
        return self.scoring_law(parameters, moments=False).log_density(X, n_threads)

    def draw_shift(self, skewness: Floats, t: Floats, rng: np.random.Generator) -> Floats:
        """Draw one half-normal for each direction."""
        return np.abs(rng.standard_normal((len(t), self.n_skew))) @ skewness.T / t
