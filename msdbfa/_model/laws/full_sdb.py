"""SDB skew-t components with a full scale matrix.

Any p x p scale is a factor scale with p - 1 factors, so the factor engine fits it. Reported
values come from the general integrator, by way of the CFUST law with a diagonal skewness.
"""

import numpy as np

from msdbfa._data.rows import Block
from msdbfa._model.laws.fundamental import Fundamental
from msdbfa._model.laws.sdb import Sdb
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats


def factor_form(scale: Floats, proportions: Floats) -> tuple[Floats, Floats]:
    """Return a scale's loadings (p, p - 1), and its noise, which has the given ``proportions``.

    The scale is singular unless the noise is positive.
    """
    std = np.sqrt(proportions)
    values, vectors = np.linalg.eigh(scale / np.outer(std, std))
    loadings = std[:, None] * vectors[:, 1:] * np.sqrt(values[1:] - values[0])
    return loadings, values[0] * std**2


def _as_fundamental(parameters: Parameters, g: int) -> tuple[Fundamental, Parameters]:
    """Return component g as a CFUST law with a diagonal p x p skewness, and its parameters."""
    p = parameters.dimensions.p
    dense = parameters.take([g]).resized(r=p)
    dense.weights[0] = 1
    dense.skewness[0] = np.diag(parameters.skewness[g, :, 0])
    return Fundamental("free", p), dense


class FullSdb(Sdb):
    """X = loc + skewness * V + (normal) / t, where the normal has any covariance."""

    full_scale = True

    def integrate(
        self, parameters: Parameters, g: int, X: Floats, rtol: Floats, n_threads: int
    ) -> Floats:
        """Integrate over the p skewing variables, to the CFUST law's own tolerance."""
        law, dense = _as_fundamental(parameters, g)
        return law.log_joint(dense, Block(X), "exact", n_threads)[:, 0]

    def latent_means(
        self, parameters: Parameters, g: int, X: Floats, n_threads: int
    ) -> tuple[Floats, Floats]:
        law, dense = _as_fundamental(parameters, g)
        return law.latent_means(dense, 0, X, n_threads)
