"""Canonical fundamental skew-t (CFUST) components."""

from dataclasses import dataclass

import numpy as np

from msdbfa._core.laws.fundamental import FundamentalEStep
from msdbfa._core.laws.passes import Pass
from msdbfa._model.laws.base import HALF_NORMAL_MEAN, HALF_NORMAL_VARIANCE, SCORING_CUTOFF
from msdbfa._model.laws.directional import Directional
from msdbfa._model.parameters import Dimensions, Extras, Parameters
from msdbfa._typing import Floats

# Of the orthant integral: in fitting, with a fixed lattice so that the objective is smooth.
_FITTING_RTOL, _FITTING_POINTS = 1e-4, 512
# In scoring: up to three directions quadrature makes digits cheap.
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

    def e_step(
        self, dimensions: Dimensions, extras: Extras, cutoff: float, precise: bool
    ) -> FundamentalEStep:
        """Return the compiled E-step."""
        return FundamentalEStep(dimensions, extras, cutoff, _FITTING_RTOL, _FITTING_POINTS)

    def scoring_step(self, dimensions: Dimensions, moments: bool = True) -> FundamentalEStep:
        """Return the E-step at the accuracy that is reported to users."""
        rtol = _QUADRATURE_RTOL if self.n_skew <= _QUADRATURE_DIRECTIONS else _LATTICE_RTOL
        return FundamentalEStep(dimensions, Extras.NONE, SCORING_CUTOFF, rtol, 0, moments)

    def log_density(self, parameters: Parameters, X: Floats, n_threads: int) -> Floats:
        """Return the (n, G) log densities."""
        step = self.scoring_step(parameters.dimensions, moments=False)
        return Pass(step, X, None, None, n_threads).log_density(parameters.table)

    def draw_shift(self, skewness: Floats, t: Floats, rng: np.random.Generator) -> Floats:
        """Draw one half-normal for each direction."""
        return np.abs(rng.standard_normal((len(t), self.n_skew))) @ skewness.T / t
