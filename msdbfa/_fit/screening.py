"""Short runs on the subsample, which spend the costly passes on the few best starts."""

from collections.abc import Iterable, Iterator, Sequence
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
from msdbfa._fit.starts.levels import with_kinds
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._fit.starts.skewness import skewed_starts
from msdbfa._fit.starts.start import Partition, Start, disagreement, start_from_partition


def begin_run(problem: Problem, start: Start, allows_collapse: bool) -> Run:
    """Return a new run. The simpler models only supply starts, so they never take AECM."""
    if problem.settings.algorithm == "aecm" and problem.role == "full":
        return Aecm(problem, start, allows_collapse)
    return QuasiNewton(problem, start, allows_collapse)


@dataclass(frozen=True)
class Screening:
    """Compares starts by short runs.

    Attributes
    ----------
    problem : Problem
        The model on the block of ``partitions``, or on that and a few more rows.
    partitions : StartingPartitions
    allows_collapse : bool
        Whether runs go on however small their components become.
    min_tol : float
        A lower bound on ``tol``.
    """

    problem: Problem
    partitions: StartingPartitions
    allows_collapse: bool = False
    min_tol: float = 0.0

    @property
    def settings(self) -> Settings:
        """The problem's."""
        return self.problem.settings

    def size_of(self, margin: tuning.Margin) -> float:
        """Return a margin for these rows, in units of log-likelihood."""
        fixed = margin.fixed * self.problem.data.row_weight
        return fixed + margin.per_row * self.partitions.total_weight

    @cached_property
    def tol(self) -> float:
        """The tolerance at which optima are compared."""
        G, p = self.problem.dimensions.G, self.problem.dimensions.p
        fixed = max(tuning.SHORT_TOL.fixed, tuning.SHORT_TOL_PER_VARIABLE.fixed * G * p)
        per_row = max(tuning.SHORT_TOL.per_row, tuning.SHORT_TOL_PER_VARIABLE.per_row * p)
        return max(self.size_of(tuning.Margin(fixed, per_row)), self.min_tol)

    @cached_property
    def rival_margin(self) -> float:
        """The lead of one of the model's own optima over another that may yet be overturned."""
        per_row = self.problem.model.law.e_step_bias
        if not self.partitions.is_whole:
            per_row += tuning.SUBSAMPLE_ERROR / np.sqrt(len(self.problem.block.X))
        return self.size_of(tuning.Margin(tuning.RIVAL_MARGIN, per_row))

    @cached_property
    def symmetric(self) -> Problem:
        """The problem without skewness, and with a typical value for each level or count.

        It is much cheaper, unless it is the problem itself. Censored cells stay as they are,
        because a pile of typical values would mislead the comparison of starts.
        """
        problem = self.problem
        if not (
            problem.is_skewed or problem.model.kinds.discrete or self.settings.algorithm == "aecm"
        ):
            return problem
        data = replace(problem.data, noise_floor=problem.data.coarse_floor)
        return replace(problem, model=problem.model.symmetric(), data=data, role="symmetric")

    def begin(self, problem: Problem, start: Start) -> Run:
        """Return a new run."""
        return begin_run(problem, start, self.allows_collapse)

    def symmetric_runs(self, starts: Iterable[Start], n_steps: int) -> list[Run]:
        """Return runs of a few steps without skewness, the best first."""
        runs = [self.begin(self.symmetric, start) for start in starts]
        advance_round(runs, self.tol, min(n_steps, self.settings.max_iter))
        return rank(runs)

    @property
    def _rounds(self) -> tuple[int, ...]:
        return (
            tuning.ROUND_STEPS
            if self.settings.heuristics.drops_runs_early
            else tuning.ROUND_STEPS[-1:]
        )

    def short_runs(self, runs: Sequence[Run], margin: float, target: float = -np.inf) -> list[Run]:
        """Advance runs in rounds, and return the distinct ones within ``margin`` of the best.

        The best comes first. A run is dropped once it cannot catch up, and all stop once none can
        reach ``target``.
        """
        rounds = tuning.AECM_ROUND_STEPS if self.settings.algorithm == "aecm" else self._rounds
        kept = list(runs)
        for n_steps in rounds:
            advance_round(kept, self.tol, min(n_steps, self.settings.max_iter))
            if n_steps > rounds[0] and any(run.collapsed for run in kept):
                # Runs may have been dropped for trailing one that has now collapsed.
                return self.short_runs(rank(runs), margin, target)
            ranked = rank(kept)
            kept = ranked[:1]
            for ahead, run in pairwise(ranked):
                is_distinct = ahead.score - run.score > tuning.SAME_OPTIMUM * self.tol
                further_gain = self._possible_gain(run, n_steps) if n_steps < rounds[-1] else 0.0
                if is_distinct and ranked[0].score - run.score < margin + further_gain:
                    kept.append(run)
            if all(run.score + self._possible_gain(run, n_steps) < target for run in kept):
                break
        return kept

    def _possible_gain(self, run: Run, n_steps: int) -> float:
        """Return what a run may yet gain on a leader. Large late gains grow rarer as it goes on."""
        if not self.settings.heuristics.allows_catching_up:
            return 0.0
        unforeseen = self.size_of(tuning.CATCH_UP_MARGIN) * tuning.ROUND_STEPS[0] / n_steps
        return unforeseen + tuning.EXPECTED_GAIN_FACTOR * run.expected_gain

    def advance_toward(self, run: Run, target: float, tol: float) -> bool:
        """Advance a run while its score may still exceed a target, and tell whether it does."""
        for n_steps in self._rounds:
            run.advance(tol, min(n_steps, self.settings.max_iter))
            if run.collapsed or run.score + self._possible_gain(run, n_steps) < target:
                return False
        return run.score > target

    def symmetric_leaders(self, partitions: Sequence[Partition]) -> Iterator[list[Run]]:
        """Yield the best symmetric fits of some partitions; if asked for more, the next best."""
        starts = self.partitions.starts(self.symmetric.model, partitions)
        runs = [self.begin(self.symmetric, start) for start in starts]
        if self.settings.algorithm == "aecm" and self.settings.init != "auto":
            yield runs  # the paper's procedure, with no other algorithm in front of it
            return
        margin = self.rival_margin
        if self.problem.is_skewed or self.problem.model.kinds.discrete:
            margin = self.size_of(tuning.SKEWNESS_MARGIN)
        while leaders := self.short_runs(runs, margin)[: self.settings.heuristics.n_finalists]:
            yield leaders
            runs = [run for run in runs if run not in leaders and not run.collapsed]

    def add_skewness(self, run: Run) -> list[Run]:
        """Return the model's own runs that go on from a symmetric one."""
        if run.problem is self.problem:
            return [run]
        return [self.begin(self.problem, start) for start in self._skewed(run.as_start())]

    def _skewed(self, start: Start) -> list[Start]:
        """Return the model's own starts for a symmetric one."""
        law, problem = self.problem.model.law, self.symmetric
        if problem.model == self.problem.model:
            return [start]
        log_joint = problem.log_joint(start.parameters)
        skewed = skewed_starts(law, start.parameters, problem.block, log_joint)
        kinds = self.problem.model.kinds
        return [start._replace(parameters=with_kinds(parameters, kinds)) for parameters in skewed]

    def run_from(self, partition: Partition) -> Run:
        """Return a run of the model itself from a partition, with no symmetric run between."""
        data, block = self.problem.data, self.problem.block
        filled = block._replace(X=np.nan_to_num(block.X))
        start = start_from_partition(self.symmetric.model, data, filled, partition)
        return self.begin(self.problem, self._skewed(start)[0])


def rank(runs: Iterable[Run]) -> list[Run]:
    """Return the runs that have not collapsed, the best first."""
    return sorted((run for run in runs if not run.collapsed), key=lambda run: -run.score)


def one_for_each_clustering(runs: list[Run]) -> list[Run]:
    """Return the runs whose groups differ from those of all that are kept before them."""
    kept = runs[:1]
    for run in runs[1:]:
        if all(disagreement(run.groups, other.groups) > tuning.SAME_CLUSTERING for other in kept):
            kept.append(run)
    return kept
