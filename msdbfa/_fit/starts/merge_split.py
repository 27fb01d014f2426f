"""New partitions from a fit: remove a component that adds little, and use it elsewhere."""

from collections.abc import Iterator

import numpy as np

from msdbfa._fit import tuning
from msdbfa._fit.starts.partitioner import Partitioner
from msdbfa._typing import Floats, Ints


def without_a_component(log_joint: Floats, bearable: float) -> Iterator[tuple[int, Ints]]:
    """Yield the components that cost the least to lose, each with the groups that remain.

    ``bearable`` is the largest loss, for each row of a component of average size.
    """
    rows, groups = np.arange(len(log_joint)), log_joint.argmax(axis=1)
    others = log_joint.copy()
    others[rows, groups] = -np.inf
    runner_up = others.argmax(axis=1)
    lead = log_joint[rows, groups] - others[rows, runner_up]
    loss = np.bincount(groups, np.logaddexp(0, lead), log_joint.shape[1])
    for spare in np.argsort(loss, kind="stable")[: tuning.MAX_REMOVALS]:
        if loss[spare] < bearable * len(log_joint) / len(loss):
            yield int(spare), np.where(groups == spare, runner_up, groups)


def splits(log_joint: Floats, partitioner: Partitioner, rng: np.random.Generator) -> Iterator[Ints]:
    """Yield groups in which a component that adds little takes half of a widely spread one."""
    for spare, groups in without_a_component(log_joint, tuning.MAX_REMOVAL_LOSS):
        members = [np.flatnonzero(groups == g) for g in range(log_joint.shape[1])]
        halved = [
            partitioner.halve(rows, rng)
            for rows in members
            if len(rows) >= tuning.MIN_ROWS_TO_SPLIT
        ]
        for half, _ in sorted(halved, key=lambda pair: -pair[1])[: tuning.MAX_SPLITS]:
            moved = groups.copy()
            moved[half] = spare
            yield moved
