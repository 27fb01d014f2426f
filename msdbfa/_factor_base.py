"""What the mixtures of factor analyzers add to the shared interface."""

import copy
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from msdbfa import _options
from msdbfa._base import BaseMixture
from msdbfa._families.base import Family
from msdbfa._fit.model import CONSTRAINTS, Model
from msdbfa._inputs import map_rows
from msdbfa._rotation import varimax
from msdbfa._typing import Floats

NORMAL_ARRAYS: dict[str, str | None] = {
    "weights_": "weights",
    "locations_": "loc",
    "loadings_": "loadings",
    "noise_variance_": "noise",
}
T_ARRAYS = NORMAL_ARRAYS | {"df_": "df"}
SKEW_T_ARRAYS = T_ARRAYS | {"skewness_": "skewness"}


class FactorMixture(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseMixture):
    """A mixture whose scale matrices are loadings loadings' + diag(noise)."""

    n_factors: int
    constraints: str
    loadings_: Floats

    def _factor_model(
        self, family: Family, n_features: int, df: object, skew_penalty: object = 0.0
    ) -> Model:
        n_factors = _options.check_integer("n_factors", self.n_factors, 1)
        if n_factors >= n_features:
            raise ValueError(
                f"n_factors={n_factors} must be less than the number of columns, but X has "
                f"n_features={n_features}."
            )
        return Model(
            family,
            _options.check_integer("n_components", self.n_components, 1),
            n_factors,
            _options.check_choice("constraints", self.constraints, CONSTRAINTS),
            _options.check_df(df),
            _options.check_non_negative("skew_penalty", skew_penalty),
        )

    @property
    def _n_features_out(self) -> int:
        return self._dimensions().q

    def transform(self, X: ArrayLike) -> Floats:
        """Return each row's factor scores under its most probable component.

        The scores are the conditional means of the factors that ``loadings_`` multiply.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows, with NaN for missing values. Dask input gives a lazy result.

        Returns
        -------
        ndarray of shape (n_samples, n_factors)
        """
        return self._factor_scores(X)

    def _factor_scores(self, X: ArrayLike) -> Floats:
        """Do ``transform``'s work, without scikit-learn's wrapping of the output."""
        return map_rows(self, X, self._fitted().transform)

    def varimax(self) -> Self:
        """Return a copy of the fitted model whose loadings have the varimax rotation.

        The rotation is found in standardised units, for each component. The copy's ``transform``
        gives factor scores to match, and its likelihood is unchanged.
        """
        fitted, rotated = self._fitted(), copy.deepcopy(self)
        used = fitted.columns.used
        scale = fitted.columns.scale[used, None]
        rotated.loadings_ = np.zeros(np.shape(self.loadings_))
        for g, loadings in enumerate(fitted.parameters.loadings):
            rotated.loadings_[g, used] = scale * varimax(loadings / scale)
        return rotated
