"""A fitted mixture's labels and log-likelihood on the rows of its fit.

Integrating every row of a large table would take longer than the fit. So those rows get the
E-step's densities, and a sample of them shows by how much those are off on average.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block
from msdbfa._data.subsample import sample_by_weight
from msdbfa._model.prediction import Predictor
from msdbfa._typing import Floats, Ints

SAMPLED_ROWS = 1000  # at first; on most real tables these give a third of the allowed error
MAX_ERROR_PER_ROW = 1e-3  # of the log-likelihood, for each row
STANDARD_ERRORS = 4.0  # in the reported error; the rows' errors have long tails
GROWTH = 5  # of a sample that was too small


class Assessment(NamedTuple):
    """What a mixture says of all the rows."""

    totals: Floats  # of ``likelihood_totals``
    groups: Any  # an array, which is lazy for Dask input
    sizes: Floats  # the weight of each component's rows
    error: float = 0.0  # of the log-likelihood for each row, if that was corrected from a sample
    relative_entropy: float | None = None  # of two or more components


def _sampled_errors(predictor: Predictor, rate: float, block: Block) -> Floats:
    """Return the sums that give the mean error of the quick log densities, and its variance."""
    rows, chances = sample_by_weight(block, rate)
    exact, quick = (
        np.logaddexp.reduce(predictor.log_joint(rows.X, rows.labels, need), axis=1)
        for need in ("exact", "labels")
    )
    weights, powers = rows.row_weights / chances, np.vander(exact - quick, 3, increasing=True).T
    return np.sum([*(weights * powers[:2]), *((1 - chances) * weights**2 * powers)], axis=1)


def _assess_block(predictor: Predictor, rate: float | None, block: Block) -> tuple[Floats, Ints]:
    """Return a block's totals, sizes and any ``_sampled_errors`` in one array, and its groups."""
    quick = predictor if rate is None else replace(predictor, accuracy="labels")
    totals, groups = quick.assess(block)
    sizes = np.bincount(groups, block.row_weights, predictor.parameters.dimensions.G)
    errors = np.empty(0) if rate is None else _sampled_errors(predictor, rate, block)
    return np.concatenate([totals, sizes, errors]), groups


def _mean_and_error(sums: Floats) -> tuple[float, float]:
    """Return Hajek's estimate of the mean from ``_sampled_errors``, and how far it may be off."""
    weight, total, *moments = sums.tolist()
    if not weight:
        return 0.0, np.inf
    mean = total / weight
    variance = moments[2] - 2 * mean * moments[1] + mean**2 * moments[0]
    return mean, STANDARD_ERRORS * float(np.sqrt(max(variance, 0.0))) / weight


def assess(predictor: Predictor, data: Dataset) -> Assessment:
    """Label and score all the rows. The labels are those of ``predict``, unless they are known."""
    rows, G = data.table.rows, predictor.parameters.dimensions.G
    is_exact = data.is_small or not predictor.law.e_step_bias
    rate = None if is_exact else SAMPLED_ROWS / data.size
    sums, groups = rows.total_and_groups(partial(_assess_block, predictor, rate))
    totals, (entropy,), sizes, errors = np.split(sums, [3, 4, 4 + G])
    relative = float(1 - entropy / totals[1] / np.log(G)) if G > 1 and totals[1] else None
    if rate is None:
        return Assessment(totals, groups, sizes, 0.0, relative)
    mean, error = _mean_and_error(errors)
    while error > MAX_ERROR_PER_ROW and totals[1]:
        rate *= GROWTH
        mean, error = _mean_and_error(rows.total(partial(_sampled_errors, predictor, rate)))
    totals[0] += mean * totals[1]
    return Assessment(totals, groups, sizes, error, relative)
