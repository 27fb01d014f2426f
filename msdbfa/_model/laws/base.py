"""What the fitting loop and the estimators ask of a component law."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import poch

from msdbfa._core.laws.estep import EStep
from msdbfa._core.laws.mixing import MixingLaw
from msdbfa._core.laws.passes import Pass
from msdbfa._model.laws.shapes import Shape, degrees_of_freedom, next_gamma_shape
from msdbfa._model.parameters import Dimensions, Extras, Parameters
from msdbfa._typing import Floats

# A pair this far below its row's best log joint density is negligible.
FITTING_CUTOFF = 12.0
SCORING_CUTOFF = 40.0

HALF_NORMAL_MEAN = float(np.sqrt(2 / np.pi))
HALF_NORMAL_VARIANCE = 1 - 2 / np.pi


class MixingMoments(NamedTuple):
    """Means over t and the variables s that multiply the skewness. One that diverges is inf."""

    scale: float  # of 1 / t^2
    shift: float  # of each s
    shift_square: float
    shift_product: float  # of two different ones


@dataclass(frozen=True)
class Law(ABC):
    """The law of X = loc + shift + (loadings U + noise) / t, for a random shift and t.

    Unless a subclass says otherwise, df t^2 is chi-squared, and df is the one shape parameter.
    """

    df: str | float | None  # "free", "shared" or a value; None for the normal law
    diagonal_skew: ClassVar[bool] = False
    full_scale: ClassVar[bool] = False  # whether the factors are only a way to hold any scale
    # For each row, the gain in the objective below which the E-step is too rough to steer by.
    resolution: ClassVar[float] = 0.0
    skew_in_factors: ClassVar[bool] = False  # whether the skewness is in the span of the loadings

    @property
    def skew_moments(self) -> tuple[float, float]:
        """The typical mean and variance of the variable that multiplies the skewness."""
        return 0.0, 0.0

    @property
    def share_of_tol(self) -> float:
        """Less than 1 if the likelihood has a curved ridge, on which a run looks done too soon."""
        return 1.0

    @property
    def skew_columns(self) -> int:
        """The number r of skewness values that each variable has."""
        return 0

    @property
    def shapes(self) -> tuple[Shape, ...]:
        """The law's own parameters."""
        return () if self.df is None else (degrees_of_freedom(self.df),)

    def symmetric(self) -> "Law":
        """Return the nearest law without skewness."""
        from msdbfa._model.laws.symmetric import Symmetric  # which is a subclass

        return Symmetric(self.df)

    def for_rows(self, n_rows: float) -> Self:
        """Return the law whose likelihood is maximised, where a component has so many rows."""
        return self

    def mixing(self, dimensions: Dimensions, purpose: str) -> MixingLaw:
        """Return the compiled mixing variables, for "fitting", a "density" or its "moments"."""
        return MixingLaw(dimensions)

    def mixing_moments(self, shapes: Floats) -> MixingMoments:
        """Return those of one component, where t s is half-normal."""
        df = shapes[0] if len(shapes) else np.inf
        scale, mean = 1 / (1 - 2 / df) if df > 2 else np.inf, 1.0 if df > 1 else np.inf
        if 1 < df < np.inf:
            mean = np.sqrt(df / 2) / poch((df - 1) / 2, 0.5)
        return MixingMoments(scale, HALF_NORMAL_MEAN * mean, scale, 2 / np.pi * scale)

    def shapes_like(self, t_shapes: Floats) -> Floats:
        """Return the (G, s) shapes that are nearest to those of a symmetric fit."""
        return t_shapes

    def next_shapes(self, shapes: Floats, mean_slopes: Floats) -> Floats:
        """Return AECM's update of (G, s) shapes, given their mean derivatives for each row."""
        return 2 * next_gamma_shape(shapes / 2, 2 * mean_slopes)

    @abstractmethod
    def e_step(self, dimensions: Dimensions, extras: Extras, cutoff: float, precise: bool) -> EStep:
        """Return the compiled E-step. Unless it must be ``precise``, it may work in floats."""

    @abstractmethod
    def latent_means(
        self, parameters: Parameters, g: int, X: Floats, n_threads: int
    ) -> tuple[Floats, Floats]:
        """Return E[U / t | x], (n, q), and E[shift | x] as it applies to missing cells, (n, p)."""

    def conditional_means(
        self, parameters: Parameters, g: int, X: Floats, n_threads: int
    ) -> Floats:
        """Return E[X | x] under component g, as it applies to the missing cells."""
        scores, shift = self.latent_means(parameters, g, X, n_threads)
        return parameters.loc[g] + shift + np.einsum("ia,ja->ij", scores, parameters.loadings[g])

    def smooth_step(self, dimensions: Dimensions) -> EStep:
        """Return an E-step whose gradient is smooth enough to be differenced."""
        return self.e_step(dimensions, Extras.NONE, SCORING_CUTOFF, True)

    def log_density(self, parameters: Parameters, X: Floats, n_threads: int) -> Floats:
        """Return the (n, G) log densities, to the accuracy that is reported to users."""
        return self.rough_log_density(parameters, X, n_threads)

    def competing_log_density(self, parameters: Parameters, X: Floats, n_threads: int) -> Floats:
        """Return what ``log_density`` does, but roughly in rows that one component holds alone."""
        return self.log_density(parameters, X, n_threads)

    def rough_log_density(self, parameters: Parameters, X: Floats, n_threads: int) -> Floats:
        """Return the (n, G) log densities to about 1e-3, which is enough to compare fits."""
        return self.fitting_log_density(parameters, X, n_threads)

    def fitting_log_density(self, parameters: Parameters, X: Floats, n_threads: int) -> Floats:
        """Return the (n, G) log densities as the E-step has them."""
        step = self.e_step(parameters.dimensions, Extras.NONE, SCORING_CUTOFF, True)
        return Pass(step, X, None, None, n_threads).log_density(parameters.table)

    def draw_mixing(self, shapes: Floats, n: int, rng: np.random.Generator) -> Floats:
        """Draw n values of t, for one component's shapes."""
        df = shapes[0] if len(shapes) else np.inf
        return np.sqrt(rng.chisquare(df, n) / df) if np.isfinite(df) else np.ones(n)

    def draw_shift(self, skewness: Floats, t: Floats, rng: np.random.Generator) -> Floats:
        """Draw the (n, p) shifts for one component's (p, r) skewness and (n, 1) values of t."""
        return np.zeros((len(t), len(skewness)))

    def sample(self, parameters: Parameters, g: int, n: int, rng: np.random.Generator) -> Floats:
        """Draw n rows from component g."""
        p, q = parameters.loadings[g].shape
        t = self.draw_mixing(parameters.shapes[g], n, rng)[:, None]
        normal = rng.standard_normal((n, q)) @ parameters.loadings[g].T
        normal += rng.standard_normal((n, p)) * np.sqrt(parameters.noise[g])
        return parameters.loc[g] + self.draw_shift(parameters.skewness[g], t, rng) + normal / t
