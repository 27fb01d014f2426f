"""One model of a search, and the task that it belongs to."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import inf

from msdbfa._data.dataset import Dataset
from msdbfa._fit.bounds import has_exact_fit
from msdbfa._fit.settings import Settings
from msdbfa._fit.solution import Solution
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._fit.starts.start import Partition
from msdbfa._model.criteria import information_criteria
from msdbfa._model.model import Model
from msdbfa._typing import Floats


@dataclass(frozen=True, eq=False)
class Task:
    """The models of one estimator and one number of components, which one job fits.

    ``make_model`` takes the number of factors, the constraints and the partitions.
    """

    name: str  # of the estimator
    n_components: int
    make_model: Callable[[int | None, str | None, StartingPartitions], Model]
    settings: Settings
    factors: Sequence[int] | None  # None raises the number of factors while the criterion improves
    constraints: Sequence[str] | None  # None for an estimator that has no constraints
    criterion: str  # "bic", "icl" or "aic"
    position: int = 0  # of the estimator, among those of the search


@dataclass(eq=False)
class Entry:
    """One model of a search, which is one row of ``results_``."""

    n_factors: int | None
    constraints: str | None
    model: Model | None = None
    restrictions: tuple[int, ...] = ()  # the model's, if it has constraints
    solution: Solution | None = None
    totals: Floats | None = None  # as in ``Assessment``; entries with one solution share the array
    scores: dict[str, float] = field(default_factory=dict)
    partition: Partition | None = None  # the solution's groups of the subsample
    spurious: bool = False  # whether a component has too few rows for the scores to be trusted
    screened: bool = True  # whether the model has had only short fits
    seconds: float = 0.0
    error: str = ""  # why the model has no solution

    def record(self, solution: Solution, totals: Floats, data: Dataset) -> None:
        """Store a solution, compute its scores, and clear any error."""
        n_parameters = solution.model.n_parameters(data.n_variables)
        penalty = solution.model.penalty(solution.parameters)
        self.solution, self.totals = solution, totals
        weights = solution.parameters.weights
        self.spurious = solution.spurious or has_exact_fit(solution.model, weights, data)
        self.error = ""
        self.scores = information_criteria(totals, n_parameters) | {
            "log_likelihood": float(totals[0]),
            "objective": float(totals[0]) - penalty,
            "n_parameters": n_parameters,
        }

    def score(self, criterion: str) -> float:
        """Return the value of a criterion, or infinity if the solution is missing or spurious."""
        return self.scores[criterion] if self.solution and not self.spurious else inf

    def is_nested_in(self, other: "Entry") -> bool:
        """Tell whether this entry's model is a special case of the other's."""
        if self is other or not (self.restrictions and other.restrictions):
            return False
        return all(map(operator.ge, self.restrictions, other.restrictions))
