"""Moves from one optimum to a better one: of whole components, and of the signs of the skewness."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from msdbfa._fit import tuning
from msdbfa._fit.problem import Problem
from msdbfa._fit.runs.run import Run
from msdbfa._fit.screening import Screening
from msdbfa._fit.starts import distant_groups, merge_split, skewness
from msdbfa._fit.starts.start import Partition, disagreement
from msdbfa._typing import Ints


def move_a_component(screening: Screening, runs: list[Run]) -> list[Run]:
    """Try the leader's least useful component on half of another, and return the new leaders.

    Symmetric runs pick the one such move that is worth a costlier run of the model itself.
    """
    problem, partitions, G = screening.problem, screening.partitions, screening.problem.dimensions.G
    if G <= 2:  # a split is then just another partition of all the rows
        return runs
    log_joint = problem.log_joint(runs[0].parameters)
    splits = partitions.splits(log_joint, np.random.default_rng(screening.settings.seed))
    starts = partitions.starts(screening.symmetric.model, partitions.distinct(splits, G))
    for trial in screening.symmetric_runs(starts, tuning.ROUND_STEPS[0]):
        if disagreement(trial.groups, log_joint.argmax(axis=1)) > tuning.SAME_PARTITION:
            new = screening.add_skewness(trial)
            return screening.short_runs(runs + new, screening.rival_margin)
    return runs


def add_distant_groups(screening: Screening, whole: Problem, leader: Run) -> list[Run]:
    """Return a run that gives components to tight groups of badly fitted rows, if it may win."""
    parameters = leader.parameters.take(_ordinary_components(whole, leader))
    groups = distant_groups.find_distant_groups(whole, parameters, whole.rows)[
        : whole.dimensions.G - 1
    ]
    while groups:
        block, members = distant_groups.with_groups(leader.problem.block, groups)
        if len(block.X) == len(leader.groups) and _are_components(members, leader.groups):
            break
        wider, before = screening, leader
        if len(block.X) > len(leader.groups):
            wider = replace(screening, problem=screening.problem.with_block(block))
            before = wider.begin(wider.problem, leader.as_start())
            before.advance(wider.tol, tuning.ROUND_STEPS[-1])
        # A subsample overstates a rare group, so one that loses here would lose on all the rows.
        partition = _partition_with(members, wider.problem, leader)
        if partition is not None:
            run = wider.run_from(partition)
            if wider.advance_toward(run, -np.inf if before.collapsed else before.score, wider.tol):
                return [run]
        groups.pop()
    return []


def _ordinary_components(whole: Problem, leader: Run) -> list[int]:
    """Return all the components but a very small one.

    That one may be covering a distant group along with a few ordinary rows, and would hide it.
    """
    components, sizes = list(range(whole.dimensions.G)), leader.sizes.copy()
    small = min(
        tuning.N_WORST_ROWS * whole.data.row_weight, tuning.SMALL_COMPONENT_RATIO * sizes.mean()
    )
    sizes[list(leader.start.small_groups.distant)] = np.inf
    if sizes.min() < small and leader.problem.block.labels is None:
        components.remove(int(sizes.argmin()))
    return components


def _are_components(members: Ints, groups: Ints) -> bool:
    """Tell whether each set of members is all, or nearly all, of one component."""
    counts = [np.bincount(groups[members == k]) for k in range(members.max() + 1)]
    return all(
        one.max() >= tuning.MIN_RETAINED_FRACTION * np.sum(groups == one.argmax()) for one in counts
    )


def _partition_with(members: Ints, problem: Problem, leader: Run) -> Partition | None:
    """Return the partition, if any, in which the least useful components take the members."""
    log_joint, groups = problem.log_joint(leader.parameters)[members < 0], members.copy()
    kept, small_groups = np.arange(problem.dimensions.G), leader.start.small_groups
    for k in range(members.max() + 1):
        choice = next(merge_split.without_a_component(log_joint[:, kept], np.inf), None)
        if choice is None:  # each has rows of a known class
            return None
        spare, kept = int(kept[choice[0]]), np.delete(kept, choice[0])
        groups[members == k] = spare
        size = problem.block.row_weights[members == k].sum()
        small_groups = small_groups.with_distant({spare: size})
    groups[members < 0] = kept[log_joint[:, kept].argmax(axis=1)]
    if not np.bincount(groups, minlength=problem.dimensions.G).all():
        return None
    return Partition("distant group", groups, small_groups)


def flip_skewness(screening: Screening, run: Run, tol: float, tries_doubtful: bool) -> Run:
    """Return the best run that changes of the skewness's signs lead to.

    Parameters
    ----------
    screening : Screening
    run : Run
        An optimum.
    tol : float
        The tolerance of the new runs, and the least gain that is worth one.
    tries_doubtful : bool
        Whether to try flips that promise no gain, until a few have failed. Otherwise the first
        failure ends the search.
    """
    problem, settings = run.problem, screening.settings
    can_flip = problem.is_skewed and settings.algorithm != "aecm" and not run.collapsed
    if not (can_flip and settings.heuristics.flips_skewness):
        return run
    failures_left = skewness.doubtful_flips(problem.model.law) if tries_doubtful else 0
    flips, tried = skewness.flips(problem, run.parameters), set[Hashable]()
    while len(tried) < tuning.MAX_FLIPS and failures_left >= 0:
        flip = next((flip for flip in flips if flip.key not in tried), None)
        min_gain = tol + tuning.MIN_FLIP_GAIN if failures_left > 0 else tol
        if flip is None or flip.expected_gain < min_gain:
            break
        tried.add(flip.key)
        trial = screening.begin(problem, run.as_start("flip")._replace(parameters=flip.parameters))
        if screening.advance_toward(trial, run.score + tuning.SAME_OPTIMUM * tol, tol):
            run, flips = trial, skewness.flips(problem, trial.parameters)
        else:
            failures_left -= 1
    return run
