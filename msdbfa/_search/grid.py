"""The models of a search that share an estimator and a number of components.

Each model gets a short fit, which starts from the solutions of the best models so far and stops
once it cannot win. The leader then gets a full fit, from all the starts. If that finds a new
optimum, its neighbours start again from it. Models are fitted in batches whose members do not
depend on each other, so that threads can take them in any order.
"""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import product, starmap

import numpy as np

from msdbfa._errors import FitError
from msdbfa._fit.driver import Plan
from msdbfa._fit.problem import Problem
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._fit.starts.start import Partition
from msdbfa._model.criteria import information_criteria
from msdbfa._parallel import ThreadPool
from msdbfa._search import tuning
from msdbfa._search.entry import Entry, Task
from msdbfa._search.factors import factors_between, next_factors
from msdbfa._search.fitting import fit_entry, start_from_entries


def nesting_order(entry: Entry) -> tuple[int, str]:
    """Order entries so that each comes after all that are nested in it."""
    return entry.n_factors or 0, entry.constraints or ""


@dataclass
class Grid:
    """One task's models, as far as they have been fitted."""

    task: Task
    partitions: StartingPartitions
    pool: ThreadPool
    entries: list[Entry] = field(default_factory=list)
    n_restarts: int = 0  # how often models have started again from a new optimum

    def search(self) -> list[Entry]:
        """Fit and score the models, and return them."""
        task = self.task
        if task.constraints is None:
            self.fit_fully(self._add_entries(task.factors or [None], [None]))
        else:
            # The models without factors are added first, so that they are the ones listed where
            # factors add nothing. They are fitted last, since their groups would mislead the rest.
            diagonal = []
            if task.factors is None or 0 in task.factors:
                diagonal = self._add_entries([0], task.constraints)
            if task.factors is None:
                self._raise_factors(task.constraints)
            for q in filter(None, task.factors or ()):
                self._screen(self._add_entries([q], task.constraints))
            self._screen(self._screen_first(diagonal))
        self.fit_leader()
        return self.entries

    def _raise_factors(self, constraints: Sequence[str]) -> None:
        """Raise q from 1, in growing steps, for each constraint whose criterion improves.

        A constraint that is not near the lead goes on only while it is catching up.
        """
        q: int | None = 1
        last_scores = dict.fromkeys(constraints, np.inf)
        last_lags = dict.fromkeys(constraints, np.inf)
        active = list(constraints)
        while active and q is not None:
            batch = self._add_entries([q], active)
            self._screen(batch)
            scores = {entry.constraints or "": self.score(entry) for entry in batch}
            best = self.best_score
            worst_leader = max(sorted(scores.values())[: tuning.LEADING_CONSTRAINTS], default=best)
            active = []
            for constraint, score in scores.items():
                gain = last_scores[constraint] - score
                lag = score - best
                is_catching_up = lag < tuning.STEPS_TO_CATCH_UP * (last_lags[constraint] - lag)
                is_near_lead = score <= min(worst_leader, best + gain) + self.margin
                if gain > 0 and (is_catching_up or is_near_lead):
                    active.append(constraint)
                last_scores[constraint], last_lags[constraint] = score, lag
            q = next_factors(q, self.partitions)

    def fit_leader(self) -> None:
        """Give full fits to the leading model, until the one that leads has had one."""
        while (ranked := self._ranked()) and ranked[0].screened:
            if untried := self._add_neighbours(ranked[0]):
                self._screen(untried)
            else:
                self.improve(ranked[0])
        self.inherit_nested_fits()

    def improve(
        self, entry: Entry, groups: Sequence[Partition] = (), sources: Sequence[Entry] = ()
    ) -> bool:
        """Give an entry a full fit, and tell whether that finds a new best optimum for the task.

        The fit also starts from ``groups``, and from the solutions of ``sources``. An entry that
        has had a full fit gets another only if a short fit from those starts beats it. After a new
        optimum, the entry's rivals start again from there.
        """
        assert entry.model is not None
        to_beat = self.best_score
        starts = [start for e in sources for start in start_from_entries([e], entry.model)]
        if not entry.screened:
            self._fit({entry: replace(self._short_plan(entry, []), groups=groups, starts=starts)})
            groups, starts = [], []
        if entry.screened:
            starts = start_from_entries([entry], entry.model) + starts
            self._fit({entry: Plan(self.partitions, groups, starts)})
        gain = to_beat - self.score(entry)
        is_new_optimum = gain > tuning.NEW_OPTIMUM_GAIN * self.margin
        if is_new_optimum and self.n_restarts < tuning.MAX_RESTARTS:
            self._screen(self._worth_restarting(entry, gain) + self._add_neighbours(entry), entry)
            self.n_restarts += 1
        return is_new_optimum

    @property
    def best_score(self) -> float:
        """The lowest value of the criterion."""
        return min(map(self.score, self.entries))

    @property
    def margin(self) -> float:
        """The lead in the criterion that a full fit may still overturn."""
        fixed, per_row = tuning.SHORT_FIT_MARGIN
        return 2 * (fixed * self.partitions.data.row_weight + per_row * self.partitions.data.size)

    def score(self, entry: Entry) -> float:
        """Return an entry's value of the criterion. Lower is better."""
        return entry.score(self.task.criterion)

    def _ranked(self) -> list[Entry]:
        """Return the models that have not failed, the best first."""
        return sorted((entry for entry in self.entries if not entry.error), key=self.score)

    def sound_entries(self) -> list[Entry]:
        """Return the models that have a solution which is not spurious, the best first."""
        return [entry for entry in self._ranked() if self.score(entry) < np.inf]

    def _add_entries(
        self, factors: Iterable[int | None], constraints: Sequence[str | None]
    ) -> list[Entry]:
        """Add an unfitted entry for each number of factors and constraint, and return those.

        A model that is already there, as when one component has nothing to share, is not added.
        """
        p = self.partitions.data.n_variables
        n_old = len(self.entries)
        for entry in starmap(Entry, product(factors, constraints)):
            try:
                entry.model = self.task.make_model(
                    entry.n_factors, entry.constraints, self.partitions
                )
            except FitError as error:
                if entry.n_factors == 0 and self.task.factors is None:
                    continue  # the model needs a factor, and the user did not ask for none
                entry.error = str(error)
            if entry.model and entry.constraints:
                entry.restrictions = entry.model.restrictions(p)
            if not any(e.is_nested_in(entry) and entry.is_nested_in(e) for e in self.entries):
                self.entries.append(entry)
        return self.entries[n_old:]

    def _add_neighbours(self, leader: Entry) -> list[Entry]:
        """Add the untried models that differ from a leader in one constraint, or a little in q."""
        q, constraint = leader.n_factors, leader.constraints
        if self.task.factors is not None or q is None or constraint is None:
            return []
        tried_factors = [e.n_factors or 0 for e in self.entries if e.constraints == constraint]
        tried_constraints = {e.constraints for e in self.entries if e.n_factors == q}
        untried = [other for other in self.task.constraints or () if other not in tried_constraints]
        adjacent = [other for other in untried if sum(map(operator.ne, other, constraint)) == 1]
        near_factors = factors_between(q, tried_factors, self.partitions)
        return self._add_entries(near_factors, [constraint]) + self._add_entries([q], adjacent)

    def _worth_restarting(self, leader: Entry, gain: float) -> list[Entry]:
        """Return the screened entries that might lead, with a gain like the leader's."""
        cutoff = self.score(leader) + tuning.MAX_RESTART_LAG * (gain + self.margin)
        screened = [e for e in self._ranked() if e.screened and self.score(e) < cutoff]
        if gain <= self.margin:
            return screened[: tuning.RESTARTED_MODELS]
        # The groups have changed, so the old ranking of the constraints says little.
        same_factors = [entry for entry in screened if entry.n_factors == leader.n_factors]
        return list(dict.fromkeys(screened[: tuning.RESTARTED_MODELS] + same_factors))

    def _screen(self, batch: list[Entry], source: Entry | None = None) -> None:
        """Give entries short fits from a source's solution, by default from the best so far."""
        batch = [entry for entry in batch if entry.model]
        if not any(entry.solution for entry in self.entries):
            batch = self._screen_first(batch)
        self._fit({e: self._short_plan(e, [source] if source else self._sources(e)) for e in batch})

    def _screen_first(self, batch: list[Entry]) -> list[Entry]:
        """Give a few entries short fits from the usual partitions, and return the other entries."""
        batch = [entry for entry in batch if entry.model]
        first = [
            entry
            for entry in batch
            if entry.constraints
            in (tuning.FIRST_CONSTRAINTS if entry.n_factors else tuning.FIRST_DIAGONAL_CONSTRAINTS)
        ] or batch[:1]
        self._fit({entry: self._short_plan(entry, []) for entry in first})
        return [entry for entry in batch if entry not in first]

    def _sources(self, entry: Entry) -> list[Entry]:
        """Return the entries to start from: the best similar model, then the best of all."""
        ranked = self.sound_entries()
        similar = [
            other
            for other in ranked
            if other.constraints == entry.constraints
            and tuning.FACTOR_GROWTH * (other.n_factors or 0) + 1 > (entry.n_factors or 0)
        ]
        return similar[:1] + ranked[: tuning.SOURCE_MODELS]

    def _short_plan(self, entry: Entry, sources: list[Entry]) -> Plan:
        """Return the plan of a short fit, which stops once the model cannot rival the leader."""
        assert entry.model is not None
        data = self.partitions.data
        leader = min(self.entries, key=self.score)
        target = -np.inf
        if np.isfinite(self.score(leader)):
            n_parameters = entry.model.n_parameters(data.n_variables)
            # With a log-likelihood and an entropy of 0, a criterion is its term for complexity.
            complexity = information_criteria(np.array([0, data.size, 0]), n_parameters)
            needed = (complexity[self.task.criterion] - self.score(leader) - self.margin) / 2
            # The objective is penalised, so the target is lowered by the leader's penalty.
            target = needed - (leader.scores["log_likelihood"] - leader.scores["objective"])
        groups = [source.partition for source in sources if source.partition]
        starts = start_from_entries(sources, entry.model)
        if starts and self.partitions.block.X.size > tuning.MAX_CHEAP_VALUES:
            groups = []
        return Plan(self.partitions, groups, starts, is_short=True, target=target)

    def fit_fully(self, batch: list[Entry]) -> None:
        """Give entries a full fit, which also goes on from the solution that each has."""
        starts = {entry: start_from_entries([entry], entry.model) for entry in batch if entry.model}
        self._fit({entry: Plan(self.partitions, starts=starts[entry]) for entry in starts})

    def _fit(self, plans: dict[Entry, Plan]) -> None:
        """Fit each entry by its plan, on the threads of the pool."""
        settings = self.task.settings
        if self.partitions.data.is_small:  # the pool then says how many threads each fit may take
            settings = replace(settings, n_threads=None)

        def fit_by_plan(entry: Entry) -> None:
            assert entry.model is not None
            data = self.partitions.data
            problem = Problem.of(entry.model, data, settings, self.pool.check_cancelled)
            fit_entry(entry, problem, plans[entry], self.task.criterion)

        self.pool.map(fit_by_plan, list(plans))

    def inherit_nested_fits(self) -> None:
        """Give each model the solution of a model nested in it, if that has a higher objective."""
        data = self.partitions.data
        p = data.n_variables
        for entry in sorted(self.entries, key=nesting_order):
            nested = [e for e in self.entries if e.solution and e.is_nested_in(entry)]
            best = max(nested, key=lambda other: other.scores["objective"], default=None)
            if best is None or best.solution is None or best.totals is None or entry.model is None:
                continue
            if best.scores["objective"] > entry.scores.get("objective", np.inf):
                q = entry.model.dimensions(p).q
                parameters = best.solution.parameters.resized(q=q)
                solution = replace(best.solution, model=entry.model, parameters=parameters)
                entry.record(solution, best.totals, data)
                entry.partition = best.partition
