"""The parameters that a law has besides its location, its scale and its skewness."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from msdbfa._typing import Floats

START_DF = 30.0  # light tails, so that a start's components keep to their own rows
MIN_DF = 1.0  # with heavier tails than Cauchy's, a component has no mean
MAX_DF = 200.0  # with this df a t is hard to tell from a normal
_NEWTON_STEPS = 3  # from a start within 10%, three steps give every digit that matters


@dataclass(frozen=True)
class Shape:
    """A shape parameter, which is "free" in each component, "shared" by all, or "fixed"."""

    name: str
    mode: str
    start: float  # or the fixed value
    lower: float
    upper: float
    # The df of a t law with the tails that one unit of this shape gives, or 0 if it sets no tails.
    # A shape that does is estimated by its reciprocal, and bounded below in small components.
    df_per_unit: float = 0.0


@lru_cache
def degrees_of_freedom(df: str | float) -> Shape:
    """Return the shape of a t law, from an estimator's ``df``."""
    if isinstance(df, str):
        return Shape("df", df, START_DF, MIN_DF, MAX_DF, 1.0)
    return Shape("df", "fixed", df, MIN_DF, MAX_DF, 1.0)


def next_gamma_shape(shape: Floats, mean_slope: Floats) -> Floats:
    """Return the EM update of a, for a mixing variable that is Gamma(a, rate a).

    ``mean_slope`` is the log-likelihood's derivative by a, for each row. The update solves
    log(a) - digamma(a) = log(shape) - digamma(shape) - mean_slope.
    """
    target = np.maximum(np.log(shape) - special.digamma(shape) - mean_slope, 1e-9)
    a = (3 + np.sqrt(9 + 12 * target)) / (12 * target)  # from the series 1/(2a) + 1/(12a^2)
    for _ in range(_NEWTON_STEPS):  # on 1 / a, in which the function is nearly straight
        excess = np.log(a) - special.digamma(a) - target
        a = 1 / (1 / a + excess / (a - a * a * special.zeta(2, a)))
    return a
