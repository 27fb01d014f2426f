"""Small groups that lie far from all other rows.

A component with a handful of rows is usually spurious: it has found rows that happen to line up.
One is believed only if its rows are far from everything else, which chance does not bring about.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block, join_blocks
from msdbfa._fit import tuning
from msdbfa._fit.problem import Evaluator
from msdbfa._fit.starts.start import Partition
from msdbfa._model.factor_scale import times_precision
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats, Ints


def _is_apart(nearest: float, width: float, p: int) -> bool:
    """Judge a group by two squared distances from its centre: to other rows, and to its own."""
    noise = tuning.ISOLATION.fixed + tuning.ISOLATION.per_row * p
    return nearest > max(noise, tuning.SEPARATION**2 * width)


def mark_isolated(partition: Partition, filled: Block) -> Partition:
    """Note which of a partition's small groups are far from all its other rows."""
    X, groups = filled.X, partition.groups
    counts = np.bincount(groups + 1)[1:]
    small = (counts >= tuning.FEWEST_IN_GROUP) & (counts < counts.max())
    small &= counts <= tuning.MOST_SMALL_ROWS
    if not small.any():
        return partition
    means = np.array([X[groups == g].mean(axis=0) for g in range(len(counts))])
    variance = np.mean((X - means[groups])[groups >= 0] ** 2, axis=0) + np.finfo(float).eps
    found = {}
    for g in np.flatnonzero(small).tolist():
        distances, own = np.sum((X - means[g]) ** 2 / variance, axis=1), groups == g
        if _is_apart(distances[~own].min(), distances[own].mean(), X.shape[1]):
            found[g] = float(filled.row_weights[own].sum())
    return partition._replace(small_groups=found)


class Suspects(NamedTuple):
    """The rows that a model fits worst, the worst first."""

    block: Block
    log_joint: Floats


def keep_worst(block: Block, log_joint: Floats) -> Suspects:
    """Merge equal rows, so that a repeated row is as one with a weight, and keep the worst."""
    best = log_joint.max(axis=1)
    values = np.unique(best)
    rows = np.flatnonzero(best <= values[: tuning.SUSPECT_ROWS].max(initial=-np.inf))
    rows = rows[np.lexsort([*block.X[rows].T[: tuning.MOST_AXES], best[rows]])]
    X, new = np.nan_to_num(block.X[rows], nan=np.inf), np.ones(len(rows), dtype=bool)
    new[1:] = (X[1:] != X[:-1]).any(axis=1)
    weights = np.bincount(np.cumsum(new) - 1, block.row_weights[rows]).astype(np.float64)
    return Suspects(block.take(rows[new])._replace(weights=weights), log_joint[rows[new]])


def worst_rows(block: Block, evaluator: Evaluator, parameters: Parameters) -> Suspects:
    """Return the suspects among a block's unlabelled rows."""
    rows = np.flatnonzero((block.row_weights > 0) & (block.row_labels < 0))
    return keep_worst(block.take(rows), evaluator.log_joint(block, parameters)[rows])


def merge_suspects(a: Suspects, b: Suspects) -> Suspects:
    """Return the suspects of two blocks together."""
    return keep_worst(join_blocks(a.block, b.block), np.vstack([a.log_joint, b.log_joint]))


def _is_a_code(X: Floats, data: Dataset) -> bool:
    """Tell whether rows stand out only by sharing values such as -9999."""
    outlying = data.is_outlying(X).all(axis=0)
    return bool(outlying.any() and (X[:, outlying] == X[0, outlying]).all())


def tight_groups(suspects: Suspects, parameters: Parameters, data: Dataset) -> Iterator[Ints]:
    """Yield the sets of suspects that are much nearer to each other than to their component."""
    homes = suspects.log_joint.argmax(axis=1)
    free = np.ones(len(homes), dtype=bool)
    for _ in range(tuning.MOST_SEEDS):
        if free.sum() < tuning.FEWEST_IN_GROUP:
            return
        seed, rows = free.argmax(), np.flatnonzero(free)
        g = homes[seed]
        gaps = np.nan_to_num(suspects.block.X[rows] - parameters.loc[g])
        variance = parameters.noise[g] + np.sum(parameters.skewness[g] ** 2, axis=1)
        solved = times_precision(gaps, parameters.loadings[g], variance)
        distances = np.einsum("ij,ij->i", solved, gaps)
        from_seed = distances + distances[0] - 2 * np.einsum("j,ij->i", solved[0], gaps)
        near = np.flatnonzero(tuning.SEPARATION**2 * from_seed < 2 * distances[0])
        free[seed] = False
        if len(near) < tuning.FEWEST_IN_GROUP:
            continue
        free[rows[near]] = False
        from_home = np.sum(solved[near].mean(axis=0) * gaps[near].mean(axis=0))
        width = distances[near].mean() - from_home
        if _is_apart(from_home, width, gaps.shape[1]) and not _is_a_code(
            suspects.block.X[rows[near]], data
        ):
            yield rows[near]
