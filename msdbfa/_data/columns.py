"""Which of the user's columns are modelled, and in what units."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress

import numpy as np

from msdbfa._data.column_stats import ColumnStats
from msdbfa._data.header import MAX_NAMES_SHOWN, Header
from msdbfa._data.kinds import Kinds
from msdbfa._data.latent import LatentColumns
from msdbfa._data.relations import Relation, complete_rows, find_relations, rescale
from msdbfa._data.rows import Block, Rows
from msdbfa._data.subsample import Subsample
from msdbfa._errors import FitError
from msdbfa._typing import Bools, Floats

MIN_SCALE = 1e-100  # the square of a standard deviation must stay far inside a double's range
SAME_CONSTANT = 1e-6  # a smaller relative change in a constant column is rounding
VIOLATION_SPREADS = 10.0  # a row whose residual is this many of a relation's spreads violates it
MAX_VIOLATION_RATE = 1e-5  # a few wrong rows in a huge table still leave a column derived


@dataclass(frozen=True)
class Columns:
    """The role, centre and scale of each of the user's columns.

    The used columns are the variables of the factor model. Nominal columns are modelled separately.
    The centre and the scale of an ordinal or a count column are those of its latent value.
    """

    used: Bools
    centre: Floats  # NaN if nothing was observed
    scale: Floats
    relations: tuple[Relation, ...]  # one for each derived column; derived columns are not used
    kinds: Kinds = field(default_factory=dict)

    @cached_property
    def latent(self) -> LatentColumns:
        """The nominal, ordinal, count and censored columns."""
        return LatentColumns(self.kinds, self.used, self.scale)

    @property
    def is_modelled(self) -> Bools:
        """Marks the used and the nominal columns."""
        return self.used | np.isin(np.arange(len(self.used)), self.latent.nominal)

    @property
    def is_discrete(self) -> bool:
        """Whether no variable has exact values. Equal rows are then only to be expected."""
        return bool(len(self.latent.variable_kinds.discrete) == self.used.sum())

    def select_used(self, X: Floats) -> Floats:
        """Return the used columns. A derived column stands in for a source that is missing."""
        if self.used.all():
            return X
        return np.ascontiguousarray(complete_rows(X, self.relations)[:, self.used])

    def modelled(self, block: Block) -> Block:
        """Return a block in model form (see ``Block``), still in the user's units."""
        used = self.select_used(block.X)
        return self.latent.modelled(block, used) if self.kinds else block._replace(X=used)

    def standardise(self, block: Block) -> Block:
        """Return a block in model form and standard units. Empty rows get the weight 0."""
        block = self.modelled(block)
        centre, scale = self.centre[self.used], self.scale[self.used]
        X = block.X - centre
        X /= scale
        if block.ends is not None:  # an ordinal variable is in standard units already
            variables = self.latent.variable_kinds.with_intervals
            block.ends[:] = (block.ends - centre[variables, None]) / scale[variables, None]
        if not X.shape[1] or np.isnan(X[:, 0]).any():
            block = block._replace(weights=np.where(block.is_empty, 0.0, block.row_weights))
        return block._replace(X=X)

    def is_exact(self, block: Block) -> Bools:
        """Mark the values that are neither missing nor intervals, in a block in model form."""
        is_exact = ~np.isnan(block.X)
        if block.ends is not None:
            is_exact[:, self.latent.variable_kinds.with_intervals] &= np.isnan(block.ends[..., 0])
        return is_exact

    def exact_weights(self, block: Block) -> Floats:
        """Return the weight of each variable's exact values."""
        return np.einsum("i,ij->j", block.row_weights, self.is_exact(block))

    def fill_unused(self, X: Floats) -> None:
        """Fill NaN in the unused columns of X, in place, from the constants and the relations."""
        for j in np.flatnonzero(self.scale == 0):
            X[np.isnan(X[:, j]), j] = self.centre[j]
        for relation in reversed(self.relations):
            missing = np.isnan(X[:, relation.column])
            X[missing, relation.column] = relation.predict(X[missing])

    def extend(self, used_values: Floats) -> Floats:
        """Return rows of all the columns, given the used columns. An empty column is NaN."""
        X = np.full((len(used_values), len(self.used)), np.nan)
        X[:, self.used] = used_values
        self.fill_unused(X)
        return X

    def extend_differences(self, used_values: Floats) -> Floats:
        """Extend differences between rows to all the columns. A constant or empty column gets 0."""
        X = np.zeros((len(used_values), len(self.used)))
        X[:, self.used] = used_values
        for relation in reversed(self.relations):
            X[:, relation.column] = X[:, relation.sources] @ relation.coefficients
        return X

    def breaks_unused(self, X: Floats) -> Bools:
        """Mark the rows that differ in a constant column, or violate a linear relation."""
        is_constant = (self.scale == 0) & ~np.isnan(self.centre)
        is_constant[[j for j, kind in self.kinds.items() if kind.is_wholly_censored]] = False
        changes = np.abs(X[:, is_constant] - self.centre[is_constant])
        breaks = (changes > SAME_CONSTANT * np.abs(self.centre[is_constant])).any(axis=1)
        for relation in self.relations:
            residuals = X[:, relation.column] - relation.predict(X)
            breaks |= np.abs(residuals) > VIOLATION_SPREADS * relation.spread
        return breaks

    def reconcile(self, X: Floats, is_imputed: Bools) -> None:
        """Adjust the imputed cells of X, in place, so that observed derived columns agree."""
        for relation in self.relations:
            variances = is_imputed[:, relation.sources] * self.scale[relation.sources] ** 2
            rows = np.flatnonzero(variances.any(axis=1) & ~is_imputed[:, relation.column])
            directions = variances[rows] * relation.coefficients
            residuals = X[rows, relation.column] - relation.predict(X[rows])
            moves = directions * (residuals / (directions @ relation.coefficients))[:, None]
            X[np.ix_(rows, relation.sources)] += np.nan_to_num(moves)


def _count_violations(block: Block, relations: list[Relation]) -> Floats:
    """Return, for each relation, the numbers of rows that violate it and that were checked."""
    X = block.X[block.row_weights > 0]
    errors = [np.abs(X[:, r.column] - r.predict(X)) / r.spread for r in relations]
    return np.array([[np.sum(e > VIOLATION_SPREADS), np.sum(e >= 0)] for e in errors], dtype=float)


def derived_columns(
    rows: Rows, subsample: Subsample, stats: ColumnStats, kinds: Kinds
) -> list[Relation]:
    """Return the relations that hold in the subsample, and in the other rows too.

    Only a plain continuous column can be derived, since no other makes the likelihood unbounded.
    """
    is_number = stats.scale > 0
    is_number[[j for j, kind in kinds.items() if kind.name in ("nominal", "ignore")]] = False
    scale = np.where(is_number, stats.scale, np.inf)
    centred = np.where(is_number, subsample.block.X - stats.centre, 0.0)
    inliers = centred[~(np.abs(centred) > stats.reach).any(axis=1)]
    standard = find_relations(inliers / scale, stats.step / scale, stats.spread / scale)
    relations = [rescale(r, stats.centre, stats.scale) for r in standard if r.column not in kinds]
    if not relations or subsample.complete:
        return relations
    n_violations, n_checked = rows.total(_count_violations, relations).T
    return list(compress(relations, n_violations <= MAX_VIOLATION_RATE * n_checked))


def choose_columns(stats: ColumnStats, relations: list[Relation], header: Header) -> Columns:
    """Keep the columns that vary and are not derived."""
    scale = np.where(stats.observed > 0, stats.scale, 0.0)  # an empty column may have levels
    used = scale > 0
    if not used.any():
        ignored = header.kind_positions("ignore")
        note = f" Column {header.names(ignored)} is left out." if ignored else ""
        if censored := [j for j, kind in header.kinds.items() if kind.is_wholly_censored]:
            note += f" Column {header.names(censored)} is wholly beyond a limit."
        raise FitError(f"X has no column that varies: each is constant or entirely missing.{note}")
    too_narrow = used & (stats.scale < MIN_SCALE)
    if too_narrow.any():
        j = int(too_narrow.argmax())
        raise ValueError(f"Column {header.name(j)} varies by less than {MIN_SCALE:g}; rescale it.")
    used[[relation.column for relation in relations] + header.kind_positions("nominal")] = False
    centre = np.where(stats.observed == 0, np.nan, stats.centre)
    return Columns(used, centre, scale, tuple(relations), header.kinds)


def describe_unused_columns(columns: Columns, header: Header, explained: Sequence[int] = ()) -> str:
    """Say which columns were left out and why, except for empty ones ``explained`` elsewhere."""
    is_empty = np.isnan(columns.centre)
    empty = np.setdiff1d(np.flatnonzero(is_empty), [*explained, *header.kind_positions("ignore")])
    censored = [j for j, kind in columns.kinds.items() if kind.is_wholly_censored]
    constant = np.setdiff1d(np.flatnonzero(~is_empty & (columns.scale == 0)), censored)
    reasons = [f"{header.names(empty)} (entirely missing)"] if len(empty) else []
    if len(constant):
        reasons.append(f"{header.names(constant)} (constant)")
    if censored:
        reasons.append(f"{header.names(censored)} (wholly beyond a limit: check the limit's units)")
    for r in columns.relations[:MAX_NAMES_SHOWN]:
        reasons.append(f"{header.name(r.column)} (a linear function of {header.names(r.sources)})")
    if (n_more := len(columns.relations) - MAX_NAMES_SHOWN) > 0:
        reasons.append(f"{n_more} more linear functions of other columns")
    return f"Left out of the model: column {'; column '.join(reasons)}." if reasons else ""
