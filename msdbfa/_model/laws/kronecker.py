"""Components whose rows are flattened matrices: a vector law with a Kronecker scale."""

from dataclasses import dataclass

import numpy as np

from msdbfa._core.laws.estep import EStep
from msdbfa._core.laws.kronecker import MAX_MISSING_CELLS, KroneckerEStep
from msdbfa._core.laws.kronecker_sdb import KroneckerSdbEStep
from msdbfa._data.rows import Block
from msdbfa._errors import FitError
from msdbfa._model.laws.base import (
    HALF_NORMAL_MEAN,
    REPORTED,
    SCORING_CUTOFF,
    Accuracy,
    Law,
    MixingMoments,
)
from msdbfa._model.laws.sdb import SITE_TOLERANCE, Sdb
from msdbfa._model.layout import Dimensions
from msdbfa._model.parameters import Extras, Parameters
from msdbfa._typing import Floats, Ints

MAX_INTEGRATED_CELLS = 16  # beyond this, integrating an SDB density takes milliseconds a row
_SCORING_TOLERANCE = 1e-8  # for expectation propagation, where no integration follows it


def _times_scale(parameters: Parameters, g: int, rows: Floats) -> Floats:
    """Return (n, ab) rows times component g's scale."""
    row_scale, column_scale = (side.scale(g) for side in parameters.sides)
    matrices = rows.reshape(len(rows), len(row_scale), len(column_scale))
    left = np.einsum("ik,nkj->nij", row_scale, matrices)
    return np.einsum("nij,lj->nil", left, column_scale).reshape(rows.shape)


def as_factors(parameters: Parameters) -> Parameters:
    """Return the Kronecker scales (S + AA') (x) (T + BB') in factor form, with noise S (x) T."""
    (S, A), (T, B) = parameters.sides
    q = A[0].size * B.shape[2] // len(S[0]) + A.shape[2] * len(T[0]) + len(S[0]) * B.shape[2]
    vector = parameters.resized(q=q, sides=())
    for g in range(parameters.dimensions.G):
        pairs = ((A[g], B[g]), (A[g], np.diag(T[g] ** 0.5)), (np.diag(S[g] ** 0.5), B[g]))
        vector.loadings[g] = np.hstack([np.kron(*pair) for pair in pairs])
        vector.noise[g] = np.kron(S[g], T[g])
    return vector.with_fewest_factors()


def check_missing_cells(X: Floats) -> None:
    """Refuse a row whose missing cells would take too long to integrate out."""
    if X.shape[1] <= MAX_MISSING_CELLS + 1:
        return
    counts = np.isnan(X).sum(axis=1)
    n_missing = counts[counts < X.shape[1]].max(initial=0)
    if n_missing > MAX_MISSING_CELLS:
        raise FitError(
            f"A matrix has {n_missing:,} missing cells, and the limit is {MAX_MISSING_CELLS:,}."
        )


@dataclass(frozen=True)
class Kronecker(Law):
    """The law ``vector``, which has no skewness or a dense one, with a Kronecker scale."""

    vector: Law

    @property
    def skew_columns(self) -> int:
        return self.vector.skew_columns

    @property
    def skew_moments(self) -> tuple[float, float]:
        return self.vector.skew_moments

    def symmetric(self) -> Law:
        return Kronecker(self.df, self.vector.symmetric())

    def e_step(
        self, dimensions: Dimensions, extras: Extras, cutoff: float, precise: bool
    ) -> KroneckerEStep | KroneckerSdbEStep:
        """Return the compiled E-step, which has no extras."""
        return KroneckerEStep(dimensions, cutoff, self.vector.mixing(dimensions, "fitting"))

    def _scoring_step(
        self, dimensions: Dimensions, purpose: str
    ) -> KroneckerEStep | KroneckerSdbEStep:
        return KroneckerEStep(dimensions, SCORING_CUTOFF, self.vector.mixing(dimensions, purpose))

    def density_step(self, dimensions: Dimensions, accuracy: Accuracy) -> EStep:
        """Return a tighter E-step for reported values."""
        if accuracy in REPORTED:
            return self._scoring_step(dimensions, "density")
        return super().density_step(dimensions, accuracy)

    def log_joint(
        self,
        parameters: Parameters,
        block: Block,
        accuracy: Accuracy,
        n_threads: int,
        classes: Ints | None = None,
    ) -> Floats:
        """Use the vector law's integral where an SDB matrix has few enough cells."""
        if not self.diagonal_skew:
            check_missing_cells(block.X)
        elif accuracy in REPORTED and parameters.dimensions.p <= MAX_INTEGRATED_CELLS:
            factor_form = as_factors(parameters)
            return self.vector.log_joint(factor_form, block, accuracy, n_threads, classes)
        return super().log_joint(parameters, block, accuracy, n_threads, classes)

    def _solved_means(self, parameters: Parameters, g: int, X: Floats) -> tuple[Floats, Floats]:
        """Return inverse(scale) E[normal part / t | x], and E[s | x]."""
        step = self._scoring_step(parameters.dimensions, "moments")
        return step.latent_means(parameters.table, X, g)

    def latent_means(
        self, parameters: Parameters, g: int, X: Floats, n_threads: int
    ) -> tuple[Floats, Floats]:
        """Return the scores of the factors that both sides' loadings multiply, and the shift."""
        solved, s = self._solved_means(parameters, g, X)
        A, B = (side.loadings for side in parameters.sides)
        left = np.einsum("nij,ik->nkj", solved.reshape(len(X), A.shape[1], B.shape[1]), A[g])
        scores = np.einsum("nkj,jl->nkl", left, B[g]).reshape(len(X), A.shape[2] * B.shape[2])
        return scores, np.einsum("ik,jk->ij", s, parameters.skewness[g])

    def conditional_means(
        self, parameters: Parameters, g: int, block: Block, n_threads: int
    ) -> Floats:
        solved, s = self._solved_means(parameters, g, block.X)
        shift = np.einsum("ik,jk->ij", s, parameters.skewness[g])
        return parameters.loc[g] + shift + _times_scale(parameters, g, solved)

    def mixing_moments(self, shapes: Floats) -> MixingMoments:
        return self.vector.mixing_moments(shapes)

    def sample(self, parameters: Parameters, g: int, n: int, rng: np.random.Generator) -> Floats:
        """Draw n flattened matrices from component g."""
        t = self.vector.draw_mixing(parameters.shapes[g], n, rng)[:, None]
        left, right = (np.linalg.cholesky(side.scale(g)) for side in parameters.sides)
        normal = left @ rng.standard_normal((n, len(left), len(right))) @ right.T
        shift = self.vector.draw_shift(parameters.skewness[g], t, rng)
        return parameters.loc[g] + shift + normal.reshape(shift.shape) / t


class KroneckerSdb(Kronecker):
    """The SDB law, which is ``vector``, with a Kronecker scale."""

    diagonal_skew = True
    e_step_bias, resolution = Sdb.e_step_bias, Sdb.resolution

    def e_step(
        self, dimensions: Dimensions, extras: Extras, cutoff: float, precise: bool
    ) -> KroneckerSdbEStep:
        """Return the compiled E-step, which is expectation propagation."""
        return KroneckerSdbEStep(dimensions, cutoff, SITE_TOLERANCE)

    def _scoring_step(self, dimensions: Dimensions, purpose: str) -> KroneckerSdbEStep:
        return KroneckerSdbEStep(dimensions, SCORING_CUTOFF, _SCORING_TOLERANCE)

    def _solved_means(self, parameters: Parameters, g: int, X: Floats) -> tuple[Floats, Floats]:
        solved, inverse_t = super()._solved_means(parameters, g, X)
        return solved, HALF_NORMAL_MEAN * inverse_t
