"""Short runs on the subsample, which spend the costly passes on the few best starts."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from msdbfa._fit import tuning
from msdbfa._fit.problem import Problem
from msdbfa._fit.runs.aecm import Aecm
from msdbfa._fit.runs.quasi_newton import QuasiNewton, advance_round
from msdbfa._fit.runs.run import Run
from msdbfa._fit.settings import Settings
from msdbfa._fit.starts.levels import add_thresholds
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._fit.starts.skewness import add_skewness
from msdbfa._fit.starts.start import Partition, Start, disagreement, start_from_partition


def begin_run(problem: Problem, start: Start, allows_collapse: bool) -> Run:
    """Return a new run. A symmetric stand-in only supplies starts, so it never uses AECM."""
    if problem.settings.algorithm == "aecm" and problem.role == "full":
        return Aecm(problem, start, allows_collapse)
    return QuasiNewton(problem, start, allows_collapse)


@dataclass(frozen=True)
class Screening:
    """Compares starts by short runs on the subsample."""

    problem: Problem  # the full model, on the block of ``partitions`` and perhaps a few more rows
    partitions: StartingPartitions
    allows_collapse: bool = False  # whether runs go on however small their components become
    min_tol: float = 0.0

    @property
    def settings(self) -> Settings:
        """The settings of the fit."""
        return self.problem.settings

    def _in_log_likelihood(self, margin: tuning.Margin) -> float:
        """Return the size of a margin on these rows."""
        fixed = margin.fixed * self.problem.data.row_weight
        return fixed + margin.per_row * self.partitions.total_weight

    @cached_property
    def tol(self) -> float:
        """The tolerance at which optima are compared."""
        G, p = self.problem.dimensions.G, self.problem.dimensions.p
        fixed = max(tuning.SHORT_TOL.fixed, tuning.SHORT_TOL_PER_VARIABLE.fixed * G * p)
        per_row = max(tuning.SHORT_TOL.per_row, tuning.SHORT_TOL_PER_VARIABLE.per_row * p)
        tol = self._in_log_likelihood(tuning.Margin(fixed, per_row))
        return max(tol, self.min_tol, self.problem.statistical_tol)

    @cached_property
    def rival_margin(self) -> float:
        """The lead of one optimum of the full model over another that may yet be overturned."""
        per_row = self.problem.model.law.e_step_bias
        if not self.partitions.is_whole:
            per_row += tuning.SUBSAMPLE_ERROR / np.sqrt(len(self.problem.block.X))
        return self._in_log_likelihood(tuning.Margin(tuning.RIVAL_MARGIN, per_row))

    @property
    def _has_simpler_model(self) -> bool:
        """Whether the model has skewness or discrete variables, which ``_symmetric`` lacks."""
        return self.problem.is_skewed or bool(self.problem.model.kinds.discrete)

    @cached_property
    def _symmetric(self) -> Problem:
        """The much cheaper problem with no skewness, and a typical value for each level or count.

        Censored cells stay censored, since ties at a typical value would mislead the comparison.
        """
        problem = self.problem
        if not self._has_simpler_model and self.settings.algorithm != "aecm":
            return problem
        data = replace(problem.data, noise_floor=problem.data.coarse_floor)
        return replace(problem, model=problem.model.symmetric(), data=data, role="symmetric")

    def begin_runs(self, starts: Iterable[Start]) -> list[Run]:
        """Return a new run of the full model from each start."""
        return [begin_run(self.problem, start, self.allows_collapse) for start in starts]

    def _begin_symmetric_runs(self, partitions: Iterable[Partition]) -> list[Run]:
        starts = self.partitions.starts(self._symmetric.model, partitions)
        return [begin_run(self._symmetric, start, self.allows_collapse) for start in starts]

    def symmetric_runs(self, partitions: Iterable[Partition], n_steps: int) -> list[Run]:
        """Return a run of a few steps without skewness from each partition, the best first."""
        runs = self._begin_symmetric_runs(partitions)
        advance_round(runs, self.tol, min(n_steps, self.settings.max_iter))
        return _rank(runs)

    @property
    def _round_steps(self) -> tuple[int, ...]:
        drops_early = self.settings.heuristics.drops_runs_early
        return tuning.ROUND_STEPS if drops_early else tuning.ROUND_STEPS[-1:]

    def select_leaders(self, runs: list[Run], margin: float, target: float = -np.inf) -> list[Run]:
        """Advance runs in rounds, and return the distinct optima within ``margin`` of the best.

        The best comes first. A run is dropped once it cannot catch up, and all stop once none can
        reach ``target``.
        """
        rounds = tuning.AECM_ROUND_STEPS if self.settings.algorithm == "aecm" else self._round_steps
        leaders = runs
        for n_steps in rounds:
            advance_round(leaders, self.tol, min(n_steps, self.settings.max_iter))
            if n_steps > rounds[0] and any(run.collapsed for run in leaders):
                # Runs may have been dropped for trailing one that has now collapsed.
                return self.select_leaders(_rank(runs), margin, target)
            ranked = _rank(leaders)
            leaders = ranked[:1]
            for ahead, run in pairwise(ranked):
                is_distinct = ahead.score - run.score > tuning.SAME_OPTIMUM * self.tol
                further_gain = self._possible_gain(run, n_steps) if n_steps < rounds[-1] else 0.0
                if is_distinct and ranked[0].score - run.score < margin + further_gain:
                    leaders.append(run)
            if all(run.score + self._possible_gain(run, n_steps) < target for run in leaders):
                break
        return leaders

    def _possible_gain(self, run: Run, n_steps: int) -> float:
        """Return what a run may yet gain on a leader. Large gains get rarer with more steps."""
        if not self.settings.heuristics.allows_catching_up:
            return 0.0
        margin = self._in_log_likelihood(tuning.CATCH_UP_MARGIN) * tuning.ROUND_STEPS[0] / n_steps
        return margin + tuning.EXPECTED_GAIN_FACTOR * run.expected_gain

    def try_to_beat(self, run: Run, target: float, tol: float) -> bool:
        """Advance a run while its score may still exceed a target, and tell whether it does."""
        for n_steps in self._round_steps:
            run.advance(tol, min(n_steps, self.settings.max_iter))
            if run.collapsed or run.score + self._possible_gain(run, n_steps) < target:
                return False
        return run.score > target

    def symmetric_leaders(self, partitions: Iterable[Partition]) -> Iterator[list[Run]]:
        """Yield the best few symmetric runs from some partitions, then the next few, and so on."""
        runs = self._begin_symmetric_runs(partitions)
        if self.settings.algorithm == "aecm" and self.settings.init != "auto":
            yield runs  # the paper's procedure, with no other algorithm in front of it
            return
        margin = self.rival_margin
        if self._has_simpler_model:
            margin = self._in_log_likelihood(tuning.SKEWNESS_MARGIN)
        n_finalists = self.settings.heuristics.n_finalists
        symmetric = replace(self, problem=self._symmetric)  # which has a tolerance of its own
        while leaders := symmetric.select_leaders(runs, margin)[:n_finalists]:
            yield leaders
            runs = [run for run in runs if run not in leaders and not run.collapsed]

    def skewed_runs(self, symmetric_run: Run) -> list[Run]:
        """Return the runs of the full model that go on from a symmetric run."""
        if symmetric_run.problem is self.problem:
            return [symmetric_run]
        return self.begin_runs(self._skewed_starts(symmetric_run.as_start()))

    def _skewed_starts(self, start: Start) -> list[Start]:
        """Return the starts of the full model that a start of the symmetric model leads to."""
        model = self.problem.model
        if self._symmetric.model == model:
            return [start]
        log_joint = self._symmetric.log_joint(start.parameters)
        skewed = add_skewness(model.law, start.parameters, self.problem.block, log_joint)
        return [start._replace(parameters=add_thresholds(fit, model.kinds)) for fit in skewed]

    def start_from_partition(self, partition: Partition) -> Start:
        """Return a start of the full model from a partition, with no symmetric run before it."""
        filled = self.problem.block._replace(X=np.nan_to_num(self.problem.block.X))
        start = start_from_partition(self._symmetric.model, self.problem.data, filled, partition)
        return self._skewed_starts(start)[0]


def _rank(runs: Iterable[Run]) -> list[Run]:
    """Return the runs that have not collapsed, the best first."""
    return sorted((run for run in runs if not run.collapsed), key=lambda run: -run.score)


def distinct_clusterings(runs: list[Run]) -> list[Run]:
    """Return the first run of each clustering, and drop later runs with nearly the same groups."""
    firsts = runs[:1]
    for run in runs[1:]:
        if all(disagreement(run.groups, first.groups) > tuning.SAME_CLUSTERING for first in firsts):
            firsts.append(run)
    return firsts
