"""Moves from one optimum to a better one: of whole components, and of the signs of the skewness."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from msdbfa._fit import tuning
from msdbfa._fit.problem import Problem
from msdbfa._fit.runs.run import Run
from msdbfa._fit.screening import Screening, begin_run
from msdbfa._fit.starts import distant_groups, merge_split, skewness
from msdbfa._fit.starts.start import Partition, Start, disagreement
from msdbfa._model.parameters import Extras
from msdbfa._typing import Ints


def merge_and_split(screening: Screening, runs: list[Run]) -> list[Run]:
    """Move components while that makes a new leader, and return the leaders."""
    rng = np.random.default_rng(screening.settings.seed)
    for _ in range(tuning.MAX_MOVES):
        leader = runs[0]
        runs = _move_one_component(screening, runs, rng)
        if runs[0] is leader or runs[0].score < leader.score + screening.tol:
            break
    return runs


def _move_one_component(
    screening: Screening, runs: list[Run], rng: np.random.Generator
) -> list[Run]:
    """Move the best run's least useful component to half of another, and return the new leaders.

    Symmetric runs pick the one such move that is worth a costlier run of the full model.
    """
    G = screening.problem.dimensions.G
    if G <= 2:  # a split is then just another partition of all the rows
        return runs
    log_joint = screening.problem.log_joint(runs[0].parameters)
    moves = screening.partitions.merge_split_moves(log_joint, rng)
    partitions = screening.partitions.distinct(moves, G)
    for trial in screening.symmetric_runs(partitions, tuning.ROUND_STEPS[0]):
        if disagreement(trial.groups, log_joint.argmax(axis=1)) > tuning.SAME_PARTITION:
            new_runs = screening.skewed_runs(trial)
            return screening.select_leaders(runs + new_runs, screening.rival_margin)
    return runs


def add_distant_groups(screening: Screening, all_rows: Problem, leader: Run) -> list[Run]:
    """Return one run that gives components to tight groups of badly fitted rows, if it may win."""
    parameters = leader.parameters.take(_components_without_tiniest(all_rows, leader))
    groups = distant_groups.find_distant_groups(all_rows, parameters, all_rows.rows)
    for n_groups in range(min(len(groups), all_rows.dimensions.G - 1), 0, -1):
        block, distant_labels = distant_groups.append_groups(
            leader.problem.block, groups[:n_groups]
        )
        extended = screening
        if len(block.X) > len(leader.groups):  # the subsample lacked some of the groups' rows
            extended = replace(screening, problem=screening.problem.on_block(block))
        elif _are_already_components(distant_labels, leader.groups):
            break
        partition = _partition_with_distant(distant_labels, extended.problem, leader)
        if partition is not None:
            start = extended.start_from_partition(partition)
            (run,) = extended.begin_runs([_keep_unchanged_components(start, partition, leader)])
            if _may_beat_leader(extended, run, leader, distant_labels):
                return [run]
    return []


def _may_beat_leader(screening: Screening, run: Run, leader: Run, distant_labels: Ints) -> bool:
    """Advance a run whose rows may extend the leader's, and tell whether it may win on all rows."""
    if screening.problem is leader.problem:
        return screening.try_to_beat(run, leader.score, screening.tol)
    (rival,) = screening.begin_runs([leader.as_start()])
    # Most such runs lose to the leader as it is, which then need not be fitted to the new rows.
    for n_steps in (1, tuning.ROUND_STEPS[-1]):
        rival.advance(screening.tol, n_steps)
        # A rival that has given its own components to these rows is no longer the leader's
        # clustering. It is this run's optimum, so the two would only tie.
        if rival.collapsed or _are_already_components(distant_labels, rival.groups):
            return screening.try_to_beat(run, -np.inf, screening.tol)
        run.advance(screening.tol, tuning.ROUND_STEPS[0])
        # The leader's overfit of the subsample is no lead on all the rows.
        n_free = (distant_labels.max() + 1) * run.problem.dimensions.width
        excess = _overstated_gain(run, rival, len(leader.groups)) - screening.rival_margin - n_free
        if not screening.try_to_beat(run, rival.score + max(excess, 0), screening.tol):
            return False
    return True


def _keep_unchanged_components(start: Start, partition: Partition, leader: Run) -> Start:
    """Return a partition's start, with the leader's estimates where it has the same group."""
    G = start.parameters.dimensions.G
    old, new = leader.groups, partition.groups
    n_shared = np.bincount(old[old == new[: len(old)]], minlength=G)
    sizes = np.maximum(np.bincount(old, minlength=G), np.bincount(new, minlength=G))
    is_unchanged = n_shared >= (1 - tuning.SAME_CLUSTERING) * sizes
    parameters = start.parameters.copy()
    parameters.table[is_unchanged] = leader.parameters.table[is_unchanged]
    parameters.weights[:] = start.parameters.weights
    return start._replace(parameters=parameters)


def _overstated_gain(run: Run, rival: Run, n_sampled: int) -> float:
    """Return the part of a run's lead that is due to rows which were appended to the subsample.

    The subsample is the first ``n_sampled`` rows. Each of those stands for many rows of the table,
    but an appended row stands only for itself.
    """
    problem = run.problem
    appended = problem.block.take(slice(n_sampled, None))
    gained, lost = (
        problem.evaluator.statistics(appended, each.parameters, Extras.NONE)[0]
        for each in (run, rival)
    )
    sampled_fraction = problem.block.row_weights[:n_sampled].sum() / problem.data.size
    return float((1 - sampled_fraction) * (gained - lost))


def _components_without_tiniest(all_rows: Problem, leader: Run) -> list[int]:
    """Return the numbers of a run's components, without the smallest if that is very small.

    Such a component may cover a distant group along with a few ordinary rows, and would hide it.
    """
    components = list(range(all_rows.dimensions.G))
    sizes = leader.sizes.copy()
    searched_weight = tuning.N_WORST_ROWS * all_rows.data.row_weight
    min_size = min(searched_weight, tuning.SMALL_COMPONENT_RATIO * sizes.mean())
    sizes[list(leader.start.small_groups.distant)] = np.inf
    if sizes.min() < min_size and leader.problem.block.labels is None:
        components.remove(int(sizes.argmin()))
    return components


def _are_already_components(distant_labels: Ints, components: Ints) -> bool:
    """Tell whether each distant group is all, or nearly all, of one component's rows."""
    sizes = np.bincount(components)
    counts = (np.bincount(components[distant_labels == k]) for k in range(distant_labels.max() + 1))
    return all(
        count.max() >= tuning.MIN_RETAINED_FRACTION * sizes[count.argmax()] for count in counts
    )


def _partition_with_distant(distant_labels: Ints, problem: Problem, run: Run) -> Partition | None:
    """Return the partition, if any, that gives a run's least useful components to distant groups.

    ``distant_labels`` holds each row's distant group, or -1 for an ordinary row.
    """
    log_joint = problem.log_joint(run.parameters)[distant_labels < 0]
    groups = distant_labels.copy()
    remaining = np.arange(problem.dimensions.G)
    distant_sizes = {}
    for k in range(distant_labels.max() + 1):
        removal = next(merge_split.cheapest_removals(log_joint[:, remaining], np.inf), None)
        if removal is None:  # every component has rows of a known class
            return None
        freed = int(remaining[removal[0]])
        remaining = remaining[remaining != freed]
        groups[distant_labels == k] = freed
        distant_sizes[freed] = problem.block.row_weights[distant_labels == k].sum()
    groups[distant_labels < 0] = remaining[log_joint[:, remaining].argmax(axis=1)]
    if not np.bincount(groups, minlength=problem.dimensions.G).all():
        return None
    return Partition("distant group", groups, run.start.small_groups.with_distant(distant_sizes))


def flip_skewness(screening: Screening, run: Run, tol: float, tries_doubtful: bool) -> Run:
    """Return the best run that changing the signs of an optimum's skewness leads to.

    ``tol`` is the tolerance of the new runs, and the least gain that is worth one. With
    ``tries_doubtful``, flips that promise no gain are tried too, until a few have failed.
    Otherwise the first failure ends the search.
    """
    problem = run.problem
    can_flip = problem.is_skewed and problem.settings.algorithm != "aecm" and not run.collapsed
    if not (can_flip and problem.settings.heuristics.flips_skewness):
        return run
    # Only the flips of a diagonal skewness are ranked, so that failures tell of the later ones.
    max_failures = tuning.MAX_FAILED_FLIPS if problem.model.law.diagonal_skew else tuning.MAX_FLIPS
    failures_left = max_failures if tries_doubtful else 0
    flips = skewness.propose_flips(problem, run.parameters)
    tried: set[Hashable] = set()
    while len(tried) < tuning.MAX_FLIPS and failures_left >= 0:
        flip = next((flip for flip in flips if flip.key not in tried), None)
        min_gain = tol + tuning.MIN_FLIP_GAIN if failures_left > 0 else tol
        if flip is None or flip.expected_gain < min_gain:
            break
        tried.add(flip.key)
        start = Start("flip", flip.parameters, run.start.small_groups)
        trial = begin_run(problem, start, screening.allows_collapse)
        if screening.try_to_beat(trial, run.score + tuning.SAME_OPTIMUM * tol, tol):
            run = trial
            flips = skewness.propose_flips(problem, run.parameters)
        else:
            failures_left -= 1
    return run
