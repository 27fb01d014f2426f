"""Mixtures of canonical fundamental skew-t factor analyzers."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from msdbfa import _options
from msdbfa._estimators.docstrings import document
from msdbfa._estimators.factor_mixture import SKEW_T_ARRAYS, FactorMixture
from msdbfa._fit.size_checks import MAX_DIRECTIONS
from msdbfa._model.laws.base import Law
from msdbfa._model.laws.fundamental import Fundamental, SkewFactors


@document
class MCFUSTFA(FactorMixture):
    """A mixture of canonical fundamental skew-t (CFUST) factor analyzers.

    The skewness is a free p x r matrix::

        X = location + skewness @ V + (loadings @ U + noise) / sqrt(W)

    where U and the noise are normal, W is Gamma(df / 2, rate df / 2), and sqrt(W) V holds r
    independent half-normals. Each row costs an r-dimensional integral, so keep r small.
    """

    n_skew: int
    skew_in: str
    df: str | float
    _law_parameter = "skew_in"
    _arrays = SKEW_T_ARRAYS

    def __init__(
        self,
        n_components: int = 1,
        n_factors: int = 1,
        *,
        n_skew: int = 1,
        skew_in: str = "variables",
        constraints: str = "UUU",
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

    def _component_law(self, n_features: int) -> Law:
        n_skew = _options.check_integer("n_skew", self.n_skew, 1, min(n_features, MAX_DIRECTIONS))
        skew_in = _options.check_choice("skew_in", self.skew_in, ("variables", "factors"))
        law_class = SkewFactors if skew_in == "factors" else Fundamental
        return law_class(_options.check_df(self.df), n_skew)
