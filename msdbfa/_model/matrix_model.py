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

# Of the root of the cells' floor. A side's noise is only a part of a cell's, and may well be less.
SIDE_FLOOR = 0.1


@dataclass(frozen=True)
class MatrixModel(Model):
    """``n_factors`` is 0, since the factors are those of the ``sides``."""

    sides: Sides = ()

    def dimensions(self, p: int) -> Dimensions:
        """Return the dimensions for p cells."""
        return super().dimensions(p)._replace(sides=self.sides)

    def rank(self, p: int) -> float:
        """Return how many matrices it takes to span the factors of a side, at most."""
        (a, qa), (b, qb) = self.sides
        return max(qa / b, qb / a)

    def work_per_row(self, p: int) -> float:
        """Return the rough number of operations that the E-step spends on one matrix."""
        (a, qa), (b, qb) = self.sides
        if self.law.diagonal_skew:
            return self.n_components * min(sweep_cost(a, qa, b, qb), sweep_cost(b, qb, a, qa))
        return max(super().work_per_row(p), self.n_components * p * (2 + qa + qb))

    def describe_scale(self) -> list[str]:
        """Return the phrases that describe the scale matrices to a user."""
        (a, qa), (b, qb) = self.sides
        return [f"{a} x {b} matrices", f"{qa} and {qb} factors"]

    def parametrisation(
        self, noise_floor: Floats, shape_bounds: Floats, n_threads: int
    ) -> KroneckerParametrisation:
        """Return the coordinates in which the optimiser moves."""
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
        """Return the skewness penalty, and its gradient as a table."""
        (G, s), p = parameters.shapes.shape, parameters.dimensions.p
        return self.parametrisation(np.ones(p), np.ones((G, s, 2)), 1).penalty(parameters.table)

    def identifies_factors(self, p: int) -> bool:
        """Tell that there are no factors but those of the sides."""
        return True

    def n_scale_parameters(self, p: int) -> int:
        """Count those of the two sides, less the scalar that can pass between them."""
        each = [min(n * (q + 1) - q * (q - 1) // 2, n * (n + 1) // 2) for n, q in self.sides]
        return self.n_components * (sum(each) - 1)
