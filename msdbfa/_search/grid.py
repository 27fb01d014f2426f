"""The models of a search that share an estimator and a number of components.

Each model gets a short fit, which starts from the solutions of the best models so far and stops
once it cannot win. The leaders then get a full fit, from all the starts. If that finds a new
optimum, their neighbours start again from it. Models are fitted in batches whose members do not
depend on each other, so that threads can take them in any order.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from msdbfa._core.threads import default_threads, resolve_threads
from msdbfa._errors import FitError
from msdbfa._fit.driver import Plan
from msdbfa._fit.problem import Problem
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._model.criteria import information_criteria
from msdbfa._parallel import TaskRunner, ThreadPool
from msdbfa._search import tuning
from msdbfa._search.entry import Entry, Task
from msdbfa._search.factors import factors_between, next_factors
from msdbfa._search.fitting import criterion_of, fit_entry, start_from
from msdbfa._typing import ProgressCallback


def _nesting_order(entry: Entry) -> tuple[int, str]:
    """Order entries so that each comes after all that are nested in it."""
    return entry.n_factors or 0, entry.constraints or ""


@dataclass
class Grid:
    """One task's models, as far as they have been fitted."""

    task: Task
    partitions: StartingPartitions
    pool: ThreadPool
    entries: list[Entry] = field(default_factory=list)

    def search(self) -> list[Entry]:
        """Fit and score the models, and return them."""
        task = self.task
        if task.constraints is None:
            self.fit_fully(self._add(task.factors or [None], [None]))
        elif task.factors is None:
            self._raise_factors(task.constraints)
        else:
            for q in task.factors:
                self._fit_shortly(self._add([q], task.constraints))
        self.fit_leaders(1)
        return self.entries

    def _raise_factors(self, constraints: Sequence[str]) -> None:
        """Raise q from 1, in growing steps, for each constraint whose criterion improves.

        A constraint that is not near the lead goes on only while it is catching up.
        """
        q: int | None = 1
        last_values = dict.fromkeys(constraints, np.inf)
        last_lags = dict.fromkeys(constraints, np.inf)
        active = list(constraints)
        while active and q is not None:
            batch = self._add([q], active)
            self._fit_shortly(batch)
            values = dict(zip(active, map(self._criterion, batch), strict=True))
            best = self.best_criterion
            leading = sorted(values.values())[: tuning.LEADING_CONSTRAINTS][-1]
            active = []
            for letters, value in values.items():
                gain, lag = last_values[letters] - value, value - best
                is_catching_up = lag < tuning.STEPS_TO_CATCH_UP * (last_lags[letters] - lag)
                is_near_lead = value <= min(leading, best + gain) + self.margin
                if gain > 0 and (is_catching_up or is_near_lead):
                    active.append(letters)
                last_values[letters], last_lags[letters] = value, lag
            q = next_factors(q, self.partitions)

    def fit_leaders(self, n_full_fits: int) -> None:
        """Give full fits to the leader, and to close rivals until ``n_full_fits`` have had one."""
        n_restarts = 0
        while ranked := self._ranked():
            leader, before = ranked[0], self._criterion(ranked[0])
            if leader.screened and (untried := self._add_around(leader)):
                self._fit_shortly(untried)
                continue
            n_done = sum(not (entry.screened or entry.same_as) for entry in self.entries)
            near = [e for e in ranked if e.screened and self._criterion(e) <= before + self.margin]
            batch = [leader] if leader.screened else near[: max(n_full_fits - n_done, 0)]
            if not batch:
                break
            self.fit_fully(batch)
            best = min(batch, key=self._criterion)
            gain = before - self._criterion(best)
            is_new_optimum = (
                self._ranked()[:1] == [best] and gain > tuning.NEW_OPTIMUM * self.margin
            )
            if is_new_optimum and n_restarts < tuning.MAX_RESTARTS:
                self._fit_shortly(self._worth_restarting(best, gain) + self._add_around(best), best)
                n_restarts += 1
        self.inherit_nested_fits()

    @property
    def best_criterion(self) -> float:
        """The lowest value of the criterion."""
        return min(map(self._criterion, self.entries))

    @property
    def margin(self) -> float:
        """The lead in the criterion that a full fit may still overturn."""
        data, (fixed, per_row) = self.partitions.data, tuning.SHORT_FIT_MARGIN
        return 2 * (fixed * data.row_weight + per_row * data.size)

    def _criterion(self, entry: Entry) -> float:
        return criterion_of(entry, self.task.criterion)

    def _ranked(self) -> list[Entry]:
        """Return the distinct models that have not failed, the best first."""
        usable = (entry for entry in self.entries if not entry.error and not entry.same_as)
        return sorted(usable, key=self._criterion)

    def _same_model(self, entry: Entry) -> Entry | None:
        """Return a smaller entry with the same model, as when one component shares its scale."""
        p = self.partitions.data.n_variables
        for other in self.entries:
            if other.nests_in(entry):
                assert other.model is not None and entry.model is not None
                if other.model.n_factor_parameters(p) == entry.model.n_factor_parameters(p):
                    return other
        return None

    def _add(self, factors: Iterable[int | None], constraints: Sequence[str | None]) -> list[Entry]:
        """Add an unfitted entry for each pair, and return the new ones."""
        entries = [Entry(q, letters) for q in factors for letters in constraints]
        for entry in entries:
            try:
                entry.model = self.task.make_model(
                    entry.n_factors, entry.constraints, self.partitions
                )
            except FitError as error:
                entry.error = str(error)
            entry.same_as = self._same_model(entry)
            self.entries.append(entry)
        return entries

    def _add_around(self, leader: Entry) -> list[Entry]:
        """Add the untried models that differ from a leader in one letter, or a little in q."""
        task, q, own = self.task, leader.n_factors, leader.constraints
        if task.factors is not None or q is None or own is None:
            return []
        tried_factors = [e.n_factors or 0 for e in self.entries if e.constraints == own]
        tried_constraints = {e.constraints for e in self.entries if e.n_factors == q}
        near = [
            letters
            for letters in task.constraints or ()
            if letters not in tried_constraints
            and sum(a != b for a, b in zip(letters, own, strict=True)) == 1
        ]
        between = factors_between(q, tried_factors, self.partitions)
        return self._add(between, [own]) + self._add([q], near)

    def _worth_restarting(self, leader: Entry, gain: float) -> list[Entry]:
        """Return the screened entries that might lead, with a gain like the leader's."""
        reach = self._criterion(leader) + tuning.RESTART_REACH * (gain + self.margin)
        screened = [e for e in self._ranked() if e.screened and self._criterion(e) < reach]
        if gain <= self.margin:
            return screened[: tuning.RESTARTED_MODELS]
        # The groups have changed, so the old ranking of the constraints says little.
        same_factors = [entry for entry in screened if entry.n_factors == leader.n_factors]
        return list(dict.fromkeys(screened[: tuning.RESTARTED_MODELS] + same_factors))

    def _fit_shortly(self, batch: list[Entry], source: Entry | None = None) -> None:
        """Give entries short fits from a source's solution, by default from the best so far."""
        batch = [entry for entry in batch if entry.model and not entry.same_as]
        if len(batch) > 1 and not any(entry.solution for entry in self.entries):
            first = [e for e in batch if e.constraints in tuning.FIRST_CONSTRAINTS] or batch[:1]
            self._fit([(entry, self._short_plan(entry, [])) for entry in first])
            batch = [entry for entry in batch if entry not in first]
        plans = [
            (entry, self._short_plan(entry, [source] if source else self._sources(entry)))
            for entry in batch
        ]
        self._fit(plans)

    def _sources(self, entry: Entry) -> list[Entry]:
        """Return the best fit with the same constraints and about as many factors, and the best."""
        ranked = [other for other in self._ranked() if np.isfinite(self._criterion(other))]
        similar = [
            other
            for other in ranked
            if other.constraints == entry.constraints
            and tuning.FACTOR_GROWTH * (other.n_factors or 0) + 1 > (entry.n_factors or 0)
        ]
        return similar[:1] + ranked[: tuning.SOURCE_MODELS]

    def _short_plan(self, entry: Entry, sources: list[Entry]) -> Plan:
        model, data = entry.model, self.partitions.data
        assert model is not None
        # The objective at which the model would be a rival. Its penalty only makes that lenient.
        target, leader = -np.inf, min(self.entries, key=self._criterion)
        if np.isfinite(self._criterion(leader)):
            n_parameters = model.n_parameters(data.n_variables)
            price = information_criteria(np.array([0, data.size, 0]), n_parameters)[
                self.task.criterion
            ]
            penalty = leader.scores["log_likelihood"] - leader.scores["objective"]
            target = (price - self._criterion(leader) - self.margin) / 2 - penalty
        groups = [source.partition for source in sources if source.partition]
        starts = start_from(sources, model)
        if starts and self.partitions.block.X.size > tuning.MAX_CHEAP_VALUES:
            groups = []
        return Plan(self.partitions, groups, starts, is_short=True, target=target)

    def fit_fully(self, batch: list[Entry]) -> None:
        """Give entries a full fit, which also goes on from the solution that each has."""
        self._fit(
            [(e, Plan(self.partitions, starts=start_from([e], e.model))) for e in batch if e.model]
        )

    def _fit(self, plans: list[tuple[Entry, Plan]]) -> None:
        data, settings = self.partitions.data, self.task.settings
        if data.is_small:  # the pool then has the threads, and says how many each fit may take
            settings = replace(settings, n_threads=None)

        def fit_one(pair: tuple[Entry, Plan]) -> None:
            entry, plan = pair
            assert entry.model is not None
            problem = Problem.of(entry.model, data, settings, self.pool.check_cancelled)
            fit_entry(entry, problem, plan, self.task.criterion)

        self.pool.map(fit_one, plans)

    def inherit_nested_fits(self) -> None:
        """Let no model stay below one that is nested in it."""
        data = self.partitions.data
        for entry in sorted(self.entries, key=_nesting_order):
            nested = [other for other in self.entries if other.solution and other.nests_in(entry)]
            best = max(nested, key=lambda other: other.scores["objective"], default=None)
            if entry.same_as:
                best = entry.same_as
                entry.screened, entry.error = best.screened, best.error
            if best is None or best.solution is None or best.totals is None or entry.model is None:
                continue
            if entry.same_as or best.scores["objective"] > entry.scores.get("objective", np.inf):
                q = entry.model.dimensions(data.n_variables).q
                parameters = best.solution.parameters.resized(q=q)
                solution = replace(best.solution, model=entry.model, parameters=parameters)
                entry.record(solution, best.totals, data)
                entry.partition = best.partition


def _search(partitions: StartingPartitions, task: Task, pool: ThreadPool) -> list[Entry]:
    return Grid(task, partitions, pool).search()


def search_tasks(
    tasks: list[Task],
    partitions: StartingPartitions,
    n_jobs: int | None,
    report_tasks: ProgressCallback,
) -> list[tuple[Task, Entry]]:
    """Return the entries of all the tasks, in order, fitted and scored.

    Parameters
    ----------
    tasks : list of Task
    partitions : StartingPartitions
        The data, with the partitions that all the models share.
    n_jobs : int or None
        The number of joblib jobs.
    report_tasks : callable
        Is told of each task that is done.
    """
    data = partitions.data
    n_threads = min(resolve_threads(task.settings.n_threads) for task in tasks)
    ordered = sorted(tasks, key=lambda task: -task.n_components)
    pool = ThreadPool(n_threads if data.is_small else 1)
    runner = TaskRunner(n_jobs if data.table.rows.is_portable else 1, pool, report_tasks)
    with default_threads(n_threads):
        found = runner.map(partial(_search, partitions), ordered)
        grids = {
            task: Grid(task, partitions, pool, entries)
            for task, entries in zip(ordered, found, strict=True)
        }
        best = min(grid.best_criterion for grid in grids.values())
        for grid in grids.values():
            if grid.best_criterion <= best + grid.margin:
                grid.fit_leaders(tuning.FULL_FITS)
    return [(task, e) for task in tasks for e in sorted(grids[task].entries, key=_nesting_order)]
