"""Starting values of the skewness, and flips from one of its optima toward another.

A run seldom changes the sign of a skewness, since the likelihood is flat where it is zero.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from msdbfa._core.laws.sdb import TRIAL_ALPHAS
from msdbfa._core.optimise.group_fit import residual_moments
from msdbfa._core.optimise.structure import PENALTY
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
    """A start near an optimum, in the basin of another."""

    key: Hashable  # the same for the same flip from a later optimum
    expected_gain: float
    parameters: Parameters


def skewed_starts(
    law: Law, symmetric: Parameters, block: Block, log_joint: Floats
) -> list[Parameters]:
    """Return the starts of a skewed law.

    Parameters
    ----------
    law : Law
    symmetric : Parameters
        A fit without skewness.
    block : Block
        The rows of that fit.
    log_joint : ndarray of shape (n, G)
        Their log joint densities under it.
    """
    start = symmetric.resized(r=law.skew_columns, s=len(law.shapes))
    start.shapes[:] = law.shapes_like(symmetric.shapes)
    if not law.skew_columns:
        return [start]
    shares = np.exp(log_joint - log_joint.max(axis=1, keepdims=True))
    shares = np.ascontiguousarray(shares.T * (block.row_weights / shares.sum(axis=1)))
    shares += np.finfo(float).tiny
    shares *= shares > tuning.MIN_MEMBERSHIP * shares.max(axis=1, keepdims=True)
    shares /= shares.sum(axis=1, keepdims=True)
    if law.diagonal_skew and start.dimensions.sides:
        return [add_matrix_skewness(start, block.X, shares)]
    if law.diagonal_skew:
        return [_diagonal_start(start, block.X, shares)]
    return _dense_starts(law, start, block.X, shares)


def flips(problem: Problem, parameters: Parameters) -> Iterator[Flip]:
    """Yield starts from which a run may beat this optimum, the most promising first."""
    law = problem.model.law
    if law.diagonal_skew and parameters.dimensions.sides:  # its E-step has no scan
        return iter(())
    if law.diagonal_skew:
        return _diagonal_flips(problem, parameters)
    return _dense_flips(law, parameters)


def doubtful_flips(law: Law) -> int:
    """Return how many flips that promise no gain may fail. Only diagonal ones come ranked."""
    return tuning.MAX_FAILED_FLIPS if law.diagonal_skew else tuning.MAX_FLIPS


def with_alpha(parameters: Parameters, alpha: Floats) -> Parameters:
    """Set a diagonal skewness over the root of the noise, holding each mean and variance."""
    moved = parameters.copy()
    old = parameters.skewness[..., 0]
    specific = parameters.noise + HALF_NORMAL_VARIANCE * old**2
    moved.noise[:] = specific / (1 + HALF_NORMAL_VARIANCE * alpha**2)
    moved.skewness[..., 0] = alpha * np.sqrt(moved.noise)
    moved.loc[:] += HALF_NORMAL_MEAN * (old - moved.skewness[..., 0])
    return moved


def _diagonal_start(start: Parameters, X: Floats, shares: Floats) -> Parameters:
    """Match the third moment of each variable's residual, given the other variables."""
    precision = precision_diagonal(start.loadings, start.noise)
    second, third = residual_moments(
        X, shares, start.dimensions, start.table, precision, tuning.MAX_RESIDUAL
    )
    # The share of the specific variance that a half-normal needs for that moment.
    skewed = np.cbrt(third / HALF_NORMAL_SKEWNESS) ** 2 / np.maximum(second, np.finfo(float).eps)
    skewed = np.minimum(skewed / (precision * start.noise), tuning.MAX_SKEWED_FRACTION)
    moved = with_alpha(
        start, np.sign(third) * np.sqrt(skewed / (1 - skewed) / HALF_NORMAL_VARIANCE)
    )
    # Where the noise floor binds, all the rows are nearer than the scale says, and so is the mean.
    nearness = np.sqrt(np.minimum(second.max(axis=1, keepdims=True), 1))
    moved.loc[:] = start.loc + nearness * (moved.loc - start.loc)
    return moved


def _diagonal_flips(problem: Problem, parameters: Parameters) -> Iterator[Flip]:
    """Yield moves between the optima that one skewness can have: negative, zero and positive."""
    G, p = parameters.noise.shape
    scan = split_statistics(problem.e_step(parameters, Extras.SKEW_SCAN), parameters.dimensions)[1]
    alpha = parameters.skewness[..., 0] / np.sqrt(parameters.noise)
    trials = np.dstack([np.broadcast_to(TRIAL_ALPHAS, (G, p, len(TRIAL_ALPHAS))), alpha])
    size, rate = PENALTY
    scores = scan.reshape(G, p, -1) - problem.model.skew_penalty * size * np.log1p(rate * trials**2)
    basin = np.sign(trials) * (np.abs(trials) > tuning.MIN_SIGNED_ALPHA)
    gains = np.where(basin != basin[..., -1:], scores - scores[..., -1:], -np.inf)
    gains[:, parameters.dimensions.kinds.discrete] = -np.inf
    gain = gains.max(axis=2)
    target = np.take_along_axis(trials, gains.argmax(axis=2)[..., None], axis=2)[..., 0]
    doubtful = np.argsort(-gain, axis=None, kind="stable")[: np.sum(gain > tuning.MIN_FLIP_GAIN)]
    sure = doubtful[: np.sum(gain > 0)]
    flipped_together = [np.array([place]) for place in doubtful]
    if len(sure) > 1:
        flipped_together.insert(0, sure)
    for places in flipped_together:
        moved = alpha.copy()
        moved.flat[places] = target.flat[places]
        key = frozenset(zip(places.tolist(), np.sign(target.flat[places]), strict=True))
        yield Flip(key, float(gain.flat[places].sum()), with_alpha(parameters, moved))


def _skewed_directions(centred: Floats, solved: Floats, share: Floats, r: int) -> Floats:
    """Return r directions of large third moment, (p, r), orthonormal under the precision.

    This is the tensor power method.

    Parameters
    ----------
    centred : ndarray of shape (n, p)
        The rows less their location.
    solved : ndarray of shape (n, p)
        Those times the precision.
    share : ndarray of shape (n,)
        The rows' weights, which sum to 1.
    r : int
    """
    p = centred.shape[1]
    distance = np.einsum("ij,ij->i", centred, solved)
    # About MAX_RESIDUAL deviations of a squared distance above its mean.
    limit = p + tuning.MAX_RESIDUAL * (np.sqrt(2 * p) + 1)
    shrink = np.minimum(1, np.sqrt(limit / np.maximum(distance, 1.0)))[:, None]
    centred, solved = (rows * shrink - share @ (rows * shrink) for rows in (centred, solved))
    directions = np.zeros((p, r))
    for k in range(r):
        square = np.einsum("ij,ij->i", centred, solved)
        for _ in range(tuning.POWER_STEPS):
            direction, dual = (share * square) @ centred, (share * square) @ solved
            length = np.sqrt(max(direction @ dual, 0.0))
            if length < tuning.MIN_THIRD_MOMENT:
                return directions
            directions[:, k], dual = direction / length, dual / length
            projection = solved @ directions[:, k]
            square = projection**2
        centred = centred - np.outer(projection, directions[:, k])
        solved = solved - np.outer(projection, dual)
    return directions


def _dense_starts(law: Law, mild: Parameters, X: Floats, shares: Floats) -> list[Parameters]:
    """Return two starts whose skewness points along the third moments.

    The first is mild. The second is bold, and takes the variance of its skewness from the loadings.

    Parameters
    ----------
    law : Law
    mild : Parameters
        A symmetric fit with room for the skewness. It becomes the first start.
    X : ndarray of shape (n, p)
    shares : ndarray of shape (G, n)
        The rows' weights in each component, which sum to 1.
    """
    mean, variance = law.skew_moments
    bold = mild.copy()
    for g, share in enumerate(shares):
        centred = np.nan_to_num(X[share > 0] - mild.loc[g])
        solved = times_precision(centred, mild.loadings[g], mild.noise[g])
        directions = _skewed_directions(centred, solved, share[share > 0], law.skew_columns)
        bold.skewness[g] = directions * np.sqrt(tuning.STRONG_SKEWED_FRACTION / variance)
        mild.skewness[g] = tuning.MILD_SKEWNESS_RATIO * bold.skewness[g]
        overlap = times_precision(directions.T, mild.loadings[g], mild.noise[g]) @ mild.loadings[g]
        bold.loadings[g] -= (1 - np.sqrt(1 - tuning.STRONG_SKEWED_FRACTION)) * directions @ overlap
    for start in (mild, bold):
        start.loc[:] -= mean * start.skewness.sum(axis=2)
    return [mild, bold]


def _dense_flips(law: Law, parameters: Parameters) -> Iterator[Flip]:
    """Yield exchanges of one direction with the longest factor, and then its reversals."""
    G, q, r = parameters.dimensions.G, parameters.dimensions.q, parameters.dimensions.r
    mean, variance = law.skew_moments
    changes = ("exchange", "exchange and reverse", "reverse") if q else ("reverse",)
    for change in changes:
        for g, k in np.ndindex(G, r):
            moved, old = parameters.copy(), parameters.skewness[g, :, k]
            if change == "reverse":
                moved.skewness[g, :, k] = -old
            else:
                axis = np.linalg.svd(parameters.loadings[g], full_matrices=False)[2][0]
                factor, sign = parameters.loadings[g] @ axis, 1 if change == "exchange" else -1
                moved.skewness[g, :, k] = sign * factor / np.sqrt(variance)
                moved.loadings[g] += np.outer(old * np.sqrt(variance) - factor, axis)
            moved.loc[g] += mean * (old - moved.skewness[g, :, k])
            yield Flip((change, g, k), 0.0, moved)
