"""One member of a family of mixtures: a law, its sizes and its constraints."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from msdbfa._core.optimise.common_loadings import CommonLoadings
from msdbfa._core.optimise.factor_coordinates import FactorCoordinates
from msdbfa._core.optimise.factor_metric import FactorParametrisation
from msdbfa._core.optimise.level_prior import LevelPrior
from msdbfa._core.optimise.levels import LevelParametrisation
from msdbfa._core.optimise.parametrisation import Parametrisation
from msdbfa._core.optimise.structure import Structure
from msdbfa._data.column_stats import MAX_FLOOR
from msdbfa._data.columns import Columns
from msdbfa._data.kinds import ALL_CONTINUOUS, VariableKinds
from msdbfa._model.laws.base import Law
from msdbfa._model.laws.intervals import law_for_columns, with_intervals
from msdbfa._model.layout import Dimensions
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats

# In this order a constraint comes after all that are nested in it.
CONSTRAINTS = ("CCC", "CCU", "CUC", "CUU", "UCC", "UCU", "UUC", "UUU")
COMMON = "common"  # the constraint of common factor loadings
PRIOR_ROWS = 1.0  # the prior on a column's levels weighs this many rows, over all the components


@dataclass(frozen=True)
class Model:
    """A mixture whose scale matrices are loadings loadings' + diag(noise).

    ``of_columns`` sets the ``kinds``, and the weight of the prior on each component's levels.
    """

    law: Law
    n_components: int
    n_factors: int
    constraints: str = "UUU"
    skew_penalty: float = 0.0
    kinds: VariableKinds = field(default=ALL_CONTINUOUS, kw_only=True)
    prior_weight: float = field(default=0.0, kw_only=True)
    shared_thresholds = True

    def of_columns(self, columns: Columns) -> Self:
        """Return the model for a table's kinds of column."""
        kinds = columns.latent.variable_kinds
        if kinds == self.kinds:
            return self
        law = law_for_columns(self.law, columns)
        return replace(self, law=law, kinds=kinds, prior_weight=PRIOR_ROWS / self.n_components)

    def is_skewed(self, p: int) -> bool:
        """Tell whether any of p variables has a skewness."""
        return bool(self.law.skew_columns) and len(self.kinds.discrete) < p

    @property
    def is_common(self) -> bool:
        """Whether the locations, loadings and skewness all lie in one space of q dimensions."""
        return self.constraints == COMMON

    @property
    def _letters(self) -> str:
        """The three letters of the constraints. Common factor loadings are a case of UCU."""
        return "UCU" if self.is_common else self.constraints

    @property
    def shared_loadings(self) -> bool:
        """Whether all components have the same loadings."""
        return self._letters[0] == "C"

    @property
    def shared_noise(self) -> bool:
        """Whether all components have the same noise."""
        return self._letters[1] == "C"

    @property
    def isotropic(self) -> bool:
        """Whether all variables have the same noise, in standardised units."""
        return self._letters[2] == "C"

    def restrictions(self, p: int) -> tuple[int, ...]:
        """Return minus the number of factors, and whether each tie holds for p variables.

        A tie holds by a constraint, or for want of values to differ. A model is a special case of
        one with other factors or constraints if none of its restrictions is less.
        """
        q = self.dimensions(p).q
        is_single = self.n_components == 1
        n_noises = p - len(self.kinds.binary)
        return (
            -q,
            self.shared_loadings or is_single or not q,
            self.shared_noise or is_single or not n_noises,
            self.isotropic or n_noises <= 1,
            self.is_common or (is_single and (self.law.skew_in_factors or not self.is_skewed(p))),
        )

    def dimensions(self, p: int) -> Dimensions:
        """Return the dimensions for p variables. More than p - 1 factors would add nothing."""
        q = max(min(self.n_factors, p - 1), 0)
        r, s = self.law.skew_columns, len(self.law.shapes)
        return Dimensions(self.n_components, p, q, r, s, (), self.kinds)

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
        factors = {0: "no factors", 1: "1 factor"}.get(
            self.n_factors, f"{self.n_factors:,} factors"
        )
        return [factors, f"constraints {self.constraints}"]

    def symmetric(self) -> Self:
        """Return the nearest model without skewness, and with no ordinal or count variable."""
        law = self.law.symmetric()
        law = with_intervals(law, has_variables=True) if self.kinds.censored else law
        return replace(self, law=law, skew_penalty=0.0, kinds=self.kinds.without_discrete())

    def floor(self, noise_floor: Floats) -> Floats:
        """Return the least noise of each variable, given what each would need alone."""
        if not self.isotropic:
            return noise_floor
        return np.full_like(noise_floor, min(noise_floor.max(initial=0), MAX_FLOOR))

    def structure(self, noise_floor: Floats) -> Structure:
        """Return the compiled form of the constraints and the penalty."""
        return Structure(
            self.dimensions(len(noise_floor)),
            self.law.diagonal_skew,
            self.law.skew_moments,
            self._letters,
            self.skew_penalty,
            self.floor(noise_floor),
        )

    def parametrisation(
        self, noise_floor: Floats, shape_bounds: Floats, n_threads: int
    ) -> Parametrisation:
        """Return the coordinates in which the optimiser moves."""
        structure = self.structure(noise_floor)
        rules = self.law.shape_rules
        coordinates: Parametrisation
        if self.is_common:  # any tie that the law puts on its skewness then holds already
            coordinates = FactorParametrisation(structure, rules, shape_bounds, n_threads)
        else:
            coordinates = self.law.parametrisation(structure, shape_bounds, n_threads)
        if self.kinds != ALL_CONTINUOUS:
            assert isinstance(coordinates, FactorCoordinates)
            prior = LevelPrior(self.dimensions(len(noise_floor)), self.prior_weight)
            coordinates = LevelParametrisation(coordinates, prior, rules, shape_bounds)
        if self.is_common:
            return CommonLoadings(coordinates, structure, rules, shape_bounds)
        return coordinates

    def penalty_and_slopes(self, parameters: Parameters) -> tuple[float, Floats]:
        """Return the penalty of the skewness and of the levels, and its gradient as a table."""
        p, table = parameters.dimensions.p, parameters.table
        penalty, slopes = self.structure(np.zeros(p)).penalty(table)
        if self.kinds == ALL_CONTINUOUS:
            return penalty, slopes
        prior = LevelPrior(self.dimensions(p), self.prior_weight)
        prior_penalty, prior_slopes = prior.penalty(table)
        return penalty + prior_penalty, slopes + prior_slopes

    def penalty(self, parameters: Parameters) -> float:
        """Return the penalty of the skewness and of the levels."""
        return self.penalty_and_slopes(parameters)[0]

    def _n_noises(self, p: int) -> int:
        """Count one component's noise variances. A binary variable's noise only sets its unit."""
        n_free = p - len(self.kinds.binary)
        return min(n_free, 1) if self.isotropic else n_free

    def n_factor_parameters(self, p: int) -> int:
        """Count the loadings and the noise variances, less the rotations of the loadings."""
        G, q = self.n_components, self.dimensions(p).q
        loadings = (p * q - q * (q - 1) // 2) * (1 if self.shared_loadings else G)
        if self.is_common:  # one span, and each component's scale matrix within that span
            loadings = q * (p - q) + G * q * (q + 1) // 2
        return loadings + self._n_noises(p) * (1 if self.shared_noise else G)

    def n_scale_parameters(self, p: int) -> int:
        """Count the free parameters of the scale matrices: no more than full matrices have."""
        G = self.n_components
        full = p * (p + 1) // 2 - len(self.kinds.binary)
        if self.law.full_scale:
            return G * full
        limit = G * full
        if self.shared_loadings:  # the other components then differ from the first in noise alone
            limit = full if self.shared_noise else full + (G - 1) * self._n_noises(p)
        return min(self.n_factor_parameters(p), limit)

    def identifies_factors(self, p: int) -> bool:
        """Tell whether the scale matrices have as many entries as their loadings and noise."""
        return self.law.full_scale or self.n_factor_parameters(p) == self.n_scale_parameters(p)

    def n_parameters(self, p: int) -> int:
        """Count the free parameters for p variables."""
        G, kinds = self.n_components, self.kinds
        shapes = sum({"free": G, "shared": 1, "fixed": 0}[s.mode] for s in self.law.shapes)
        q = self.dimensions(p).q
        n_skewed = q if self.law.skew_in_factors or self.is_common else p - len(kinds.discrete)
        n_locations = p + (G - 1) * (q if self.is_common else p)
        count = G - 1 + n_locations + G * self.law.skew_columns * n_skewed
        count += self.n_scale_parameters(p)
        # The outer two thresholds of a variable are its origin and its unit.
        count += shapes + sum(max(len(levels) - 3, 0) for levels in kinds.ordinal_shares)
        count += G * (kinds.n_levels - len(kinds.nominal_shares))
        if len(kinds.ordinal) < p:
            return count
        n_patterns = math.prod(map(len, kinds.ordinal_shares + kinds.nominal_shares))
        return min(count, n_patterns - 1)
