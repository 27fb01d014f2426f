"""What is to be fitted, how, and what came of it."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from msdbfa._core.structure import Structure
from msdbfa._families.base import Family
from msdbfa._families.symmetric import Symmetric
from msdbfa._parameters import Dimensions, Parameters
from msdbfa._typing import Floats

CONSTRAINTS = ("CCC", "CCU", "CUC", "CUU", "UCC", "UCU", "UUC", "UUU")
START_DF, MIN_DF = 30.0, 1.0
HIGHEST_LEAST_DF = 150.0  # it leaves the estimate some room


@dataclass(frozen=True)
class Model:
    """One member of a family of mixtures."""

    family: Family
    n_components: int
    n_factors: int
    constraints: str = "UUU"
    df: str | float = "free"
    skew_penalty: float = 0.0

    @property
    def shared_loadings(self) -> bool:
        """Whether all components have the same loadings."""
        return self.constraints[0] == "C"

    @property
    def isotropic(self) -> bool:
        """Whether all variables have the same noise, in standardised units."""
        return self.constraints[2] == "C"

    @property
    def start_df(self) -> float:
        """The df to start from, or the fixed one."""
        return START_DF if isinstance(self.df, str) else self.df

    def dimensions(self, p: int) -> Dimensions:
        """Return the dimensions for p variables. More than p - 1 factors would add nothing."""
        return Dimensions(
            self.n_components, p, min(self.n_factors, p - 1), self.family.skew_columns
        )

    def symmetric(self) -> Self:
        """Return the same model without skewness."""
        return replace(self, family=Symmetric(), skew_penalty=0.0)

    def least_df(self, sizes: Floats, p: int, repeats: Floats | float = 1.0) -> Floats:
        """Return the lower bounds on df for components with these numbers of rows.

        Where df < (k + 1) p / (rows - k - 1), the likelihood grows without limit as a component
        shrinks onto a flat through k + 1 rows (Kent and Tyler). A factor offers a line, and the
        skewness widens that to a plane; fits rarely find larger flats. ``repeats`` is how many
        times each component's commonest row counts.
        """
        on_flat = repeats + (2 if self.family.skew_columns else 1)
        bounds = 1.1 * on_flat * p / np.maximum(sizes - on_flat, 1e-3)
        if self.df == "shared":
            bounds[:] = bounds.max()
        return np.clip(bounds, MIN_DF, HIGHEST_LEAST_DF)

    def structure(self, noise_floor: Floats, least_df: Floats | None = None) -> Structure:
        """Return the compiled form of the rules."""
        return Structure(
            self.dimensions(len(noise_floor)),
            self.family.diagonal_skew,
            self.family.skew_moments,
            self.constraints,
            self.df if isinstance(self.df, str) else "fixed",
            self.skew_penalty,
            noise_floor,
            np.full(self.n_components, MIN_DF) if least_df is None else least_df,
        )

    def n_parameters(self, p: int) -> int:
        """Count the free parameters for p variables."""
        G, _, q, r = self.dimensions(p)
        loadings = (p * q - q * (q - 1) // 2) * (1 if self.shared_loadings else G)
        noise = (1 if self.isotropic else p) * (1 if self.constraints[1] == "C" else G)
        df = {"free": G, "shared": 1}[self.df] if isinstance(self.df, str) else 0
        return G - 1 + G * p * (1 + r) + self.family.count_scale(G, p, loadings + noise) + df


@dataclass(frozen=True)
class Settings:
    """How to fit. ``init`` is "auto", "kmeans" or "given"."""

    algorithm: str
    init: str
    n_init: int
    tol: float
    max_iter: int
    seed: int
    n_threads: int | None
    n_jumps: int = 8  # the most moves between optima to try


@dataclass(frozen=True)
class Solution:
    """The end of a climb, in standardised units. ``smallest`` is the least component size."""

    parameters: Parameters
    history: list[float] = field(default_factory=list)
    converged: bool = False
    smallest: float = np.inf
    spurious: bool = False  # whether a component is too small to be trusted

    @property
    def objective(self) -> float:
        """The penalised log-likelihood."""
        return self.history[-1] if self.history else -np.inf
