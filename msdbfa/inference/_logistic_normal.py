"""The regression of samples' proportions on a design, with a random effect for each sample.

A sample's log odds of a cluster are linear in the design, plus a normal effect, and its count is
binomial given those. The fit is by penalised quasi-likelihood, with Paule and Mandel's variance of
the effects and Knapp and Hartung's standard errors. With many rows in every sample it is the linear
model of the logits. With few, it gives a small sample less weight, and takes its zeros as chance.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, fdtrc, logit

from msdbfa._typing import Floats, Ints

# Added to both sides in a sample of the mean size, so that no log odds is infinite.
PRIOR_ROWS = 0.5
MAX_ITERATIONS = 200
TOLERANCE = 1e-7  # of the log odds, and of the relative variance of the effects
MAX_STEP = 1.0  # in log odds, since Newton's method overshoots from a proportion near 0


class ProportionFit(NamedTuple):
    """The regression of one cluster's proportions on k terms."""

    log_odds_ratios: Floats
    errors: Floats
    pvalue: float  # of the F test of all the terms


class _LeastSquares(NamedTuple):
    coefficients: Floats
    residuals: Floats
    information: Floats


def _least_squares(
    design: Floats, strata: Ints, response: Floats, weights: Floats
) -> _LeastSquares:
    """Fit by weighted least squares, with an intercept for each stratum."""
    columns = np.column_stack([response, design])
    sums = np.column_stack([np.bincount(strata, weights * column) for column in columns.T])
    centred = columns - (sums / np.bincount(strata, weights)[:, None])[strata]
    response, design = centred[:, 0], centred[:, 1:]
    information = design.T * weights @ design
    coefficients = np.linalg.solve(information, design.T * weights @ response).astype(float)
    return _LeastSquares(coefficients, response - design @ coefficients, information)


def residual_df(design: Floats, strata: Ints) -> int:
    """Return the number of samples less those of the terms and the strata."""
    return len(design) - design.shape[1] - int(strata.max()) - 1


def fit_proportions(
    proportions: Floats, sizes: Floats, design: Floats, strata: Ints
) -> ProportionFit:
    """Regress the samples' proportions of a cluster on a (samples, k) design within strata."""
    df, k = residual_df(design, strata), design.shape[1]
    # Every sample moves by the same amount, or the zeros of small and large samples would differ.
    prior = PRIOR_ROWS / sizes.mean()
    proportions = (proportions + prior) / (1 + 2 * prior)
    log_odds, effect_variance = logit(proportions), 0.0
    for _ in range(MAX_ITERATIONS):
        slopes = expit(log_odds) * expit(-log_odds)
        response = log_odds + (proportions - expit(log_odds)) / slopes
        weights = 1 / (effect_variance + 1 / (sizes * slopes))
        fit = _least_squares(design, strata, response, weights)
        pearson = weights @ fit.residuals**2
        step = response - (1 - effect_variance * weights) * fit.residuals - log_odds
        log_odds += np.clip(step, -MAX_STEP, MAX_STEP)
        # Newton's step on 1 / pearson, which is nearly linear in the variance, towards 1 / df.
        slope = max(np.sum((weights * fit.residuals) ** 2), np.finfo(float).tiny)
        change = max((pearson - df) * pearson / df / slope, -effect_variance)
        effect_variance += change / 2  # a whole step can cycle, since the log odds move too
        if np.abs(step).max() < TOLERANCE and abs(change) * weights.max() < TOLERANCE:
            break
    # Counts of a few rows often tie by chance, so their residuals cannot show a small variance.
    mean_count = min(sizes @ proportions, sizes @ (1 - proportions)) / len(sizes)
    dispersion = max(pearson / df, min(1 / mean_count, 1))
    statistic = fit.coefficients @ fit.information @ fit.coefficients / (k * dispersion)
    errors = np.sqrt(dispersion * np.linalg.inv(fit.information).diagonal())
    return ProportionFit(fit.coefficients, errors, float(fdtrc(k, df, statistic)))
