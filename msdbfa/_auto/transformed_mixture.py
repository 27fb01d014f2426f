"""A mixture of transformed columns, as a model of the user's own."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from msdbfa._auto.transformed_law import TransformedLaw
from msdbfa._data.header import Header
from msdbfa._data.rows import Block
from msdbfa._fit.fitted_model import FittedMixture, FittedModel
from msdbfa._model import imputation
from msdbfa._model.frozen_law import FrozenLaw
from msdbfa._preprocess.transforms import Transform
from msdbfa._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class TransformedMixture(FittedModel):
    """The fitted model of an ``AutoCluster``: a mixture that takes rows after a transform.

    If the transform ends in principal components, then only the memberships can be computed.
    """

    header: Header
    _transform: Transform
    _mixture: FittedMixture
    lowest: Floats  # each column's least fitted value, or NaN
    noise_columns: Ints  # the columns that the transform leaves out as unrelated to all others
    noise_quantiles: Floats  # evenly spaced quantiles of each of those columns
    _component_clusters: Ints

    @property
    def component_clusters(self) -> Ints:
        return self._component_clusters

    @property
    def mixture(self) -> FittedMixture:
        return self._mixture

    @property
    def transform(self) -> Transform:
        return self._transform

    def predict(self, X: Floats) -> Ints:
        """Return the cluster of each row's most probable component."""
        return self.component_clusters[super().predict(X)]

    def predict_proba(self, X: Floats) -> Floats:
        return self.summed_by_cluster(super().predict_proba(X))

    def _log_jacobians(self, X: Floats) -> Floats:
        """Return what takes each row's log density from the mixture's units to the user's."""
        slopes = self.transform.log_slopes(self.transform.masked(X))
        if not self.transform.is_raw:  # a power can make a column a linear function of others
            slopes *= self.mixture.columns.used[: slopes.shape[1]]
        return slopes.sum(axis=1)

    def score_samples(self, X: Floats) -> Floats:
        return self.transform.apply_then(self.mixture.score_samples, X) + self._log_jacobians(X)

    def likelihood_totals(self, block: Block) -> Floats:
        totals = self.mixture.likelihood_totals(self.transform.of_block(block))
        totals[0] += np.sum(block.row_weights * self._log_jacobians(block.X))
        return totals

    def law(self) -> FrozenLaw:
        if self.transform.is_raw:
            return self.mixture.law()
        # The law gives a censored value back as its header's limit, so that is the recorded one.
        kinds = {j: k._replace(limits=k.recorded_limits) for j, k in self.header.kinds.items()}
        header = replace(self.header, kinds=kinds)
        return TransformedLaw.from_mixture(self.transform, self.mixture.predictor, header)

    def tail_probability(self, X: Floats) -> Floats:
        """Return the probability of a less likely row, by the transformed columns' density."""
        probabilities = self.transform.apply_then(self.mixture.tail_probability, X)
        return np.where(
            self.transform.columns.breaks_unused(self.transform.masked(X)), 0.0, probabilities
        )

    def _keep_signs(self, X: Floats, is_new: Bools) -> None:
        """Compress new values below a positive column's minimum toward 0, in place.

        A column whose minimum is 0 is cut off at 0, unless the user declared it censored there.
        """
        may_pass_zero = imputation.is_unknown(self.transform.columns, np.zeros((1, X.shape[1])))[0]
        for j in np.flatnonzero((self.lowest > 0) | ((self.lowest == 0) & ~may_pass_zero)).tolist():
            least = self.lowest[j]
            rows = is_new[:, j] & (X[:, j] < least)
            X[rows, j] = least * (least / (2 * least - X[rows, j]))

    def _to_user_units(self, values: Floats) -> Floats:
        """Return some of the mixture's values in the user's units, with the user's signs."""
        X = values if self.transform.is_raw else self.transform.invert(values)
        self._keep_signs(X, np.ones(X.shape, dtype=bool))
        return X

    def _fill_noise(self, X: Floats, rng: np.random.Generator | None) -> None:
        """Fill the missing values in the columns of noise, in place, with draws or with medians."""
        probabilities = np.linspace(0, 1, len(self.noise_quantiles))
        for j, quantiles in zip(self.noise_columns, self.noise_quantiles.T, strict=True):
            missing = np.isnan(X[:, j])
            drawn = 0.5 if rng is None else rng.random(missing.sum())
            # Between whole numbers or tied values, the table has no values to draw.
            if (np.diff(quantiles) == 0).any() or (quantiles % 1 == 0).all():
                X[missing, j] = quantiles[np.rint(drawn * (len(quantiles) - 1)).astype(np.intp)]
            else:
                X[missing, j] = np.interp(drawn, probabilities, quantiles)

    def impute(self, seed: int | None, X: Floats) -> Floats:
        """Return X with the mixture's typical values, or its draws, taken back to these units."""
        transform, columns, known = self.transform, self.transform.columns, self.transform.masked(X)
        values = self._to_user_units(transform.apply_then(partial(self.mixture.impute, seed), X))
        filled = imputation.fill_unknown(columns, known, values)
        self._keep_signs(filled, imputation.is_unknown(columns, known) & (filled <= 0))
        if (mask := transform.mask) is not None:
            filled[:, mask.ignored] = mask.codes_alone.apply(X)[:, mask.ignored]
        self._fill_noise(filled, None if seed is None else imputation.block_generator(X, seed + 1))
        return filled

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Floats, Ints]:
        """Draw rows, and their clusters."""
        X, groups = self.mixture.sample(n, rng)
        columns = self.transform.columns
        X = self._to_user_units(X)
        for j in columns.latent.censored:  # a limit comes back with rounding
            X[:, j] = columns.latent.censor(X[:, j], j)
        X[:, ~columns.is_modelled] = np.nan
        columns.fill_unused(X)
        self._keep_signs(X, X <= 0)  # a derived column leaves its formula only to keep its sign
        self._fill_noise(X, rng)
        return X, self.component_clusters[groups]
