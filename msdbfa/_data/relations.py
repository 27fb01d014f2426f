"""Find columns that are linear functions of others, which make the likelihood unbounded."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from msdbfa._typing import Floats, Ints

# Residual variances up to which a relation holds, as fractions of the derived column's variance.
_EXACT_RESIDUAL = 1e-10  # against the variance within groups; float32's rounding stays below this
_MAX_RESIDUAL = 1e-4  # however coarsely the columns were recorded
_MIN_RESIDUAL = 1e-26  # what double precision leaves of an exact relation
_SPARE_ROWS = 8  # with fewer rows than columns plus this, columns can be dependent by accident


class Relation(NamedTuple):
    """``column = intercept + coefficients @ sources``, to within ``spread``."""

    column: int
    sources: Ints
    coefficients: Floats
    intercept: float
    spread: float

    def predict(self, X: Floats) -> Floats:
        """Return the column's values, from the last axis of X."""
        return self.intercept + X[..., self.sources] @ self.coefficients

    def solve(self, X: Floats) -> bool:
        """Fill in, in place, the cells that the rest of their row determines. Tell if any were."""
        columns = np.append(self.sources, self.column)
        weights = np.append(self.coefficients, -1.0)
        is_missing = np.isnan(X[:, columns])
        rows = np.flatnonzero(is_missing.sum(axis=1) == 1)
        unknown = is_missing[rows].argmax(axis=1)
        known = np.einsum("ij,j->i", np.nan_to_num(X[np.ix_(rows, columns)]), weights)
        X[rows, columns[unknown]] = -(self.intercept + known) / weights[unknown]
        return len(rows) > 0


def complete_rows(X: Floats, relations: Sequence[Relation]) -> Floats:
    """Return X, or a copy with the missing cells that the relations determine filled in."""
    if not relations or not np.isnan(X).any():
        return X
    X = X.copy()
    while sum(relation.solve(X) for relation in relations):
        pass
    return X


def _proportional_columns(Z: Floats, tolerance: Floats) -> list[Relation]:
    """Find multiples of earlier columns among centred columns of unit length, in O(np)."""
    # Proportional columns have equal absolute projections on any fixed direction.
    projections = np.abs(np.einsum("i,ij->j", np.sin(np.arange(1.0, len(Z) + 1) ** 2), Z))
    order = np.argsort(projections, kind="stable")
    close = np.flatnonzero(np.diff(projections[order]) < 1e-6)
    relations = []
    for run in np.split(close, np.flatnonzero(np.diff(close) > 1) + 1) if len(close) else []:
        columns = np.sort(order[run[0] : run[-1] + 2])
        while len(columns) > 1:
            source, columns = columns[:1], columns[1:]
            signs = np.sign(Z[:, source[0]] @ Z[:, columns])
            is_copy = (
                np.sum((Z[:, columns] - signs * Z[:, source]) ** 2, axis=0) < tolerance[columns]
            )
            for j, sign in zip(columns[is_copy], signs[is_copy], strict=True):
                relations.append(
                    Relation(int(j), source, np.array([sign]), 0.0, np.sqrt(tolerance[j]))
                )
            columns = columns[~is_copy]
    return relations


def _first_combination(
    Z: Floats, columns: Ints, tolerance: Floats, rounding: Floats
) -> Relation | None:
    """Return the first relation among the given centred columns of unit length."""
    triangle = np.asarray(np.linalg.qr(Z[:, columns], mode="r"))
    for k in np.flatnonzero(np.diag(triangle) ** 2 < _MAX_RESIDUAL):
        null = np.append(linalg.solve_triangular(triangle[:k, :k], -triangle[:k, k]), 1.0)
        from_rounding = min(2 * null**2 @ rounding[columns[: k + 1]], _MAX_RESIDUAL)
        allowed = tolerance[columns[k]] + from_rounding
        if triangle[k, k] ** 2 > allowed:
            continue
        involved = np.flatnonzero(np.abs(null) > np.sqrt(max(allowed, _EXACT_RESIDUAL)))
        # A derived column usually comes after its sources, but a total may stand anywhere.
        minority = involved[np.sign(null[involved]) != np.sign(np.sign(null[involved]).sum())]
        derived = minority[0] if len(involved) > 3 and len(minority) == 1 else k
        sources = involved[involved != derived]
        spread = np.sqrt(allowed) / abs(null[derived])
        coefficients = -null[sources] / null[derived]
        return Relation(int(columns[derived]), columns[sources], coefficients, 0.0, spread)
    return None


def find_relations(X: Floats, step: Floats, spread: Floats) -> list[Relation]:
    """Return relations among the columns of X, given their steps and spreads within groups.

    A relation's sources are never the columns of earlier relations. Rows with NaN are left out.
    """
    X = X[~np.isnan(X).any(axis=1)]
    if len(X) < 2 + _SPARE_ROWS:
        return []
    mean, scale = X.mean(axis=0), X.std(axis=0)
    varying = np.flatnonzero(scale > 1e-9)
    Z = (X[:, varying] - mean[varying]) / (scale[varying] * np.sqrt(len(X)))
    # Distant groups make all columns look correlated, so what counts is the spread within groups.
    within = np.minimum(spread[varying] / scale[varying], 1)
    tolerance = np.maximum(_EXACT_RESIDUAL * within**2, _MIN_RESIDUAL)
    relations = _proportional_columns(Z, tolerance)
    columns = np.setdiff1d(np.arange(len(varying)), [r.column for r in relations])
    rounding = (step[varying] / scale[varying]) ** 2 / 12
    while 1 < len(columns) <= len(X) - _SPARE_ROWS:
        if (relation := _first_combination(Z, columns, tolerance, rounding)) is None:
            break
        relations.append(relation)
        columns = columns[columns != relation.column]
    mapped = [
        r._replace(column=int(varying[r.column]), sources=varying[r.sources]) for r in relations
    ]
    return [rescale(relation, mean, scale) for relation in mapped]


def rescale(relation: Relation, centre: Floats, scale: Floats) -> Relation:
    """Turn a relation among the columns (X - centre) / scale into one among those of X."""
    column, sources = relation.column, relation.sources
    coefficients = relation.coefficients * scale[column] / scale[sources]
    intercept = centre[column] + relation.intercept * scale[column] - coefficients @ centre[sources]
    return Relation(column, sources, coefficients, intercept, relation.spread * scale[column])
