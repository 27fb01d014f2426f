"""Ever finer rules for integrals over a few variables, of functions that are roughly normal.

A rule is an (N, 2 + q) array: a point for t, q more for the factors, and a log weight.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from math import prod

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import logsumexp, ndtri
from scipy.stats import qmc

from msdbfa._typing import Floats

MAX_PRODUCT_FACTORS = 3  # with more factors, a product rule has too many nodes
GAUSS_SIZES = (3, 5, 7, 10)  # Gauss-Hermite rules of these sizes are enough for most rows
# Sharp edges and long tails need the trapezoid rule, on an axis that stretches beyond this radius.
TRAPEZOID_STEPS, STRETCH_RADIUS = (0.6, 0.42, 0.3, 0.2, 0.13, 0.08, 0.05, 0.03, 0.015), 2.5
# No edge is sharp along t, so t keeps Gauss rules: any of these sizes if only one factor is fine,
# and otherwise one node more with each trapezoid step.
MIXING_SIZES, FIRST_MIXING_SIZE = (*GAUSS_SIZES, 14, 19), 11
MAX_RADIUS = 11.0  # in standard deviations; the tail on an edge's open side is longer than normal
MIN_LOG_WEIGHT = -22.0  # a Gauss node with less weight under the normal law is left out
MAX_NODES = 500_000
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


def _product(axes: Sequence[Axis], has_mixing: bool) -> Floats:
    """Return the product rule, with the first axis changing slowest. That is t, if t varies."""
    axes = axes if has_mixing else [(np.zeros(1), np.zeros(1)), *axes]
    points, logs = (np.meshgrid(*parts, indexing="ij") for parts in zip(*axes, strict=True))
    return np.column_stack([*(axis.ravel() for axis in points), np.sum(logs, axis=0).ravel()])


def _fine_product(axes: Sequence[Axis], has_mixing: bool) -> Floats | None:
    """Return the product rule without its far corners, or None if it has too many nodes."""
    if prod(len(points) for points, _ in axes) > MAX_NODES:
        return None
    rule = _product(axes, has_mixing)
    return rule[np.sum(rule[:, :-1] ** 2, axis=1) <= MAX_RADIUS**2]


@lru_cache(maxsize=32)
def _gauss_rule(q: int, has_mixing: bool, size: int) -> Floats:
    rule = _product([_gauss_axis(size)] * (q + has_mixing), has_mixing)
    return rule[rule[:, -1] - np.sum(rule[:, :-1] ** 2, axis=1) / 2 > MIN_LOG_WEIGHT]


@lru_cache(maxsize=32)
def _sobol_rule(q: int, has_mixing: bool, power: int) -> Floats:
    """Return mirrored pairs of widened normal points. They integrate the normal law exactly."""
    uniform = qmc.Sobol(q + has_mixing, seed=0).random_base2(power - 1)
    normal = ndtri(np.clip(np.vstack([uniform, 1 - uniform]), 1e-12, 1 - 1e-12))
    points, log_slopes = _stretched(normal, SOBOL_RADIUS)
    logs = np.sum(log_slopes + normal**2 / 2, axis=1)
    logs -= logsumexp(logs - np.sum(points**2 + np.log(2 * np.pi), axis=1) / 2)
    return np.column_stack([np.zeros((len(points), int(not has_mixing))), points, logs])


def first_rules(q: int, has_mixing: bool) -> Iterator[Floats]:
    """Yield the rules that every row tries, for q factors and for t if it varies."""
    if q > MAX_PRODUCT_FACTORS:
        return (_sobol_rule(q, has_mixing, power) for power in SOBOL_POWERS)
    return (_gauss_rule(q, has_mixing, size) for size in GAUSS_SIZES)


@lru_cache
def _axis_choices(factor: int) -> list[Axis]:
    """Return the ever finer axes of a factor in a rule for one edge. Factor -1 is t."""
    if factor == 0:
        return [_trapezoid_axis(step) for step in TRAPEZOID_STEPS]
    return [_gauss_axis(size) for size in (GAUSS_SIZES if factor > 0 else MIXING_SIZES)]


def one_edge_rule(has_mixing: bool, stages: Sequence[int]) -> Floats | None:
    """Return a product rule that is fine only in the first factor, or None if there is no such.

    ``stages`` counts the refinements of t's axis, if t varies, and then of each factor's.
    """
    axes = []
    for k, stage in enumerate(stages):
        choices = _axis_choices(k - has_mixing)
        if stage >= len(choices):
            return None
        axes.append(choices[stage])
    return _fine_product(axes, has_mixing)


@lru_cache(maxsize=32)
def _trapezoid_rule(q: int, has_mixing: bool, stage: int) -> Floats | None:
    fine = _trapezoid_axis(TRAPEZOID_STEPS[stage])
    mixing = _gauss_axis(FIRST_MIXING_SIZE + stage) if q else fine
    return _fine_product([mixing] * has_mixing + [fine] * q, has_mixing)


def trapezoid_rules(q: int, has_mixing: bool) -> Iterator[Floats]:
    """Yield the rules that are fine in every factor, or in t if there is no factor."""
    for stage in range(len(TRAPEZOID_STEPS)):
        if (rule := _trapezoid_rule(q, has_mixing, stage)) is None:
            return
        yield rule
