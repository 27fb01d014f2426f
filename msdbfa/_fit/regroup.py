"""New partitions from a fit: dissolve a component that is little missed, and use it elsewhere."""

from collections.abc import Iterator

import numpy as np

from msdbfa._fit.partitions import Partitioner
from msdbfa._typing import Floats, Ints

_MOST_DISSOLVED, _MOST_SPLIT = 2, 3
_BEARABLE_LOSS = 4.0  # in log-likelihood, for each row of a component of average size
_STRAY_SHARE, _FEWEST_STRAYS = 0.03, 20


def _without_a_component(log_joint: Floats) -> Iterator[tuple[int, Ints]]:
    """Yield the components that cost the least to lose, each with the groups that remain."""
    order = np.argsort(-log_joint, axis=1, kind="stable")[:, :2]
    first, second = np.take_along_axis(log_joint, order, axis=1).T
    groups, runner_up = order.T
    loss = np.bincount(groups, np.logaddexp(0, first - second), log_joint.shape[1])
    for spare in np.argsort(loss, kind="stable")[:_MOST_DISSOLVED]:
        if loss[spare] < _BEARABLE_LOSS * len(log_joint) / len(loss):
            yield int(spare), np.where(groups == spare, runner_up, groups)


def splits(log_joint: Floats, partitioner: Partitioner, rng: np.random.Generator) -> Iterator[Ints]:
    """Yield partitions in which the spare component takes half of a loose group."""
    for spare, groups in _without_a_component(log_joint):
        members = [np.flatnonzero(groups == g) for g in range(log_joint.shape[1])]
        halved = [partitioner.halve(rows, rng) for rows in members if len(rows) > 3]
        for half, _ in sorted(halved, key=lambda pair: -pair[1])[:_MOST_SPLIT]:
            moved = groups.copy()
            moved[half] = spare
            yield moved


def has_strays(n_rows: int) -> bool:
    """Tell whether the rows fitted worst are enough to start a component."""
    return _STRAY_SHARE * n_rows >= _FEWEST_STRAYS


def strays(log_joint: Floats) -> Iterator[Ints]:
    """Yield partitions in which the spare component takes the rows that are fitted worst."""
    worst = np.argsort(log_joint.max(axis=1), kind="stable")[: int(_STRAY_SHARE * len(log_joint))]
    for spare, groups in _without_a_component(log_joint):
        groups[worst] = spare
        yield groups
