"""Fitting a model to groups that were found in another way, without losing them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from msdbfa._data.rows import Block, InMemoryRows
from msdbfa._fit import driver, tuning
from msdbfa._fit.all_rows import label_by_start
from msdbfa._fit.driver import Plan
from msdbfa._fit.problem import Problem
from msdbfa._fit.solution import Solution
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._fit.starts.start import SmallGroups, Start
from msdbfa._typing import Ints


def _quick_problem(whole: Problem, block: Block) -> Problem:
    """Return the problem of a quick fit to a standardised block, which shares the fit's log."""
    settings = replace(
        whole.settings, init="kmeans", tol=tuning.QUICK_TOL, max_iter=tuning.ROUND_STEPS[-1]
    )
    return replace(Problem.of(whole.model, whole.data.of_rows(block), settings), log=whole.log)


def start_from_labels(whole: Problem, labelled: Block) -> Start:
    """Return a quick fit to a standardised block whose labels all name components."""
    problem = _quick_problem(whole, labelled)
    solution = driver.fit(problem, Plan(StartingPartitions(problem.data)))
    sizes = np.bincount(labelled.row_labels, labelled.row_weights)
    return Start("given", solution.parameters, SmallGroups.of_sizes(sizes))


def fit_to_classes(whole: Problem, labelled: Block, classes: Ints) -> Solution:
    """Fit to rows whose labels name classes, from a block whose labels name components.

    ``classes`` holds each component's class.
    """
    plan = Plan(starts=[start_from_labels(whole, labelled)], allows_collapse=True)
    return driver.fit(replace(whole, classes=classes), plan)


def fit_keeping_groups(
    whole: Problem, start: Start, block: Block, groups: Ints, accepts: Callable[[Ints], bool]
) -> Solution:
    """Return the maximum nearest to a start if it keeps the groups. Otherwise hold the rows.

    Parameters
    ----------
    whole : Problem
    start : Start
        A fit to the block, with ``groups`` as its labels.
    block : Block
        Some of the standardised rows, with the user's own labels if there are any.
    groups : ndarray of int
        The group of each of them.
    accepts : callable
        Tells whether another grouping of the block is near enough.
    """
    data = whole.data
    is_all = data.is_small and len(block.X) == len(data.subsample.X)
    n_groups = len(np.unique(whole.evaluator.groups(block, start.parameters)))
    # A quick fit to the block shows most regroupings, before all the rows are paid for.
    free = start
    for problem in (_quick_problem(whole, block), whole):
        solution = driver.fit(problem, Plan(starts=[free], allows_collapse=True))
        found = whole.evaluator.groups(block, solution.parameters)
        if len(np.unique(found)) < n_groups or not accepts(found):
            break
        free = solution.as_start(start.name)
    else:
        return solution
    held = InMemoryRows([block._replace(labels=groups)]) if is_all else label_by_start(whole, start)
    return driver.fit(whole, Plan(starts=[start], allows_collapse=True, held_rows=held))
