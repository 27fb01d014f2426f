"""What the fitting loop and the estimators ask of a component law."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from msdbfa._core.law import Law
from msdbfa._parameters import Extras, Parameters
from msdbfa._typing import Floats

# A pair this far below its row's best log joint density is negligible.
FITTING_CUTOFF = 16.0
SCORING_CUTOFF = 40.0

HALF_NORMAL_MEAN = float(np.sqrt(2 / np.pi))
HALF_NORMAL_VARIANCE = 1 - 2 / np.pi

# Makes a pass over the rows at the given parameters, and returns the summed statistics.
Measure = Callable[[Parameters, Extras], Floats]


def times_precision(rows: Floats, loadings: Floats, noise: Floats) -> Floats:
    """Return (n, p) rows times the inverse of a factor scale, by Woodbury's identity."""
    scaled = loadings / noise[:, None]
    inner = np.eye(scaled.shape[1]) + loadings.T @ scaled
    return rows / noise - rows @ scaled @ np.linalg.solve(inner, scaled.T)


class Move(NamedTuple):
    """A start near an optimum, in the basin of another."""

    name: Hashable  # the same for the same move from a later optimum
    expected_gain: float
    start: Parameters


@dataclass(frozen=True)
class Family(ABC):
    """The law of X = loc + shift + (loadings U + noise) / t, for a random shift and radius t."""

    diagonal_skew: ClassVar[bool] = False
    # For each row, the gain in the objective below which the E-step is too rough to steer by.
    resolution: ClassVar[float] = 0.0
    # The typical mean and variance of the variable that multiplies the skewness.
    skew_moments: ClassVar[tuple[float, float]] = (0.0, 0.0)

    @property
    def skew_columns(self) -> int:
        """The number r of skewness values that each variable has."""
        return 0

    def count_scale(self, G: int, p: int, in_factor_form: int) -> int:
        """Count the free parameters of the scale matrices, given the factor form's count."""
        return in_factor_form

    @abstractmethod
    def law(self, parameters: Parameters, extras: Extras, cutoff: float) -> Law:
        """Return the compiled E-step at these parameters."""

    @abstractmethod
    def latent_means(
        self, parameters: Parameters, g: int, X: Floats, n_threads: int
    ) -> tuple[Floats, Floats]:
        """Return E[U / t | x], (n, q), and E[shift | x] as it applies to missing cells, (n, p)."""

    def log_density(self, parameters: Parameters, X: Floats, n_threads: int) -> Floats:
        """Return the (n, G) log densities, to the accuracy that is reported to users."""
        return self.rough_log_density(parameters, X, n_threads)

    def log_odds(self, parameters: Parameters, X: Floats, n_threads: int) -> Floats:
        """Return what ``log_density`` does, except in rows that one component holds alone."""
        return self.log_density(parameters, X, n_threads)

    def rough_log_density(self, parameters: Parameters, X: Floats, n_threads: int) -> Floats:
        """Return the (n, G) log densities to about 1e-3, which is enough to compare fits."""
        return self.law(parameters, Extras.NONE, SCORING_CUTOFF).log_density(X, n_threads)

    def draw_shift(self, skewness: Floats, t: Floats, rng: np.random.Generator) -> Floats:
        """Draw the (n, p) shifts for one component's (p, r) skewness and the (n, 1) radii."""
        return np.zeros((len(t), len(skewness)))

    def skew_starts(self, symmetric: Parameters, X: Floats, weights: Floats) -> list[Parameters]:
        """Return starts made from a symmetric fit, given rows and their (n, G) shares."""
        return [symmetric]

    def skew_moves(
        self, parameters: Parameters, penalty: float, measure: Measure
    ) -> Iterator[Move]:
        """Yield starts from which a climb may beat this optimum, most promising first."""
        yield from ()

    def sample(self, parameters: Parameters, g: int, n: int, rng: np.random.Generator) -> Floats:
        """Draw n rows from component g."""
        _, p, q, _ = parameters.dimensions
        df = parameters.df[g]
        t = np.sqrt(rng.chisquare(df, (n, 1)) / df) if np.isfinite(df) else np.ones((n, 1))
        normal = rng.standard_normal((n, q)) @ parameters.loadings[g].T
        normal += rng.standard_normal((n, p)) * np.sqrt(parameters.noise[g])
        return parameters.loc[g] + self.draw_shift(parameters.skewness[g], t, rng) + normal / t
