"""Starting values of the skewness, and flips from one of its optima toward another.

A run seldom changes the sign of a skewness, since the likelihood is flat where it is zero.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from msdbfa._core.laws.sdb import TRIAL_ALPHAS
from msdbfa._core.optimise.group_fit import residual_moments
from msdbfa._core.optimise.structure import PENALTY_CONSTANTS
from msdbfa._data.rows import Block
from msdbfa._fit import tuning
from msdbfa._fit.problem import Problem
from msdbfa._fit.starts.matrices import add_matrix_skewness
from msdbfa._model.factor_scale import precision_diagonal, times_precision
from msdbfa._model.laws.base import (
    HALF_NORMAL_MEAN,
    HALF_NORMAL_SKEWNESS,
    HALF_NORMAL_VARIANCE,
    Law,
)
from msdbfa._model.parameters import Extras, Parameters, split_statistics
from msdbfa._typing import Floats


class Flip(NamedTuple):
    """An optimum with part of its skewness changed, as a start toward another optimum."""

    key: Hashable  # identifies the change, so that it is not tried again from a later optimum
    expected_gain: float
    parameters: Parameters


def add_skewness(
    law: Law, symmetric: Parameters, block: Block, log_joint: Floats
) -> list[Parameters]:
    """Return the starts of a skewed law, given a symmetric fit to a block and its log densities."""
    start = symmetric.resized(r=law.skew_columns, s=len(law.shapes))
    start.shapes[:] = law.nearest_shapes(symmetric.shapes)
    if not law.skew_columns:
        return [start]
    joint = np.exp(log_joint - log_joint.max(axis=1, keepdims=True))
    # The (G, n) weights of the rows in each component, which sum to 1 over the rows.
    weights = np.ascontiguousarray(joint.T * (block.row_weights / joint.sum(axis=1)))
    weights += np.finfo(float).tiny
    weights *= weights > tuning.MIN_MEMBERSHIP * weights.max(axis=1, keepdims=True)
    weights /= weights.sum(axis=1, keepdims=True)
    if law.diagonal_skew and start.dimensions.sides:
        return [add_matrix_skewness(start, block.X, weights)]
    if law.diagonal_skew:
        return [_diagonal_start(start, block.X, weights)]
    return _dense_starts(law, start, block.X, weights)


def propose_flips(problem: Problem, optimum: Parameters) -> Iterator[Flip]:
    """Yield starts from which a run may beat an optimum, the most promising first."""
    if not problem.model.law.diagonal_skew:
        yield from _dense_flips(problem.model.law, optimum)
    elif not optimum.dimensions.sides:  # the E-step for matrices cannot score trial skewnesses
        yield from _diagonal_flips(problem, optimum)


def _with_alpha(parameters: Parameters, alpha: Floats) -> Parameters:
    """Return a copy with skewness / sqrt(noise) = alpha, and the same means and variances."""
    new = parameters.copy()
    old_skewness = parameters.skewness[..., 0]
    specific_variance = parameters.noise + HALF_NORMAL_VARIANCE * old_skewness**2
    new.noise[:] = specific_variance / (1 + HALF_NORMAL_VARIANCE * alpha**2)
    new.skewness[..., 0] = alpha * np.sqrt(new.noise)
    new.loc[:] += HALF_NORMAL_MEAN * (old_skewness - new.skewness[..., 0])
    return new


def _diagonal_start(start: Parameters, X: Floats, row_weights: Floats) -> Parameters:
    """Match the third moment of each variable's residual, given the other variables."""
    precision = precision_diagonal(start.loadings, start.noise)
    second, third = residual_moments(
        X, row_weights, start.dimensions, start.table, precision, tuning.MAX_RESIDUAL
    )
    # The fraction of the specific variance that a half-normal needs for that third moment.
    fraction = np.cbrt(third / HALF_NORMAL_SKEWNESS) ** 2 / np.maximum(second, np.finfo(float).eps)
    fraction = np.minimum(fraction / (precision * start.noise), tuning.MAX_SKEWED_FRACTION)
    alpha = np.sign(third) * np.sqrt(fraction / (1 - fraction) / HALF_NORMAL_VARIANCE)
    skewed = _with_alpha(start, alpha)
    # Where the noise floor binds, the scale overstates the spread, so the location moves less.
    relative_spread = np.sqrt(np.minimum(second.max(axis=1, keepdims=True), 1))
    skewed.loc[:] = start.loc + relative_spread * (skewed.loc - start.loc)
    return skewed


def _diagonal_flips(problem: Problem, optimum: Parameters) -> Iterator[Flip]:
    """Yield moves between the optima that one skewness can have: negative, zero and positive.

    One pass scores trial values of each alpha = skewness / sqrt(noise), with its current value
    last. All the changes that promise a gain are first tried together, and then each alone.
    """
    G, p = optimum.noise.shape
    scan = split_statistics(problem.e_step(optimum, Extras.SKEW_SCAN), optimum.dimensions)[1]
    alpha = optimum.skewness[..., 0] / np.sqrt(optimum.noise)
    trials = np.dstack([np.broadcast_to(TRIAL_ALPHAS, (G, p, len(TRIAL_ALPHAS))), alpha])
    size, rate = PENALTY_CONSTANTS
    scores = scan.reshape(G, p, -1) - problem.model.skew_penalty * size * np.log1p(rate * trials**2)
    signs = np.sign(trials) * (np.abs(trials) > tuning.MIN_SIGNED_ALPHA)
    trial_gains = np.where(signs != signs[..., -1:], scores - scores[..., -1:], -np.inf)
    trial_gains[:, optimum.dimensions.kinds.discrete] = -np.inf
    gains = trial_gains.max(axis=2).ravel()
    best_alpha = np.take_along_axis(trials, trial_gains.argmax(axis=2)[..., None], axis=2).ravel()
    ranked = np.argsort(-gains, kind="stable")[: np.sum(gains > tuning.MIN_FLIP_GAIN)]
    changes = [np.array([index]) for index in ranked]
    if np.sum(gains > 0) > 1:
        changes.insert(0, ranked[: np.sum(gains > 0)])
    for indices in changes:
        new_alpha = alpha.copy()
        new_alpha.flat[indices] = best_alpha[indices]
        key = frozenset(zip(indices.tolist(), np.sign(best_alpha[indices]), strict=True))
        yield Flip(key, float(gains[indices].sum()), _with_alpha(optimum, new_alpha))


def _skewed_directions(centred: Floats, by_precision: Floats, weights: Floats, r: int) -> Floats:
    """Return (p, r) directions of large third moment, by the tensor power method.

    ``by_precision`` is the centred rows times the precision, under which the directions are
    orthonormal. The rows' ``weights`` sum to 1.
    """
    p = centred.shape[1]
    distances = np.einsum("ij,ij->i", centred, by_precision)
    # Outliers are shrunk to about MAX_RESIDUAL standard deviations of the squared distance.
    max_distance = p + tuning.MAX_RESIDUAL * (np.sqrt(2 * p) + 1)
    shrinkage = np.minimum(1, np.sqrt(max_distance / np.maximum(distances, 1.0)))[:, None]
    centred = centred * shrinkage - weights @ (centred * shrinkage)
    by_precision = by_precision * shrinkage - weights @ (by_precision * shrinkage)
    directions = np.zeros((p, r))
    for k in range(r):
        squares = np.einsum("ij,ij->i", centred, by_precision)
        for _ in range(tuning.POWER_STEPS):
            direction, dual = (weights * squares) @ centred, (weights * squares) @ by_precision
            length = np.sqrt(max(direction @ dual, 0.0))
            if length < tuning.MIN_THIRD_MOMENT:
                return directions
            directions[:, k], dual = direction / length, dual / length
            projection = by_precision @ directions[:, k]
            squares = projection**2
        centred = centred - np.outer(projection, directions[:, k])
        by_precision = by_precision - np.outer(projection, dual)
    return directions


def _dense_starts(law: Law, start: Parameters, X: Floats, row_weights: Floats) -> list[Parameters]:
    """Return a mildly and a strongly skewed copy of a start, skewed along the third moments.

    The strong copy takes the variance of its skewness from the loadings.
    """
    mean, variance = law.skew_moments
    mild, strong = start.copy(), start.copy()
    for g, weights in enumerate(row_weights):
        loadings, noise = start.loadings[g], start.noise[g]
        centred = np.nan_to_num(X[weights > 0] - start.loc[g])
        by_precision = times_precision(centred, loadings, noise)
        axes = _skewed_directions(centred, by_precision, weights[weights > 0], law.skew_columns)
        strong.skewness[g] = axes * np.sqrt(tuning.STRONG_SKEWED_FRACTION / variance)
        mild.skewness[g] = tuning.MILD_SKEWNESS_RATIO * strong.skewness[g]
        overlap = times_precision(axes.T, loadings, noise) @ loadings
        strong.loadings[g] -= (1 - np.sqrt(1 - tuning.STRONG_SKEWED_FRACTION)) * axes @ overlap
    for skewed in (mild, strong):
        skewed.loc[:] -= mean * skewed.skewness.sum(axis=2)
    return [mild, strong]


def _dense_flips(law: Law, optimum: Parameters) -> Iterator[Flip]:
    """Yield exchanges of each direction of skewness with the longest factor, then its reversals."""
    G, q, r = optimum.dimensions.G, optimum.dimensions.q, optimum.dimensions.r
    mean, variance = law.skew_moments
    for change in ("exchange", "exchange and reverse", "reverse") if q else ("reverse",):
        for g, k in np.ndindex(G, r):
            flipped = optimum.copy()
            direction = optimum.skewness[g, :, k]
            if change == "reverse":
                flipped.skewness[g, :, k] = -direction
            else:
                axis = np.linalg.svd(optimum.loadings[g], full_matrices=False)[2][0]
                factor = optimum.loadings[g] @ axis
                sign = 1 if change == "exchange" else -1
                flipped.skewness[g, :, k] = sign * factor / np.sqrt(variance)
                flipped.loadings[g] += np.outer(direction * np.sqrt(variance) - factor, axis)
            flipped.loc[g] += mean * (direction - flipped.skewness[g, :, k])
            yield Flip((change, g, k), 0.0, flipped)
