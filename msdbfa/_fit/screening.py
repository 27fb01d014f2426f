"""Short runs on the subsample, which spend the costly passes on the few best starts."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from msdbfa._fit import tuning
from msdbfa._fit.problem import Problem
from msdbfa._fit.runs.aecm import Aecm
from msdbfa._fit.runs.quasi_newton import QuasiNewton
from msdbfa._fit.runs.run import Run
from msdbfa._fit.settings import Settings
from msdbfa._fit.starts.partitions import Partitions
from msdbfa._fit.starts.skewness import skewed_starts
from msdbfa._fit.starts.start import Partition, Start, disagreement, fit_groups


@dataclass(frozen=True)
class Screening:
    """Compares starts for ``problem``, whose rows are the block of ``partitions`` or a few more."""

    problem: Problem
    partitions: Partitions
    settings: Settings
    allows_collapse: bool = False
    least_tol: float = 0.0

    def size_of(self, margin: tuning.Margin) -> float:
        """Return a margin for these rows."""
        fixed = margin.fixed * self.problem.data.row_weight
        return fixed + margin.per_row * self.partitions.total_weight

    @cached_property
    def tol(self) -> float:
        """The tolerance at which optima are compared."""
        G, p = self.problem.dimensions[:2]
        tol = self.size_of(
            tuning.Margin(
                max(tuning.SHORT_TOL.fixed, tuning.SHORT_TOL_PER_VARIABLE.fixed * G * p),
                max(tuning.SHORT_TOL.per_row, tuning.SHORT_TOL_PER_VARIABLE.per_row * p),
            )
        )
        return max(tol, self.least_tol)

    @cached_property
    def rival_margin(self) -> float:
        """The lead of one of the model's own optima over another that is not yet safe."""
        bias = tuning.E_STEP_BIAS * self.problem.model.law.diagonal_skew
        luck = tuning.SUBSAMPLE_LUCK / np.sqrt(len(self.problem.block.X))
        per_row = bias + (0.0 if self.partitions.is_whole else luck)
        return self.size_of(tuning.RIVAL_MARGIN._replace(per_row=per_row))

    @cached_property
    def symmetric(self) -> Problem:
        """The problem without skewness, which may be the problem itself."""
        if not self.problem.dimensions.r and self.settings.algorithm == "auto":
            return self.problem
        return self.problem.with_model(self.problem.model.symmetric(), "symmetric")

    def begin(self, problem: Problem, start: Start) -> Run:
        """Return a new run. The simpler models only supply starts, so they never take AECM."""
        by_aecm = self.settings.algorithm == "aecm" and problem.role == "full"
        run = (Aecm if by_aecm else QuasiNewton)(problem, start)
        return run.allow_collapse() if self.allows_collapse else run

    def trial(self, start: Start, n_steps: int) -> Run:
        """Return a symmetric run of a few steps."""
        run = self.begin(self.symmetric, start)
        return run.advance(self.tol, min(n_steps, self.settings.max_iter))

    def short_runs(self, runs: Iterable[Run], margin: float, bar: float = -np.inf) -> list[Run]:
        """Advance runs, and return the distinct ones within ``margin`` of the best, that first.

        They stop early if none can reach ``bar``.
        """
        entrants, by_aecm = list(runs), self.settings.algorithm == "aecm"
        rounds = tuning.AECM_ROUNDS if by_aecm else tuning.ROUNDS
        runs = entrants
        for n_steps in rounds:
            for run in runs:
                run.advance(self.tol, min(n_steps, self.settings.max_iter))
            if n_steps > rounds[0] and any(run.collapsed for run in runs):
                # Runs may have been dropped for trailing one that has now collapsed.
                return self.short_runs(rank(entrants), margin, bar)
            ranked, runs = rank(runs), []
            for ahead, run in zip([None, *ranked], ranked, strict=False):
                reach = margin + (self._catch_up(run, n_steps) if n_steps < rounds[-1] else 0.0)
                if ahead is None or (
                    ahead.merit - run.merit > tuning.SAME_OPTIMUM * self.tol
                    and ranked[0].merit - run.merit < reach
                ):
                    runs.append(run)
            if all(run.merit + self._catch_up(run, n_steps) < bar for run in runs):
                break
        return runs

    def _catch_up(self, run: Run, n_steps: int) -> float:
        """Return what a run may yet gain on a leader. Surprises grow rarer as it goes on."""
        surprise = self.size_of(tuning.CATCH_UP) * tuning.ROUNDS[0] / n_steps
        return surprise + tuning.CATCH_UP_GAINS * run.expected_gain

    def overtakes(self, run: Run, merit: float, tol: float) -> bool:
        """Advance a run while it may still beat a merit, and tell whether it does."""
        for n_steps in tuning.ROUNDS:
            run.advance(tol, min(n_steps, self.settings.max_iter))
            if run.collapsed or run.merit + self._catch_up(run, n_steps) < merit:
                return False
        return run.merit > merit

    def symmetric_leaders(self, partitions: Sequence[Partition]) -> Iterator[list[Run]]:
        """Yield the best symmetric fits of some partitions; if asked for more, the next best."""
        starts = self.partitions.starts(self.symmetric.model, partitions)
        runs = [self.begin(self.symmetric, start) for start in starts]
        if self.settings.algorithm == "aecm" and self.settings.init != "auto":
            yield runs  # the paper's procedure, with no other algorithm in front of it
            return
        margin = (
            self.size_of(tuning.SKEWNESS_MARGIN) if self.problem.dimensions.r else self.rival_margin
        )
        while leaders := self.short_runs(runs, margin)[: tuning.FINALISTS]:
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
        return [start._replace(parameters=parameters) for parameters in skewed]

    def runs_from(self, partitions: Iterable[Partition]) -> list[Run]:
        """Return a run of the model itself from each partition, with no symmetric run between."""
        data, block = self.problem.data, self.problem.block
        filled = block._replace(X=np.nan_to_num(block.X))
        starts = (fit_groups(self.symmetric.model, data, filled, one) for one in partitions)
        return [self.begin(self.problem, self._skewed(start)[0]) for start in starts]

    def on(self, problem: Problem) -> "Screening":
        """Return the screening of another problem."""
        return replace(self, problem=problem)


def rank(runs: Iterable[Run]) -> list[Run]:
    """Return the runs that have not collapsed, the best first."""
    return sorted((run for run in runs if not run.collapsed), key=lambda run: -run.merit)


def one_for_each_clustering(runs: list[Run]) -> list[Run]:
    """Return the first few runs whose groups differ."""
    kept = runs[:1]
    for run in runs[1:]:
        if all(disagreement(run.groups, other.groups) > tuning.OTHER_CLUSTERING for other in kept):
            kept.append(run)
    return kept[: tuning.FINALISTS]
