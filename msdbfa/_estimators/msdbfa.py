"""Mixtures of SDB skew-t factor analyzers."""

from typing import Any

from numpy.typing import ArrayLike

from msdbfa import _options
from msdbfa._estimators.docstrings import document
from msdbfa._estimators.shared.factor_mixture import SKEW_T_ARRAYS, FactorMixture
from msdbfa._estimators.shared.kinds import TakesKinds
from msdbfa._model.laws.sdb import Sdb
from msdbfa._model.model import Model


@document
class MSDBFA(FactorMixture, TakesKinds):
    """A mixture of SDB skew-t factor analyzers.

    Each variable has its own skewness, and each component its own tail weight::

        X = location + skewness * V + (loadings @ U + noise) / sqrt(W)

    where W is Gamma(df / 2, rate df / 2) and sqrt(W) V holds independent half-normals.
    ``df=np.inf`` gives the skew-normal.
    """

    df: str | float
    skew_penalty: float
    _arrays = SKEW_T_ARRAYS

    def __init__(
        self,
        n_components: int = 1,
        n_factors: int = 1,
        *,
        constraints: str = "UUU",
        df: str | float = "free",
        skew_penalty: float = 1.0,
        column_kinds: Any = "auto",
        limits: Any = None,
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
        return self._factor_model(Sdb(_options.check_df(self.df)), n_features, self.skew_penalty)
