"""Splitting a classifier's classes into components."""

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block
from msdbfa._fit import driver
from msdbfa._fit.problem import Problem
from msdbfa._fit.settings import candidate_settings
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._model.criteria import bic_of
from msdbfa._model.laws.symmetric import Symmetric
from msdbfa._model.model import Model
from msdbfa._typing import Ints

MAX_COMPONENTS, ROWS_PER_COMPONENT = 4, 15  # of one class, where BIC chooses


def split_into_components(
    data: Dataset, block: Block, counts: list[int] | None, seed: int
) -> tuple[Ints, Ints]:
    """Return the component of each row of a block, and the class of each component.

    Parameters
    ----------
    data : Dataset
    block : Block
        Some of its standardised rows, all with a class as their label.
    counts : list of int or None
        The number of components of each class. Without it, BIC chooses.
    seed : int
        Seeds the starts.
    """
    groups, classes = np.empty(len(block.X), dtype=np.intp), list[int]()
    for c in range(block.row_labels.max() + 1):
        rows = block.row_labels == c
        most = min(MAX_COMPONENTS, max(int(rows.sum()) // ROWS_PER_COMPONENT, 1))
        asked = range(1, most + 1) if counts is None else [counts[c]]
        own = np.zeros(rows.sum(), dtype=np.intp)
        if asked[-1] > 1:
            own = _split(data.of_rows(block.take(rows)._replace(labels=None)), list(asked), seed)
        groups[rows] = len(classes) + own
        classes += [c] * (own.max() + 1)
    return groups, np.array(classes)


def _split(data: Dataset, counts: list[int], seed: int) -> Ints:
    """Return the groups of the best mixture by BIC that leaves no component empty."""
    plan, block = driver.Plan(StartingPartitions(data)), data.subsample
    settings = candidate_settings(data.n_rows, "auto", seed)
    best_bic, best_groups = np.inf, np.arange(len(block.X)) * counts[0] // len(block.X)
    for model in (Model(Symmetric("free"), G, 2, c) for G in counts for c in ("CCU", "UUU")):
        solution = driver.fit(Problem.of(model, data, settings), plan)
        groups = solution.groups(block)
        bic = bic_of(solution.history[-1], data.size, solution.model.n_parameters(data.n_variables))
        is_sound = not solution.spurious and len(np.unique(groups)) == model.n_components
        if is_sound and bic < best_bic:
            best_bic, best_groups = bic, groups
    return best_groups
