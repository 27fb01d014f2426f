"""The law of some of the user's columns, where the mixture is of their power transforms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from msdbfa._data.columns import Columns
from msdbfa._data.containers import RawTable, in_memory
from msdbfa._data.header import Header
from msdbfa._model.frozen_law import FrozenLaw
from msdbfa._model.prediction import Predictor
from msdbfa._model.quadrature import converged_sum
from msdbfa._preprocess.powers import MAX_RESULT, Powers
from msdbfa._preprocess.transforms import Transform
from msdbfa._typing import Floats

# Undoing a power can make a tail far heavier, so a moment is given only if this little of it comes
# from the outermost part of the column's table.
MAX_OUTER_FRACTION = 1e-6


def _in_user_positions(columns: Columns, sources: list[int], n_columns: int) -> Columns:
    """Return a mixture's columns with column k moved to ``sources[k]``, its position in X."""
    used = np.zeros(n_columns, dtype=bool)
    centre, scale = np.full(n_columns, np.nan), np.zeros(n_columns)
    used[sources], centre[sources], scale[sources] = columns.used, columns.centre, columns.scale
    kinds = dict(sorted((sources[k], kind) for k, kind in columns.kinds.items()))
    return Columns(used, centre, scale, (), kinds)


@dataclass(frozen=True, eq=False, repr=False)
class TransformedLaw(FrozenLaw):
    """A frozen law that takes and gives values in the user's units.

    Each power transform is increasing, so probabilities and quantiles pass through it exactly.
    """

    _powers: Mapping[int, Powers]  # by the position of each continuous column that is transformed

    @classmethod
    def from_mixture(cls, transform: Transform, predictor: Predictor, header: Header) -> Self:
        """Return the law of all the modelled columns, given a mixture of their transforms."""
        columns = _in_user_positions(predictor.columns, transform.sources, header.n_columns)
        powers = {
            j: transform.powers.select_column(k)
            for k, j in enumerate(np.flatnonzero(transform.columns.used).tolist())
            if transform.powers and not (j in header.kinds and header.kinds[j].is_discrete)
        }
        modelled = np.flatnonzero(columns.is_modelled).tolist()
        return cls(replace(predictor, columns=columns), header, modelled, {}, powers)

    def _powers_among(self, columns: list[int]) -> list[tuple[int, Powers]]:
        """Return the index among ``columns`` of each transformed column, with its transform."""
        return [(k, self._powers[j]) for k, j in enumerate(columns) if j in self._powers]

    def _numbers(self, table: RawTable, columns: list[int]) -> Floats:
        values = super()._numbers(table, columns)
        for k, powers in self._powers_among(columns):
            rows = np.flatnonzero(np.isfinite(values[:, k]))
            values[rows, k] = powers.apply(values[rows, k, None])[:, 0]
        return values

    def _in_user_units(self, values: Floats) -> Floats:
        """Undo the transforms of some rows, whose columns are those that this law describes."""
        restored = values.copy()
        for k, powers in self._powers_among(self._free):
            rows = np.flatnonzero(np.isfinite(values[:, k]))
            restored[rows, k] = powers.invert(values[rows, k, None])[:, 0]
            if (j := self._free[k]) in self._header.kinds:  # rounding must not move a limit
                at_limits = self._whole.columns.latent.is_censored(values[:, k], j)
                restored[:, k] = np.select(at_limits, self._header.kinds[j].limits, restored[:, k])
        return restored

    def logpdf(self, x: Any) -> Any:
        """Return the log density, as :meth:`FrozenLaw.logpdf` does."""
        x = in_memory(x)
        points, shape = self._points(x)
        user_points, log_jacobian = self._in_user_units(points), np.zeros(len(points))
        for k, powers in self._powers_among(self._free):
            has_density = np.isfinite(points[:, k])
            if (j := self._free[k]) in self._header.kinds:
                has_density &= ~np.any(
                    self._whole.columns.latent.is_censored(points[:, k], j), axis=0
                )
            log_jacobian[has_density] += powers.log_slopes(user_points[has_density, k, None])[:, 0]
        return super().logpdf(x) + log_jacobian.reshape(shape)[()]

    def _draw(self, n: int, rng: np.random.Generator) -> Floats:
        return self._in_user_units(super()._draw(n, rng))

    def _quantiles(self, probabilities: Floats, is_upper: bool) -> Any:
        quantiles = super()._quantiles(probabilities, is_upper)
        if not self._powers_among(self._free):
            return quantiles
        return self._in_user_units(np.reshape(quantiles, (-1, 1))).reshape(probabilities.shape)[()]

    def _integrated_moment(self, order: int, centre: float = 0.0) -> float:
        """Return a moment of a lone column whose power is not 1, or infinity if it has none.

        The result is infinity for any other law too.
        """
        powers = self._powers.get(self._free[0])
        if len(self._free) > 1 or powers is None or powers.power[0] == 1:
            return np.inf
        transformed, masses = self._column_law.nodes()
        values = self._in_user_units(transformed.reshape(-1, 1)).reshape(masses.shape)
        # Huge values are clipped, which would hide that the sum diverges.
        is_exact = np.abs(values).max(axis=1) < np.sqrt(MAX_RESULT) * powers.unit[0]
        terms = masses[is_exact] * (values[is_exact] - centre) ** order
        return converged_sum(terms, MAX_OUTER_FRACTION)

    def _linear_law(self) -> FrozenLaw:
        """Return the law of the transformed columns, or refuse if a transform is not linear."""
        nonlinear = [j for j in self._free if j in self._powers and self._powers[j].power[0] != 1]
        if nonlinear:
            raise ValueError(
                f"Column {self._header.names(nonlinear)} is modelled after a power transform, and "
                "its mean and variance may be infinite in the original units. Use ppf or rvs, or "
                "the clusters' means_ and covariances_."
            )
        return FrozenLaw(self._whole, self._header, self._free, self._given)

    def mean(self) -> Floats:
        """Return the means, of shape (k,).

        A column with a power other than 1 is refused, unless it is alone and its tails are light.
        """
        if np.isfinite(mean := self._integrated_moment(1)):
            return np.array([mean])
        return self._in_user_units(self._linear_law().mean()[None])[0]

    def cov(self) -> Floats:
        """Return the (k, k) covariance matrix, or refuse as :meth:`mean` does."""
        if np.isfinite(self._integrated_moment(2)):
            return np.array([[self._integrated_moment(2, self.mean()[0])]])
        units = np.array([self._powers[j].unit[0] if j in self._powers else 1 for j in self._free])
        return self._linear_law().cov() * np.outer(units, units)
