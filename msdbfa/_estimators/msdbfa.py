"""Mixtures of SDB skew-t factor analyzers."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from msdbfa import _options
from msdbfa._estimators.docstrings import document
from msdbfa._estimators.factor_mixture import SKEW_T_ARRAYS, FactorMixture
from msdbfa._model.laws.base import Law
from msdbfa._model.laws.sdb import Sdb


@document
class MSDBFA(FactorMixture):
    """A mixture of SDB (Sahu, Dey and Branco) skew-t factor analyzers.

    Each variable has its own skewness, and each component its own tail weight::

        X = location + skewness * V + (loadings @ U + noise) / sqrt(W)

    where U and the noise are normal, W is Gamma(df / 2, rate df / 2), and sqrt(W) V holds
    independent half-normals. ``df=np.inf`` gives the skew-normal.
    """

    df: str | float
    _takes_kinds = True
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
        tol: float | str = "auto",
        max_iter: int = 5000,
        warm_start: bool = False,
        random_state: Any = None,
        n_threads: int | None = None,
        verbose: int | None = None,
    ) -> None:
        self._store_parameters(locals())

    def _component_law(self, n_features: int) -> Law:
        return Sdb(_options.check_df(self.df))
