"""Decide the kind of each column, from ``column_kinds``, ``limits`` and the column's cells."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from msdbfa._data import text
from msdbfa._data.categories import kind_of_number_categories, kind_of_text, ordinal_kind
from msdbfa._data.dummies import kinds_of_dummies
from msdbfa._data.header import Header
from msdbfa._data.kinds import (
    MAX_LEVELS,
    MIXED_MODELS,
    NO_LIMITS,
    UNKNOWN_CODE,
    Kind,
    Kinds,
    checked_kinds,
    checked_limits,
    limit_columns,
)
from msdbfa._data.latent import cell_limits, is_at_limits
from msdbfa._data.rows import Block, Rows
from msdbfa._data.value_labels import caution_about_labels
from msdbfa._typing import Floats

MIN_LEVEL_PROPORTION = 1e-9  # keeps the thresholds apart, however small a level's weights are

LevelWeights = dict[int, tuple[Floats, Floats]]  # by column: distinct values, and their weights


class ColumnSpec(NamedTuple):
    """An estimator's ``column_kinds`` and ``limits``."""

    column_kinds: Any = "auto"
    limits: Any = None
    continuous_only: str = ""  # the estimator's name, if it takes only continuous columns
    takes_levels: bool = True  # if it is false, a categorical of numbers is taken as its numbers

    def checked(self) -> list[list[tuple[Any, Any]]]:
        """Check the two parameters, and return their items in a fixed order."""
        mappings = checked_kinds(self.column_kinds), checked_limits(self.limits)
        return [sorted(mapping.items(), key=repr) for mapping in mappings]

    def named(self, header: Header) -> frozenset[int]:
        """Return the columns that either parameter names."""
        return frozenset({*self.declared_kinds(header), *self.censored_kinds(header)})

    def declared_kinds(self, header: Header) -> dict[int, Kind]:
        """Return ``column_kinds`` by position. Here a plain continuous column has a Kind too."""
        declared = checked_kinds(self.column_kinds)
        if ... in declared:  # one kind for all columns, except those that ``limits`` names
            censored = self.censored_kinds(header)
            others = set(range(header.n_columns)) - set(censored) - limit_columns(censored)
            return dict.fromkeys(sorted(others), Kind(declared[...]))
        kinds: dict[int, Kind] = {}
        for column, kind in declared.items():
            if isinstance(column, tuple) and str(column) not in (header.labels or ()):
                kinds |= _declared_dummies(header, column, kind)
            else:
                j = header.position(column, "column_kinds")
                kinds[j] = Kind(kind) if isinstance(kind, str) else ordinal_kind(list(kind))
        return kinds

    def censored_kinds(self, header: Header) -> dict[int, Kind]:
        """Return the kinds that ``limits`` gives, by position."""
        kinds = {}
        for column, ends in checked_limits(self.limits).items():
            low, high = (
                infinity if isinstance(end, str) else end
                for end, infinity in zip(ends, NO_LIMITS, strict=True)
            )
            first, second = (_limit_position(header, end) for end in ends)
            j = header.position(column, "limits")
            kinds[j] = Kind("continuous", (low, high), limit_columns=(first, second))
        return kinds


def _limit_position(header: Header, end: float | str) -> int:
    """Return the column that an end of ``limits`` names, or -1. An array's are x0, x1 and so on."""
    if not isinstance(end, str):
        return -1
    names = header.display_names()
    return names.index(end) if names.count(end) == 1 else header.position(end, "limits")


def _declared_dummies(header: Header, columns: tuple[Any, ...], kind: Any) -> dict[int, Kind]:
    positions = [header.position(column, "column_kinds") for column in columns]
    if kind not in ("nominal", "ordinal") or not 1 < len(set(positions)) == len(positions):
        raise ValueError(
            "A tuple in column_kinds must name the dummy columns of one 'nominal' or 'ordinal' "
            f"variable; got {columns!r}: {kind!r}."
        )
    kinds = kinds_of_dummies(header, positions)
    return kinds | {positions[0]: kinds[positions[0]]._replace(name=kind)}


def _title(header: Header, j: int) -> str:
    return f"Column {header.name(j)} of X"


def _refuse_text_columns(header: Header, text_counts: text.TextColumns, estimator: str) -> None:
    """Refuse text for an estimator that takes none. Dates are refused as they are read."""
    for j, texts in text_counts.items():
        if texts.labels and not texts.is_labelled_measurement:
            is_category = not text.reason_to_ignore(texts, _title(header, j), header.key(j))
            advice = (
                f"{estimator} takes only continuous columns; {MIXED_MODELS} take categories too."
            )
            raise texts.error(_title(header, j), advice if is_category else "")


def _declared_kinds(header: Header, spec: ColumnSpec) -> dict[int, Kind]:
    """Return the kinds that both parameters declare, and refuse any that contradict each other."""
    kinds, censored = spec.declared_kinds(header), spec.censored_kinds(header)
    for j in censored:
        if j in kinds and kinds[j].name != "continuous":
            raise ValueError(
                f"limits names column {header.name(j)}, whose kind is {kinds[j].name!r}. Only a "
                "continuous column has limits."
            )
    for j in limit_columns(censored):
        if j in censored or kinds.setdefault(j, Kind("ignore")).name != "ignore":
            raise ValueError(
                f"Column {header.name(j)} holds limits, so it cannot be modelled too. Do not give "
                "it a kind or limits."
            )
    return kinds | censored


def declare(
    header: Header, spec: ColumnSpec, text_counts: text.TextColumns
) -> tuple[Header, list[str]]:
    """Return the header with each column's kind, but not yet its levels, and any cautions."""
    # One bad cell turns a whole array into text, so an error should name its column first.
    text_counts = dict(sorted(text_counts.items(), key=lambda item: item[1].reads_as_numbers))
    if spec.continuous_only:
        _refuse_text_columns(header, text_counts, spec.continuous_only)
    kinds = _declared_kinds(header, spec)
    ignored: dict[str, list[int]] = {}
    cautions = []
    for j, texts in text_counts.items():
        kind_name = kinds[j].name if j in kinds else None
        title = _title(header, j)
        if kind_name == "ignore" or (j in kinds and kinds[j].texts):
            continue
        if texts.is_labelled_measurement and kind_name in (None, "continuous", "count"):
            cautions.append(caution_about_labels(title, texts.labels))
        elif spec.continuous_only:
            continue
        elif texts.counts and not texts.labels:
            if kind_name in (None, "ordinal") and spec.takes_levels:
                kinds[j] = kind_of_number_categories(texts, kind_name, title) or Kind("continuous")
        elif kind_name in ("continuous", "count") and texts.counts:
            text.reason_to_ignore(texts, title, header.key(j))  # may raise a more helpful error
            raise texts.error(title, "")
        elif kind_name is None and (reason := text.reason_to_ignore(texts, title, header.key(j))):
            kinds[j] = Kind("ignore")
            ignored.setdefault(reason, []).append(j)
        elif texts.counts:
            kinds[j], caution = kind_of_text(texts, kind_name, title, header.key(j))
            cautions += filter(None, [caution])
    cautions += [
        f"Column {header.names(columns)} holds {reason}, so it was left out. Drop it from X, or "
        "give it the kind 'ignore' in column_kinds, to confirm that."
        for reason, columns in ignored.items()
    ]
    kinds = {j: kind for j, kind in sorted(kinds.items()) if kind != Kind("continuous")}
    return replace(header, kinds=kinds), cautions


def _weights_by_value(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return up to ``MAX_LEVELS + 1`` distinct values, and the total weight of each."""
    distinct, inverse = np.unique(values, return_inverse=True)
    totals = np.bincount(inverse, weights, len(distinct)).astype(float)
    return distinct[: MAX_LEVELS + 1], totals[: MAX_LEVELS + 1]


def _level_weights(block: Block, kinds: Kinds) -> LevelWeights:
    """Sum the weights of each level. Below, between and above the limits count as 0, 1 and 2."""
    sums = {}
    for j, kind in kinds.items():
        values = block.X[:, j]
        is_observed = (block.row_weights > 0) & ~np.isnan(values)
        if not kind.has_levels:
            is_below, is_above = is_at_limits(values, cell_limits(kind, block.X))
            values = 1.0 - is_below + is_above
        sums[j] = _weights_by_value(values[is_observed], block.row_weights[is_observed])
    return sums


def _merge_level_weights(a: LevelWeights, b: LevelWeights) -> LevelWeights:
    return {j: _weights_by_value(*np.concatenate([a[j], b[j]], axis=1)) for j in a}


def _unknown_level_error(header: Header, j: int) -> ValueError:
    if dummies := header.kinds[j].dummies:
        return ValueError(
            f"Columns {header.names(dummies)} of X are declared the dummies of one variable, but "
            "some row has several 1s in them, or a value other than 0 and 1."
        )
    return ValueError(
        f"{_title(header, j)} has a level that is not among those that column_kinds lists, which "
        f"are {list(header.kinds[j].texts)}."
    )


def with_level_proportions(header: Header, rows: Rows) -> Header:
    """Return the header with the levels that occur in the rows, and the proportion of each."""
    counted = {j: k for j, k in header.kinds.items() if k.has_levels or k.name == "continuous"}
    level_weights = rows.reduce(_merge_level_weights, _level_weights, counted) if counted else {}
    kinds = dict(header.kinds)
    for j, (values, weights) in level_weights.items():
        if len(values) > MAX_LEVELS:
            raise text.too_many_levels_error(_title(header, j), header.key(j))
        if kinds[j].texts and UNKNOWN_CODE in values:
            raise _unknown_level_error(header, j)
        if kinds[j].has_levels:
            masses = np.maximum(weights / (weights.sum() or 1), MIN_LEVEL_PROPORTION)
            kinds[j] = kinds[j]._replace(levels=tuple(values.tolist()))
        else:
            masses = np.bincount(values.astype(np.intp), weights, 3).astype(float)
        kinds[j] = kinds[j]._replace(shares=tuple((masses / (masses.sum() or 1)).tolist()))
    return replace(header, kinds=kinds)
