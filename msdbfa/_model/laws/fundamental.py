"""Canonical fundamental skew-t (CFUST) components."""

from dataclasses import dataclass

import numpy as np

from msdbfa._core.laws.estep import EStep
from msdbfa._core.laws.fundamental import FundamentalMixing
from msdbfa._core.optimise.factor_metric import FactorParametrisation
from msdbfa._core.optimise.factor_skewness import SkewnessInFactors
from msdbfa._core.optimise.parametrisation import Parametrisation
from msdbfa._core.optimise.structure import Structure
from msdbfa._model.laws.base import HALF_NORMAL_MEAN, HALF_NORMAL_VARIANCE, REPORTED, Accuracy
from msdbfa._model.laws.directional import Directional
from msdbfa._model.layout import Dimensions
from msdbfa._typing import Floats

# Fitting integrates over the orthant with a fixed lattice, so that the objective is smooth.
_FITTING_RTOL, _FITTING_POINTS = 1e-4, 512
# Scoring uses quadrature, whose digits are cheap, for up to three directions, and else a lattice.
_QUADRATURE_DIRECTIONS, _QUADRATURE_RTOL, _LATTICE_RTOL = 3, 1e-7, 1e-3


@dataclass(frozen=True)
class Fundamental(Directional):
    """X = loc + skewness V + (loadings U + noise) / t, where t V is ``n_skew`` half-normals."""

    n_skew: int
    skew_moments = HALF_NORMAL_MEAN, HALF_NORMAL_VARIANCE

    @property
    def skew_columns(self) -> int:
        return self.n_skew

    def mixing(self, dimensions: Dimensions, purpose: str) -> FundamentalMixing:
        """Return the compiled law of t and V."""
        if purpose == "fitting":
            return FundamentalMixing(dimensions, _FITTING_RTOL, _FITTING_POINTS)
        rtol = _QUADRATURE_RTOL if self.n_skew <= _QUADRATURE_DIRECTIONS else _LATTICE_RTOL
        return FundamentalMixing(dimensions, rtol, 0, purpose == "moments")

    def smooth_step(self, dimensions: Dimensions) -> EStep:
        """Return a tight quadrature, or else the fixed lattice."""
        by_quadrature = self.n_skew <= _QUADRATURE_DIRECTIONS
        return self.scoring_step(dimensions, "moments" if by_quadrature else "fitting")

    def density_step(self, dimensions: Dimensions, accuracy: Accuracy) -> EStep:
        """Return a tight integral for reported values."""
        if accuracy in REPORTED:
            return self.scoring_step(dimensions, "density")
        return super().density_step(dimensions, accuracy)

    def draw_shift(self, skewness: Floats, t: Floats, rng: np.random.Generator) -> Floats:
        """Draw one half-normal for each direction."""
        return np.abs(rng.standard_normal((len(t), self.n_skew))) @ skewness.T / t


class SkewFactors(Fundamental):
    """CFUST components whose skewness is the loadings times a q x r matrix."""

    skew_in_factors = True

    def parametrisation(
        self, structure: Structure, shape_bounds: Floats, n_threads: int
    ) -> Parametrisation:
        """Return coordinates that hold the q x r matrix in place of the skewness."""
        free = FactorParametrisation(structure, self.shape_rules, shape_bounds, n_threads)
        return SkewnessInFactors(free, self.shape_rules, shape_bounds)
