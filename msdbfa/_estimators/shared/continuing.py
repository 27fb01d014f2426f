"""From a fitted mixture and a new table to the fit that goes on from there."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from msdbfa._data.columns import Columns
from msdbfa._data.dataset import Dataset, check_block, prepare
from msdbfa._data.reading import Table
from msdbfa._data.rows import Block, HeldRows
from msdbfa._fit import updates
from msdbfa._fit.driver import Solution
from msdbfa._fit.settings import Settings
from msdbfa._fit.starts.start import with_factors
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters
from msdbfa._model.prediction import Predictor
from msdbfa._model.units import in_standard_units
from msdbfa._typing import Floats, Ints

_FAR = 1e3  # in deviations: a value this far out needs the E-step in double precision
_SAME_CONSTANT = 1e-9  # relative: a smaller change in a constant column is rounding


def _renumber(block: Block, numbers: Ints) -> Block:
    return block._replace(labels=numbers[block.row_labels])


def with_classes(table: Table, classes: list[str]) -> Table:
    """Give text labels the numbers that they had in an earlier fit, and new ones the next."""
    if not classes or not table.classes:
        return replace(table, classes=table.classes or tuple(classes))
    classes = classes + [name for name in table.classes if name not in classes]
    numbers = np.array([*map(classes.index, table.classes), -1])
    return replace(table, rows=table.rows.converted(_renumber, numbers), classes=tuple(classes))


def _start(fitted: Predictor, model: Model, columns: Columns) -> Parameters:
    """Return the fit as a standardised start for a model, which may differ from its own."""
    old, new = fitted.parameters.dimensions, model.dimensions(fitted.parameters.dimensions.p)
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


def resume(
    fitted: Predictor,
    model: Model,
    table: Table,
    settings: Settings,
    on_passes: Callable[[int], object],
) -> tuple[Dataset, Solution]:
    """Fit to a table alone, from the last fit."""
    data = prepare(table)
    if len(changed := np.flatnonzero(data.columns.used != fitted.columns.used)):
        raise ValueError(
            f"Column {table.header.names(changed)} is left out of the model in only one of X and "
            "the last fit, so that cannot be continued. Call fit with warm_start=False."
        )
    start = _start(fitted, model, data.columns)
    return data, updates.resume(data, model, settings, start, on_passes)


def _study_batch(block: Block, table: Table, columns: Columns, G: int) -> Floats:
    """Check a block. Weigh its observed cells, its departures from constants, and far cells."""
    check_block(block, table.header)
    if block.row_labels.max() >= G:
        raise ValueError(f"labels holds more classes than n_components={G}.")
    observed = ~np.isnan(columns.of_used(block.X))
    moved = ~np.isnan(block.X) & ~np.isclose(block.X, columns.centre, _SAME_CONSTANT, 0)
    far = np.abs(columns.standardise(block).X) > _FAR
    sums = [observed, far, moved & (columns.scale == 0)]
    return np.einsum("i,ij->j", block.row_weights, np.hstack(sums))


def update(
    fitted: Predictor, model: Model, table: Table, settings: Settings, n_seen: float, floor: Floats
) -> tuple[Dataset, Solution]:
    """Fit to a batch and to all that the last fit has seen, in that fit's units."""
    columns, start = fitted.columns, _start(fitted, model, fitted.columns)
    sums = table.rows.total(
        _study_batch, replace(table, rows=HeldRows([])), columns, model.n_components
    )
    observed, far, moved = np.split(sums, [len(floor), 2 * len(floor)])
    cautions = [
        f"Column {table.header.names(np.flatnonzero(moved))} was constant or empty in the first "
        "fit, so the model still leaves it out. To use it, fit again."
    ] * bool(moved.any())
    # The draws, and not the batch, show what the columns are like: it may be a single row.
    draws = updates.rehearsal(model, start, n_seen, settings.seed)
    rows = columns.extend(columns.centre[columns.used] + columns.scale[columns.used] * draws.X)
    data = prepare(replace(table, rows=HeldRows([draws._replace(X=rows)])), columns)
    data = replace(
        data,
        table=table,
        rows=table.rows.converted(columns.standardise),
        noise_floor=floor,
        cautions=tuple(cautions),
    )
    solution = updates.update(data, model, settings, start, draws, bool(far.any()))
    shift = -np.sum(observed * np.log(columns.scale[columns.used])) - data.log_jacobian()
    return data, replace(solution, history=[value + shift for value in solution.history])
