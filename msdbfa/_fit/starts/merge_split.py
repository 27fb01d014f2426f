"""New partitions from a fit: remove a component that adds little, and use it elsewhere."""

from collections.abc import Iterator

import numpy as np

from msdbfa._fit import tuning
from msdbfa._fit.starts.partitioner import Partitioner
from msdbfa._typing import Floats, Ints


def cheapest_removals(log_joint: Floats, max_loss: float) -> Iterator[tuple[int, Ints]]:
    """Yield the components whose removal loses the least likelihood, with the groups that remain.

    ``max_loss`` is per row of a component of average size.
    """
    rows = np.arange(len(log_joint))
    groups = log_joint.argmax(axis=1)
    others = log_joint.copy()
    others[rows, groups] = -np.inf
    runner_up = others.argmax(axis=1)
    lead = log_joint[rows, groups] - others[rows, runner_up]
    loss = np.bincount(groups, np.logaddexp(0, lead), log_joint.shape[1])
    for removed in np.argsort(loss, kind="stable")[: tuning.MAX_REMOVALS]:
        if loss[removed] < max_loss * len(log_joint) / len(loss):
            yield int(removed), np.where(groups == removed, runner_up, groups)


def propose_moves(
    log_joint: Floats, partitioner: Partitioner, rng: np.random.Generator
) -> Iterator[Ints]:
    """Yield groups in which a component that adds little takes half of a widely spread one."""
    for removed, groups in cheapest_removals(log_joint, tuning.MAX_REMOVAL_LOSS):
        splittable = np.flatnonzero(np.bincount(groups) >= tuning.MIN_ROWS_TO_SPLIT)
        halves = [partitioner.halve(np.flatnonzero(groups == g), rng) for g in splittable]
        halves.sort(key=lambda half_and_gain: -half_and_gain[1])
        for half, _ in halves[: tuning.MAX_SPLITS]:
            new_groups = groups.copy()
            new_groups[half] = removed
            yield new_groups
