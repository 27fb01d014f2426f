"""The public mixture without factors."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from msdbfa import _options
from msdbfa._estimators.docstrings import document
from msdbfa._estimators.shared.vector_mixture import VectorMixture
from msdbfa._fit.size_checks import MAX_FULL_SCALE_COLUMNS
from msdbfa._io.archive import Tree
from msdbfa._model.laws.full_sdb import FullSdb, factor_form
from msdbfa._model.layout import Dimensions
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats

SYMMETRY = 1e-5  # what rounding to single precision may leave between mirrored entries


@document
class SDBMixture(VectorMixture):
    """A mixture of SDB skew-t distributions with full scale matrices.

    It is :class:`MSDBFA` with any scale in place of the factor scale, so it has no ``transform``.
    Scoring a row takes a p-dimensional integral: the model is practical up to about 10 columns,
    and refuses more than 64.
    """

    df: str | float
    skew_penalty: float
    scales_: Floats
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
        tol: float = 0.01,
        max_iter: int = 5000,
        warm_start: bool = False,
        random_state: Any = None,
        n_threads: int | None = None,
        verbose: int | None = None,
    ) -> None:
        self._keep_parameters(locals())

    def _model(self, n_features: int) -> Model:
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

    def _dimensions(self) -> Dimensions:
        return super()._dimensions()._replace(q=int(self._columns.used.sum()) - 1)

    def _publish(self, user: Parameters) -> None:
        super()._publish(user)
        self.scales_ = np.einsum("gja,gka->gjk", user.loadings, user.loadings)
        self.scales_ += user.noise[:, :, None] * np.eye(user.dimensions.p)
        # The penalty depends on them, so a fit that goes on needs them again.
        used = self._columns.used
        self._noise_shares = user.noise[:, used] / self.scales_.diagonal(0, 1, 2)[:, used]

    def _fit_attributes(self) -> tuple[str, ...]:
        return (*super()._fit_attributes(), "_noise_shares")

    def _fit_state(self) -> Tree:
        return super()._fit_state() | {"noise_shares": self._noise_shares}

    def _restore(self, state: Tree) -> None:
        shape = len(state["weights_"]), int(state["column_used"].sum())
        self._noise_shares = np.broadcast_to(state.get("noise_shares", 1.0), shape).astype(float)
        super()._restore(state)

    def _collect(self) -> Parameters:
        user, used = super()._collect(), self._columns.used
        G, p = user.loc.shape
        for g, scale in enumerate(self._checked_array("scales_", (G, p, p))[:, used][:, :, used]):
            if scale.diagonal().min() > 0 and np.allclose(scale, scale.T, rtol=SYMMETRY, atol=0):
                user.loadings[g, used], user.noise[g, used] = factor_form(
                    (scale + scale.T) / 2, self._noise_shares[g] * scale.diagonal()
                )
            if not user.noise[g, used].min() > 0:
                raise ValueError(f"scales_[{g}] must be symmetric and positive definite.")
        return user
