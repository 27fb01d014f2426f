"""The observed information and the outer products of the scores, by the entries of the table.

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
MIN_SHAPE_SCALE = 0.1  # the scale of a shape parameter that is near 0
MIN_MEMBERSHIP = 1e-6  # a smaller membership adds nothing to the information
BATCH_CELLS = 2_000_000  # the most scores that are held in memory at once


def _threshold_scales(component: Parameters) -> Floats:
    """Return, for each threshold, the width of its variable's narrowest level, up to 1."""
    counts = [len(levels) - 1 for levels in component.dimensions.kinds.ordinal_shares]
    by_variable = np.split(component.thresholds[0], np.cumsum(counts))[:-1]
    return np.repeat([np.diff(thresholds).min(initial=1) for thresholds in by_variable], counts)


def _difference_steps(model: Model, component: Parameters) -> Floats:
    """Return the step for each entry of one component, or 0 where there is no derivative."""
    scales = Parameters.zeros(component.dimensions)
    for block in component.dimensions.variable_blocks:
        scales[block.name][:] = column_units(block, np.sqrt(component.noise[0]))
    for k, shape in enumerate(model.law.shapes):
        if shape.mode != "fixed":
            scales.shapes[:, k] = max(abs(component.shapes[0, k]), MIN_SHAPE_SCALE)
    scales.skewness[:, component.dimensions.kinds.discrete] = 0
    scales.levels[:] = component.levels
    scales.thresholds[:] = _threshold_scales(component)
    return STEP * scales.table[0]


def _component_hessian(model: Model, component: Parameters, rows: Pass | None) -> Floats:
    """Difference one component's gradient: of its weighted rows, or else of minus its penalty."""
    steps = _difference_steps(model, component)
    moved = component.copy()
    hessian = np.zeros((len(steps), len(steps)))
    for k in np.flatnonzero(steps).tolist():
        for sign in (1, -1):
            moved.table[0, k] += sign * steps[k]
            if rows is None:
                hessian[k] -= sign * model.penalty_and_slopes(moved)[1][0]
            else:
                hessian[k] += sign * rows.statistics(moved.table)[1:]
            moved.table[0, k] = component.table[0, k]
    hessian[steps > 0] /= 2 * steps[steps > 0, None]
    hessian[:, steps == 0] = 0
    return (hessian + hessian.T) / 2


def _diagonal_block(g: int, width: int) -> tuple[slice, slice]:
    return slice(g * width, (g + 1) * width), slice(g * width, (g + 1) * width)


def row_scores(
    law: Law, parameters: Parameters, block: Block, memberships: Floats, cells_per_row: int
) -> Iterator[tuple[slice, Floats]]:
    """Yield batches of a block's rows, with the (n, G, width) gradients of their log densities.

    The caller makes ``cells_per_row`` numbers of each row, which sets the size of a batch.
    """
    G, width = parameters.table.shape
    e_step = law.smooth_step(parameters.take([0]).dimensions)
    batch_size = BATCH_CELLS // cells_per_row + 1
    for first in range(0, len(memberships), batch_size):
        batch = slice(first, first + batch_size)
        rows = block._replace(weights=None, labels=None).take(batch)
        scores = np.zeros((len(rows.X), G, width))
        for g, membership in enumerate(memberships[batch].T):
            component, is_member = parameters.take([g]), membership >= MIN_MEMBERSHIP
            gradients = open_pass(e_step, rows.take(is_member), 1).row_statistics(component.table)
            gradients[:, 1] = 1 / component.weights[0]  # column 0 holds the log density
            scores[is_member, g] = membership[is_member, None] * gradients[:, 1:]
        yield batch, scores


def derivative_sums(
    block: Block, model: Model, evaluator: Evaluator, parameters: Parameters, square_weights: bool
) -> Floats:
    """Return a block's (2K + 1, K) stack of its Hessian, its scores' outer products, and their sum.

    K is the size of the table. The mixing weights count as free, and as if they summed to anything.
    With ``square_weights``, the rows' weights enter the outer products as sampling weights do.
    """
    width, K = parameters.dimensions.width, parameters.table.size
    block = block.take(block.row_weights > 0)
    sums = np.zeros((2 * K + 1, K))
    hessian, products, gradient = sums[:K], sums[K:-1], sums[-1]
    memberships = normalise(evaluator.log_joint(block, parameters))[1]
    memberships[memberships < MIN_MEMBERSHIP] = 0
    e_step = evaluator.law.smooth_step(parameters.take([0]).dimensions)
    for g, membership in enumerate(memberships.T):
        component = parameters.take([g])
        members = block._replace(weights=block.row_weights * membership, labels=None)
        rows = open_pass(e_step, members.take(membership > 0), resolve_threads(evaluator.n_threads))
        hessian[_diagonal_block(g, width)] = _component_hessian(model, component, rows)
        size = block.row_weights @ membership
        hessian[g * width, g * width] = -size / component.weights[0] ** 2
    for batch, scores in row_scores(evaluator.law, parameters, block, memberships, K):
        weights = block.row_weights[batch]
        for g, membership in enumerate(memberships[batch].T):
            is_member = membership > 0
            member_scores = scores[is_member, g]
            factors = weights[is_member] / membership[is_member]
            hessian[_diagonal_block(g, width)] += member_scores.T * factors @ member_scores
        scaled = scores.reshape(len(weights), K) * np.sqrt(weights)[:, None]
        outer = scaled.T @ scaled
        hessian -= outer
        products += scaled.T * weights @ scaled if square_weights else outer
        gradient += np.sqrt(weights) @ scaled
    return sums


def subtract_penalty(
    model: Model, parameters: Parameters, hessian: Floats, gradient: Floats
) -> None:
    """Turn the log-likelihood's derivatives into the penalised objective's, in place."""
    gradient -= model.penalty_and_slopes(parameters)[1].ravel()
    if model.skew_penalty or model.prior_weight:
        for g in range(model.n_components):
            block = _component_hessian(replace(model, n_components=1), parameters.take([g]), None)
            hessian[_diagonal_block(g, len(block))] += block
