"""One model of a search, and the task that it belongs to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from msdbfa._data.dataset import Dataset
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

    Attributes
    ----------
    name : str
        The estimator's.
    n_components : int
    make_model : callable
        From the number of factors, the constraints and the partitions to a model.
    settings : Settings
    factors : sequence of int or None
        None raises the number of factors while the criterion improves.
    constraints : sequence of str or None
        None is for an estimator that has no constraints.
    criterion : {"bic", "icl", "aic"}
    """

    name: str
    n_components: int
    make_model: Callable[[int | None, str | None, StartingPartitions], Model]
    settings: Settings
    factors: Sequence[int] | None
    constraints: Sequence[str] | None
    criterion: str


@dataclass(eq=False)
class Entry:
    """One model of a search, which is one row of ``results_``. ``error`` says why it has no fit."""

    n_factors: int | None
    constraints: str | None
    model: Model | None = None
    same_as: "Entry | None" = None  # a smaller entry whose model is the same
    solution: Solution | None = None
    totals: Floats | None = None  # of ``Predictor.assess``; entries with one solution share it
    scores: dict[str, float] = field(default_factory=dict)
    partition: Partition | None = None  # the solution's, of the rows on which starts are compared
    screened: bool = True  # whether it has had only short fits
    seconds: float = 0.0
    error: str = ""

    def record(self, solution: Solution, totals: Floats, data: Dataset) -> None:
        """Take a solution, and work out its scores."""
        n_parameters = solution.model.n_parameters(data.n_variables)
        penalty = solution.model.penalty(solution.parameters)
        self.solution, self.totals, self.error = solution, totals, ""
        self.scores = information_criteria(totals, n_parameters) | {
            "log_likelihood": float(totals[0]),
            "objective": float(totals[0]) - penalty,
            "n_parameters": n_parameters,
        }

    def nests_in(self, other: "Entry") -> bool:
        """Tell whether this entry's model is a special case of the other's."""
        if self.model is None or other.model is None or self is other or self.constraints is None:
            return False
        pairs = zip(self.model.constraints, other.model.constraints, strict=True)
        return self.model.n_factors <= other.model.n_factors and ("U", "C") not in pairs
