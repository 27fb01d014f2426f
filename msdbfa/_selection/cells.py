"""One model of a search, and the task that it belongs to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from msdbfa._data.dataset import Dataset
from msdbfa._fit.driver import Solution
from msdbfa._fit.settings import Settings
from msdbfa._fit.starts.partitions import Partitions
from msdbfa._fit.starts.start import Partition
from msdbfa._model.criteria import information_criteria
from msdbfa._model.model import Model
from msdbfa._model.prediction import Predictor
from msdbfa._model.units import in_user_units, of_used_columns
from msdbfa._typing import Floats


@dataclass(frozen=True, eq=False)
class Task:
    """The cells of one estimator and one number of components: one job's work."""

    name: str
    n_components: int
    describe: Callable[[int | None, str | None, Partitions], Model]  # from q and the constraints
    settings: Settings
    factors: Sequence[int] | None  # None to raise q while the criterion improves
    constraints: Sequence[str] | None  # None for an estimator without any
    criterion: str


def predictor_of(
    model: Model, solution: Solution, data: Dataset, n_threads: int | None, accuracy: str
) -> Predictor:
    """Return a solution in the user's units."""
    parameters = of_used_columns(in_user_units(solution.parameters, data.columns), data.columns)
    return Predictor(model.law, parameters, data.columns, n_threads, accuracy)


@dataclass(eq=False)
class Cell:
    """One model of a search. Without a solution, ``error`` says why."""

    n_factors: int | None
    constraints: str | None
    model: Model | None = None
    same_as: "Cell | None" = None  # a smaller cell whose model is the same
    solution: Solution | None = None
    totals: Floats | None = None  # of ``Predictor.assess``; cells with one solution share it
    scores: dict[str, float] = field(default_factory=dict)
    partition: Partition | None = None  # the solution's, of the rows on which starts are compared
    screened: bool = True  # whether it has had only short runs, from other cells' solutions
    seconds: float = 0.0
    error: str = ""

    def record(self, solution: Solution, totals: Floats, data: Dataset) -> None:
        """Take a solution, and work out its scores."""
        assert self.model is not None
        n_parameters = self.model.n_parameters(data.n_variables)
        penalty = self.model.penalty(solution.parameters)
        self.solution, self.totals, self.error = solution, totals, ""
        self.scores = information_criteria(totals, n_parameters) | {
            "log_likelihood": float(totals[0]),
            "objective": float(totals[0]) - penalty,
            "n_parameters": n_parameters,
        }

    def nests_in(self, other: "Cell") -> bool:
        """Tell whether this cell's model is a special case of the other's."""
        if self.model is None or other.model is None or self is other or self.constraints is None:
            return False
        pairs = zip(self.model.constraints, other.model.constraints, strict=True)
        return self.model.n_factors <= other.model.n_factors and ("U", "C") not in pairs
