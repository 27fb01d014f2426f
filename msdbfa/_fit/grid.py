"""The cells of a model search that share an estimator and a number of components.

They are fitted from the smallest up, and each also starts from the best one nested in it, so that
a larger model never ends below a smaller one.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from msdbfa._criteria import information_criteria
from msdbfa._fit import driver
from msdbfa._fit.data import Data
from msdbfa._fit.model import Model, Settings, Solution
from msdbfa._fit.starts import Starts
from msdbfa._parameters import Parameters
from msdbfa._progress import ignore
from msdbfa._typing import Floats

_JUMPS_IN_A_SEARCH = 2


@dataclass
class Cell:
    """One model of a search. Without a solution, ``error`` says why."""

    n_factors: int | None
    constraints: str | None
    model: Model | None = None
    solution: Solution | None = None
    totals: Floats | None = None  # as ``Fitted.totals`` gives them; heirs share the array
    scores: dict[str, float] = field(default_factory=dict)
    seconds: float = 0.0
    error: str = ""

    def record(self, solution: Solution, totals: Floats, data: Data) -> None:
        """Take a solution, and work out its scores."""
        assert self.model is not None
        n_parameters = self.model.n_parameters(data.n_variables)
        penalty = self.model.structure(data.noise_floor).penalty(solution.parameters.table)
        self.solution, self.totals = solution, totals
        self.scores = information_criteria(totals, n_parameters) | {
            "log_likelihood": float(totals[0]),
            "objective": float(totals[0]) - penalty,
            "n_parameters": n_parameters,
        }

    def nests_in(self, other: "Cell") -> bool:
        """Tell whether this cell's model is a special case of the other's."""
        if self.model is None or other.model is None:
            return False
        pairs = zip(self.model.constraints, other.model.constraints, strict=True)
        return self.model.n_factors <= other.model.n_factors and ("U", "C") not in pairs


@dataclass
class Grid:
    """``describe`` makes a cell's model, and ``assess`` totals a solution over the user's rows."""

    starts: Starts
    settings: Settings
    criterion: str
    describe: Callable[[int | None, str | None], Model]
    assess: Callable[[Model, Solution], Floats]
    cells: list[Cell] = field(default_factory=list)

    def fit_all(self, factors: Sequence[int | None], constraints: Sequence[str | None]) -> None:
        """Fit every combination."""
        for q in factors:
            for letters in constraints:
                self._add(Cell(q, letters))

    def fit_while_improving(self, constraints: Sequence[str]) -> None:
        """Raise q from 1 while it saves parameters, for each constraint whose criterion improves.

        Once the best criterion stops improving, a constraint goes on only if it is catching up.
        Isotropic noise must always be: it improves for many costly factors, far behind the rest.
        """
        p, q, best = self.starts.data.n_variables, 1, np.inf
        last = dict.fromkeys(constraints, np.inf)
        while last and (q == 1 or (q < p and (p - q) ** 2 > p + q)):
            now = {letters: self._criterion(self._add(Cell(q, letters))) for letters in last}
            improved, best = min(now.values()) < best, min(best, *now.values())
            last = {
                letters: value
                for letters, value in now.items()
                if value < last[letters]
                and (last[letters] - value > value - best or (improved and letters[2] == "U"))
            }
            q += 1

    def _criterion(self, cell: Cell) -> float:
        sound = cell.solution is not None and not cell.solution.spurious
        return cell.scores[self.criterion] if sound else np.inf

    def _add(self, cell: Cell) -> Cell:
        began = time.perf_counter()
        try:
            cell.model = self.describe(cell.n_factors, cell.constraints)
            self._fit(cell, cell.model)
        except (ValueError, ArithmeticError, MemoryError) as error:
            cell.solution, cell.error = None, str(error) or type(error).__name__
        cell.seconds = time.perf_counter() - began
        self.cells.append(cell)
        return cell

    def _fit(self, cell: Cell, model: Model) -> None:
        data = self.starts.data
        p, q = data.n_variables, model.dimensions(data.n_variables).q
        nested = [other for other in self.cells if other.solution and other.nests_in(cell)]
        nested.sort(key=lambda other: -other.scores["objective"])
        # With one component, sharing between components is no constraint.
        if all(other.scores["n_parameters"] < model.n_parameters(p) for other in nested):
            sound = [c.solution for c in nested if c.solution and not c.solution.spurious]
            warm = [_with_spare_factors(solution.parameters, q) for solution in sound[:1]]
            settings = replace(self.settings, n_jumps=_JUMPS_IN_A_SEARCH)
            solution = driver.fit(self.starts, model, settings, ignore, warm)
            cell.record(solution, self.assess(model, solution), data)
        for best in nested[:1]:
            assert best.solution is not None and best.totals is not None
            if best.scores["objective"] > cell.scores.get("objective", -np.inf):
                parameters = best.solution.parameters.resized(q=q)
                cell.record(replace(best.solution, parameters=parameters), best.totals, data)


def _with_spare_factors(parameters: Parameters, q: int) -> Parameters:
    """Add small factors, the same in all components. Zero ones would be stationary."""
    start, old = parameters.resized(q=q), parameters.dimensions
    pattern = np.random.default_rng(0).standard_normal((old.p, q - old.q))
    start.loadings[..., old.q :] = 0.5 * pattern * np.sqrt(start.noise.min(axis=0) / old.p)[:, None]
    return start
