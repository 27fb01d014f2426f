"""Categories that a table codes in some other way: as dummy columns, numbers or unordered words."""

from dataclasses import replace
from typing import Any

import numpy as np

from msdbfa._data.categories import ordinal_kind
from msdbfa._data.column_spec import with_level_proportions
from msdbfa._data.dataset import Dataset, prepare
from msdbfa._data.dummies import find_dummies, fold_dummies, kinds_of_dummies
from msdbfa._data.header import Header
from msdbfa._data.kinds import MAX_SCORES, ROWS_PER_SCORE, Kind, Kinds
from msdbfa._data.latent import level_indices
from msdbfa._data.reading import Table
from msdbfa._data.rows import Block
from msdbfa._preprocess.level_order import Ratings, find_ratings, find_unordered

MAX_SPELT_OUT = 4  # columns in the ``column_kinds`` that a message suggests


def _recode_block(block: Block, old_kinds: Kinds, kinds: Kinds) -> Block:
    unfolded = {j: kind for j, kind in kinds.items() if j not in old_kinds}
    X = np.array(fold_dummies(block.X, unfolded))
    for j, kind in kinds.items():
        if j in old_kinds and kind.texts != old_kinds[j].texts:
            codes = [*map(kind.texts.index, old_kinds[j].level_names()), np.nan]
            X[:, j] = np.array(codes)[level_indices(X[:, j], old_kinds[j])]
    return block._replace(X=X)


def with_kinds(table: Table, kinds: Kinds) -> Table:
    """Return a table in which some columns have new kinds, and any new codes that those need."""
    old_kinds, rows = table.header.kinds, table.rows
    if any(kind.texts for kind in kinds.values()):
        rows = rows.converted_on_read(_recode_block, old_kinds, kinds)
    counted = with_level_proportions(replace(table.header, kinds=kinds), rows).kinds
    header = replace(table.header, kinds=dict(sorted({**old_kinds, **counted}.items())))
    return replace(table, rows=rows, header=header)


def few_valued_columns(data: Dataset, max_values: int = MAX_SCORES) -> list[int]:
    """Return the used columns that have few values, and that are continuous only by default."""
    n_values = data.column_stats.n_values
    has_few = (n_values > 1) & (n_values <= max_values) & (ROWS_PER_SCORE * n_values <= data.n_rows)
    columns = np.flatnonzero(data.columns.used)[has_few].tolist()
    return [j for j in columns if j not in data.columns.kinds and j not in data.table.declared]


def dummy_groups(data: Dataset) -> list[list[int]]:
    """Return the groups of dummy columns, among the columns that the user has not named."""
    if not few_valued_columns(data, 2):
        return []
    named = {*data.columns.kinds, *data.table.declared}
    candidates = [j for j in np.flatnonzero(data.columns.scale > 0).tolist() if j not in named]
    return find_dummies(data.table.rows, data.raw_subsample.X, candidates)


def binary_columns_as_ordinal(table: Table) -> dict[int, Kind]:
    """Return ordinal kinds for the nominal columns of two levels that the user has not named.

    Two levels are in order either way round. As an ordinal column they can be correlated with the
    other columns within a group, which a nominal column could explain only by more groups.
    """
    return {
        j: kind._replace(name="ordinal")
        for j, kind in table.header.kinds.items()
        if kind.name == "nominal" and len(kind.levels) == 2 and j not in table.declared
    }


def with_dummies_folded(data: Dataset) -> Dataset:
    """Return the data set with each group of dummy columns as one nominal variable."""
    kinds: dict[int, Kind] = {}
    for group in dummy_groups(data):
        kinds |= kinds_of_dummies(data.table.header, group)
    return prepare(with_kinds(data.table, kinds), keeps_copy=False) if kinds else data


def kinds_of_ratings(ratings: Ratings, header: Header) -> dict[int, Kind]:
    """Return the ordinal kinds of some ratings. Each has all the levels of their scale."""
    kind = ordinal_kind(ratings.levels)
    if header.kinds[ratings.columns[0]].texts or kind.texts:
        kind = kind._replace(texts=tuple(ratings.levels), is_inferred=True)
    return dict.fromkeys(ratings.columns, kind)


def suggested_kinds(kinds: dict[Any, Any]) -> str:
    """Return the argument ``column_kinds`` as a message suggests it, cut short if it is long."""
    items = [f"{column!r}: {kind!r}" for column, kind in kinds.items()]
    shown = items if len(items) <= MAX_SPELT_OUT else [*items[:1], "..."]
    return f"column_kinds={{{', '.join(shown)}}}"


def _for_columns(header: Header, columns: list[int], kind: Any) -> str:
    return suggested_kinds(dict.fromkeys(map(header.key, columns), kind))


def has_dummies(ratings: Ratings, header: Header) -> bool:
    """Tell whether any of some ratings is held in dummy columns, whose order is never changed."""
    return any(header.kinds[j].dummies for j in ratings.columns)


def caution_about_ratings(ratings: Ratings, header: Header, were_ordered: bool) -> str:
    """Say that some nominal columns look like ratings, and how to choose their kind."""
    if has_dummies(ratings, header):
        return (
            f"Column {header.names(ratings.columns)} begins the dummies of a variable whose levels "
            f"look like the scale {ratings.levels}. It was taken as nominal, and correlated "
            "ratings then make false groups. Make each variable one column, and list its levels "
            "in column_kinds. If they have no order, give the tuple of its dummies 'nominal' there."
        )
    taken = "ordinal, though it may run the other way" if were_ordered else "nominal"
    order = "ordinal" if ratings.is_worded else ratings.levels
    return (
        f"Column {header.names(ratings.columns)} has unordered levels, which look like the scale "
        f"{ratings.levels}. It was taken as {taken}. Correlated ratings that are taken as nominal "
        f"make false groups. Pass {_for_columns(header, ratings.columns, order)} for a scale, or "
        "'nominal' if the levels have no order."
    )


def cautions_about_declared_orders(data: Dataset) -> list[str]:
    """Warn of ordered categoricals whose order the data refute. Their type is not overruled."""
    kinds, header = data.columns.kinds, data.table.header
    ordinal = [j for j in data.columns.latent.ordinal if not kinds[j].is_inferred]
    if not (columns := find_unordered(data, [j for j in ordinal if j not in data.table.declared])):
        return []
    return [
        f"Column {header.names(columns)} is an ordered categorical, as every labelled column of a "
        "Stata file is, but its levels are related to the other columns in another order. That can "
        f"hide groups. Pass {_for_columns(header, columns, 'nominal')} if the levels have no "
        "order, or 'ordinal' to confirm it."
    ]


def cautions_about_orders(data: Dataset) -> list[str]:
    """Return the cautions about orders, for an estimator that takes each kind from its type."""
    if not data.columns.kinds:
        return []
    ratings, header = find_ratings(data), data.table.header
    cautions = [caution_about_ratings(r, header, False) for r in ratings if not r.is_worded]
    if worded := [r for r in ratings if r.is_worded]:
        columns = [j for r in worded for j in r.columns]
        cautions.append(caution_about_ratings(worded[0]._replace(columns=columns), header, False))
    return cautions + cautions_about_declared_orders(data)


def with_binary_items(data: Dataset) -> Dataset:
    """Return the data set with the columns that code categories as 0 and 1 as nominal variables.

    Those are dummy columns, and all the columns with two values if the table has no measurement.
    Such a table gets the latent class model, as it would in words.
    """
    folded, header = with_dummies_folded(data), data.table.header
    items = few_valued_columns(folded, 2)
    items = items if len(items) == folded.n_variables else []
    groups = [k.dummies for j, k in folded.columns.kinds.items() if j not in header.kinds]
    groups = [group for group in groups if group]
    if not items and not groups:
        return data
    kinds = {tuple(map(header.key, group)): "nominal" for group in groups}
    kinds |= {header.key(j): "nominal" for j in items}
    columns = sorted([*items, *(j for group in groups for j in group)])
    reading = (
        "and X has no other numbers. So it was taken as nominal, which gives the latent class "
        "model, without factors"
        if items
        else "and looks like the dummies of a nominal variable, so it was taken as such"
    )
    caution = (
        f"Column {header.names(columns)} has two values, {reading}. Pass {suggested_kinds(kinds)} "
        "to confirm that, 'ordinal' for levels that load on factors, or give each column the kind "
        "'continuous' to keep the numbers."
    )
    table = with_kinds(folded.table, dict.fromkeys(items, Kind("nominal", is_inferred=True)))
    return prepare(replace(table, cautions=(*table.cautions, caution)))
