"""What the fitting loop and the estimators ask of a component law."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
from scipy.special import poch

from msdbfa._core.laws.estep import EStep
from msdbfa._core.laws.mixing import MixingLaw
from msdbfa._core.laws.passes import Pass
from msdbfa._core.optimise.factor_metric import FactorParametrisation
from msdbfa._core.optimise.parametrisation import Parametrisation
from msdbfa._core.optimise.structure import Structure
from msdbfa._data.rows import Block
from msdbfa._model.laws.shapes import Shape, degrees_of_freedom, next_gamma_shape
from msdbfa._model.layout import Dimensions
from msdbfa._model.parameters import Extras, Parameters
from msdbfa._typing import Floats, Ints

# A component this far below a row's best log joint density is negligible for that row.
FITTING_CUTOFF = 12.0
SCORING_CUTOFF = 40.0
COARSE_CUTOFF = 7.0  # loses under 0.001 of the row's density, for fits with a loose tolerance
NORMAL_DF = 1e8  # with a larger df, t is 1 to within rounding, as it is in the kernels

# How closely a log joint density is wanted:
#   "exact": to the accuracy that is reported to users;
#   "memberships": exact, but only as far as it changes the memberships;
#   "labels": exact, but only where it could change the most probable component;
#   "sampled": to within SAMPLED_RTOL, for rows from which a mean error is estimated;
#   "rough": to about 1e-3, which is enough to compare fits;
#   "fitting": as the E-step has it.
Accuracy = Literal["exact", "memberships", "labels", "sampled", "rough", "fitting"]
REPORTED = ("exact", "memberships", "labels", "sampled")
SAMPLED_RTOL = 1e-4  # a tenth of the error that is allowed in the mean

HALF_NORMAL_MEAN = float(np.sqrt(2 / np.pi))
HALF_NORMAL_VARIANCE = 1 - 2 / np.pi
HALF_NORMAL_SKEWNESS = (4 / np.pi - 1) * HALF_NORMAL_MEAN / HALF_NORMAL_VARIANCE**1.5


class MixingMoments(NamedTuple):
    """Moments of t and of the variables s that multiply the skewness; inf where one diverges."""

    scale: float  # E[1 / t^2]
    shift: float  # E[s_j]
    shift_square: float  # E[s_j^2]
    shift_product: float  # E[s_j s_k], for j other than k


def row_maxima(values: Floats) -> Floats:
    """Return the (n, 1) maxima of (n, G) values. NumPy is ten times slower along short rows."""
    return np.ascontiguousarray(values.T).max(axis=0)[:, None]


def open_pass(
    step: EStep, block: Block, n_threads: int, classes: Ints | None = None, keeps_rows: bool = False
) -> Pass:
    """Return the workspace for passes of an E-step over a block, as in ``Law.log_joint``."""
    X, weights, labels = block.X, block.weights, block.labels
    return Pass(
        step, X, weights, labels, n_threads, classes, block.ends, block.categories, keeps_rows
    )


@dataclass(frozen=True)
class Law(ABC):
    """The law of X = loc + shift + (loadings U + noise) / t, for a random shift and t.

    Unless a subclass says otherwise, df t^2 is chi-squared, and df is the one shape parameter.
    """

    df: str | float | None  # "free", "shared" or a value; None for the normal law
    diagonal_skew: ClassVar[bool] = False  # whether each variable has a skewing variable of its own
    # For each row, the most by which the E-step's error may favour one optimum over another.
    e_step_bias: ClassVar[float] = 0.0
    full_scale: ClassVar[bool] = False  # whether the factors are only a way to hold any scale
    # For each row, the gain in the objective below which the E-step is too rough to steer by.
    resolution: ClassVar[float] = 0.0
    skew_in_factors: ClassVar[bool] = False  # whether the skewness is in the span of the loadings

    @property
    def skew_moments(self) -> tuple[float, float]:
        """The typical mean and variance of the variable that multiplies the skewness."""
        return 0.0, 0.0

    @property
    def skew_columns(self) -> int:
        """The number r of skewness values that each variable has."""
        return 0

    @property
    def shapes(self) -> tuple[Shape, ...]:
        """The law's parameters besides its location, scale and skewness, such as df."""
        return () if self.df is None else (degrees_of_freedom(self.df),)

    @property
    def shape_rules(self) -> list[tuple[str, float]]:
        """What a parametrisation needs to know of each shape."""
        return [(shape.mode, shape.df_per_unit) for shape in self.shapes]

    def parametrisation(
        self, structure: Structure, shape_bounds: Floats, n_threads: int
    ) -> Parametrisation:
        """Return the coordinates in which the optimiser moves, with a factor scale."""
        return FactorParametrisation(structure, self.shape_rules, shape_bounds, n_threads)

    def symmetric(self) -> "Law":
        """Return the nearest law without skewness."""
        from msdbfa._model.laws.symmetric import Symmetric  # a subclass, so imported late

        return Symmetric(self.df)

    def without_intervals(self) -> "Law":
        """Return the form of this law for rows that have no intervals."""
        return self

    def for_rows(self, n_rows: float) -> Self:
        """Return the law whose likelihood is maximised when a component has ``n_rows`` rows."""
        return self

    def mixing(self, dimensions: Dimensions, purpose: str) -> MixingLaw:
        """Return the compiled mixing variables, for "fitting", a "density" or its "moments"."""
        return MixingLaw(dimensions)

    def mixing_moments(self, shapes: Floats) -> MixingMoments:
        """Return the mixing moments for one component's shapes, where t s is half-normal."""
        df = shapes[0] if len(shapes) else np.inf
        scale = 1 / (1 - 2 / df) if df > 2 else np.inf
        mean = 1.0 if df > 1 else np.inf  # of 1 / t
        if 1 < df < np.inf:
            mean = np.sqrt(df / 2) / poch((df - 1) / 2, 0.5)
        return MixingMoments(scale, HALF_NORMAL_MEAN * mean, scale, 2 / np.pi * scale)

    def nearest_shapes(self, t_shapes: Floats) -> Floats:
        """Return the (G, s) shapes that are nearest to those of a symmetric fit."""
        return t_shapes

    def next_shapes(self, shapes: Floats, mean_slopes: Floats) -> Floats:
        """Return AECM's update of (G, s) shapes, given their mean derivatives for each row."""
        return 2 * next_gamma_shape(shapes / 2, 2 * mean_slopes)

    @abstractmethod
    def e_step(self, dimensions: Dimensions, extras: Extras, cutoff: float, precise: bool) -> EStep:
        """Return the compiled E-step, which may use single precision unless ``precise``."""

    @abstractmethod
    def latent_means(
        self, parameters: Parameters, g: int, X: Floats, n_threads: int
    ) -> tuple[Floats, Floats]:
        """Return E[U / t | x], (n, q), and E[shift | x] as it applies to missing cells, (n, p)."""

    def factor_scores(self, parameters: Parameters, g: int, block: Block, n_threads: int) -> Floats:
        """Return E[U / t | x] under component g."""
        return self.latent_means(parameters, g, block.X, n_threads)[0]

    def conditional_means(
        self, parameters: Parameters, g: int, block: Block, n_threads: int
    ) -> Floats:
        """Return E[X | x] under component g, as it applies to the missing and censored cells."""
        scores, shift = self.latent_means(parameters, g, block.X, n_threads)
        return parameters.loc[g] + shift + np.einsum("ia,ja->ij", scores, parameters.loadings[g])

    def coarse_step(self, dimensions: Dimensions, extras: Extras) -> EStep:
        """Return a quicker and rougher E-step, for fits with a loose tolerance."""
        return self.e_step(dimensions, extras, COARSE_CUTOFF, False)

    def smooth_step(self, dimensions: Dimensions) -> EStep:
        """Return an E-step whose gradient is smooth enough to be differenced."""
        return self.e_step(dimensions, Extras.NONE, SCORING_CUTOFF, True)

    def density_step(self, dimensions: Dimensions, accuracy: Accuracy) -> EStep:
        """Return the E-step that gives densities to some accuracy."""
        cutoff = FITTING_CUTOFF if accuracy in ("labels", "sampled") else SCORING_CUTOFF
        return self.e_step(dimensions, Extras.NONE, cutoff, True)

    def log_joint(
        self,
        parameters: Parameters,
        block: Block,
        accuracy: Accuracy,
        n_threads: int,
        classes: Ints | None = None,
    ) -> Floats:
        """Return the (n, G) log priors plus log densities, for rows in the parameters' units.

        The rows' labels are part of the prior. If a label names a class and not a component,
        ``classes`` gives each component's class.
        """
        step = self.density_step(parameters.dimensions, accuracy)
        return open_pass(step, block, n_threads, classes).log_joint(parameters.table)

    def gig_parameters(self, shapes: Floats) -> Floats:
        """Return the (lambda, chi, psi) of 1 / t^2, as a generalised inverse Gaussian variable."""
        df = shapes[0] if len(shapes) else np.inf
        return np.array([-df / 2, df, 0.0])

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
