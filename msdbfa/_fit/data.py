"""From the user's rows to standardised rows of the columns that can be modelled."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msdbfa._fit.pilot import Pilot, draw_pilot
from msdbfa._fit.redundancy import Relation, find_relations, rescale
from msdbfa._fit.rows import Block, HeldRows, Rows
from msdbfa._fit.survey import Survey, survey_columns
from msdbfa._typing import Bools, Floats

# Squares of these, and their sums, stay far inside the range of a double.
LARGEST_VALUE, SMALLEST_SCALE, FURTHEST_SCALES = 1e100, 1e-100, 1e100
_MOST_NAMED = 10


@dataclass(frozen=True)
class Columns:
    """What became of each of the user's columns."""

    used: Bools
    centre: Floats  # NaN if nothing was observed
    scale: Floats
    relations: tuple[Relation, ...]  # those of the derived columns, which are not used

    def standardise(self, block: Block) -> Block:
        """Return the used columns in standard units. Rows with nothing observed get no weight."""
        used = slice(None) if self.used.all() else self.used
        X = np.ascontiguousarray(block.X[:, used] - self.centre[used])
        X /= self.scale[used]
        weights = block.weights
        if np.isnan(X[:, 0]).any():
            weights = np.where(np.isnan(X).all(axis=1), 0.0, 1.0 if weights is None else weights)
        return block._replace(X=X, weights=weights)

    def fill_unused(self, X: Floats) -> None:
        """Fill NaN in the unused columns of X, in place, from the constants and the relations."""
        for j in np.flatnonzero(self.scale == 0):
            X[np.isnan(X[:, j]), j] = self.centre[j]
        for relation in reversed(self.relations):
            missing = np.isnan(X[:, relation.column])
            X[missing, relation.column] = relation.predict(X[missing])


@dataclass(frozen=True)
class Data:
    """Standardised rows, ready for any number of fits."""

    rows: Rows
    pilot: Pilot
    tame: Bools  # the pilot's rows that hold no wild value
    columns: Columns
    noise_floor: Floats
    size: float  # the total weight of the best observed column
    log_jacobian: float  # turns a log-likelihood here into one in the user's units
    given_start: Pilot | None  # a pilot whose labels are the user's starting labels

    @property
    def n_variables(self) -> int:
        """The number of columns in use."""
        return len(self.noise_floor)

    @property
    def n_rows(self) -> float:
        """The size in typical rows. Repeating every row does not change it."""
        return self.size / float(np.median(self.pilot.weights))

    @property
    def row_weight(self) -> float:
        """The weight of one observation: 1, unless the weights are too small to be counts."""
        return min(1.0, float(self.pilot.weights.mean()))


def check_values(block: Block, names: Sequence[str]) -> None:
    """Refuse infinite and absurdly large values."""
    X = block.X
    if X.size and not max(np.fmax.reduce(X, None), -np.fmin.reduce(X, None)) <= LARGEST_VALUE:
        for i, j in np.argwhere(np.abs(X) > LARGEST_VALUE)[:1]:
            what = "infinity" if np.isinf(X[i, j]) else f"a value beyond ±{LARGEST_VALUE:g}"
            raise ValueError(
                f"X contains {what} ({X[i, j]:g}) in row {block.first + i}, column {names[j]}. "
                "Use NaN for a missing value."
            )


def _list(names: Sequence[str], columns: Sequence[int]) -> str:
    more = f" and {len(columns) - _MOST_NAMED} more" if len(columns) > _MOST_NAMED else ""
    return ", ".join(names[j] for j in columns[:_MOST_NAMED]) + more


def _count_breaches(block: Block, relations: list[Relation]) -> Floats:
    X = block.X if block.weights is None else block.X[block.weights > 0]
    gaps = [np.abs(X[:, r.column] - r.predict(X)) / r.spread for r in relations]
    return np.array([[np.sum(gap > 10), np.sum(gap >= 0)] for gap in gaps], dtype=float)


def _derived_columns(rows: Rows, pilot: Pilot, survey: Survey) -> list[Relation]:
    scale = np.where(survey.scale > 0, survey.scale, np.inf)
    gaps = np.where(survey.scale > 0, pilot.X - survey.centre, 0.0)
    tame = ~(np.abs(gaps) > survey.reach).any(axis=1)
    found = find_relations(gaps[tame] / scale, survey.step / scale)
    found = [rescale(relation, survey.centre, survey.scale) for relation in found]
    if found and not pilot.complete:
        breaches, checked = rows.total(_count_breaches, found).T
        found = [r for r, holds in zip(found, breaches <= 1e-5 * checked, strict=True) if holds]
    return found


def _choose_columns(rows: Rows, pilot: Pilot, survey: Survey, names: Sequence[str]) -> Columns:
    empty, varying = survey.observed == 0, survey.scale > 0
    if not varying.any():
        raise ValueError("X has no column that varies: each is constant or entirely missing.")
    for j in np.flatnonzero(varying & (survey.scale < SMALLEST_SCALE))[:1]:
        raise ValueError(f"Column {names[j]} varies by less than {SMALLEST_SCALE:g}; rescale it.")
    relations = _derived_columns(rows, pilot, survey)
    reasons = [
        f"{_list(names, np.flatnonzero(mask).tolist())} ({reason})"
        for mask, reason in ((empty, "entirely missing"), (~empty & ~varying, "constant"))
        if mask.any()
    ] + [
        f"{names[r.column]} (a linear function of {_list(names, r.sources.tolist())})"
        for r in relations[:_MOST_NAMED]
    ]
    if len(relations) > _MOST_NAMED:
        reasons.append(f"{len(relations) - _MOST_NAMED} more linear functions of other columns")
    if reasons:
        warnings.warn(f"Left out of the model: column {'; column '.join(reasons)}.", stacklevel=5)
    used = varying.copy()
    used[[relation.column for relation in relations]] = False
    return Columns(used, np.where(empty, np.nan, survey.centre), survey.scale, tuple(relations))


def _standard_pilot(pilot: Pilot, columns: Columns) -> Pilot:
    X = columns.standardise(pilot.block()).X
    keep = ~np.isnan(X).all(axis=1)
    return Pilot(X[keep], pilot.weights[keep], pilot.labels[keep], pilot.complete)


def prepare(rows: Rows, names: Sequence[str], start_rows: Rows | None = None) -> Data:
    """Study and standardise rows. ``start_rows`` are the same rows with starting labels."""
    for _ in rows.map(check_values, names):
        pass
    raw = draw_pilot(rows)
    if len(raw.X) < 2:
        raise ValueError(
            "X needs at least 2 distinct rows with an observed value and a weight above zero, "
            f"but has n_samples={len(raw.X)}."
        )
    survey = survey_columns(rows, raw)
    columns = _choose_columns(rows, raw, survey, names)
    pilot, used = _standard_pilot(raw, columns), columns.used
    for _, j in np.argwhere(np.abs(pilot.X) > FURTHEST_SCALES)[:1]:
        raise ValueError(
            f"Column {names[np.flatnonzero(used)[j]]} holds an absurdly distant value."
        )
    return Data(
        rows=HeldRows([pilot.block()]) if pilot.complete else rows.converted(columns.standardise),
        pilot=pilot,
        tame=np.sum(np.abs(pilot.X) > survey.reach[used] / survey.scale[used], axis=1) == 0,
        columns=columns,
        noise_floor=survey.noise_floor(used),
        size=float(survey.observed.max()),
        log_jacobian=-float(np.sum(survey.observed[used] * np.log(survey.scale[used]))),
        given_start=None
        if start_rows is None
        else _standard_pilot(draw_pilot(start_rows), columns),
    )
