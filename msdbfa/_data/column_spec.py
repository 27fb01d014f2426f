"""The kinds of the columns of a table that is to be fitted, from the user's word and its cells."""

from collections.abc import Mapping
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

MIN_SHARE = 1e-9  # of a level, however light its rows, so that thresholds stay apart

Sums = dict[int, tuple[Floats, Floats]]  # some columns' distinct values, with their weights


class ColumnSpec(NamedTuple):
    """An estimator's parameters. One that takes only continuous columns gives its name instead."""

    column_kinds: Any = "auto"
    limits: Any = None
    refuser: str = ""

    def checked(self) -> list[list[tuple[Any, Any]]]:
        """Check the two parameters, and return their items in a fixed order."""
        mappings = checked_kinds(self.column_kinds), checked_limits(self.limits)
        return [sorted(mapping.items(), key=repr) for mapping in mappings]

    def named(self, header: Header) -> set[int]:
        """Return the columns that either parameter names."""
        return {*self.names(header), *self.pairs(header)}

    def names(self, header: Header) -> dict[int, str]:
        """Return the kinds that the user named, by position."""
        named = checked_kinds(self.column_kinds).items()
        return {header.position(column, "column_kinds"): name for column, name in named}

    def pairs(self, header: Header) -> dict[int, tuple[float, float]]:
        """Return the limits likewise."""
        named = checked_limits(self.limits).items()
        return {header.position(column, "limits"): pair for column, pair in named}


def _title(header: Header, j: int) -> str:
    return f"Column {header.name(j)} of X"


def _refuse_all_but_numbers(
    header: Header, tallies: Mapping[int, text.TextCounts], name: str
) -> None:
    """Refuse text for an estimator that takes none. Dates are refused as they are read."""
    for j, tally in tallies.items():
        if tally.counts:
            is_category = not text.reason_to_ignore(tally, _title(header, j), header.key(j))
            advice = f"{name} takes only continuous columns; {MIXED_MODELS} take categories too."
            raise tally.refusal(_title(header, j), advice if is_category else "")


def declare(
    header: Header, asked: ColumnSpec, tallies: Mapping[int, text.TextCounts]
) -> tuple[Header, list[str]]:
    """Return the header with its kinds, but not yet their levels, and what the user should know."""
    # One bad cell turns a whole array into text, so an error should name its column first.
    tallies = dict(sorted(tallies.items(), key=lambda item: item[1].reads_as_numbers))
    if asked.refuser:
        _refuse_all_but_numbers(header, tallies, asked.refuser)
        return header, []
    names, pairs = asked.names(header), asked.pairs(header)
    kinds = {j: Kind(name) for j, name in names.items() if name != "continuous"}
    ignored: dict[str, list[int]] = {}
    cautions = []
    for j, tally in tallies.items():
        name, title = names.get(j, "continuous" if j in pairs else None), _title(header, j)
        if name in ("continuous", "count") and tally.counts:
            text.reason_to_ignore(tally, title, header.key(j))  # which may have advice
            raise tally.refusal(title, "")
        if name is None and (reason := text.reason_to_ignore(tally, title, header.key(j))):
            kinds[j] = Kind("ignore")
            ignored.setdefault(reason, []).append(j)
        elif name != "ignore" and tally.counts:
            kinds[j], merged = text.kind_of_text(tally, name, title, header.key(j))
            if merged:
                cautions.append(
                    f"In column {header.name(j)}, levels that differ only in case or spaces, or "
                    f"the like, are taken as one, such as {merged[0]!r} and {merged[1]!r}."
                )
    for j, pair in pairs.items():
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


def _distinct(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return enough of the distinct values to show whether they are too many, and their weights."""
    distinct, places = np.unique(values, return_inverse=True)
    totals = np.bincount(places, weights, len(distinct)).astype(float)
    return distinct[: MAX_LEVELS + 1], totals[: MAX_LEVELS + 1]


def _sum_block(block: Block, kinds: Kinds) -> Sums:
    """Sum the weights of each level. A censored column has the levels 0, 1 and 2."""
    sums, weights = {}, block.row_weights
    for j, kind in kinds.items():
        values = block.X[:, j]
        counts = (weights > 0) & ~np.isnan(values)
        if not kind.has_levels:
            is_below, is_above = is_at_limits(values, kind.limits)
            values = 1.0 - is_below + is_above
        sums[j] = _distinct(values[counts], weights[counts])
    return sums


def _add(a: Sums, b: Sums) -> Sums:
    return {j: _distinct(*np.concatenate([a[j], b[j]], axis=1)) for j in a}


def with_level_proportions(header: Header, rows: Rows) -> Header:
    """Return the header with the levels that the rows have, and with their shares."""
    wanted = {j: k for j, k in header.kinds.items() if k.has_levels or k.name == "continuous"}
    kinds = dict(header.kinds)
    for j, (values, weights) in rows.reduce(_add, _sum_block, wanted).items() if wanted else ():
        if len(values) > MAX_LEVELS:
            raise text.refuse_levels(_title(header, j), header.key(j))
        if kinds[j].has_levels:
            shares = np.maximum(weights / (weights.sum() or 1), MIN_SHARE)
            kinds[j] = kinds[j]._replace(levels=tuple(values.tolist()))
        else:
            shares = np.bincount(values.astype(np.intp), weights, 3).astype(float)
        kinds[j] = kinds[j]._replace(shares=tuple((shares / (shares.sum() or 1)).tolist()))
    return replace(header, kinds=kinds)
