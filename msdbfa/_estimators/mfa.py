"""Mixtures of normal factor analyzers."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from msdbfa._estimators.docstrings import document
from msdbfa._estimators.factor_mixture import NORMAL_ARRAYS, FactorMixture
from msdbfa._model.laws.base import Law
from msdbfa._model.laws.symmetric import Symmetric


@document
class MFA(FactorMixture):
    """A mixture of normal factor analyzers."""

    _takes_kinds = True
    _takes_common_loadings = True
    _arrays = NORMAL_ARRAYS

    def __init__(
        self,
        n_components: int = 1,
        n_factors: int = 1,
        *,
        constraints: str = "UUU",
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
        return Symmetric(None)
