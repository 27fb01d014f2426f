"""Mixtures of generalised hyperbolic factor analyzers."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msdbfa import _options
from msdbfa._estimators.docstrings import document
from msdbfa._estimators.factor_mixture import NORMAL_ARRAYS, FactorMixture
from msdbfa._model.laws.base import Law
from msdbfa._model.laws.hyperbolic import FAMILIES, GeneralisedHyperbolic
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats


@document
class MGHFA(FactorMixture):
    """A mixture of generalised hyperbolic factor analyzers.

    One latent variable, W, sets both the skewness and the tails, which are lighter than a t's::

        X = location + W * skewness + sqrt(W) * (loadings @ U + noise)

    where W has a density proportional to w^(lambda - 1) exp(-(chi / w + psi w) / 2).

    With chi = 0 the density can be infinite at the location. So that no location converges to a
    single row, the fit then keeps each squared Mahalanobis distance above about 4 p / m, for a
    component of m rows. ``log_likelihood_`` and ``score_samples`` apply no such bound.
    """

    mixing: str
    mixing_: Floats
    _law_parameter = "mixing"
    _arrays = NORMAL_ARRAYS | {"skewness_": "skewness", "mixing_": None}

    def __init__(
        self,
        n_components: int = 1,
        n_factors: int = 1,
        *,
        mixing: str = "gh",
        constraints: str = "UUU",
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
        family = _options.check_choice("mixing", self.mixing, FAMILIES)
        return GeneralisedHyperbolic("free", family)

    @property
    def _law(self) -> GeneralisedHyperbolic:
        assert isinstance(self._mixture.model.law, GeneralisedHyperbolic)
        return self._mixture.model.law

    def _set_arrays(self, parameters: Parameters) -> None:
        super()._set_arrays(parameters)
        self.mixing_ = self._law.gig_parameters(parameters.shapes)

    def _parameters_from_arrays(self) -> Parameters:
        parameters = super()._parameters_from_arrays()
        law = self._law
        gig = self._checked_array("mixing_", (parameters.dimensions.G, 3))
        parameters.shapes[:] = law.shapes_from_gig(gig)
        if not (np.allclose(law.gig_parameters(parameters.shapes), gig) and (gig[:, 2] > 0).all()):
            raise ValueError(f"mixing_ must be of the family {law.family!r}, with a positive psi.")
        return parameters
