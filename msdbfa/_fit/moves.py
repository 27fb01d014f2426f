"""Moves from one optimum to a better one: of whole components, and of the signs of the skewness."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from msdbfa._data.rows import Block, join_blocks
from msdbfa._fit import tuning
from msdbfa._fit.problem import Problem
from msdbfa._fit.runs.run import Run
from msdbfa._fit.screening import Screening, rank
from msdbfa._fit.starts import distant, regroup, skewness
from msdbfa._fit.starts.start import Partition, disagreement
from msdbfa._typing import Ints


def move_a_component(screening: Screening, runs: list[Run]) -> list[Run]:
    """Try the leader's least useful component on half of another, and return the new leaders.

    Symmetric runs pick the one such move that is worth the model's own, dearer run.
    """
    problem, partitions, G = screening.problem, screening.partitions, screening.problem.dimensions.G
    if G <= 2:  # a split is then one more cut of all the rows
        return runs
    log_joint = problem.log_joint(runs[0].parameters)
    splits = partitions.splits(log_joint, np.random.default_rng(screening.settings.seed))
    starts = partitions.starts(screening.symmetric.model, partitions.distinct(splits, G))
    for trial in rank(screening.trial(start, tuning.ROUNDS[0]) for start in starts):
        if disagreement(trial.groups, log_joint.argmax(axis=1)) > tuning.SAME_PARTITION:
            new = screening.add_skewness(trial)
            return screening.short_runs(runs + new, screening.rival_margin)
    return runs


def find_distant_groups(screening: Screening, whole: Problem, leader: Run) -> list[Run]:
    """Return a run that gives components to tight groups of badly fitted rows, if it may win."""
    groups = list(islice(_tight_groups(whole, leader), whole.dimensions.G - 1))
    while groups:
        block, members = _including(leader.problem.block, groups)
        if len(block.X) == len(leader.groups) and _are_components(members, leader.groups):
            break
        wider, before = screening, leader
        if len(block.X) > len(leader.groups):
            wider = screening.on(screening.problem.on(block))
            before = wider.begin(wider.problem, leader.as_start())
            before.advance(wider.tol, tuning.ROUNDS[-1])
        # A subsample overstates a rare group, so one that loses here would lose on all the rows.
        for run in wider.runs_from(_partitions_with(members, wider.problem, leader)):
            if wider.overtakes(run, -np.inf if before.collapsed else before.merit, wider.tol):
                return [run]
        groups.pop()
    return []


def _tight_groups(whole: Problem, leader: Run) -> Iterator[Block]:
    """Yield groups among the worst fitted rows of all the data.

    A small component may be covering such a group along with a few ordinary rows, so it is ignored.
    """
    sizes = leader.sizes.copy()
    sizes[list(leader.start.small_groups)] = np.inf
    small = min(
        tuning.SUSPECT_ROWS * whole.data.row_weight, tuning.SMALL_SHARE * leader.sizes.mean()
    )
    ignored = sizes.argmin() if sizes.min() < small and leader.problem.block.labels is None else -1
    parameters = leader.parameters.take([g for g in range(len(sizes)) if g != ignored])
    evaluator = replace(whole.evaluator, dimensions=parameters.dimensions)
    whole.logbook.count_passes(1)
    suspects = whole.rows.reduce(distant.merge_suspects, distant.worst_rows, evaluator, parameters)
    return map(suspects.block.take, distant.tight_groups(suspects, parameters, whole.data))


def _are_components(members: Ints, groups: Ints) -> bool:
    """Tell whether each set of members is all, or nearly all, of one component."""
    counts = [np.bincount(groups[members == k]) for k in range(members.max() + 1)]
    return all(one.max() >= tuning.KEPT_SIZE * np.sum(groups == one.argmax()) for one in counts)


def _including(block: Block, groups: list[Block]) -> tuple[Block, Ints]:
    """Return a block with the groups' rows that it lacks, and each row's group or -1."""
    places = {row.tobytes(): i for i, row in enumerate(block.X + 0.0)}
    members = np.full(len(block.X), -1)
    for k, group in enumerate(groups):
        found = np.array([places.get(row.tobytes(), -1) for row in group.X + 0.0])
        new = group.take(found < 0)
        block = join_blocks(
            block, new._replace(labels=None if block.labels is None else new.row_labels)
        )
        members[found[found >= 0]] = k
        members = np.append(members, np.full(len(new.X), k))
    return block, members


def _partitions_with(members: Ints, problem: Problem, leader: Run) -> list[Partition]:
    """Return the partition, if any, in which the components least missed take the members."""
    log_joint, groups = problem.log_joint(leader.parameters)[members < 0], members.copy()
    kept, small = np.arange(problem.dimensions.G), dict(leader.start.small_groups)
    for k in range(members.max() + 1):
        choice = next(regroup.without_a_component(log_joint[:, kept], np.inf), None)
        if choice is None:  # each has rows of a known class
            return []
        spare, kept = int(kept[choice[0]]), np.delete(kept, choice[0])
        groups[members == k], small[spare] = spare, problem.block.row_weights[members == k].sum()
    groups[members < 0] = kept[log_joint[:, kept].argmax(axis=1)]
    whole = np.bincount(groups, minlength=problem.dimensions.G).all()
    return [Partition("distant group", groups, small)] if whole else []


def flip_skewness(screening: Screening, run: Run, tol: float, n_failures: int) -> Run:
    """Return the best run that flips lead to.

    Those that promise a gain are always tried, and doubtful ones until ``n_failures`` have failed.
    """
    problem, tried = run.problem, set[Hashable]()
    if screening.settings.algorithm == "aecm" or not problem.dimensions.r or run.collapsed:
        return run
    flips = skewness.flips(problem, run.parameters)
    while len(tried) < tuning.MOST_FLIPS:
        flip = next((flip for flip in flips if flip.key not in tried), None)
        doubt = tuning.DOUBTFUL_GAIN if n_failures > 0 else 0.0
        if flip is None or flip.expected_gain < tol + doubt or n_failures < 0:
            break
        tried.add(flip.key)
        trial = screening.begin(problem, run.as_start("flip")._replace(parameters=flip.parameters))
        if screening.overtakes(trial, run.merit + tuning.SAME_OPTIMUM * tol, tol):
            run, flips = trial, skewness.flips(problem, trial.parameters)
        else:
            n_failures -= 1
    return run
