"""A mixture of transformed columns, as a model of the user's own."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from msdbfa._model import imputation
from msdbfa._model.prediction import Predictor
from msdbfa._model.tail_probability import Tails
from msdbfa._preprocess.transforms import Transform
from msdbfa._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class TransformedMixture:
    """The transform has no principal components.

    Attributes
    ----------
    transform : Transform
    predictor : Predictor
        It takes rows after the transform.
    lowest : ndarray of shape (p,)
        Each column's least fitted value, or NaN.
    noise_columns : ndarray of int
        Those that the transform leaves out as unrelated to all others.
    noise_quantiles : ndarray
        Evenly spaced quantiles of each of them.
    """

    transform: Transform
    predictor: Predictor
    lowest: Floats
    noise_columns: Ints
    noise_quantiles: Floats

    def _masked(self, X: Floats) -> Floats:
        return X if self.transform.mask is None else self.transform.mask.apply(X)

    def score_samples(self, X: Floats) -> Floats:
        """Return the log density of the modelled columns, in the user's units."""
        slopes = self.transform.log_slopes(self._masked(X))
        if not self.transform.is_raw:  # a power can make a column a linear function of others
            slopes *= self.predictor.columns.used[: slopes.shape[1]]
        return self.transform.apply_then(self.predictor.score_samples, X) + slopes.sum(axis=1)

    @cached_property
    def _tails(self) -> Tails:
        return Tails(self.predictor)

    def tail_probability(self, X: Floats) -> Floats:
        """Return the chance of a less likely row, by the density of the transformed columns."""
        chances = self.transform.apply_then(self._tails, X)
        return np.where(self.transform.columns.breaks_unused(self._masked(X)), 0.0, chances)

    def _keep_signs(self, X: Floats, is_new: Bools) -> None:
        """Bend the new values below a positive column's least toward 0, in place.

        A column whose least is 0 is cut off there, unless the user said that it is censored there.
        """
        may_pass_zero = imputation.is_unknown(self.transform.columns, np.zeros((1, X.shape[1])))[0]
        for j in np.flatnonzero((self.lowest > 0) | ((self.lowest == 0) & ~may_pass_zero)).tolist():
            least, rows = self.lowest[j], is_new[:, j] & (X[:, j] < self.lowest[j])
            X[rows, j] = least * (least / (2 * least - X[rows, j]))

    def _back(self, values: Floats) -> Floats:
        """Return some of the mixture's values in the user's units, with the user's signs."""
        X = values if self.transform.is_raw else self.transform.invert(values)
        self._keep_signs(X, np.ones(X.shape, dtype=bool))
        return X

    def _fill_noise(self, X: Floats, rng: np.random.Generator | None) -> None:
        """Fill the holes in the columns of noise, in place, with draws or with medians."""
        chances = np.linspace(0, 1, len(self.noise_quantiles))
        for j, quantiles in zip(self.noise_columns, self.noise_quantiles.T, strict=True):
            holes = np.isnan(X[:, j])
            X[holes, j] = np.interp(
                0.5 if rng is None else rng.random(holes.sum()), chances, quantiles
            )

    def impute(self, seed: int | None, X: Floats) -> Floats:
        """Return X with the mixture's typical values, or its draws, taken back to these units."""
        transform, columns, known = self.transform, self.transform.columns, self._masked(X)
        values = self._back(
            transform.apply_then(partial(imputation.impute, self.predictor, seed), X)
        )
        filled = imputation.with_values(columns, known, values)
        self._keep_signs(filled, imputation.is_unknown(columns, known) & (filled <= 0))
        if (mask := transform.mask) is not None:
            filled[:, mask.ignored] = mask.codes_alone.apply(X)[:, mask.ignored]
        self._fill_noise(filled, None if seed is None else imputation.generator_for(X, seed + 1))
        return filled

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Floats, Ints]:
        """Draw rows, and their clusters."""
        (X, groups), columns = self.predictor.sample(n, rng), self.transform.columns
        X = self._back(X)
        X[:, columns.used] = self.transform.within_limits(X)  # a limit comes back with rounding
        X[:, ~columns.is_modelled] = np.nan
        columns.fill_unused(X)
        self._keep_signs(X, X <= 0)  # a formula gives way only where it must
        self._fill_noise(X, rng)
        return X, groups
