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

MAX_PRODUCT_FACTORS = 3  # with more, a product of rules has too many nodes
GAUSS_SIZES = (3, 5, 7, 10)  # they settle most rows
# Sharp edges and long tails need the trapezoid rule, on an axis that stretches beyond this radius.
TRAPEZOID_STEPS, STRETCH_RADIUS = (0.6, 0.42, 0.3, 0.2, 0.13, 0.08, 0.05, 0.03, 0.015), 2.5
FIRST_SCALE_SIZE = 11  # no edge is sharp along t, so it keeps Gauss rules of one more node each
REACH = 11.0  # in deviations; a tail on the open side of an edge is longer than the posterior's
MIN_LOG_SHARE = -22.0  # of a Gauss node under the normal law; lighter ones are left out
MAX_NODES = 250_000
SOBOL_POWERS, SOBOL_RADIUS = (8, 10, 12, 14), 5.0

Axis = tuple[Floats, Floats]  # points, and their log weights


def _gauss_axis(size: int) -> Axis:
    points, weights = hermegauss(size)
    return points, np.log(weights) + points**2 / 2


def _stretched(points: Floats, radius: float) -> Axis:
    return radius * np.sinh(points / radius), np.log(np.cosh(points / radius))


def _trapezoid_axis(step: float) -> Axis:
    n = int(STRETCH_RADIUS * np.arcsinh(REACH / STRETCH_RADIUS) / step)
    points, log_slopes = _stretched(np.linspace(-n * step, n * step, 2 * n + 1), STRETCH_RADIUS)
    return points, log_slopes + np.log(step)


def _product(scale: Axis | None, factor: Axis, q: int) -> Floats:
    """Return the product rule, with t changing slowest. Without ``scale`` there is no t."""
    axes = [scale or (np.zeros(1), np.zeros(1))] + [factor] * q
    points, logs = (np.meshgrid(*parts, indexing="ij") for parts in zip(*axes, strict=True))
    return np.column_stack([*(axis.ravel() for axis in points), np.sum(logs, axis=0).ravel()])


@lru_cache(maxsize=32)
def _product_rule(q: int, has_scale: bool, stage: int) -> Floats | None:
    if stage < len(GAUSS_SIZES):
        axis = _gauss_axis(GAUSS_SIZES[stage])
        rule = _product(axis if has_scale else None, axis, q)
        return rule[rule[:, -1] - np.sum(rule[:, :-1] ** 2, axis=1) / 2 > MIN_LOG_SHARE]
    step = TRAPEZOID_STEPS[stage - len(GAUSS_SIZES)]
    factor = _trapezoid_axis(step)
    scale = _gauss_axis(FIRST_SCALE_SIZE + stage - len(GAUSS_SIZES)) if has_scale else None
    if len(factor[0]) ** q * (len(scale[0]) if scale else 1) > 2 * MAX_NODES:
        return None
    rule = _product(scale, factor, q) if q else _product(factor if scale else None, factor, 0)
    return rule[np.sum(rule[:, :-1] ** 2, axis=1) <= REACH**2]


@lru_cache(maxsize=32)
def _sobol_rule(q: int, has_scale: bool, power: int) -> Floats:
    """Return mirrored pairs of widened normal points. They integrate the normal law exactly."""
    uniform = qmc.Sobol(q + has_scale, seed=0).random_base2(power - 1)
    normal = ndtri(np.clip(np.vstack([uniform, 1 - uniform]), 1e-12, 1 - 1e-12))
    points, log_slopes = _stretched(normal, SOBOL_RADIUS)
    logs = np.sum(log_slopes + normal**2 / 2, axis=1)
    logs -= logsumexp(logs - np.sum(points**2 + np.log(2 * np.pi), axis=1) / 2)
    return np.column_stack([np.zeros((len(points), int(not has_scale))), points, logs])


def rules(q: int, has_scale: bool) -> Iterator[Floats]:
    """Yield the rules for q factors, and for t if it varies, from the coarsest on."""
    if q > MAX_PRODUCT_FACTORS:
        yield from (_sobol_rule(q, has_scale, power) for power in SOBOL_POWERS)
        return
    for stage in range(len(GAUSS_SIZES) + len(TRAPEZOID_STEPS)):
        if (rule := _product_rule(q, has_scale, stage)) is None:
            return
        yield rule
