"""Ever finer rules for integrals over a few variables, of functions that are roughly normal.

A rule is an (N, 2 + q) array: a point for t, q more for the factors, and a log weight.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import logsumexp, ndtri
from scipy.stats import qmc

from msdbfa._typing import Floats

MAX_PRODUCT_FACTORS = 3  # with more factors, a product rule has too many nodes
GAUSS_SIZES = (3, 5, 7, 10)  # Gauss-Hermite rules of these sizes are enough for most rows
# Sharp edges and long tails need the trapezoid rule, on an axis that stretches beyond this radius.
TRAPEZOID_STEPS, STRETCH_RADIUS = (0.6, 0.42, 0.3, 0.2, 0.13, 0.08, 0.05, 0.03, 0.015), 2.5
FIRST_MIXING_SIZE = 11  # no edge is sharp along t, so t keeps Gauss rules, one node larger each
MAX_RADIUS = 11.0  # in standard deviations; the tail on an edge's open side is longer than normal
MIN_LOG_WEIGHT = -22.0  # a Gauss node with less weight under the normal law is left out
MAX_NODES = 250_000
SOBOL_POWERS, SOBOL_RADIUS = (8, 10, 12, 14), 5.0  # log2 of the sizes, and the stretching radius

Axis = tuple[Floats, Floats]  # points, and their log weights


def _gauss_axis(size: int) -> Axis:
    points, weights = hermegauss(size)
    return points, np.log(weights) + points**2 / 2


def _stretched(points: Floats, radius: float) -> Axis:
    return radius * np.sinh(points / radius), np.log(np.cosh(points / radius))


def _trapezoid_axis(step: float) -> Axis:
    n = int(STRETCH_RADIUS * np.arcsinh(MAX_RADIUS / STRETCH_RADIUS) / step)
    points, log_slopes = _stretched(np.linspace(-n * step, n * step, 2 * n + 1), STRETCH_RADIUS)
    return points, log_slopes + np.log(step)


def _product(mixing: Axis | None, factor: Axis, q: int) -> Floats:
    """Return the product rule, with t changing slowest. Without ``mixing`` there is no t."""
    axes = [mixing or (np.zeros(1), np.zeros(1))] + [factor] * q
    points, logs = (np.meshgrid(*parts, indexing="ij") for parts in zip(*axes, strict=True))
    return np.column_stack([*(axis.ravel() for axis in points), np.sum(logs, axis=0).ravel()])


@lru_cache(maxsize=32)
def _product_rule(q: int, has_mixing: bool, stage: int) -> Floats | None:
    if stage < len(GAUSS_SIZES):
        axis = _gauss_axis(GAUSS_SIZES[stage])
        rule = _product(axis if has_mixing else None, axis, q)
        return rule[rule[:, -1] - np.sum(rule[:, :-1] ** 2, axis=1) / 2 > MIN_LOG_WEIGHT]
    step = TRAPEZOID_STEPS[stage - len(GAUSS_SIZES)]
    factor = _trapezoid_axis(step)
    mixing = _gauss_axis(FIRST_MIXING_SIZE + stage - len(GAUSS_SIZES)) if has_mixing else None
    if len(factor[0]) ** q * (len(mixing[0]) if mixing else 1) > 2 * MAX_NODES:
        return None
    rule = _product(mixing, factor, q) if q else _product(factor if mixing else None, factor, 0)
    return rule[np.sum(rule[:, :-1] ** 2, axis=1) <= MAX_RADIUS**2]


@lru_cache(maxsize=32)
def _sobol_rule(q: int, has_mixing: bool, power: int) -> Floats:
    """Return mirrored pairs of widened normal points. They integrate the normal law exactly."""
    uniform = qmc.Sobol(q + has_mixing, seed=0).random_base2(power - 1)
    normal = ndtri(np.clip(np.vstack([uniform, 1 - uniform]), 1e-12, 1 - 1e-12))
    points, log_slopes = _stretched(normal, SOBOL_RADIUS)
    logs = np.sum(log_slopes + normal**2 / 2, axis=1)
    logs -= logsumexp(logs - np.sum(points**2 + np.log(2 * np.pi), axis=1) / 2)
    return np.column_stack([np.zeros((len(points), int(not has_mixing))), points, logs])


def refining_rules(q: int, has_mixing: bool) -> Iterator[Floats]:
    """Yield the rules for q factors, and for t if it varies, from the coarsest on."""
    if q > MAX_PRODUCT_FACTORS:
        yield from (_sobol_rule(q, has_mixing, power) for power in SOBOL_POWERS)
        return
    for stage in range(len(GAUSS_SIZES) + len(TRAPEZOID_STEPS)):
        if (rule := _product_rule(q, has_mixing, stage)) is None:
            return
        yield rule
