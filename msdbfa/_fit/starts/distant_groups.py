"""Small groups that lie far from all other rows.

A component with a handful of rows is usually spurious: it has found rows that happen to line up.
One is believed only if its rows are far from everything else, which chance does not bring about.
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


def is_apart(nearest: float, width: float, p: int) -> bool:
    """Judge a group by two squared distances from its centre: to other rows, and to its own."""
    noise = tuning.ISOLATION + tuning.ISOLATION_PER_VARIABLE * p
    return nearest > max(noise, tuning.SEPARATION**2 * width)


def mark_isolated(partition: Partition, filled: Block) -> Partition:
    """Note which of a partition's small groups are far from all its other rows."""
    X, groups = filled.X, partition.groups
    counts = np.bincount(groups + 1)[1:]
    small = (counts >= tuning.MIN_IN_GROUP) & (counts < counts.max())
    small &= counts <= tuning.MAX_SMALL_ROWS
    if not (small.any() and X.size):
        return partition
    means = np.array([X[groups == g].mean(axis=0) for g in range(len(counts))])
    variance = np.mean((X - means[groups])[groups >= 0] ** 2, axis=0) + np.finfo(float).eps
    found = {}
    for g in np.flatnonzero(small).tolist():
        distances, own = np.sum((X - means[g]) ** 2 / variance, axis=1), groups == g
        if is_apart(distances[~own].min(), distances[own].mean(), X.shape[1]):
            found[g] = float(filled.row_weights[own].sum())
    return partition._replace(small_groups=SmallGroups().with_distant(found))


class _WorstRows(NamedTuple):
    """The rows that a model fits worst, the worst first."""

    block: Block
    log_joint: Floats


def _keep_worst(block: Block, log_joint: Floats) -> _WorstRows:
    """Merge equal rows, so that a repeated row is as one with a weight, and keep the worst."""
    best = log_joint.max(axis=1)
    values = np.unique(best)
    rows = np.flatnonzero(best <= values[: tuning.N_WORST_ROWS].max(initial=-np.inf))
    rows = rows[np.lexsort([*block.take(rows).cells.T[: tuning.MAX_AXES], best[rows]])]
    X, new = np.nan_to_num(block.take(rows).cells, nan=np.inf), np.ones(len(rows), dtype=bool)
    new[1:] = (X[1:] != X[:-1]).any(axis=1)
    weights = np.bincount(np.cumsum(new) - 1, block.row_weights[rows]).astype(np.float64)
    return _WorstRows(block.take(rows[new])._replace(weights=weights), log_joint[rows[new]])


def _worst_rows(
    block: Block, evaluator: Evaluator, parameters: Parameters, standardise: Conversion | None
) -> _WorstRows:
    """Return the unlabelled rows of a block that are least likely.

    Parameters
    ----------
    block : Block
    evaluator : Evaluator
        Gives the densities.
    parameters : Parameters
        The standardised components.
    standardise : callable or None
        If given, the block is in the user's units, and this takes it to the components'.
    """
    standard = block if standardise is None else standardise(block)
    rows = np.flatnonzero((standard.row_weights > 0) & (block.row_labels < 0))
    return _keep_worst(block.take(rows), evaluator.log_joint(standard, parameters)[rows])


def _merge_worst(a: _WorstRows, b: _WorstRows) -> _WorstRows:
    return _keep_worst(join_blocks(a.block, b.block), np.vstack([a.log_joint, b.log_joint]))


def find_distant_groups(
    problem: Problem, parameters: Parameters, rows: Rows, standardise: Conversion | None = None
) -> list[Block]:
    """Return the tight groups among some rows that some components fit worst.

    Parameters
    ----------
    problem : Problem
        It gives the law, and the limits of ordinary values.
    parameters : Parameters
        The standardised components.
    rows : Rows
    standardise : callable, optional
        Takes a block of the rows to standard units, unless they are in those.
    """
    if problem.data.is_discrete:  # the distances between levels are only those of their codes
        return []
    problem.log.count_passes(1)
    evaluator = problem.evaluator_of(parameters)
    worst = rows.reduce(_merge_worst, _worst_rows, evaluator, parameters, standardise)
    standard = worst._replace(block=standardise(worst.block)) if standardise else worst
    return [worst.block.take(group) for group in _tight_groups(standard, parameters, problem.data)]


def with_groups(block: Block, groups: list[Block]) -> tuple[Block, Ints]:
    """Return a block with the groups' rows that it lacks, and each row's group or -1."""
    # Adding 0 turns -0.0 into 0.0, so that equal rows have equal bytes.
    places = {row.tobytes(): i for i, row in enumerate(block.cells + 0.0)}
    members = np.full(len(block.X), -1)
    for k, group in enumerate(groups):
        found = np.array([places.get(row.tobytes(), -1) for row in group.cells + 0.0])
        new = group.take(found < 0)
        block = join_blocks(block, new._replace(labels=new.row_labels))
        members[found[found >= 0]] = k
        members = np.append(members, np.full(len(new.X), k))
    return block, members


def _is_a_code(X: Floats, data: Dataset) -> bool:
    """Tell whether rows stand out only by sharing values such as -9999."""
    outlying = data.is_outlying(X).all(axis=0)
    return bool(outlying.any() and (X[:, outlying] == X[0, outlying]).all())


def _tight_groups(worst: _WorstRows, parameters: Parameters, data: Dataset) -> Iterator[Ints]:
    """Yield sets of badly fitted rows that are much nearer each other than their component."""
    components = worst.log_joint.argmax(axis=1)
    free = np.ones(len(components), dtype=bool)
    for _ in range(tuning.MAX_DISTANT_GROUPS):
        if free.sum() < tuning.MIN_IN_GROUP:
            return
        seed, rows = free.argmax(), np.flatnonzero(free)
        g = components[seed]
        gaps = np.nan_to_num(worst.block.X[rows] - parameters.loc[g])
        variance = parameters.noise[g] + np.sum(parameters.skewness[g] ** 2, axis=1)
        solved = times_precision(gaps, parameters.loadings[g], variance)
        distances = np.einsum("ij,ij->i", solved, gaps)
        from_seed = distances + distances[0] - 2 * np.einsum("j,ij->i", solved[0], gaps)
        near = np.flatnonzero(tuning.SEPARATION**2 * from_seed < 2 * distances[0])
        free[seed] = False
        if len(near) < tuning.MIN_IN_GROUP:
            continue
        free[rows[near]] = False
        from_component = np.sum(solved[near].mean(axis=0) * gaps[near].mean(axis=0))
        width = distances[near].mean() - from_component
        if is_apart(from_component, width, gaps.shape[1]) and not _is_a_code(
            worst.block.X[rows[near]], data
        ):
            yield rows[near]
