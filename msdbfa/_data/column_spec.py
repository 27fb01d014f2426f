"""Decide the kind of each column, from ``column_kinds``, ``limits`` and the column's cells."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from msdbfa._data import text
from msdbfa._data.header import Header
from msdbfa._data.kinds import (
    MAX_LEVELS,
    MIXED_MODELS,
    NO_LIMITS,
    Kind,
    Kinds,
    checked_kinds,
    checked_limits,
)
from msdbfa._data.latent import is_at_limits
from msdbfa._data.rows import Block, Rows
from msdbfa._typing import Floats

MIN_LEVEL_PROPORTION = 1e-9  # keeps the thresholds apart, however small a level's weights are

LevelWeights = dict[int, tuple[Floats, Floats]]  # by column: distinct values, and their weights


class ColumnSpec(NamedTuple):
    """An estimator's ``column_kinds`` and ``limits``."""

    column_kinds: Any = "auto"
    limits: Any = None
    continuous_only: str = ""  # the estimator's name, if it takes only continuous columns

    def checked(self) -> list[list[tuple[Any, Any]]]:
        """Check the two parameters, and return their items in a fixed order."""
        mappings = checked_kinds(self.column_kinds), checked_limits(self.limits)
        return [sorted(mapping.items(), key=repr) for mapping in mappings]

    def named(self, header: Header) -> set[int]:
        """Return the columns that either parameter names."""
        return {*self.kinds_by_position(header), *self.limits_by_position(header)}

    def kinds_by_position(self, header: Header) -> dict[int, str]:
        """Return ``column_kinds``, with the columns' positions as its keys."""
        named = checked_kinds(self.column_kinds).items()
        return {header.position(column, "column_kinds"): name for column, name in named}

    def limits_by_position(self, header: Header) -> dict[int, tuple[float, float]]:
        """Return ``limits``, with the columns' positions as its keys."""
        named = checked_limits(self.limits).items()
        return {header.position(column, "limits"): pair for column, pair in named}


def _title(header: Header, j: int) -> str:
    return f"Column {header.name(j)} of X"


def _refuse_text_columns(header: Header, text_counts: text.TextColumns, estimator: str) -> None:
    """Refuse text for an estimator that takes none. Dates are refused as they are read."""
    for j, texts in text_counts.items():
        if texts.counts:
            is_category = not text.reason_to_ignore(texts, _title(header, j), header.key(j))
            advice = (
                f"{estimator} takes only continuous columns; {MIXED_MODELS} take categories too."
            )
            raise texts.error(_title(header, j), advice if is_category else "")


def declare(
    header: Header, spec: ColumnSpec, text_counts: text.TextColumns
) -> tuple[Header, list[str]]:
    """Return the header with each column's kind, but not yet its levels, and any cautions."""
    # One bad cell turns a whole array into text, so an error should name its column first.
    text_counts = dict(sorted(text_counts.items(), key=lambda item: item[1].reads_as_numbers))
    if spec.continuous_only:
        _refuse_text_columns(header, text_counts, spec.continuous_only)
        return header, []
    declared = spec.kinds_by_position(header)
    limits = spec.limits_by_position(header)
    kinds = {j: Kind(kind_name) for j, kind_name in declared.items() if kind_name != "continuous"}
    ignored: dict[str, list[int]] = {}
    cautions = []
    for j, texts in text_counts.items():
        kind_name = declared.get(j, "continuous" if j in limits else None)
        title = _title(header, j)
        if kind_name in ("continuous", "count") and texts.counts:
            text.reason_to_ignore(texts, title, header.key(j))  # may raise a more helpful error
            raise texts.error(title, "")
        if kind_name is None and (reason := text.reason_to_ignore(texts, title, header.key(j))):
            kinds[j] = Kind("ignore")
            ignored.setdefault(reason, []).append(j)
        elif kind_name != "ignore" and texts.counts:
            kinds[j], merged = text.kind_of_text(texts, kind_name, title, header.key(j))
            if merged:
                cautions.append(
                    f"In column {header.name(j)}, levels that differ only in case, spaces or "
                    f"typography are taken as one, such as {merged[0]!r} and {merged[1]!r}."
                )
    for j, pair in limits.items():
        if j in kinds:
            raise ValueError(
                f"limits names column {header.name(j)}, whose kind is {kinds[j].name!r}. Only a "
                "continuous column has limits."
            )
        if pair != NO_LIMITS:
            kinds[j] = Kind("continuous", pair)
    cautions += [
        f"Column {header.names(columns)} holds {reason}, so it was left out. Drop it from X, or "
        "give it the kind 'ignore' in column_kinds, to confirm that."
        for reason, columns in ignored.items()
    ]
    return replace(header, kinds=dict(sorted(kinds.items()))), cautions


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
            is_below, is_above = is_at_limits(values, kind.limits)
            values = 1.0 - is_below + is_above
        sums[j] = _weights_by_value(values[is_observed], block.row_weights[is_observed])
    return sums


def _merge_level_weights(a: LevelWeights, b: LevelWeights) -> LevelWeights:
    return {j: _weights_by_value(*np.concatenate([a[j], b[j]], axis=1)) for j in a}


def with_level_proportions(header: Header, rows: Rows) -> Header:
    """Return the header with the levels that occur in the rows, and the proportion of each."""
    counted = {j: k for j, k in header.kinds.items() if k.has_levels or k.name == "continuous"}
    level_weights = rows.reduce(_merge_level_weights, _level_weights, counted) if counted else {}
    kinds = dict(header.kinds)
    for j, (values, weights) in level_weights.items():
        if len(values) > MAX_LEVELS:
            raise text.too_many_levels_error(_title(header, j), header.key(j))
        if kinds[j].has_levels:
            masses = np.maximum(weights / (weights.sum() or 1), MIN_LEVEL_PROPORTION)
            kinds[j] = kinds[j]._replace(levels=tuple(values.tolist()))
        else:
            masses = np.bincount(values.astype(np.intp), weights, 3).astype(float)
        kinds[j] = kinds[j]._replace(shares=tuple((masses / (masses.sum() or 1)).tolist()))
    return replace(header, kinds=kinds)
