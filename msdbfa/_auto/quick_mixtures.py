"""Quick t mixtures of a few thousand rows, which are wanted only for their groups.

A pass that integrates over the intervals of ratings, counts and censored values costs many times
as much as a plain one. So most of these mixtures take each interval as a number.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._data.kinds import VariableKinds
from msdbfa._data.rows import Block, InMemoryRows
from msdbfa._fit.problem import Problem
from msdbfa._fit.runs.quasi_newton import QuasiNewton, advance_round
from msdbfa._fit.runs.run import Run
from msdbfa._fit.settings import candidate_settings
from msdbfa._fit.starts.start import Partition, SmallGroups, Start, start_from_partition
from msdbfa._model.laws.symmetric import Symmetric
from msdbfa._model.model import Model
from msdbfa._typing import Ints

RACE_STEPS = 6  # are taken from every start, and then only the best start goes on
MAX_STEPS = 30  # the groups have mostly settled by then
TOL_PER_ROW, TOL_PER_CELL = 5e-4, 1e-4  # smaller gains in log-likelihood move few rows


class Scale(NamedTuple):
    """The structure of a mixture's scale matrices."""

    n_factors: int
    constraints: str

    def for_variables(self, p: int) -> "Scale":
        """Return the scale with no more factors than p variables can use."""
        return self._replace(n_factors=min(self.n_factors, max(p - 2, min(p - 1, 1), 0)))


def intervals_as_numbers(block: Block, kinds: VariableKinds, rng: np.random.Generator) -> Block:
    """Return a standardised block with a number for each interval.

    A rating keeps its typical value. A count or a censored value goes to a random place in its
    interval, since a component could otherwise shrink onto the ties.
    """
    if block.ends is None:
        return block
    X = block.X.copy()
    for k, j in enumerate([*kinds.censored, *kinds.counts]):
        lower, upper = block.ends[:, k].T
        rows = np.isfinite(upper - lower) & (lower < upper)
        X[rows, j] = rng.uniform(lower[rows], upper[rows])
        rows = np.isinf(lower) | np.isinf(upper)
        limits = np.where(np.isinf(lower), upper, lower)[rows]
        X[rows, j] = limits + (X[rows, j] - limits) * rng.exponential(size=len(limits))
    return block._replace(X=X, ends=None)


def data_of_numbers(data: Dataset, numbers: Block) -> Dataset:
    """Return the data set of a block from ``intervals_as_numbers``, given that of its intervals."""
    nominal = {j: kind for j, kind in data.columns.kinds.items() if kind.name == "nominal"}
    return replace(
        data,
        columns=replace(data.columns, kinds=nominal),
        rows=InMemoryRows([numbers]),
        subsample=numbers,
        noise_floor=data.coarse_floor,
    )


def quick_problem(
    data: Dataset, G: int, scale: Scale, check_cancelled: Callable[[int], None] | None = None
) -> Problem:
    """Return the problem of fitting G components to a data set that is one block."""
    tol = max(TOL_PER_ROW, TOL_PER_CELL * data.n_variables)
    settings = replace(candidate_settings(data.n_rows, "given", 0), tol_per_row=tol)
    model = Model(Symmetric("free"), G, *scale.for_variables(data.n_variables))
    return Problem.of(model, data, settings, check_cancelled)


def starts_from(problem: Problem, partitions: Sequence[Ints]) -> list[Start]:
    """Return a start for each partition of the problem's rows. Known classes may be of any size."""
    block = problem.block
    filled = block._replace(X=np.nan_to_num(block.X))
    known_sizes = np.bincount(block.row_labels + 1, block.row_weights)[1:]
    trusted = SmallGroups.trusting_all(known_sizes)
    return [
        start_from_partition(problem.model, problem.data, filled, Partition("", groups, trusted))
        for groups in partitions
    ]


def best_run(
    problem: Problem,
    starts: Sequence[Start],
    max_steps: int = MAX_STEPS,
    allows_collapse: bool = False,
) -> Run | None:
    """Return the run from the most promising start, unless all runs collapse."""
    runs = [QuasiNewton(problem, start, allows_collapse) for start in starts]
    if len(runs) > 1:
        advance_round(runs, problem.tol, RACE_STEPS)
    for run in sorted(runs, key=lambda run: -run.objective):
        run.advance(problem.tol, max_steps)
        if not run.collapsed:
            return run
    return None
