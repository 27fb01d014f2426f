"""The columns that ``AutoCluster`` clusters, and the transforms that its mixtures come after."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msdbfa._auto import tuning
from msdbfa._auto.read.kind_inference import infer_kinds
from msdbfa._auto.read.noise_columns import find_noise_columns
from msdbfa._data.dataset import Dataset, prepare
from msdbfa._data.encoding import Encoder
from msdbfa._data.kinds import Kind
from msdbfa._data.reading import Table
from msdbfa._data.rows import Rows
from msdbfa._preprocess import recoding
from msdbfa._preprocess.artefacts import Artefacts, CellMask
from msdbfa._preprocess.level_order import find_ratings
from msdbfa._preprocess.transforms import Transform, is_narrow, usual_transforms
from msdbfa._typing import Floats, Ints

# The data alone order this many levels or more. Any two groups can put three levels in one order.
MIN_LEVELS_TO_ORDER = 4


class CleanedTable(NamedTuple):
    """A table without its codes, its identifiers and its columns of noise."""

    data: Dataset
    transforms: list[Transform]  # the last has powers
    artefacts: Artefacts
    noise_columns: Ints
    noise_quantiles: Floats  # evenly spaced, with one column for each of the noise columns
    rows: Rows  # with the noise columns still in them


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


def _with_inferred_kinds(data: Dataset, mask: CellMask | None) -> Dataset:
    """Return the data set with the kinds that its numbers suggest."""
    if not is_narrow(data) or not (kinds := infer_kinds(data)):
        return data
    codes = {} if mask is None else mask.codes_by_column
    kinds = {j: kind._replace(missing_codes=tuple(codes.get(j, ()))) for j, kind in kinds.items()}
    # The kinds come from the subsample. Other rows may hold values that they do not cover.
    encoder = Encoder(replace(data.table.header, kinds=kinds))
    table = replace(data.table, rows=data.table.rows.converted_on_read(encoder.cleaned_block))
    return prepare(recoding.with_kinds(table, kinds), keeps_copy=False)


def clean_table(table: Table) -> CleanedTable:
    """Mask a table's artefacts and noise, infer its kinds of column, and estimate its transforms.

    Nothing is guessed of a column that the user has named, or whose type declares it ordinal. No
    copy of a large table is kept, since a transform will mostly replace it.
    """
    data = _prepare_masked(table, None)
    artefacts = Artefacts.of(data)
    if (mask := artefacts.mask()) is not None:
        data = _prepare_masked(table, mask)
    data = _with_binary_columns_ordinal(_with_ratings_ordered(recoding.with_dummies_folded(data)))
    rows = data.table.rows
    is_noise = find_noise_columns(data)
    is_noise[[*table.declared, *table.header.kind_positions("ordinal")]] = False
    quantiles = np.empty((tuning.NOISE_QUANTILES, 0))
    if is_noise.any():
        probabilities = np.linspace(0, 1, tuning.NOISE_QUANTILES)
        noise = data.raw_subsample.X[:, is_noise]
        quantiles = np.nanquantile(noise, probabilities, axis=0, method="nearest")
        codes, ignored = mask or (np.empty((0, len(is_noise))), False)
        mask = CellMask(codes, ignored | is_noise)
        data = _prepare_masked(data.table, mask)
    data = _with_inferred_kinds(data, mask)
    artefacts = replace(artefacts, repeated_fraction=0.0) if data.is_discrete else artefacts
    transforms = [replace(transform, mask=mask) for transform in usual_transforms(data)]
    return CleanedTable(data, transforms, artefacts, np.flatnonzero(is_noise), quantiles, rows)
