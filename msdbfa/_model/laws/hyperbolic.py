"""Generalised hyperbolic components, including the generalised hyperbolic skew-t."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, stats

from msdbfa._core.laws.hyperbolic import HyperbolicMixing, gig_moments
from msdbfa._core.optimise.hyperbolic_coordinates import HyperbolicParametrisation
from msdbfa._core.optimise.parametrisation import Parametrisation
from msdbfa._core.optimise.structure import Structure
from msdbfa._model.laws.base import MixingMoments
from msdbfa._model.laws.directional import Directional
from msdbfa._model.laws.shapes import Shape, next_gamma_shape
from msdbfa._model.layout import Dimensions
from msdbfa._typing import Floats

# W has about the variance 1 / omega or 1 / gamma, and a t's has 2 / df. At the upper bounds it is
# all but constant. Past the other bounds its size is far from 1, which only rescales the rest.
_ORDER = Shape("lambda", "free", -0.5, -8.0, 8.0)
_OMEGA = Shape("omega", "free", 15.0, 0.1, 100.0, 2.0)
_GAMMA = Shape("gamma", "free", 15.0, 0.5, 100.0, 2.0)
# The guard is _GUARDED_ROWS over the number of a component's rows, so that no one row pulls the
# location as hard as an eighth of the rows do.
_GUARDED_ROWS, _MAX_GUARD = 4.0, 0.25


class Family(NamedTuple):
    """The free shapes, and the matrix that takes (1, shapes) to W's (lambda, chi, psi)."""

    shapes: tuple[Shape, ...]
    matrix: Floats


FAMILIES = {
    "gh": Family((_ORDER, _OMEGA), np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 1]])),
    "nig": Family((_OMEGA,), np.array([[-0.5, 0, 0], [0, 1, 1]])),
    "variance-gamma": Family((_GAMMA,), np.array([[0.0, 0, 0], [1, 0, 2]])),
    "laplace": Family((), np.array([[1.0, 0, 2]])),
}
_SKEW_T = np.array([[0.0, 0, 0], [-0.5, 1, 0]])


class Hyperbolic(Directional):
    """X = loc + W skewness + sqrt(W) (loadings U + noise), where W = 1 / t^2."""

    skew_columns = 1

    @property
    def skew_moments(self) -> tuple[float, float]:
        """The mean and variance of W at about 14 degrees of freedom."""
        return 1.1, 0.25

    def mixing(self, dimensions: Dimensions, purpose: str) -> HyperbolicMixing:
        """Return the compiled law of W, which is exact."""
        return HyperbolicMixing(dimensions, _SKEW_T)

    def mixing_moments(self, shapes: Floats) -> MixingMoments:
        """Return the moments of W, which has an inverse gamma law."""
        half = shapes[0] / 2
        mean = 1 / (1 - 1 / half) if half > 1 else np.inf
        return MixingMoments(mean, mean, mean / (1 - 2 / half) if half > 2 else np.inf, 0.0)

    def draw_shift(self, skewness: Floats, t: Floats, rng: np.random.Generator) -> Floats:
        """Return W times the skewness."""
        return skewness[:, 0] / t**2


@dataclass(frozen=True)
class GeneralisedHyperbolic(Hyperbolic):
    """Components whose W has a generalised inverse Gaussian (GIG) law from one of ``FAMILIES``."""

    family: str
    guard: float = 0.0  # see ``HyperbolicMixing``

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return FAMILIES[self.family].shapes

    @property
    def skew_moments(self) -> tuple[float, float]:
        """The typical mean and variance of W, which are exact if the family has no shapes."""
        return 1.0, 0.25 if self.shapes else 1.0

    def parametrisation(
        self, structure: Structure, shape_bounds: Floats, n_threads: int
    ) -> Parametrisation:
        """Return coordinates that straighten the likelihood's ridge, if lambda is free.

        Where components share a scale, the size of W is no ridge: it sets their relative sizes.
        """
        if _ORDER in self.shapes and not structure.shares_scale:
            return HyperbolicParametrisation(structure, self.shape_rules, shape_bounds, n_threads)
        return super().parametrisation(structure, shape_bounds, n_threads)

    def gig_parameters(self, shapes: Floats) -> Floats:
        """Return (lambda, chi, psi), for one component or for all."""
        matrix = FAMILIES[self.family].matrix
        return matrix[0] + shapes @ matrix[1:]

    def shapes_from_gig(self, gig: Floats) -> Floats:
        """Return the (G, s) shapes for rows of (lambda, chi, psi) that belong to this family."""
        matrix = FAMILIES[self.family].matrix
        return gig[:, np.argmax(matrix[1:] != 0, axis=1)]

    def for_rows(self, n_rows: float) -> Self:
        """Guard the families with chi = 0, whose density can be infinite at the location."""
        is_gamma = not FAMILIES[self.family].matrix[:, 1].any()
        return replace(self, guard=is_gamma * min(_GUARDED_ROWS / n_rows, _MAX_GUARD))

    def mixing(self, dimensions: Dimensions, purpose: str) -> HyperbolicMixing:
        return HyperbolicMixing(dimensions, FAMILIES[self.family].matrix, self.guard)

    def nearest_shapes(self, t_shapes: Floats) -> Floats:
        """Match the variance of W, but start no lighter than the shapes' own starts."""
        shapes = np.tile([shape.start for shape in self.shapes], (len(t_shapes), 1))
        shapes[:, -1:] = np.minimum(shapes[:, -1:], t_shapes / 2)
        return shapes

    def next_shapes(self, shapes: Floats, mean_slopes: Floats) -> Floats:
        """Return the shapes under which W has the moments that the rows give it."""
        if self.family == "variance-gamma":
            return next_gamma_shape(shapes, mean_slopes)
        limits = [(shape.lower, max(shape.upper, shapes.max())) for shape in self.shapes]

        def loss(trial: Floats, target: Floats) -> tuple[float, Floats]:
            log_integral, slopes = self._log_integral(trial)
            return log_integral - float(trial @ target), slopes - target

        targets = mean_slopes + [self._log_integral(row)[1] for row in shapes]
        solve = partial(optimize.minimize, loss, jac=True, bounds=limits, tol=1e-12)
        return np.array([solve(x0, target).x for x0, target in zip(shapes, targets, strict=True)])

    def _log_integral(self, shapes: Floats) -> tuple[float, Floats]:
        """Return the log of the integral of W's density, and its derivatives by the shapes."""
        log_integral, log_mean, mean, inverse_mean = gig_moments(*self.gig_parameters(shapes))
        gig_slopes = [log_mean, -inverse_mean / 2, -mean / 2]
        return log_integral, FAMILIES[self.family].matrix[1:] @ gig_slopes

    def mixing_moments(self, shapes: Floats) -> MixingMoments:
        """Return the moments of W. The second comes from the Bessel function's recurrence."""
        order, chi, psi = self.gig_parameters(shapes)
        mean = gig_moments(order, chi, psi)[2] if chi else 2 * order / psi
        return MixingMoments(mean, mean, (2 * (order + 1) * mean + chi) / psi, 0.0)

    def draw_mixing(self, shapes: Floats, n: int, rng: np.random.Generator) -> Floats:
        """Draw n values of 1 / sqrt(W)."""
        order, chi, psi = self.gig_parameters(shapes)
        if not chi:
            return 1 / np.sqrt(rng.gamma(order, 2 / psi, n))
        return 1 / np.sqrt(stats.geninvgauss.rvs(order, chi, size=n, random_state=rng) if n else [])
