"""Mixtures of SDB skew-t distributions with full scale matrices."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from msdbfa import _options
from msdbfa._data.columns import Columns
from msdbfa._estimators.docstrings import document
from msdbfa._estimators.mixture import BaseMixture
from msdbfa._fit.size_checks import MAX_FULL_SCALE_COLUMNS
from msdbfa._io.archive import Tree
from msdbfa._model.laws.full_sdb import FullSdb, factor_form
from msdbfa._model.layout import Dimensions
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats

SYMMETRY_TOLERANCE = 1e-5  # lets through a scale matrix that was rounded to single precision


@document
class SDBMixture(BaseMixture):
    """A mixture of SDB skew-t distributions with full scale matrices.

    This is :class:`MSDBFA` with unrestricted scale matrices and no factors, so it has no
    ``transform``. Scoring a row takes a p-dimensional integral, so the model is practical up to
    about 10 columns. It refuses more than 64.
    """

    df: str | float
    skew_penalty: float
    scales_: Floats
    _fitted_names = (*BaseMixture._fitted_names, "_noise_fractions")
    _arrays: ClassVar[dict[str, str | None]] = {
        "weights_": "weights",
        "locations_": "loc",
        "scales_": None,
        "df_": "shapes",
        "skewness_": "skewness",
    }

    def __init__(
        self,
        n_components: int = 1,
        *,
        df: str | float = "free",
        skew_penalty: float = 1.0,
        algorithm: str = "auto",
        init: str | ArrayLike = "auto",
        n_init: int = 8,
        tol: float | str = "auto",
        max_iter: int = 5000,
        warm_start: bool = False,
        random_state: Any = None,
        n_threads: int | None = None,
        verbose: int | None = None,
    ) -> None:
        self._store_parameters(locals())

    def _model(self, row_shape: tuple[int, ...]) -> Model:
        (n_features,) = row_shape
        if n_features > MAX_FULL_SCALE_COLUMNS:
            raise ValueError(
                f"SDBMixture has a limit of {MAX_FULL_SCALE_COLUMNS} columns, but X has "
                f"{n_features}; use MSDBFA."
            )
        return Model(
            FullSdb(_options.check_df(self.df)),
            _options.check_integer("n_components", self.n_components, 1),
            n_features - 1,
            skew_penalty=_options.check_non_negative("skew_penalty", self.skew_penalty),
        )

    def _dimensions(self, model: Model, columns: Columns) -> Dimensions:
        return super()._dimensions(model, columns)._replace(q=int(columns.used.sum()) - 1)

    def _set_arrays(self, parameters: Parameters) -> None:
        super()._set_arrays(parameters)
        self.scales_ = np.einsum("gja,gka->gjk", parameters.loadings, parameters.loadings)
        self.scales_ += parameters.noise[:, :, None] * np.eye(parameters.dimensions.p)
        # The penalty depends on how much of the diagonal is noise, so keep that for warm starts.
        used = self._mixture.columns.used
        self._noise_fractions = parameters.noise[:, used] / self.scales_.diagonal(0, 1, 2)[:, used]

    def _fit_state(self) -> Tree:
        return super()._fit_state() | {"noise_shares": self._noise_fractions}

    def _restore(self, state: Tree) -> None:
        shape = len(state["weights_"]), int(state["column_used"].sum())
        self._noise_fractions = np.broadcast_to(state["noise_shares"], shape).astype(float)
        super()._restore(state)

    def _parameters_from_arrays(self) -> Parameters:
        parameters = super()._parameters_from_arrays()
        used = self._mixture.columns.used
        G, p = parameters.loc.shape
        for g, scale in enumerate(self._checked_array("scales_", (G, p, p))[:, used][:, :, used]):
            is_symmetric = np.allclose(scale, scale.T, rtol=SYMMETRY_TOLERANCE, atol=0)
            if is_symmetric and scale.diagonal().min() > 0:
                parameters.loadings[g, used], parameters.noise[g, used] = factor_form(
                    (scale + scale.T) / 2, self._noise_fractions[g] * scale.diagonal()
                )
            if not parameters.noise[g, used].min() > 0:
                raise ValueError(f"scales_[{g}] must be symmetric and positive definite.")
        return parameters
