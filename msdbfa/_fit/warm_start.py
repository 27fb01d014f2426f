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
from msdbfa._fit.starts.start import change_n_factors
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters
from msdbfa._model.prediction import Predictor
from msdbfa._model.units import in_standard_units
from msdbfa._preprocess.artefacts import Artefacts
from msdbfa._typing import Floats, Ints

_DISTANT_VALUE = 1e3  # in standard deviations; a value further out needs double precision


def _renumber(block: Block, new_labels: Ints) -> Block:
    return block._replace(labels=new_labels[block.row_labels])


def renumber_classes(table: Table, classes: list[str]) -> Table:
    """Give text labels the numbers of an earlier fit's ``classes``, and new labels the next."""
    if not classes or not table.classes:
        return replace(table, label_values=np.array(table.classes or classes, dtype=object))
    classes = classes + [name for name in table.classes if name not in classes]
    rows = table.rows.converted(_renumber, np.array([*map(classes.index, table.classes), -1]))
    return replace(table, rows=rows, label_values=np.array(classes, dtype=object))


def _standardised_start(last_fit: Predictor, model: Model, columns: Columns) -> Parameters:
    """Return the last fit as a start for a model, which may have other factors or constraints."""
    old = last_fit.parameters.dimensions
    model = model.of_columns(columns)
    new = model.dimensions(old.p)
    if old._replace(q=0) != new._replace(q=0):
        raise ValueError(
            "The last fit has other components, skewness or shapes than the parameters now ask "
            "for, so it cannot be continued. Call fit with warm_start=False."
        )
    start = change_n_factors(in_standard_units(last_fit.parameters, columns), new.q)
    for k, shape in enumerate(model.law.shapes):
        if shape.mode == "fixed":
            start.shapes[:, k] = shape.start
    return start


def resume(last_fit: Predictor, problem: Problem) -> Solution:
    """Solve a new problem, starting from the last fit alone."""
    data = problem.data
    changed = np.flatnonzero(data.columns.used != last_fit.columns.used)
    if len(changed):
        raise ValueError(
            f"Column {data.table.header.names(changed)} is left out of the model for X or in the "
            "last fit, but not in both. So the last fit cannot be continued: call fit with "
            "warm_start=False."
        )
    return incremental.resume(problem, _standardised_start(last_fit, problem.model, data.columns))


class LastFit(NamedTuple):
    """What ``partial_fit`` knows of the rows that it has seen."""

    predictor: Predictor
    n_seen: float  # the total weight of those rows
    noise_floor: Floats


def _check_and_count(block: Block, header: Header, columns: Columns) -> Floats:
    """Check a block, and return three sets of column totals of the row weights, joined.

    The totals count exact values, distant values, and new values in a column that was constant.
    """
    check_block(block, header)
    standardised = columns.standardise(block)
    is_distant = np.abs(standardised.X) > _DISTANT_VALUE
    differs = ~np.isnan(block.X) & ~np.isclose(block.X, columns.centre, SAME_CONSTANT, 0)
    differs[:, header.kind_positions("ignore")] = False  # such as a column of limits
    masks = np.hstack([is_distant, differs & (columns.scale == 0)])
    totals = np.einsum("i,ij->j", block.row_weights, masks)
    return np.append(columns.exact_weights(standardised), totals)


def _largest_label(block: Block) -> int:
    return int(block.row_labels.max())


def update(
    last: LastFit, model: Model, batch: Table, settings: Settings
) -> tuple[Dataset, Solution]:
    """Fit to a batch and to all the rows that the last fit has seen, in the last fit's units."""
    columns = last.predictor.columns
    p = len(last.noise_floor)
    start = _standardised_start(last.predictor, model, columns)
    counts = batch.rows.total(_check_and_count, batch.header, columns)
    n_exact, n_distant, n_varying = np.split(counts, [p, 2 * p])
    if batch.rows.reduce(max, _largest_label) >= model.n_components:
        raise ValueError(f"labels holds more classes than n_components={model.n_components}.")
    cautions = []
    if n_varying.any():
        cautions.append(
            f"Column {batch.header.names(np.flatnonzero(n_varying))} was constant or empty in the "
            "first fit, so the model still leaves it out. To use it, fit again."
        )
    with suppress(FitError):  # a batch can be too small to be studied alone
        cautions += Artefacts.of(prepare(batch, columns)).cautions(were_mended=False)
    # The column statistics come from the draws, because the batch may be a single row.
    draws = incremental.draws_for_past_rows(last.predictor, last.n_seen, settings.seed)
    data = replace(
        prepare(replace(batch, rows=InMemoryRows([draws])), columns),
        table=batch,
        rows=batch.rows.converted(columns.standardise),
        noise_floor=last.noise_floor,
        cautions=tuple(cautions),
    )
    problem = Problem.of(model, data, settings)
    problem = replace(problem, precise=problem.precise or bool(n_distant.any()))
    solution = incremental.update(problem, start, columns.standardise(draws))
    # The history has the log Jacobian of the draws, and needs that of the batch.
    shift = -np.sum(n_exact * np.log(columns.scale[columns.used])) - data.log_jacobian()
    return data, replace(solution, history=[value + shift for value in solution.history])
