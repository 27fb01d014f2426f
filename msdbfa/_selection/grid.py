"""The cells of a model search that share an estimator and a number of components.

Each cell is screened: it starts from the solutions of the best cells so far, and stops once it
cannot win. The leaders then get a full fit, from all the starts, and what that finds is offered to
their neighbours. Cells come in waves whose members do not depend on each other, so that threads can
take them in any order.
"""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from msdbfa._core.threads import default_threads, resolve_threads
from msdbfa._fit import driver, tuning
from msdbfa._fit.driver import Solution
from msdbfa._fit.problem import Evaluator
from msdbfa._fit.settings import Settings
from msdbfa._fit.starts.partitions import Partitions
from msdbfa._fit.starts.start import Partition, Start, with_factors
from msdbfa._model.criteria import information_criteria
from msdbfa._model.prediction import totals_of
from msdbfa._selection.cells import Cell, Task, predictor_of
from msdbfa._selection.crew import Crew
from msdbfa._selection.factors import factors_between, next_factors
from msdbfa._selection.jobs import spread
from msdbfa._typing import Ints

Fit = Callable[[Callable[[int], object]], Solution]  # from a function that is told of passes


def _partition_of(solution: Solution, groups: Ints, size: float) -> Partition:
    """Note as small the components whose rows were all left out of the subsample."""
    weights = solution.parameters.weights
    absent = np.flatnonzero(np.bincount(groups, minlength=len(weights)) == 0).tolist()
    small = {g: size * weights[g] for g in absent if not solution.spurious}
    return Partition("another model", groups, small | dict(solution.small_groups))


def _size(cell: Cell) -> tuple[int, str]:
    """Order cells so that each comes after all that are nested in it."""
    return cell.n_factors or 0, cell.constraints or ""


@dataclass
class Grid:
    """One task's cells, as far as they have been fitted."""

    task: Task
    partitions: Partitions
    crew: Crew
    cells: list[Cell] = field(default_factory=list)

    def search(self) -> list[Cell]:
        """Fit and score the cells, and return them."""
        task = self.task
        if task.constraints is None:
            self.finish(self._new(task.factors or [None], [None]))
        elif task.factors is None:
            self._screen_while_improving(task.constraints)
        else:
            for q in task.factors:
                self._screen(self._new([q], task.constraints))
        self.finish_leaders(1)
        return self.cells

    def _screen_while_improving(self, constraints: Sequence[str]) -> None:
        """Raise q from 1, in growing steps, for each constraint whose criterion improves.

        A constraint that is not near the front goes on only while it is catching up.
        """
        q: int | None = 1
        last = dict.fromkeys(constraints, (np.inf, np.inf))  # the criterion, and its lag
        while last and q is not None:
            wave = self._new([q], list(last))
            self._screen(wave)
            values = list(map(self._criterion, wave))
            best, front = self.lead, sorted(values)[: tuning.FRONT][-1]
            last = {
                letters: (value, value - best)
                for (letters, (before, lag)), value in zip(last.items(), values, strict=True)
                if value < before
                and (
                    value - best < tuning.STEPS_TO_CATCH_UP * (lag - (value - best))
                    or value <= min(front, best + before - value) + self.margin
                )
            }
            q = next_factors(q, self.partitions)

    def finish_leaders(self, n_cells: int) -> None:
        """Give full fits to the leader, and to its close rivals until ``n_cells`` have had one.

        What a full fit finds is offered to the cells that it could carry into the lead.
        """
        n_offers = 0
        while ranked := self._ranked():
            leader, before = ranked[0], self._criterion(ranked[0])
            room = n_cells - sum(not (cell.screened or cell.same_as) for cell in self.cells)
            near = [c for c in ranked if c.screened and self._criterion(c) <= before + self.margin]
            if leader.screened and (gaps := self._gaps_around(leader)):
                self._screen(gaps)
                continue
            if not (wave := [leader] if leader.screened else near[: max(room, 0)]):
                break
            self.finish(wave)
            for best in self._ranked()[:1]:
                gain = before - self._criterion(best)
                if (
                    best in wave
                    and gain > tuning.NEW_OPTIMUM * self.margin
                    and n_offers < tuning.MOST_OFFERS
                ):
                    self._screen(self._neighbours(best, gain) + self._gaps_around(best), [best])
                    n_offers += 1
        self.inherit()

    @property
    def lead(self) -> float:
        """The best criterion."""
        return min(map(self._criterion, self.cells))

    @property
    def _settings(self) -> Settings:
        """On small data the crew has the threads, and says how many each fit may take."""
        small = self.partitions.data.is_small
        return replace(self.task.settings, n_threads=None) if small else self.task.settings

    @property
    def margin(self) -> float:
        """The lead in the criterion that a full fit may still overturn."""
        data = self.partitions.data
        fixed, per_row = tuning.SCREENING_MARGIN
        return 2 * (fixed * data.row_weight + per_row * data.size)

    def _criterion(self, cell: Cell) -> float:
        cell = cell.same_as or cell
        sound = cell.solution is not None and not cell.solution.spurious
        return cell.scores[self.task.criterion] if sound else np.inf

    def _same_model(self, cell: Cell) -> Cell | None:
        """Return a smaller cell that is the same model, as when one component shares its scale."""
        p = self.partitions.data.n_variables
        size = cell.model.n_parameters(p) if cell.model else None
        smaller = (one for one in self.cells if one.nests_in(cell))
        return next(
            (one for one in smaller if one.model and one.model.n_parameters(p) == size), None
        )

    def _ranked(self) -> list[Cell]:
        """Return the distinct models that have not failed, the best first."""
        usable = (cell for cell in self.cells if not cell.error and not cell.same_as)
        return sorted(usable, key=self._criterion)

    def _new(self, factors: Iterable[int | None], constraints: Sequence[str | None]) -> list[Cell]:
        cells = [Cell(q, letters) for q in factors for letters in constraints]
        for cell in cells:
            try:
                cell.model = self.task.describe(cell.n_factors, cell.constraints, self.partitions)
            except ValueError as error:
                cell.error = str(error)
            cell.same_as = self._same_model(cell)
            self.cells.append(cell)
        return cells

    def _gaps_around(self, leader: Cell) -> list[Cell]:
        """Return the untried cells that differ from a leader in one letter, or a little in q."""
        task, q, own = self.task, leader.n_factors, leader.constraints
        if task.factors is not None or q is None or own is None:
            return []
        tried = [c.n_factors or 0 for c in self.cells if c.constraints == own]
        level = {cell.constraints for cell in self.cells if cell.n_factors == q}
        near = [
            letters
            for letters in task.constraints or ()
            if letters not in level and sum(map(str.__ne__, letters, own)) == 1
        ]
        return self._new(factors_between(q, tried, self.partitions), [own]) + self._new([q], near)

    def _neighbours(self, leader: Cell, gain: float) -> list[Cell]:
        """Return the screened cells that might lead with a gain like the leader's."""
        reach = self._criterion(leader) + tuning.OFFER_REACH * (gain + self.margin)
        screened = [c for c in self._ranked() if c.screened and self._criterion(c) < reach]
        if gain <= self.margin:
            return screened[: tuning.OFFERED_CELLS]
        # The groups have changed, and with them what the cells' order says.
        level = [cell for cell in screened if cell.n_factors == leader.n_factors]
        return list(dict.fromkeys(screened[: tuning.OFFERED_CELLS] + level))

    def _screen(self, wave: list[Cell], donors: list[Cell] | None = None) -> None:
        """Give cells short runs from the donors' solutions, by default the best so far."""
        wave = [cell for cell in wave if cell.model and not cell.same_as]
        if not any(cell.solution for cell in self.cells) and len(wave) > 1:
            pioneers = [cell for cell in wave if cell.constraints in tuning.PIONEERS] or wave[:1]
            self._run([(cell, self._short_fit(cell, [])) for cell in pioneers], True)
            wave = [cell for cell in wave if cell not in pioneers]
        ranked = [cell for cell in self._ranked() if np.isfinite(self._criterion(cell))]
        jobs = []
        for cell in wave:
            kin = [one for one in ranked if one.constraints == cell.constraints]
            kin = [one for one in kin if self._is_fresh(one, cell)]
            jobs.append((cell, self._short_fit(cell, donors or kin[:1] + ranked[: tuning.DONORS])))
        self._run(jobs, True)

    @staticmethod
    def _is_fresh(one: Cell, cell: Cell) -> bool:
        return tuning.FACTOR_GROWTH * (one.n_factors or 0) + 1 > (cell.n_factors or 0)

    def _short_fit(self, cell: Cell, donors: list[Cell]) -> Fit:
        model, data = cell.model, self.partitions.data
        assert model is not None
        # The objective at which the cell would be a rival. Its penalty only makes that lenient.
        bar, leader = -np.inf, min(self.cells, key=self._criterion)
        if np.isfinite(self._criterion(leader)):
            price = information_criteria(
                np.array([0, data.size, 0]), model.n_parameters(data.n_variables)
            )[self.task.criterion]
            penalty = leader.scores["log_likelihood"] - leader.scores["objective"]
            bar = (price - self._criterion(leader) - self.margin) / 2 - penalty
        groups = [one.partition for one in donors if one.partition]
        starts = self._start(cell, donors)
        if starts and self.partitions.block.X.size > tuning.CHEAP_CELLS:
            groups = []
        return partial(
            driver.short_fit, self.partitions, model, self._settings, groups, starts, bar
        )

    def _start(self, cell: Cell, donors: Iterable[Cell]) -> list[Start]:
        """Return the first of the donors' solutions that the cell's model can take, if any."""
        assert cell.model is not None
        q = cell.model.dimensions(self.partitions.data.n_variables).q
        for donor in donors:
            one = donor.solution
            if not one or one.spurious or not donor.model or not donor.partition:
                continue
            parameters = one.parameters.copy()
            if cell.model.shared_loadings and not donor.model.shared_loadings:
                if (
                    not donor.partition.small_groups
                ):  # or else nothing but this start would keep them
                    continue
                parameters.loadings[:] = parameters.loadings[parameters.weights.argmax()]
            return [
                Start("another model", with_factors(parameters, q), donor.partition.small_groups)
            ]
        return []

    def finish(self, wave: list[Cell]) -> None:
        """Give cells a full fit, which also goes on from the solution that each has."""
        fit, settings = partial(driver.fit, self.partitions), self._settings
        jobs: list[tuple[Cell, Fit]] = [
            (cell, partial(fit, cell.model, settings, extra_starts=self._start(cell, [cell])))
            for cell in wave
            if cell.model
        ]
        self._run(jobs, False)

    def _run(self, jobs: list[tuple[Cell, Fit]], screened: bool) -> None:
        self.crew.map(lambda job: self._take(job[0], job[1], screened), jobs)

    def _take(self, cell: Cell, fit: Fit, screened: bool) -> None:
        """Fit a cell, and keep the solution unless it is a short fit's and no gain."""
        data, began = self.partitions.data, time.perf_counter()
        model, n_threads = cell.model, self._settings.n_threads
        assert model is not None
        try:
            solution = fit(self.crew.check)
            evaluator = Evaluator(model.law, solution.parameters.dimensions, False, n_threads)
            block, trial = self.partitions.block, replace(cell, screened=screened)
            log_joint = evaluator.log_joint(block, solution.parameters)
            if screened and self.partitions.is_whole:
                totals = totals_of(log_joint, block.row_weights)
                totals[0] += data.log_jacobian()
            else:
                predictor = predictor_of(
                    model, solution, data, n_threads, "fitting" if screened else "rough"
                )
                totals = data.table.rows.total(predictor.totals)
            trial.record(solution, totals, data)
            trial.partition = _partition_of(solution, log_joint.argmax(axis=1), data.size)
            if not (screened and cell.solution) or self._criterion(trial) < self._criterion(cell):
                vars(cell).update(vars(trial))
        except (ValueError, ArithmeticError, MemoryError) as error:
            if not (screened and cell.solution):
                cell.screened = screened
                cell.solution, cell.error = None, str(error) or type(error).__name__
        cell.seconds += time.perf_counter() - began

    def inherit(self) -> None:
        """Let no model stay below one that is nested in it."""
        data = self.partitions.data
        for cell in sorted(self.cells, key=_size):
            nested = [one for one in self.cells if one.solution and one.nests_in(cell)]
            best = max(nested, key=lambda one: one.scores["objective"], default=None)
            if cell.same_as:
                best, cell.screened, cell.error = (
                    cell.same_as,
                    cell.same_as.screened,
                    cell.same_as.error,
                )
            if best is None or best.solution is None or best.totals is None or cell.model is None:
                continue
            if cell.same_as or best.scores["objective"] > cell.scores.get("objective", np.inf):
                q = cell.model.dimensions(data.n_variables).q
                parameters = best.solution.parameters.resized(q=q)
                cell.record(replace(best.solution, parameters=parameters), best.totals, data)
                cell.partition = best.partition


def _search(partitions: Partitions, task: Task, crew: Crew) -> list[Cell]:
    return Grid(task, partitions, crew).search()


def search_tasks(
    tasks: list[Task], partitions: Partitions, n_jobs: int | None, on_tasks: Callable[[int], object]
) -> list[tuple[Task, Cell]]:
    """Return all the tasks' cells, in order, fitted and scored."""
    data = partitions.data
    n_threads = min(resolve_threads(task.settings.n_threads) for task in tasks)
    ordered = sorted(tasks, key=lambda task: -task.n_components)
    crew = Crew(n_threads if data.is_small else 1)
    with default_threads(n_threads):
        found = spread(
            partial(_search, partitions),
            ordered,
            n_jobs if data.table.rows.travels else 1,
            crew,
            on_tasks,
        )
        done = {
            task: Grid(task, partitions, crew, cells)
            for task, cells in zip(ordered, found, strict=True)
        }
        lead = min(grid.lead for grid in done.values())
        for grid in done.values():
            if grid.lead <= lead + grid.margin:
                grid.finish_leaders(tuning.FINISHED_CELLS)
    return [(task, cell) for task in tasks for cell in sorted(done[task].cells, key=_size)]
