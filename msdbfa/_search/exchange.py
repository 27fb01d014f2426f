"""The last stage of a search, in which the leading models start again from each other's solutions.

Each number of components is searched alone, and may miss an optimum that a neighbour has nearly
found. So a leading model also starts from the groups of the best model with one more component,
less any one of them, and from those of the best with one fewer, with any one halved.
"""

from collections.abc import Iterator
from math import inf

import numpy as np

from msdbfa._fit.starts.start import Partition
from msdbfa._search import tuning
from msdbfa._search.entry import Entry
from msdbfa._search.grid import Grid


def exchange_solutions(grids: list[Grid]) -> None:
    """Fit the leading models from the solutions of others, while that finds new optima."""
    tried: set[Entry] = set()
    for _ in range(tuning.MAX_EXCHANGES):
        untried = [(grid, entry) for grid, entry in _contenders(grids) if entry not in tried]
        if not untried:
            return
        grid, entry = untried[0]
        neighbours = [
            other for other in grids if abs(other.task.n_components - grid.task.n_components) <= 1
        ]
        groups = [part for other in neighbours for part in _partitions_from(other, grid, entry)]
        # A matrix model, which has no constraints, cannot start from other numbers of factors.
        rivals = [e for e in grid.sound_entries() if e is not entry and e.constraints]
        tried.add(entry)
        is_worth_fitting = entry.screened or groups
        if is_worth_fitting and grid.improve(entry, groups, rivals[: tuning.EXCHANGED_STARTS]):
            tried.difference_update(*(other.entries for other in neighbours))
        grid.fit_leader()


def _contenders(grids: list[Grid]) -> list[tuple[Grid, Entry]]:
    """Return the best few models and then each grid's leader, unless they are too far behind."""
    ranked = [(grid, entry) for grid in grids for entry in grid.sound_entries()]
    ranked.sort(key=lambda pair: pair[0].score(pair[1]))
    leaders = [(grid, entry) for grid, entry in ranked if grid.score(entry) == grid.best_score]
    best_score = min((grid.best_score for grid in grids), default=inf)
    return [
        (grid, entry)
        for grid, entry in ranked[: tuning.CONTENDERS] + leaders
        if grid.score(entry) < best_score + grid.margin
    ]


def _partitions_from(source: Grid, grid: Grid, entry: Entry) -> Iterator[Partition]:
    """Yield partitions for an entry of a grid, from the best models of a neighbouring grid."""
    G, partitions = grid.task.n_components, grid.partitions
    models = [other for other in source.sound_entries() if other is not entry]
    if G == 1 or not models:
        return
    assert models[0].solution is not None and models[0].partition is not None
    if source.task.n_components == G:
        yield from (e.partition for e in models[: tuning.EXCHANGED_PARTITIONS] if e.partition)
    elif source.task.n_components < G:
        rng = np.random.default_rng(grid.task.settings.seed)
        yield from partitions.splits(models[0].partition.groups, G - 1, rng)
    else:
        log_joint = models[0].solution.log_joint(partitions.block)
        for g in range(G + 1):
            yield Partition("one group removed", np.delete(log_joint, g, axis=1).argmax(axis=1))
