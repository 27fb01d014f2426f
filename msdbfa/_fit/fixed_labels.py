"""Fitting a model to groups that were found in another way, without losing them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from msdbfa._data.rows import Block, InMemoryRows
from msdbfa._fit import driver, tuning
from msdbfa._fit.driver import Plan
from msdbfa._fit.problem import Problem
from msdbfa._fit.solution import Solution
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._fit.starts.start import SmallGroups, Start
from msdbfa._typing import Ints


def _quick_problem(problem: Problem, block: Block) -> Problem:
    """Return the problem of a quick fit to a standardised block, which shares the fit's log."""
    max_iter = tuning.ROUND_STEPS[-1]
    settings = replace(problem.settings, init="kmeans", tol=tuning.QUICK_TOL, max_iter=max_iter)
    quick = Problem.of(problem.model, problem.data.of_rows(block), settings)
    return replace(quick, log=problem.log)


def start_from_labels(problem: Problem, labelled: Block) -> Start:
    """Return a quick fit to a standardised block whose labels all name components."""
    quick = _quick_problem(problem, labelled)
    solution = driver.fit(quick, Plan(StartingPartitions(quick.data)))
    sizes = np.bincount(labelled.row_labels, labelled.row_weights)
    return Start("given", solution.parameters, SmallGroups.trusting_all(sizes))


def fit_to_classes(problem: Problem, labelled: Block, component_classes: Ints) -> Solution:
    """Fit to rows whose labels name classes, starting from a block whose labels name components."""
    plan = Plan(starts=[start_from_labels(problem, labelled)], allows_collapse=True)
    return driver.fit(replace(problem, classes=component_classes), plan)


def fit_keeping_groups(
    problem: Problem, start: Start, block: Block, groups: Ints, is_close: Callable[[Ints], bool]
) -> Solution:
    """Return the maximum nearest to a start if it keeps the groups. Otherwise hold the rows.

    ``start`` was fitted to the ``groups`` of a standardised ``block``, whose labels are the user's.
    ``is_close`` tells whether another grouping of the block is near enough to ``groups``.
    """
    n_groups = len(np.unique(problem.evaluator.groups(block, start.parameters)))
    # A quick fit to the block shows most regroupings, before the costly fit to all the rows.
    next_start = start
    for stage in (_quick_problem(problem, block), problem):
        solution = driver.fit(stage, Plan(starts=[next_start], allows_collapse=True))
        new_groups = problem.evaluator.groups(block, solution.parameters)
        if len(np.unique(new_groups)) < n_groups or not is_close(new_groups):
            break
        next_start = solution.as_start(start.name)
    else:
        return solution
    plan = Plan(starts=[start], allows_collapse=True, holds_rows=True)
    if problem.data.is_small and len(block.X) == len(problem.data.subsample.X):
        plan = replace(plan, held_rows=InMemoryRows([block._replace(labels=groups)]))
    return driver.fit(problem, plan)
