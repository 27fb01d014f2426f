"""The public mixtures of factor analyzers."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msdbfa import _options
from msdbfa._docstrings import document
from msdbfa._factor_base import NORMAL_ARRAYS, SKEW_T_ARRAYS, T_ARRAYS, FactorMixture
from msdbfa._families.fundamental import Fundamental
from msdbfa._families.hyperbolic import Hyperbolic
from msdbfa._families.sdb import Sdb
from msdbfa._families.symmetric import Symmetric
from msdbfa._fit.limits import MAX_DIRECTIONS
from msdbfa._fit.model import Model


@document
class MSDBFA(FactorMixture):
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
        algorithm: str = "auto",
        init: str | ArrayLike = "auto",
        n_init: int = 6,
        tol: float = 0.01,
        max_iter: int = 5000,
        random_state: Any = None,
        n_threads: int | None = None,
        verbose: int = 0,
    ) -> None:
        self._keep_parameters(locals())

    def _model(self, n_features: int) -> Model:
        return self._factor_model(Sdb(), n_features, self.df, self.skew_penalty)


@document
class MFA(FactorMixture):
    """A mixture of normal factor analyzers."""

    _arrays = NORMAL_ARRAYS

    def __init__(
        self,
        n_components: int = 1,
        n_factors: int = 1,
        *,
        constraints: str = "UUU",
        algorithm: str = "auto",
        init: str | ArrayLike = "auto",
        n_init: int = 6,
        tol: float = 0.01,
        max_iter: int = 5000,
        random_state: Any = None,
        n_threads: int | None = None,
        verbose: int = 0,
    ) -> None:
        self._keep_parameters(locals())

    def _model(self, n_features: int) -> Model:
        return self._factor_model(Symmetric(), n_features, np.inf)


@document
class MTFA(FactorMixture):
    """A mixture of t factor analyzers: symmetric components with heavy tails."""

    df: str | float
    _arrays = T_ARRAYS

    def __init__(
        self,
        n_components: int = 1,
        n_factors: int = 1,
        *,
        constraints: str = "UUU",
        df: str | float = "free",
        algorithm: str = "auto",
        init: str | ArrayLike = "auto",
        n_init: int = 6,
        tol: float = 0.01,
        max_iter: int = 5000,
        random_state: Any = None,
        n_threads: int | None = None,
        verbose: int = 0,
    ) -> None:
        self._keep_parameters(locals())

    def _model(self, n_features: int) -> Model:
        return self._factor_model(Symmetric(), n_features, self.df)


@document
class MSTFA(FactorMixture):
    """A mixture of generalised hyperbolic skew-t factor analyzers, the paper's rival.

    One variable sets both the skewness and the tails::

        X = location + W * skewness + sqrt(W) * (loadings @ U + noise)

    where 1 / W is Gamma(df / 2, rate df / 2). As df grows the skewness turns into a mere shift,
    so for ``df=np.inf`` use :class:`MFA`.
    """

    df: str | float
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
        n_init: int = 6,
        tol: float = 0.01,
        max_iter: int = 5000,
        random_state: Any = None,
        n_threads: int | None = None,
        verbose: int = 0,
    ) -> None:
        self._keep_parameters(locals())

    def _model(self, n_features: int) -> Model:
        return self._factor_model(Hyperbolic(), n_features, self.df)


@document
class MCFUSTFA(FactorMixture):
    """A mixture of canonical fundamental skew-t (CFUST) factor analyzers.

    The skewness is a free p x r matrix::

        X = location + skewness @ V + (loadings @ U + noise) / sqrt(W)

    where W is Gamma(df / 2, rate df / 2) and sqrt(W) V holds r independent half-normals. Each row
    costs an r-dimensional integral, so keep r small.
    """

    n_skew: int
    df: str | float
    skew_penalty: float
    _arrays = SKEW_T_ARRAYS

    def __init__(
        self,
        n_components: int = 1,
        n_factors: int = 1,
        *,
        n_skew: int = 1,
        constraints: str = "UUU",
        df: str | float = "free",
        skew_penalty: float = 1.0,
        algorithm: str = "auto",
        init: str | ArrayLike = "auto",
        n_init: int = 6,
        tol: float = 0.01,
        max_iter: int = 5000,
        random_state: Any = None,
        n_threads: int | None = None,
        verbose: int = 0,
    ) -> None:
        self._keep_parameters(locals())

    def _model(self, n_features: int) -> Model:
        n_skew = _options.check_integer("n_skew", self.n_skew, 1, min(n_features, MAX_DIRECTIONS))
        return self._factor_model(Fundamental(n_skew), n_features, self.df, self.skew_penalty)
