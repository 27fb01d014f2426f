"""The likelihood ratio test, with its null distribution by the parametric bootstrap."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import binomtest

from msdbfa import _options
from msdbfa._estimators import ModelSearch
from msdbfa._estimators.bootstrap_test import bootstrap_test
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._estimators.mixture import BaseMixture
from msdbfa._report.result_table import ResultTable
from msdbfa._typing import Floats
from msdbfa.inference._result import Result


@dataclass(frozen=True)
class LikelihoodRatioResult(Result):
    """The result of :func:`likelihood_ratio_test`.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood from the null to the alternative, or 0 if there is none.
    pvalue : float
        The proportion of the resamples, and the data, whose statistic is at least as large.
    null_distribution : ndarray of shape (n_resamples,)
        The resamples' statistics.
    null, alternative : estimator
        The two fits to the data.
    """

    statistic: float
    pvalue: float
    null_distribution: Floats = field(repr=False)
    null: Clusterer = field(repr=False)
    alternative: Clusterer = field(repr=False)
    note = "The estimate is the p-value. More resamples would make its interval narrower."

    @property
    def estimate(self) -> float:
        """The p-value."""
        return self.pvalue

    @property
    def standard_error(self) -> float:
        """The Monte Carlo error of the p-value."""
        return float(np.sqrt(self.pvalue * (1 - self.pvalue) / len(self.null_distribution)))

    def _heading(self, level: float) -> str:
        return f"Likelihood ratio test, from {len(self.null_distribution):,} resamples"

    def confidence_intervals(self, level: float = 0.95) -> tuple[float, float]:
        """Return the exact interval for the p-value that endless resamples would give."""
        _options.check_level(level)
        is_extreme = self.null_distribution >= self.statistic
        return tuple(binomtest(is_extreme.sum(), len(is_extreme)).proportion_ci(level))

    def table(self, level: float = 0.95) -> ResultTable:
        """Return one row, with the statistic and the p-value."""
        estimates = {name: [float(value)] for name, value in self._estimate_columns(level).items()}
        return ResultTable(statistic=[self.statistic], **estimates, pvalue=[self.pvalue])


def likelihood_ratio_test(
    null: Clusterer,
    alternative: Clusterer,
    X: ArrayLike,
    *,
    n_resamples: int = 199,
    sample_weight: ArrayLike | None = None,
    random_state: Any = None,
    n_jobs: int | None = None,
    verbose: int | None = None,
) -> LikelihoodRatioResult:
    """Test whether the alternative fits the rows better than chance allows under the null.

    The chi-squared law does not hold for one more group, or for skewness against none. So both
    models are fitted to X, and again to samples from the fitted null with the missing cells of X.

    Parameters
    ----------
    null, alternative : mixture or ModelSearch
        Copies are fitted, so these stay as they are.
    X : array-like or data frame of shape (n_samples, n_features)
        The rows.
    n_resamples : int, default=199
        The least p-value is 1 / (n_resamples + 1).
    sample_weight : array-like of shape (n_samples,), optional
        How many times each row counts. If they are not all whole numbers they are sampling
        weights, and each resample has the same rows' weights.
    random_state : int, RandomState or Generator, optional
        Seeds the resamples, and any estimator that has no seed.
    n_jobs : int, optional
        The number of joblib jobs. The answer does not depend on it.
    verbose : int, optional
        1 shows a progress bar, and 0 never does. By default long work shows one to a person.

    Returns
    -------
    LikelihoodRatioResult
    """
    for name, estimator in {"null": null, "alternative": alternative}.items():
        if not isinstance(estimator, BaseMixture | ModelSearch):
            raise ValueError(
                f"{name} must be an msdbfa mixture or a ModelSearch; got {estimator!r}."
            )
    options = n_resamples, sample_weight, random_state, n_jobs, verbose
    return LikelihoodRatioResult(*bootstrap_test(null, alternative, X, *options))
