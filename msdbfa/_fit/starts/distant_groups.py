"""Small groups that lie far from all other rows.

A component with a handful of rows is usually spurious: it has found rows that happen to line up.
Such a component is trusted only if its rows are further from all others than chance explains.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block, Rows, join_blocks
from msdbfa._fit import tuning
from msdbfa._fit.problem import Evaluator, Problem
from msdbfa._fit.starts.start import Partition, SmallGroups
from msdbfa._model.factor_scale import times_precision
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats, Ints

Conversion = Callable[[Block], Block]


def is_apart(squared_separation: float, squared_radius: float, p: int) -> bool:
    """Tell whether a group's centre is far from other rows, given its radius and p variables."""
    from_noise = tuning.ISOLATION + tuning.ISOLATION_PER_VARIABLE * p
    return squared_separation > max(from_noise, tuning.SEPARATION**2 * squared_radius)


def mark_isolated(partition: Partition, filled: Block) -> Partition:
    """Note as distant a partition's small groups that are far from all its other rows."""
    X = filled.X
    groups = partition.groups
    counts = np.bincount(groups + 1)[1:]
    is_small = (counts >= tuning.MIN_IN_GROUP) & (counts <= tuning.MAX_SMALL_ROWS)
    is_small &= counts < counts.max()
    if not (is_small.any() and X.size):
        return partition
    means = np.array([X[groups == g].mean(axis=0) for g in range(len(counts))])
    variance = np.mean((X - means[groups])[groups >= 0] ** 2, axis=0) + np.finfo(float).eps
    distant_sizes = {}
    for g in np.flatnonzero(is_small).tolist():
        distances = np.sum((X - means[g]) ** 2 / variance, axis=1)
        if is_apart(distances[groups != g].min(), distances[groups == g].mean(), X.shape[1]):
            distant_sizes[g] = float(filled.row_weights[groups == g].sum())
    return partition._replace(small_groups=SmallGroups().with_distant(distant_sizes))


class _WorstRows(NamedTuple):
    """The rows that a model fits worst, the worst first."""

    block: Block
    log_joint: Floats


def _keep_worst(block: Block, log_joint: Floats) -> _WorstRows:
    """Return the least likely rows, with the copies of a row merged into one weighted row."""
    log_density = log_joint.max(axis=1)
    cutoff = np.unique(log_density)[: tuning.N_WORST_ROWS].max(initial=-np.inf)
    rows = np.flatnonzero(log_density <= cutoff)
    rows = rows[np.lexsort([*block.take(rows).cells.T[: tuning.MAX_SORT_KEYS], log_density[rows]])]
    cells = np.nan_to_num(block.take(rows).cells, nan=np.inf)
    is_first = np.ones(len(rows), dtype=bool)
    is_first[1:] = (cells[1:] != cells[:-1]).any(axis=1)
    weights = np.bincount(np.cumsum(is_first) - 1, block.row_weights[rows]).astype(np.float64)
    distinct = rows[is_first]
    return _WorstRows(block.take(distinct)._replace(weights=weights), log_joint[distinct])


def _worst_rows(
    block: Block, evaluator: Evaluator, parameters: Parameters, standardise: Conversion | None
) -> _WorstRows:
    """Return the least likely of a block's unlabelled rows, in the block's own units."""
    standardised = standardise(block) if standardise else block
    rows = np.flatnonzero((standardised.row_weights > 0) & (block.row_labels < 0))
    return _keep_worst(block.take(rows), evaluator.log_joint(standardised, parameters)[rows])


def _merge_worst(a: _WorstRows, b: _WorstRows) -> _WorstRows:
    return _keep_worst(join_blocks(a.block, b.block), np.vstack([a.log_joint, b.log_joint]))


def find_distant_groups(
    problem: Problem, parameters: Parameters, rows: Rows, standardise: Conversion | None = None
) -> list[Block]:
    """Return the tight groups among the rows that a mixture fits worst.

    The parameters are in standard units. Rows in other units need ``standardise``.
    """
    if problem.data.is_discrete:  # the distances between levels are only those of their codes
        return []
    problem.log.count_passes(1)
    evaluator = problem.evaluator_for(parameters)
    block, log_joint = rows.reduce(_merge_worst, _worst_rows, evaluator, parameters, standardise)
    X = (standardise(block) if standardise else block).X
    groups = _tight_groups(X, log_joint.argmax(axis=1), parameters)
    return [block.take(group) for group in groups if not _share_a_code(X[group], problem.data)]


def _row_keys(block: Block) -> list[bytes]:
    """Return the bytes of each row. Adding 0 turns -0.0 into 0.0, so equal rows get equal bytes."""
    cells = np.add(block.cells, 0.0, order="C")
    return list(cells.view(f"V{cells.itemsize * cells.shape[1]}").ravel().tolist())


def append_groups(block: Block, groups: list[Block]) -> tuple[Block, Ints]:
    """Append the groups' rows that a block lacks. Return it, and each row's group or -1."""
    row_numbers = {key: i for i, key in enumerate(_row_keys(block))}
    labels = np.full(len(block.X), -1)
    for k, group in enumerate(groups):
        positions = np.array([row_numbers.get(key, -1) for key in _row_keys(group)])
        absent = group.take(positions < 0)
        block = join_blocks(block, absent._replace(labels=absent.row_labels))
        labels[positions[positions >= 0]] = k
        labels = np.append(labels, np.full(len(absent.X), k))
    return block, labels


def _share_a_code(X: Floats, data: Dataset) -> bool:
    """Tell whether rows stand out only by sharing values such as -9999."""
    is_outlying = data.is_outlying(X).all(axis=0)
    return bool(is_outlying.any() and (X[:, is_outlying] == X[0, is_outlying]).all())


def _tight_groups(X: Floats, components: Ints, parameters: Parameters) -> Iterator[Ints]:
    """Yield sets of rows that are much nearer each other than they are to their component.

    The first row that is left seeds each set. Distances are squared Mahalanobis distances under
    the seed's component.
    """
    is_left = np.ones(len(X), dtype=bool)
    for _ in range(tuning.MAX_DISTANT_GROUPS):
        rows = np.flatnonzero(is_left)
        if len(rows) < tuning.MIN_IN_GROUP:
            return
        g = components[rows[0]]
        centred = np.nan_to_num(X[rows] - parameters.loc[g])
        variance = parameters.noise[g] + np.sum(parameters.skewness[g] ** 2, axis=1)
        by_precision = times_precision(centred, parameters.loadings[g], variance)
        distances = np.einsum("ij,ij->i", by_precision, centred)
        from_seed = distances + distances[0] - 2 * np.einsum("j,ij->i", by_precision[0], centred)
        near = np.flatnonzero(tuning.SEPARATION**2 * from_seed < 2 * distances[0])
        is_left[rows[0]] = False
        if len(near) < tuning.MIN_IN_GROUP:
            continue
        is_left[rows[near]] = False
        separation = np.sum(by_precision[near].mean(axis=0) * centred[near].mean(axis=0))
        if is_apart(separation, distances[near].mean() - separation, X.shape[1]):
            yield rows[near]
