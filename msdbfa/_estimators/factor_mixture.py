"""The base class of the mixtures of factor analyzers."""

from __future__ import annotations

import copy
from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from msdbfa import _options
from msdbfa._data.columns import Columns
from msdbfa._estimators.mixture import BaseMixture
from msdbfa._fit.fitted_model import FittedMixture
from msdbfa._model.common_factors import common_loadings
from msdbfa._model.laws.base import Law
from msdbfa._model.layout import Dimensions
from msdbfa._model.model import COMMON, CONSTRAINTS, Model
from msdbfa._model.parameters import Parameters
from msdbfa._model.rotation import normalised_varimax, varimax
from msdbfa._model.units import in_standard_units, used_parameters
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
    common_loadings_: Floats
    _takes_common_loadings: ClassVar[bool] = False  # whether ``constraints`` may be "common"
    _fitted_names = (*BaseMixture._fitted_names, "common_loadings_")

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
        constraints = _options.check_choice("constraints", self.constraints, (*CONSTRAINTS, COMMON))
        if constraints == COMMON and not (self._takes_common_loadings or law.skew_in_factors):
            raise ValueError(
                f"{self._name} has no constraints='common'. MFA, MTFA, MSTFA and "
                "MCFUSTFA(skew_in='factors') have."
            )
        if constraints == COMMON and not n_factors:
            raise ValueError("constraints='common' needs a factor to share, but n_factors=0.")
        return Model(
            law,
            _options.check_integer("n_components", self.n_components, 1),
            n_factors,
            constraints,
            _options.check_non_negative("skew_penalty", self.skew_penalty),
        )

    def _dimensions(self, model: Model, columns: Columns) -> Dimensions:
        return super()._dimensions(model, columns)._replace(q=model.n_factors)

    def _set_arrays(self, parameters: Parameters) -> None:
        super()._set_arrays(parameters)
        model, columns = self._mixture.model, self._mixture.columns
        if model.is_common:
            standard = in_standard_units(used_parameters(parameters, columns), columns)
            q = model.dimensions(standard.dimensions.p).q
            common = common_loadings(model.law, standard.resized(q=q))
            self.common_loadings_ = np.zeros(parameters.loadings.shape[1:])
            self.common_loadings_[columns.used, :q] = columns.scale[columns.used, None] * common

    def _array_names(self) -> list[str]:
        return super()._array_names() + ["common_loadings_"] * self._mixture.model.is_common

    def _fitted_model(self) -> FittedMixture:
        mixture = super()._fitted_model()
        if not mixture.model.is_common:
            return mixture
        common = self._checked_array("common_loadings_", mixture.parameters.loadings.shape[1:])
        return replace(mixture, common_loadings=common)

    @property
    def _n_features_out(self) -> int:
        return self._mixture.parameters.dimensions.q

    def transform(self, X: ArrayLike) -> Floats:
        """Return each row's factor scores under its most probable component.

        The scores are the conditional means of the factors that ``loadings_`` multiply.

        With ``constraints="common"`` they are those of the factors that ``common_loadings_``
        multiply, averaged over the components. All rows then have coordinates in one space.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows, with NaN for missing values. Dask input gives a lazy result.

        Returns
        -------
        ndarray of shape (n_samples, n_factors)
        """
        return self._map_rows(X, self._fitted_model().factor_scores)

    def varimax(self, *, normalize: bool = False) -> Self:
        """Return a copy of the fitted model whose loadings have the varimax rotation.

        The rotation is found in standardised units, for each component and for any
        ``common_loadings_``. The copy's ``transform`` gives factor scores to match, and its
        likelihood is unchanged.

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
        if self._mixture.model.is_common:
            rotated.common_loadings_[used] = scale * rotate(self.common_loadings_[used] / scale)
        return rotated
