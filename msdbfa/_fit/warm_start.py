"""From a fitted mixture and a new table to the fit that goes on from there."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msdbfa._data.columns import SAME_CONSTANT, Columns
from msdbfa._data.dataset import Dataset, check_block, prepare
from msdbfa._data.header import Header
from msdbfa._data.reading import Table
from msdbfa._data.rows import Block, InMemoryRows
from msdbfa._errors import FitError
from msdbfa._fit import incremental
from msdbfa._fit.problem import Problem
from msdbfa._fit.settings import Settings
from msdbfa._fit.solution import Solution
from msdbfa._fit.starts.start import with_factors
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters
from msdbfa._model.prediction import Predictor
from msdbfa._model.units import in_standard_units
from msdbfa._preprocess.artefacts import Artefacts
from msdbfa._typing import Floats, Ints

_FAR = 1e3  # in deviations: a value this far out needs the E-step in double precision


def _renumber(block: Block, numbers: Ints) -> Block:
    return block._replace(labels=numbers[block.row_labels])


def with_classes(table: Table, classes: list[str]) -> Table:
    """Give text labels the numbers that they had in an earlier fit, and new ones the next."""
    if not classes or not table.classes:
        return replace(table, label_values=np.array(table.classes or classes, dtype=object))
    classes = classes + [name for name in table.classes if name not in classes]
    numbers = np.array([*map(classes.index, table.classes), -1])
    rows = table.rows.converted(_renumber, numbers)
    return replace(table, rows=rows, label_values=np.array(classes, dtype=object))


def _start(fitted: Predictor, model: Model, columns: Columns) -> Parameters:
    """Return the fit as a standardised start for a model, which may differ from its own."""
    old = fitted.parameters.dimensions
    model = model.of_columns(columns)
    new = model.dimensions(old.p)
    if old._replace(q=0) != new._replace(q=0):
        raise ValueError(
            "The last fit has other components, skewness or shapes than the parameters now ask "
            "for, so it cannot be continued. Call fit with warm_start=False."
        )
    start = with_factors(in_standard_units(fitted.parameters, columns), new.q)
    for k, shape in enumerate(model.law.shapes):
        if shape.mode == "fixed":
            start.shapes[:, k] = shape.start
    return start


def resume(fitted: Predictor, problem: Problem) -> Solution:
    """Solve a new problem, starting from the last fit alone."""
    data = problem.data
    changed = np.flatnonzero(data.columns.used != fitted.columns.used)
    if len(changed):
        raise ValueError(
            f"Column {data.table.header.names(changed)} is left out of the model in only one of X "
            "and the last fit, so that cannot be continued. Call fit with warm_start=False."
        )
    return incremental.resume(problem, _start(fitted, problem.model, data.columns))


class LastFit(NamedTuple):
    """What ``partial_fit`` knows of the rows that it has seen."""

    predictor: Predictor
    n_seen: float
    noise_floor: Floats


def _batch_sums(block: Block, header: Header, columns: Columns) -> Floats:
    """Check a block. Return the weights of its exact, far and no longer constant values."""
    check_block(block, header)
    standard = columns.standardise(block)
    far = np.abs(standard.X) > _FAR
    moved = ~np.isnan(block.X) & ~np.isclose(block.X, columns.centre, SAME_CONSTANT, 0)
    marks = np.hstack([far, moved & (columns.scale == 0)])
    return np.append(
        columns.exact_weights(standard), np.einsum("i,ij->j", block.row_weights, marks)
    )


def _largest_label(block: Block) -> int:
    return int(block.row_labels.max())


def update(
    last: LastFit, model: Model, table: Table, settings: Settings
) -> tuple[Dataset, Solution]:
    """Fit to a batch and to all that the last fit has seen, in that fit's units.

    Parameters
    ----------
    last : LastFit
    model : Model
        It may have other factors or constraints than the last one.
    table : Table
        The batch.
    settings : Settings
    """
    columns, p = last.predictor.columns, len(last.noise_floor)
    start = _start(last.predictor, model, columns)
    observed, far, moved = np.split(
        table.rows.total(_batch_sums, table.header, columns), [p, 2 * p]
    )
    if table.rows.reduce(max, _largest_label) >= model.n_components:
        raise ValueError(f"labels holds more classes than n_components={model.n_components}.")
    cautions = []
    if moved.any():
        cautions.append(
            f"Column {table.header.names(np.flatnonzero(moved))} was constant or empty in the "
            "first fit, so the model still leaves it out. To use it, fit again."
        )
    with suppress(FitError):  # a batch can be too small to be studied alone
        cautions += Artefacts.of(prepare(table, columns)).cautions(were_mended=False)
    # The draws, and not the batch, show what the columns are like: it may be a single row.
    draws = incremental.draws_for_past_rows(last.predictor, last.n_seen, settings.seed)
    data = replace(
        prepare(replace(table, rows=InMemoryRows([draws])), columns),
        table=table,
        rows=table.rows.converted(columns.standardise),
        noise_floor=last.noise_floor,
        cautions=tuple(cautions),
    )
    problem = Problem.of(model, data, settings)
    problem = replace(problem, precise=problem.precise or bool(far.any()))
    solution = incremental.update(problem, start, columns.standardise(draws))
    shift = -np.sum(observed * np.log(columns.scale[columns.used])) - data.log_jacobian()
    return data, replace(solution, history=[value + shift for value in solution.history])
