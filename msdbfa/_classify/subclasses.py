"""Splitting a classifier's classes into components."""

from itertools import product

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block
from msdbfa._fit import driver
from msdbfa._fit.problem import Problem
from msdbfa._fit.settings import candidate_settings
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._model.laws.symmetric import Symmetric
from msdbfa._model.model import Model
from msdbfa._typing import Ints

MAX_COMPONENTS, ROWS_PER_COMPONENT = 4, 15  # of one class, where BIC chooses their number


def split_into_components(
    data: Dataset, block: Block, counts: list[int] | None, seed: int
) -> tuple[Ints, Ints]:
    """Return the component of each row of a block, and the class of each component.

    The block is standardised, and labelled with its classes. ``counts`` holds each class's number
    of components, or is None for BIC to choose.
    """
    components = np.empty(len(block.X), dtype=np.intp)
    component_classes: list[int] = []
    for label in range(block.row_labels.max() + 1):
        in_class = block.row_labels == label
        max_count = min(MAX_COMPONENTS, max(int(in_class.sum()) // ROWS_PER_COMPONENT, 1))
        candidates = range(1, max_count + 1) if counts is None else [counts[label]]
        subclasses = np.zeros(in_class.sum(), dtype=np.intp)
        if candidates[-1] > 1:
            class_data = data.of_rows(block.take(in_class)._replace(labels=None))
            subclasses = _cluster_by_bic(class_data, list(candidates), seed)
        components[in_class] = len(component_classes) + subclasses
        component_classes += [label] * (subclasses.max() + 1)
    return components, np.array(component_classes)


def _cluster_by_bic(data: Dataset, counts: list[int], seed: int) -> Ints:
    """Return the groups of the best mixture with no spurious or empty component, or even groups."""
    plan = driver.Plan(StartingPartitions(data))
    settings = candidate_settings(data.n_rows, "auto", seed)
    n = len(data.subsample.X)
    best_bic = np.inf
    best_groups = np.arange(n, dtype=np.intp) * counts[0] // n
    for G, constraints in product(counts, ("CCU", "UUU")):
        model = Model(Symmetric("free"), G, 2, constraints)
        solution = driver.fit(Problem.of(model, data, settings), plan)
        groups = solution.groups(data.subsample)
        is_valid = not solution.spurious and len(np.unique(groups)) == G
        if is_valid and (bic := solution.bic(data)) < best_bic:
            best_bic, best_groups = bic, groups
    return best_groups
