"""The columns that ``AutoCluster`` clusters, and the transforms that its mixtures come after."""

from dataclasses import replace
from typing import NamedTuple

from msdbfa._auto.read.kind_inference import Guesses, infer_kinds
from msdbfa._auto.read.variables import choose_transforms
from msdbfa._data.dataset import Dataset, prepare
from msdbfa._data.encoding import Encoder
from msdbfa._data.kinds import Kind
from msdbfa._data.reading import Table
from msdbfa._preprocess import recoding
from msdbfa._preprocess.artefacts import Artefacts, CellMask
from msdbfa._preprocess.level_order import find_ratings
from msdbfa._preprocess.transforms import Transform, is_narrow

# The data alone order this many levels or more. Any two groups can put three levels in one order.
MIN_LEVELS_TO_ORDER = 4


class CleanedTable(NamedTuple):
    """A table without its codes and its identifiers."""

    data: Dataset
    transforms: list[Transform]
    artefacts: Artefacts
    # The candidates may be sought with more limits than the final mixture is given.
    search_data: Dataset
    search_transforms: list[Transform]


def _prepare_masked(table: Table, mask: CellMask | None) -> Dataset:
    """Prepare a table without some of its cells."""
    if mask is not None:
        table = replace(table, rows=table.rows.converted_on_read(mask.of_block))
    return prepare(table, keeps_copy=False)


def _with_ratings_ordered(data: Dataset) -> Dataset:
    """Return the data set with its ratings in words as ordinal columns, as in numbers they are."""
    table = data.table
    kinds: dict[int, Kind] = {}
    cautions = recoding.cautions_about_declared_orders(data)
    for ratings in find_ratings(data):
        is_ordered = ratings.is_worded or len(ratings.levels) >= MIN_LEVELS_TO_ORDER
        if is_ordered and not recoding.has_dummies(ratings, table.header):
            kinds |= recoding.kinds_of_ratings(ratings, table.header)
        if not ratings.is_worded:
            cautions.append(recoding.caution_about_ratings(ratings, table.header, is_ordered))
    if not kinds and not cautions:
        return data
    table = replace(table, cautions=(*table.cautions, *cautions))
    return prepare(recoding.with_kinds(table, kinds), keeps_copy=False)


def _with_binary_columns_ordinal(data: Dataset) -> Dataset:
    """Return the data set with its nominal columns of two levels as ordinal, as 0 and 1 are."""
    if not (kinds := recoding.binary_columns_as_ordinal(data.table)):
        return data
    ordinal = prepare(recoding.with_kinds(data.table, kinds), keeps_copy=False)
    return ordinal if is_narrow(ordinal) else data


def _with_inferred_kinds(data: Dataset, kinds: dict[int, Kind], mask: CellMask | None) -> Dataset:
    """Return the data set with the kinds that its numbers suggest."""
    codes = {} if mask is None else mask.codes_by_column
    kinds = {j: kind._replace(missing_codes=tuple(codes.get(j, ()))) for j, kind in kinds.items()}
    # The kinds come from the subsample. Other rows may hold values that they do not cover.
    encoder = Encoder(replace(data.table.header, kinds=kinds))
    table = replace(data.table, rows=data.table.rows.converted_on_read(encoder.cleaned_block))
    return prepare(recoding.with_kinds(table, kinds), keeps_copy=False)


def clean_table(table: Table) -> CleanedTable:
    """Mask a table's artefacts, infer its kinds of column, and estimate its transforms.

    Nothing is guessed of a column that the user has named, or whose type declares it ordinal. No
    copy of a large table is kept, since a transform will mostly replace it.
    """
    data = _prepare_masked(table, None)
    artefacts = Artefacts.of(data)
    if (mask := artefacts.mask()) is not None:
        data = _prepare_masked(table, mask)
    data = _with_binary_columns_ordinal(_with_ratings_ordered(recoding.with_dummies_folded(data)))
    guesses = infer_kinds(data) if is_narrow(data) else Guesses({})
    if guesses.kinds and not guesses.are_only_for_search:
        data = _with_inferred_kinds(data, guesses.kinds, mask)
    artefacts = replace(artefacts, repeated_fraction=0.0) if data.is_discrete else artefacts
    transforms = [replace(transform, mask=mask) for transform in choose_transforms(data)]
    if not guesses.are_only_for_search:
        return CleanedTable(data, transforms, artefacts, data, transforms)
    censored = prepare(recoding.with_kinds(data.table, guesses.kinds), keeps_copy=False)
    with_limits = [replace(transform, mask=mask) for transform in choose_transforms(censored)]
    return CleanedTable(data, transforms, artefacts, censored, with_limits)
