"""One member of a family of mixtures: a law, its sizes and its constraints."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from msdbfa._core.optimise.parametrisation import Parametrisation
from msdbfa._core.optimise.structure import Structure
from msdbfa._data.survey import HIGHEST_FLOOR
from msdbfa._model.laws.base import Law
from msdbfa._model.layout import Dimensions
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats

# In this order a constraint comes after all that are nested in it.
CONSTRAINTS = ("CCC", "CCU", "CUC", "CUU", "UCC", "UCU", "UUC", "UUU")


@dataclass(frozen=True)
class Model:
    """A mixture whose scale matrices are loadings loadings' + diag(noise)."""

    law: Law
    n_components: int
    n_factors: int
    constraints: str = "UUU"
    skew_penalty: float = 0.0

    @property
    def shared_loadings(self) -> bool:
        """Whether all components have the same loadings."""
        return self.constraints[0] == "C"

    @property
    def shared_noise(self) -> bool:
        """Whether all components have the same noise."""
        return self.constraints[1] == "C"

    @property
    def isotropic(self) -> bool:
        """Whether all variables have the same noise, in standardised units."""
        return self.constraints[2] == "C"

    def dimensions(self, p: int) -> Dimensions:
        """Return the dimensions for p variables. More than p - 1 factors would add nothing."""
        q = min(self.n_factors, p - 1)
        return Dimensions(self.n_components, p, q, self.law.skew_columns, len(self.law.shapes))

    def rank(self, p: int) -> float:
        """Return the dimension of the space that one component's factors span."""
        return self.dimensions(p).q

    def work_per_row(self, p: int) -> float:
        """Return the rough number of operations that the E-step spends on one row."""
        dimensions = self.dimensions(p)
        return dimensions.G * p * (dimensions.q + dimensions.r + 1) ** 2

    def describe_scale(self) -> list[str]:
        """Return the phrases that describe the scale matrices to a user."""
        if self.law.full_scale:
            return []
        factors = "1 factor" if self.n_factors == 1 else f"{self.n_factors:,} factors"
        return [factors, f"constraints {self.constraints}"]

    def symmetric(self) -> Self:
        """Return the nearest model without skewness."""
        return replace(self, law=self.law.symmetric(), skew_penalty=0.0)

    def floor(self, noise_floor: Floats) -> Floats:
        """Return the least noise of each variable, given what each would need alone."""
        if not self.isotropic:
            return noise_floor
        return np.full_like(noise_floor, min(noise_floor.max(), HIGHEST_FLOOR))

    def structure(self, noise_floor: Floats) -> Structure:
        """Return the compiled form of the constraints and the penalty."""
        return Structure(
            self.dimensions(len(noise_floor)),
            self.law.diagonal_skew,
            self.law.skew_moments,
            self.constraints,
            self.skew_penalty,
            self.floor(noise_floor),
        )

    def parametrisation(
        self, noise_floor: Floats, shape_bounds: Floats, n_threads: int
    ) -> Parametrisation:
        """Return the coordinates in which the optimiser moves."""
        return self.law.parametrisation(self.structure(noise_floor), shape_bounds, n_threads)

    def penalty_and_slopes(self, parameters: Parameters) -> tuple[float, Floats]:
        """Return the skewness penalty, and its gradient as a table."""
        return self.structure(np.zeros(parameters.dimensions.p)).penalty(parameters.table)

    def penalty(self, parameters: Parameters) -> float:
        """Return the skewness penalty."""
        return self.penalty_and_slopes(parameters)[0]

    def n_factor_parameters(self, p: int) -> int:
        """Count the loadings and the noise variances, less the rotations of the loadings."""
        G, q = self.n_components, self.dimensions(p).q
        loadings = (p * q - q * (q - 1) // 2) * (1 if self.shared_loadings else G)
        return loadings + (1 if self.isotropic else p) * (1 if self.shared_noise else G)

    def n_scale_parameters(self, p: int) -> int:
        """Count the free parameters of the scale matrices: no more than full matrices have."""
        G, full = self.n_components, p * (p + 1) // 2
        if self.law.full_scale:
            return G * full
        most = G * full
        if self.shared_loadings:  # the other components then differ from the first in noise alone
            most = full if self.shared_noise else full + (G - 1) * (1 if self.isotropic else p)
        return min(self.n_factor_parameters(p), most)

    def identifies_factors(self, p: int) -> bool:
        """Tell whether the scale matrices have as many entries as their loadings and noise."""
        return self.law.full_scale or self.n_factor_parameters(p) == self.n_scale_parameters(p)

    def n_parameters(self, p: int) -> int:
        """Count the free parameters for p variables."""
        G = self.n_components
        shapes = sum({"free": G, "shared": 1, "fixed": 0}[s.mode] for s in self.law.shapes)
        skewness = self.law.skew_columns * (self.dimensions(p).q if self.law.skew_in_factors else p)
        return G - 1 + G * (p + skewness) + self.n_scale_parameters(p) + shapes
