"""One group as a linear combination of independent sources, each with any density of one peak.

Such a law describes a skewed or a flat group, which a mixture can follow only with more components.
"""

import numpy as np
from scipy.special import ndtr

from msdbfa._auto.propose.mixtures import Likelihood
from msdbfa._auto.propose.views import SampleView
from msdbfa._typing import Floats

ROWS_PER_SOURCE = 4  # with fewer, the sources fit noise
MAX_SOURCES = 40  # more columns are near normal in all but a few directions
SINGULAR = 1e-8  # of the largest variance; a smaller one shows a column computed from others
ROTATION_STEPS, ROTATION_TOL = 30, 1e-4  # of FastICA; the sources need not be exact
# The variances of tanh(s) and sqrt(1 + s^2) about their regressions on a standard normal s.
ODD_VARIANCE, EVEN_VARIANCE = 0.03, 0.15
MIN_TAIL_ROWS = 3  # in the outermost bins of a source's histogram


def _independent_sources(Z: Floats, proportions: Floats) -> Floats:
    """Return whitened rows after the rotation that FastICA finds.

    Each source's score function is fitted by an odd and an even function, so that both its tails
    and its skewness count.
    """
    rotation = np.eye(Z.shape[1])
    for _ in range(ROTATION_STEPS):
        sources = Z @ rotation
        odd, even = np.tanh(sources), np.sqrt(1 + sources**2)
        odd_slope, even_slope = proportions @ (1 - odd**2), proportions @ (sources / even)
        by_odd = (proportions @ (odd * sources) - odd_slope) / ODD_VARIANCE
        by_even = (proportions @ (even * sources) - even_slope) / EVEN_VARIANCE
        step = Z.T * proportions @ (odd * by_odd + even * by_even)
        step += rotation * (ROTATION_TOL - odd_slope * by_odd - even_slope * by_even)
        left, _, right = np.linalg.svd(step)
        previous, rotation = rotation, left @ right
        if np.abs(np.sum(previous * rotation, axis=0)).min() > 1 - ROTATION_TOL:
            break
    return Z @ rotation


def _falling_heights(masses: Floats, widths: Floats) -> Floats:
    """Return Grenander's estimate: the most likely heights of some bins, if they never rise.

    A bin's height is the least, over the runs' first bins up to it, of the highest mean height of
    a run that ends at it or later.
    """
    mass, width = (np.append(0, values.cumsum()) for values in (masses, widths))
    is_run = np.tri(len(masses), dtype=bool).T
    means = (mass[1:] - mass[:-1, None]) / np.where(is_run, width[1:] - width[:-1, None], np.inf)
    highest = np.maximum.accumulate(means[:, ::-1], axis=1)[:, ::-1]
    return np.min(highest, axis=0, where=is_run, initial=np.inf)


def _unimodal_log_density(values: Floats, proportions: Floats) -> float:
    """Return the mean log density of values under a histogram with one peak, less its overfit.

    The bins end at evenly spaced normal scores, so that they follow the tails too.
    """
    order, n = np.argsort(values), len(values)
    values, below = values[order], np.append(0, proportions[order].cumsum())
    ranks = np.rint(n * ndtr(np.arange(-4, 4, min(2 / n**0.25, 1)))).astype(np.intp)
    ranks = np.unique([0, *ranks[np.minimum(ranks, n - ranks) >= MIN_TAIL_ROWS], n])
    middles = (values[1:] + values[:-1]) / 2
    edges = np.r_[2 * values[0] - values[1], middles, 2 * values[-1] - values[-2]][ranks]
    masses, widths = np.diff(below[ranks]), np.maximum(np.diff(edges), SINGULAR)
    peak = int(np.argmax(masses / widths))
    rising = _falling_heights(masses[peak::-1], widths[peak::-1])[::-1]
    falling = _falling_heights(masses[peak:], widths[peak:])
    # Four of the bins' heights are counted among the law's parameters.
    return float(masses @ np.log(np.append(rising[:-1], falling)) - (len(masses) - 4) / (2 * n))


def log_densities(X: Floats, proportions: Floats) -> tuple[float, float] | None:
    """Return the rows' mean log density under fitted sources, and under a fitted normal law.

    There is none if a column is a linear function of the others.
    """
    centred = X - proportions @ X
    variances, axes = np.linalg.eigh(centred.T * proportions @ centred)
    if not variances[0] > SINGULAR * variances[-1]:
        return None
    sources = _independent_sources(centred @ (axes / np.sqrt(variances) @ axes.T), proportions)
    log_volume = float(np.log(variances).sum() / 2)
    of_sources = sum(_unimodal_log_density(source, proportions) for source in sources.T)
    return of_sources - log_volume, -len(variances) * np.log(2 * np.pi * np.e) / 2 - log_volume


def likelihoods_of_sources(view: SampleView) -> tuple[Likelihood, Likelihood] | None:
    """Return the likelihoods of sources and of a normal law, if a view has only exact values."""
    block = view.data.subsample
    (n, p), size = block.X.shape, float(block.row_weights.sum())
    has_other_kinds = bool(view.data.columns.kinds)
    if has_other_kinds or np.isnan(block.X).any() or p > min(MAX_SOURCES, n / ROWS_PER_SOURCE):
        return None
    if (densities := log_densities(block.X, block.row_weights / size)) is None:
        return None
    sources, normal = (size * density + view.log_jacobian for density in densities)
    return Likelihood(sources, size, 0, p * (p + 3)), Likelihood(normal, size, 0, p * (p + 3) // 2)
