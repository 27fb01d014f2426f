"""Mixtures of generalised hyperbolic skew-t factor analyzers."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from msdbfa import _options
from msdbfa._estimators.docstrings import document
from msdbfa._estimators.factor_mixture import SKEW_T_ARRAYS, FactorMixture
from msdbfa._model.laws.base import Law
from msdbfa._model.laws.hyperbolic import Hyperbolic


@document
class MSTFA(FactorMixture):
    """A mixture of generalised hyperbolic skew-t factor analyzers.

    One latent variable, W, sets both the skewness and the tails::

        X = location + W * skewness + sqrt(W) * (loadings @ U + noise)

    where U and the noise are normal, and 1 / W is Gamma(df / 2, rate df / 2). As df grows the
    skewness becomes a shift of the location, so for ``df=np.inf`` use :class:`MFA`.
    """

    df: str | float
    _takes_common_loadings = True
    _arrays = SKEW_T_ARRAYS

    def __init__(
        self,
        n_components: int = 1,
        n_factors: int = 1,
        *,
        constraints: str = "UUU",
        df: str | float = "free",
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
        return Hyperbolic(_options.check_df(self.df))
