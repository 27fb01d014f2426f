"""Information criteria."""

import numpy as np

from msdbfa._typing import Floats

CRITERIA = ("bic", "icl", "aic")


def compute_bic(log_likelihood: float, size: float, n_parameters: int) -> float:
    """Return the Bayesian information criterion. Lower is better."""
    return n_parameters * float(np.log(size)) - 2 * log_likelihood


def information_criteria(totals: Floats, n_parameters: int) -> dict[str, float]:
    """Return BIC, AIC and ICL from the rows' ``likelihood_totals``. Lower is better."""
    log_likelihood, size, entropy = map(float, totals)
    bic = compute_bic(log_likelihood, size, n_parameters)
    return {"bic": bic, "aic": 2 * (n_parameters - log_likelihood), "icl": bic + 2 * entropy}
