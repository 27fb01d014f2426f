"""A mixture of matrices, with a factor scale for their rows and one for their columns."""

from dataclasses import dataclass

import numpy as np

from msdbfa._core.laws.kronecker_sdb import sweep_cost
from msdbfa._core.optimise.kronecker_coordinates import KroneckerParametrisation
from msdbfa._model.laws.symmetric import Symmetric
from msdbfa._model.layout import Dimensions, Sides
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats

# A side's noise floor over the square root of the cells'. A side's noise is only part of a cell's.
SIDE_FLOOR = 0.1


@dataclass(frozen=True)
class MatrixModel(Model):
    """A model with a Kronecker scale. ``n_factors`` is 0, since the ``sides`` have the factors."""

    sides: Sides = ()

    def dimensions(self, p: int) -> Dimensions:
        return super().dimensions(p)._replace(sides=self.sides)

    def rank(self, p: int) -> float:
        """Return how many matrices it takes to span the factors of a side, at most."""
        (a, qa), (b, qb) = self.sides
        return max(qa / b, qb / a)

    def work_per_row(self, p: int) -> float:
        (a, qa), (b, qb) = self.sides
        if self.law.diagonal_skew:
            return self.n_components * min(sweep_cost(a, qa, b, qb), sweep_cost(b, qb, a, qa))
        return max(super().work_per_row(p), self.n_components * p * (2 + qa + qb))

    def describe_scale(self) -> list[str]:
        (a, qa), (b, qb) = self.sides
        return [f"{a} x {b} matrices", f"{qa} and {qb} factors"]

    def parametrisation(
        self, noise_floor: Floats, shape_bounds: Floats, n_threads: int
    ) -> KroneckerParametrisation:
        G, law = self.n_components, self.law
        floors = SIDE_FLOOR * np.sqrt(noise_floor).reshape([n for n, _ in self.sides])
        sides = [
            Model(Symmetric(None), G, q).parametrisation(floors.min(axis), np.zeros((G, 0, 2)), 1)
            for (_, q), axis in zip(self.sides, (1, 0), strict=True)
        ]
        return KroneckerParametrisation(
            self.dimensions(len(noise_floor)),
            sides,
            law.diagonal_skew,
            law.skew_moments,
            self.skew_penalty,
            law.shape_rules,
            shape_bounds,
        )

    def penalty_and_slopes(self, parameters: Parameters) -> tuple[float, Floats]:
        bounds = np.ones((*parameters.shapes.shape, 2))  # the penalty depends on no floor or bound
        coordinates = self.parametrisation(np.ones(parameters.dimensions.p), bounds, 1)
        return coordinates.penalty(parameters.table)

    def identifies_factors(self, p: int) -> bool:
        """Return True, since the only factors are those of the sides."""
        return True

    def n_scale_parameters(self, p: int) -> int:
        """Count the parameters of the two sides, less the scalar that can pass between them."""
        by_side = [min(n * (q + 1) - q * (q - 1) // 2, n * (n + 1) // 2) for n, q in self.sides]
        return self.n_components * (sum(by_side) - 1)
