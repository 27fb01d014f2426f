"""Find columns that are linear functions of others, which make the likelihood unbounded."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from msdbfa._typing import Floats, Ints

_EXACT = 1e-10  # of a column's variance within groups; float32's rounding stays below it
_LOOSEST = 1e-4  # of a column's variance, however coarsely the columns were recorded
_ROUNDING = 1e-26  # what double precision leaves of an exact relation
_SPARE_ROWS = 8  # fewer rows than columns plus this can be dependent by chance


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
        """Fill in, in place, each cell that the rest of its row determines. Tell if any was."""
        columns, weights = np.append(self.sources, self.column), np.append(self.coefficients, -1.0)
        holes = np.isnan(X[:, columns])
        rows = np.flatnonzero(holes.sum(axis=1) == 1)
        unknown = holes[rows].argmax(axis=1)
        known = self.intercept + np.einsum(
            "ij,j->i", np.nan_to_num(X[np.ix_(rows, columns)]), weights
        )
        X[rows, columns[unknown]] = -known / weights[unknown]
        return len(rows) > 0


def complete_rows(X: Floats, relations: Sequence[Relation]) -> Floats:
    """Return X, or a copy with the missing cells that the relations determine filled in."""
    if not relations or not np.isnan(X).any():
        return X
    X = X.copy()
    while sum(relation.solve(X) for relation in relations):
        pass
    return X


def _copies(Z: Floats, exact: Floats) -> list[Relation]:
    """Find multiples of earlier columns among centred columns of unit length, in O(np)."""
    probe = np.abs(np.einsum("i,ij->j", np.sin(np.arange(1.0, len(Z) + 1) ** 2), Z))
    order = np.argsort(probe, kind="stable")
    close = np.flatnonzero(np.diff(probe[order]) < 1e-6)
    found = []
    for run in np.split(close, np.flatnonzero(np.diff(close) > 1) + 1) if len(close) else []:
        columns = np.sort(order[run[0] : run[-1] + 2])
        while len(columns) > 1:
            source, columns = columns[:1], columns[1:]
            signs = np.sign(Z[:, source[0]] @ Z[:, columns])
            same = np.sum((Z[:, columns] - signs * Z[:, source]) ** 2, axis=0) < exact[columns]
            found += [
                Relation(int(j), source, np.array([sign]), 0.0, np.sqrt(exact[j]))
                for j, sign in zip(columns[same], signs[same], strict=True)
            ]
            columns = columns[~same]
    return found


def _first_combination(
    Z: Floats, columns: Ints, exact: Floats, rounding: Floats
) -> Relation | None:
    """Return the first relation among the given centred columns of unit length."""
    triangle = np.asarray(np.linalg.qr(Z[:, columns], mode="r"))
    for k in np.flatnonzero(np.diag(triangle) ** 2 < _LOOSEST):
        null = np.append(linalg.solve_triangular(triangle[:k, :k], -triangle[:k, k]), 1.0)
        allowed = exact[columns[k]] + min(2 * null**2 @ rounding[columns[: k + 1]], _LOOSEST)
        if triangle[k, k] ** 2 > allowed:
            continue
        involved = np.flatnonzero(np.abs(null) > np.sqrt(max(allowed, _EXACT)))
        # A derived column usually comes after its sources, but a total may stand anywhere.
        minority = involved[np.sign(null[involved]) != np.sign(np.sign(null[involved]).sum())]
        derived = minority[0] if len(involved) > 3 and len(minority) == 1 else k
        sources = involved[involved != derived]
        spread = np.sqrt(allowed) / abs(null[derived])
        return Relation(
            int(columns[derived]), columns[sources], -null[sources] / null[derived], 0.0, spread
        )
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
    # Far groups make all columns look alike, so what counts is the spread within them.
    exact = np.maximum(_EXACT * np.minimum(spread[varying] / scale[varying], 1) ** 2, _ROUNDING)
    found = _copies(Z, exact)
    columns = np.setdiff1d(np.arange(len(varying)), [relation.column for relation in found])
    rounding = (step[varying] / scale[varying]) ** 2 / 12
    while 1 < len(columns) <= len(X) - _SPARE_ROWS and (
        relation := _first_combination(Z, columns, exact, rounding)
    ):
        found.append(relation)
        columns = columns[columns != relation.column]
    return [
        rescale(
            relation._replace(column=int(varying[relation.column]), sources=sources), mean, scale
        )
        for relation in found
        for sources in [varying[relation.sources]]
    ]


def rescale(relation: Relation, centre: Floats, scale: Floats) -> Relation:
    """Turn a relation among the columns (X - centre) / scale into one among those of X."""
    column, sources = relation.column, relation.sources
    coefficients = relation.coefficients * scale[column] / scale[sources]
    intercept = centre[column] + relation.intercept * scale[column] - coefficients @ centre[sources]
    return Relation(column, sources, coefficients, intercept, relation.spread * scale[column])
