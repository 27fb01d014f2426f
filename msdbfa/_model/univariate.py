"""The methods of SciPy's univariate distributions, which a law has if it has one column."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msdbfa._model.points import floats_or_nan
from msdbfa._typing import Floats


def _probabilities(values: ArrayLike, name: str) -> Floats:
    """Return an argument as probabilities, with NaN for any that are missing."""
    numbers = floats_or_nan(values, name)
    if np.any((numbers < 0) | (numbers > 1)):
        raise ValueError(f"{name} must hold probabilities from 0 to 1.")
    return numbers


class UnivariateMethods(ABC):
    """The base of frozen laws. Its methods need one column, and give NaN for a missing argument."""

    @abstractmethod
    def _tail(self, x: Any, is_upper: bool, in_logs: bool) -> Any:
        """Return P(X > x) or P(X <= x), or its logarithm."""

    @abstractmethod
    def _quantiles(self, probabilities: Floats, is_upper: bool) -> Any:
        """Return the values whose upper or lower tails have some probabilities."""

    @abstractmethod
    def _check_one_column(self) -> None:
        """Refuse a law of several columns."""

    @abstractmethod
    def cov(self) -> Floats:
        """Return the covariance matrix."""

    def cdf(self, x: Any) -> Any:
        """Return the probability of no more than each value, for a law of one column."""
        return self._tail(x, is_upper=False, in_logs=False)

    def sf(self, x: Any) -> Any:
        """Return the probability of more than each value, also where ``1 - cdf(x)`` rounds to 0."""
        return self._tail(x, is_upper=True, in_logs=False)

    def logcdf(self, x: Any) -> Any:
        """Return the logarithm of :meth:`cdf`, also where that underflows."""
        return self._tail(x, is_upper=False, in_logs=True)

    def logsf(self, x: Any) -> Any:
        """Return the logarithm of :meth:`sf`, also where that underflows."""
        return self._tail(x, is_upper=True, in_logs=True)

    def ppf(self, q: ArrayLike) -> Any:
        """Return the least values whose :meth:`cdf` is at least q, for a law of one column."""
        return self._quantiles(_probabilities(q, "q"), is_upper=False)

    def isf(self, q: ArrayLike) -> Any:
        """Return the least values whose :meth:`sf` is at most q, for a law of one column."""
        return self._quantiles(_probabilities(q, "q"), is_upper=True)

    def median(self) -> Any:
        """Return the median of a law of one column."""
        return self.ppf(0.5)

    def interval(self, confidence: ArrayLike) -> tuple[Any, Any]:
        """Return the ends of the interval with equal tails that has a given probability."""
        tail = (1 - _probabilities(confidence, "confidence")) / 2
        return self.ppf(tail), self.isf(tail)

    def var(self) -> float:
        """Return the variance of a law of one column, or NaN or infinity as :meth:`cov` does."""
        self._check_one_column()
        return self.cov()[0, 0]

    def std(self) -> float:
        """Return the standard deviation of a law of one column."""
        return np.sqrt(self.var())
