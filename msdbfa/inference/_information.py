"""The observed information, and the scores' outer products, by the places of a parameter table.

Louis's identity splits the mixture's Hessian into the components' own, weighted by the memberships,
and the variance of the score over the memberships. So each component is differenced alone.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from msdbfa._core.laws.passes import Pass
from msdbfa._core.threads import resolve_threads
from msdbfa._data.rows import Block
from msdbfa._fit.problem import Evaluator
from msdbfa._model.laws.base import Law, open_pass
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters
from msdbfa._model.prediction import normalise
from msdbfa._model.units import column_units
from msdbfa._typing import Floats

STEP = 1e-3  # in a parameter's own scale; the error of a central difference is about its square
MIN_SHAPE = 0.1  # the scale of a shape that is near 0
NEGLIGIBLE = 1e-6  # a smaller membership adds nothing to the information
BATCH_CELLS = 2_000_000  # of the rows' scores, which bounds their memory


def _least_gaps(one: Parameters) -> Floats:
    """Return, for each threshold, the width of its variable's narrowest level, or 1 if more."""
    sizes = [len(shares) - 1 for shares in one.dimensions.kinds.ordinal_shares]
    variables = np.split(one.thresholds[0], np.cumsum(sizes))[:-1]
    return np.repeat([np.diff(own).min(initial=1) for own in variables], sizes)


def _steps(model: Model, one: Parameters) -> Floats:
    """Return the step for each place in one component's row; 0 where there is no derivative."""
    steps, root = Parameters.zeros(one.dimensions), np.sqrt(one.noise)
    for block in one.dimensions.variable_blocks:
        steps[block.name][:] = column_units(block, root[0])
    for k, shape in enumerate(model.law.shapes):
        steps.shapes[:, k] = 0 if shape.mode == "fixed" else max(abs(one.shapes[0, k]), MIN_SHAPE)
    steps.skewness[:, one.dimensions.kinds.discrete] = 0
    steps.levels[:] = one.levels
    steps.thresholds[:] = _least_gaps(one)
    return STEP * steps.table[0]


def _own_hessian(model: Model, one: Parameters, rows: Pass | None) -> Floats:
    """Difference one component's gradient: of its weighted rows, or else of minus its penalty."""
    steps, moved = _steps(model, one), one.copy()
    hessian, row = np.zeros((len(steps), len(steps))), moved.table[0]
    for k in np.flatnonzero(steps).tolist():
        for sign in (1, -1):
            row[k] += sign * steps[k]
            if rows is None:
                hessian[k] -= sign * model.penalty_and_slopes(moved)[1][0]
            else:
                hessian[k] += sign * rows.statistics(moved.table)[1:]
            row[k] = one.table[0, k]
    hessian[steps > 0] /= 2 * steps[steps > 0, None]
    hessian[:, steps == 0] = 0
    return (hessian + hessian.T) / 2


def _diagonal_block(g: int, width: int) -> tuple[slice, slice]:
    return slice(g * width, (g + 1) * width), slice(g * width, (g + 1) * width)


def row_scores(
    law: Law, parameters: Parameters, block: Block, shares: Floats, cells_per_row: int
) -> Iterator[tuple[slice, Floats]]:
    """Yield batches of a block's rows, with the (n, G, width) derivatives of their log densities.

    Parameters
    ----------
    law : Law
    parameters : Parameters
    block : Block
    shares : ndarray of shape (n, G)
        The rows' memberships.
    cells_per_row : int
        The size of what the caller makes of a row, which sets that of a batch.
    """
    G, width = parameters.table.shape
    step, n_rows = (
        law.smooth_step(parameters.take([0]).dimensions),
        BATCH_CELLS // cells_per_row + 1,
    )
    for first in range(0, len(shares), n_rows):
        some = slice(first, first + n_rows)
        batch, share = block._replace(weights=None, labels=None).take(some), shares[some]
        scores = np.zeros((len(share), G, width))
        for g in range(G):
            rows, own = share[:, g] >= NEGLIGIBLE, parameters.take([g])
            each = open_pass(step, batch.take(rows), 1).row_statistics(own.table)[:, 1:]
            each[:, 0] = 1 / own.weights[0]
            scores[rows, g] = share[rows, g, None] * each
        yield some, scores


def block_sums(
    block: Block, model: Model, evaluator: Evaluator, parameters: Parameters, by_survey: bool
) -> Floats:
    """Return a block's (2K + 1, K) stack of its Hessian, its scores' outer products, and their sum.

    K is the size of the table. The mixing weights count as free, and as if they summed to anything.

    Parameters
    ----------
    block : Block
    model : Model
    evaluator : Evaluator
    parameters : Parameters
    by_survey : bool
        Whether the rows have sampling weights, which enter the outer products squared.
    """
    (G, width), size = parameters.table.shape, parameters.table.size
    threads, block = resolve_threads(evaluator.n_threads), block.take(block.row_weights > 0)
    sums = np.zeros((2 * size + 1, size))
    hessian, products, weights = sums[:size], sums[size:-1], block.row_weights
    shares = normalise(evaluator.log_joint(block, parameters))[1]
    shares[shares < NEGLIGIBLE] = 0
    step = evaluator.law.smooth_step(parameters.take([0]).dimensions)
    for g in range(G):
        own, rows = parameters.take([g]), shares[:, g] > 0
        weighted = block._replace(weights=weights * shares[:, g], labels=None).take(rows)
        own_rows = open_pass(step, weighted, threads)
        hessian[_diagonal_block(g, width)] = _own_hessian(model, own, own_rows)
        hessian[g * width, g * width] = -(weights @ shares[:, g]) / own.weights[0] ** 2
    for some, scores in row_scores(evaluator.law, parameters, block, shares, size):
        share, weight = shares[some], weights[some]
        for g in range(G):
            rows = share[:, g] > 0
            own_scores = scores[rows, g]
            by_row = weight[rows] / share[rows, g]
            hessian[_diagonal_block(g, width)] += own_scores.T * by_row @ own_scores
        scaled = scores.reshape(len(share), size) * np.sqrt(weight)[:, None]
        outer = scaled.T @ scaled
        hessian -= outer
        products += scaled.T * weight @ scaled if by_survey else outer
        sums[-1] += np.sqrt(weight) @ scaled
    return sums


def subtract_penalty(model: Model, parameters: Parameters, hessian: Floats, slopes: Floats) -> None:
    """Turn the log-likelihood's derivatives into the objective's, in place."""
    slopes -= model.penalty_and_slopes(parameters)[1].ravel()
    alone = replace(model, n_components=1)
    for g in range(model.n_components if model.skew_penalty or model.prior_weight else 0):
        own = _own_hessian(alone, parameters.take([g]), None)
        hessian[_diagonal_block(g, len(own))] += own
