"""A fitted mixture's labels and log-likelihood on the rows of its fit.

Integrating every row of a large table would take longer than the fit. So such a table gets the
E-step's approximate densities, and their mean error is estimated from a sample of the rows.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block
from msdbfa._data.subsample import sample_by_weight
from msdbfa._model.laws.base import SAMPLED_RTOL
from msdbfa._model.prediction import Predictor
from msdbfa._typing import Floats, Ints

SAMPLED_ROWS = 1000  # in the first sample; on most real tables they give a third of the max error
MAX_ERROR_PER_ROW = 1e-3  # of the log-likelihood
STANDARD_ERRORS = 4.0  # in the reported error; the rows' errors have long tails
# A sample that was too small grows to this multiple of the size that its variance calls for.
SAMPLE_ALLOWANCE, MAX_SAMPLE_GROWTH = 1.5, 25.0


class Assessment(NamedTuple):
    """A mixture's log-likelihood and labels on all the rows."""

    totals: Floats  # the log-likelihood, the total weight of the rows, and ICL's entropy
    groups: Any  # each row's component, in a NumPy array or for Dask input a Dask array
    sizes: Floats  # the weight of each component's rows
    error: float = 0.0  # per row, of a log-likelihood that was corrected from a sample
    relative_entropy: float | None = None  # of two or more components


def _error_sums(predictor: Predictor, sampling_rate: float, block: Block) -> Floats:
    """Sample rows, and sum the errors e of their approximate log densities.

    With weights w and inclusion probabilities P, the sums are of w and w e, for the mean error,
    and then of (1 - P) w^2 times 1, e and e^2, for its variance.
    """
    sample, inclusion = sample_by_weight(block, sampling_rate)
    exact, approximate = (
        np.logaddexp.reduce(predictor.log_joint(sample.X, sample.labels, accuracy), axis=1)
        for accuracy in ("sampled", "labels")
    )
    weights = sample.row_weights / inclusion
    powers = np.vander(exact - approximate, 3, increasing=True).T
    return np.sum([*(weights * powers[:2]), *((1 - inclusion) * weights**2 * powers)], axis=1)


def _assess_block(
    predictor: Predictor, sampling_rate: float | None, block: Block
) -> tuple[Floats, Ints]:
    """Return a block's totals, sizes and any ``_error_sums`` in one array, and its groups."""
    scorer = predictor if sampling_rate is None else replace(predictor, accuracy="labels")
    totals, groups = scorer.assess(block)
    sizes = np.bincount(groups, block.row_weights, predictor.parameters.dimensions.G)
    errors = np.empty(0) if sampling_rate is None else _error_sums(predictor, sampling_rate, block)
    return np.concatenate([totals, sizes, errors]), groups


def _estimate_bias(error_sums: Floats) -> tuple[float, float]:
    """Return Hajek's estimate of the mean error, and the margin of error of that estimate."""
    weight, total, *moments = error_sums.tolist()
    if not weight:
        return 0.0, np.inf
    mean = total / weight
    variance = moments[2] - 2 * mean * moments[1] + mean**2 * moments[0]
    return mean, STANDARD_ERRORS * float(np.sqrt(max(variance, 0.0))) / weight


def assess(predictor: Predictor, data: Dataset) -> Assessment:
    """Label and score all the rows. The labels are those of ``predict``, unless they are known."""
    rows = data.table.rows
    G = predictor.parameters.dimensions.G
    is_exact = data.is_small or not predictor.law.e_step_bias
    sampling_rate = None if is_exact else SAMPLED_ROWS / data.size
    sums, groups = rows.total_and_groups(partial(_assess_block, predictor, sampling_rate))
    totals, (entropy,), sizes, error_sums = np.split(sums, [3, 4, 4 + G])
    weight = totals[1]
    relative_entropy = float(1 - entropy / weight / np.log(G)) if G > 1 and weight else None
    if sampling_rate is None:
        return Assessment(totals, groups, sizes, 0.0, relative_entropy)
    bias, error = _estimate_bias(error_sums)
    while error > MAX_ERROR_PER_ROW and weight:
        sampling_rate *= min(SAMPLE_ALLOWANCE * (error / MAX_ERROR_PER_ROW) ** 2, MAX_SAMPLE_GROWTH)
        bias, error = _estimate_bias(rows.total(partial(_error_sums, predictor, sampling_rate)))
    totals[0] += bias * weight
    return Assessment(totals, groups, sizes, max(error, SAMPLED_RTOL), relative_entropy)
