"""The base class of the mixtures of factor analyzers."""

from __future__ import annotations

import copy
from abc import abstractmethod
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from msdbfa import _options
from msdbfa._data.columns import Columns
from msdbfa._estimators.mixture import BaseMixture
from msdbfa._model.laws.base import Law
from msdbfa._model.layout import Dimensions
from msdbfa._model.model import CONSTRAINTS, Model
from msdbfa._model.rotation import normalised_varimax, varimax
from msdbfa._typing import Floats

# The public arrays of each family, with their fields in ``Parameters``.
NORMAL_ARRAYS: dict[str, str | None] = {
    "weights_": "weights",
    "locations_": "loc",
    "loadings_": "loadings",
    "noise_variance_": "noise",
}
T_ARRAYS = NORMAL_ARRAYS | {"df_": "shapes"}
SKEW_T_ARRAYS = T_ARRAYS | {"skewness_": "skewness"}


class FactorMixture(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseMixture):
    """A mixture whose scale matrices are ``loadings @ loadings.T + diag(noise)``."""

    n_factors: int
    constraints: str
    skew_penalty: float = 0.0  # the value for subclasses that have no such parameter
    loadings_: Floats

    @abstractmethod
    def _component_law(self, n_features: int) -> Law:
        """Check the parameters that describe the components' law, and return that law."""

    def _model(self, row_shape: tuple[int, ...]) -> Model:
        (n_features,) = row_shape
        law = self._component_law(n_features)
        n_factors = _options.check_integer("n_factors", self.n_factors, 0)
        if law.skew_in_factors and not n_factors:
            raise ValueError("skew_in='factors' needs a factor to skew, but n_factors=0.")
        if n_factors >= max(n_features, 2):  # a lone column takes one factor, which stays at zero
            raise ValueError(
                f"n_factors={n_factors} is too many: X has n_features={n_features}, so it can be "
                f"at most {max(n_features - 1, 1)}."
            )
        return Model(
            law,
            _options.check_integer("n_components", self.n_components, 1),
            n_factors,
            _options.check_choice("constraints", self.constraints, CONSTRAINTS),
            _options.check_non_negative("skew_penalty", self.skew_penalty),
        )

    def _dimensions(self, model: Model, columns: Columns) -> Dimensions:
        return super()._dimensions(model, columns)._replace(q=model.n_factors)

    @property
    def _n_features_out(self) -> int:
        return self._mixture.parameters.dimensions.q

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
        return self._map_rows(X, self._fitted_model().predictor.transform)

    def varimax(self, *, normalize: bool = False) -> Self:
        """Return a copy of the fitted model whose loadings have the varimax rotation.

        The rotation is found in standardised units, for each component. The copy's ``transform``
        gives factor scores to match, and its likelihood is unchanged.

        Parameters
        ----------
        normalize : bool, default=False
            Whether to apply Kaiser's normalisation, which gives all the variables equal weight.
            R's ``varimax`` does so by default. Without it, the result is the raw varimax.

        Returns
        -------
        estimator
        """
        rotate = normalised_varimax if _options.check_flag("normalize", normalize) else varimax
        predictor = self._fitted_model().predictor
        used = predictor.columns.used
        scale = predictor.columns.scale[used, None]
        rotated = copy.deepcopy(self)
        rotated.loadings_ = np.zeros(np.shape(self.loadings_))
        for g, loadings in enumerate(predictor.parameters.loadings):
            rotated.loadings_[g, used] = scale * rotate(loadings / scale)
        return rotated
