"""Which of the user's columns are modelled, and in what units."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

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

MIN_SCALE = 1e-100  # its square stays far inside the range of a double
SAME_CONSTANT = 1e-6  # relative: a smaller change in a constant column is rounding
BREACH = 10.0  # a row this many of a relation's spreads away from it breaks it
TOLERATED_BREACHES = 1e-5  # of the rows: a few slips in a huge table leave a column derived


@dataclass(frozen=True)
class Columns:
    """What became of each of the user's columns.

    The used ones are the variables of the factor model. A nominal column is modelled beside them.
    The centre and the scale of an ordinal or a count column are those of its latent value.
    """

    used: Bools
    centre: Floats  # NaN if nothing was observed
    scale: Floats
    relations: tuple[Relation, ...]  # those of the derived columns, which are not used
    kinds: Kinds = field(default_factory=dict)

    @cached_property
    def latent(self) -> LatentColumns:
        """The columns that are not plain."""
        return LatentColumns(self.kinds, self.used, self.scale)

    @property
    def is_modelled(self) -> Bools:
        """Marks the used and the nominal columns."""
        return self.used | np.isin(np.arange(len(self.used)), self.latent.nominal)

    @property
    def is_discrete(self) -> bool:
        """Whether no variable has exact values. Equal rows are then only to be expected."""
        return bool(len(self.latent.variable_kinds.discrete) == self.used.sum())

    def of_used(self, X: Floats) -> Floats:
        """Return the used columns. A derived column stands in for a source that is missing."""
        if self.used.all():
            return X
        return np.ascontiguousarray(complete_rows(X, self.relations)[:, self.used])

    def modelled(self, block: Block) -> Block:
        """Return the rows as a model in the user's units takes them."""
        used = self.of_used(block.X)
        return self.latent.modelled(block, used) if self.kinds else block._replace(X=used)

    def standardise(self, block: Block) -> Block:
        """Return the same in standard units. Rows with nothing observed get no weight."""
        block, centre, scale = self.modelled(block), self.centre[self.used], self.scale[self.used]
        X, weights = block.X - centre, block.weights
        X /= scale
        if block.ends is not None:  # an ordinal variable is in standard units already
            variables = self.latent.variable_kinds.with_intervals
            block.ends[:] = (block.ends - centre[variables, None]) / scale[variables, None]
        if not X.shape[1] or np.isnan(X[:, 0]).any():
            weights = np.where(block.is_empty, 0.0, block.row_weights)
        return block._replace(X=X, weights=weights)

    def is_exact(self, block: Block) -> Bools:
        """Mark the values that are neither missing nor intervals, in rows as a model takes them."""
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

    def extend(self, used: Floats) -> Floats:
        """Return rows of all the columns, given the used ones. An empty column is NaN."""
        X = np.full((len(used), len(self.used)), np.nan)
        X[:, self.used] = used
        self.fill_unused(X)
        return X

    def extend_differences(self, used: Floats) -> Floats:
        """Do the same for differences between rows, which are 0 in a constant or empty column."""
        X = np.zeros((len(used), len(self.used)))
        X[:, self.used] = used
        for relation in reversed(self.relations):
            X[:, relation.column] = X[:, relation.sources] @ relation.coefficients
        return X

    def breaks_unused(self, X: Floats) -> Bools:
        """Mark the rows that leave a constant, or that break a derived column's relation."""
        constant = (self.scale == 0) & ~np.isnan(self.centre)
        gaps = np.abs(X[:, constant] - self.centre[constant])
        breaks = (gaps > SAME_CONSTANT * np.abs(self.centre[constant])).any(axis=1)
        for relation in self.relations:
            breaks |= np.abs(X[:, relation.column] - relation.predict(X)) > BREACH * relation.spread
        return breaks

    def reconcile(self, X: Floats, guessed: Bools) -> None:
        """Move the guessed cells of X, in place, so that they add up to an observed total."""
        for relation in self.relations:
            room = guessed[:, relation.sources] * self.scale[relation.sources] ** 2
            rows = np.flatnonzero(room.any(axis=1) & ~guessed[:, relation.column])
            shares = room[rows] * relation.coefficients
            gap = X[rows, relation.column] - relation.predict(X[rows])
            moves = shares * (gap / (shares @ relation.coefficients))[:, None]
            X[np.ix_(rows, relation.sources)] += np.nan_to_num(moves)


def _count_breaches(block: Block, relations: list[Relation]) -> Floats:
    X = block.X[block.row_weights > 0]
    gaps = [np.abs(X[:, r.column] - r.predict(X)) / r.spread for r in relations]
    return np.array([[np.sum(gap > BREACH), np.sum(gap >= 0)] for gap in gaps], dtype=float)


def derived_columns(
    rows: Rows, subsample: Subsample, stats: ColumnStats, kinds: Kinds
) -> list[Relation]:
    """Return the relations that hold in the subsample, and in the other rows too.

    Only a plain continuous column can be derived, since no other makes the likelihood unbounded.
    """
    is_number = stats.scale > 0
    is_number[[j for j, kind in kinds.items() if kind.name == "nominal"]] = False
    scale = np.where(is_number, stats.scale, np.inf)
    gaps = np.where(is_number, subsample.block.X - stats.centre, 0.0)
    near = ~(np.abs(gaps) > stats.reach).any(axis=1)
    found = find_relations(gaps[near] / scale, stats.step / scale, stats.spread / scale)
    found = [rescale(one, stats.centre, stats.scale) for one in found if one.column not in kinds]
    if found and not subsample.complete:
        breaches, checked = rows.total(_count_breaches, found).T
        holds = breaches <= TOLERATED_BREACHES * checked
        found = [relation for relation, kept in zip(found, holds, strict=True) if kept]
    return found


def choose_columns(stats: ColumnStats, relations: list[Relation], header: Header) -> Columns:
    """Keep the columns that vary and are not derived."""
    used = stats.scale > 0
    if not used.any():
        ignored = header.of_kind("ignore")
        note = f" Column {header.names(ignored)} is left out." if ignored else ""
        raise FitError(f"X has no column that varies: each is constant or entirely missing.{note}")
    too_narrow = used & (stats.scale < MIN_SCALE)
    if too_narrow.any():
        j = int(too_narrow.argmax())
        raise ValueError(f"Column {header.name(j)} varies by less than {MIN_SCALE:g}; rescale it.")
    used[[relation.column for relation in relations] + header.of_kind("nominal")] = False
    centre = np.where(stats.observed == 0, np.nan, stats.centre)
    return Columns(used, centre, stats.scale, tuple(relations), header.kinds)


def describe_unused_columns(columns: Columns, header: Header, explained: Sequence[int] = ()) -> str:
    """Say which columns were left out and why, or nothing. Some may be ``explained`` elsewhere."""
    empty, relations = np.isnan(columns.centre), columns.relations
    explained = [*explained, *header.of_kind("ignore")]
    reasons = [
        f"{header.names(np.flatnonzero(mask))} ({reason})"
        for mask, reason in (
            (empty & ~np.isin(np.arange(len(empty)), explained), "entirely missing"),
            (~empty & (columns.scale == 0), "constant"),
        )
        if mask.any()
    ] + [
        f"{header.name(r.column)} (a linear function of {header.names(r.sources)})"
        for r in relations[:MAX_NAMES_SHOWN]
    ]
    if len(relations) > MAX_NAMES_SHOWN:
        reasons.append(f"{len(relations) - MAX_NAMES_SHOWN} more linear functions of other columns")
    return f"Left out of the model: column {'; column '.join(reasons)}." if reasons else ""
