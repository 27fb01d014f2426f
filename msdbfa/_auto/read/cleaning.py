"""The columns that ``AutoCluster`` clusters, and the transforms that its mixtures come after."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msdbfa._auto import tuning
from msdbfa._auto.read.kind_inference import infer_kinds
from msdbfa._auto.read.noise_columns import find_noise_columns
from msdbfa._data.column_spec import with_level_proportions
from msdbfa._data.dataset import Dataset, prepare
from msdbfa._data.kinds import Kinds
from msdbfa._data.reading import Table
from msdbfa._data.rows import Rows
from msdbfa._preprocess.artefacts import Artefacts, CellMask
from msdbfa._preprocess.transforms import Transform, is_narrow, usual_transforms
from msdbfa._typing import Floats, Ints


class CleanedTable(NamedTuple):
    """A table without its codes, its identifiers and its columns of noise."""

    data: Dataset
    transforms: list[Transform]  # the last has powers
    artefacts: Artefacts
    noise_columns: Ints
    noise_quantiles: Floats  # evenly spaced, with one column for each of the noise columns
    rows: Rows  # with the noise columns still in them


def _prepare_masked(table: Table, mask: CellMask | None, kinds: Kinds) -> Dataset:
    """Prepare a table without some of its cells, and with some more kinds of column."""
    if mask is not None:
        table = replace(table, rows=table.rows.converted_on_read(mask.of_block))
    if mask is not None or kinds:
        header = replace(table.header, kinds=dict(sorted({**table.header.kinds, **kinds}.items())))
        table = replace(table, header=with_level_proportions(header, table.rows))
    return prepare(table, keeps_copy=False)


def clean_table(table: Table, named: Collection[int] = ()) -> CleanedTable:
    """Mask a table's artefacts and noise, infer its kinds of column, and estimate its transforms.

    The user has ``named`` the kinds of some columns, so nothing is guessed of those. No copy of a
    large table is kept, since a transform will mostly replace it.
    """
    data = _prepare_masked(table, None, {})
    artefacts = Artefacts.of(data)
    artefacts = replace(artefacts, identifiers=[j for j in artefacts.identifiers if j not in named])
    if (mask := artefacts.mask()) is not None:
        data = _prepare_masked(table, mask, {})
    rows = data.table.rows
    is_noise = find_noise_columns(data)
    quantiles = np.empty((tuning.NOISE_QUANTILES, 0))
    if is_noise.any():
        probabilities = np.linspace(0, 1, tuning.NOISE_QUANTILES)
        quantiles = np.nanquantile(data.raw_subsample.X[:, is_noise], probabilities, axis=0)
        codes, ignored = mask or (np.empty((0, len(is_noise))), False)
        mask = CellMask(codes, ignored | is_noise)
        data = _prepare_masked(table, mask, {})
    if is_narrow(data) and (kinds := infer_kinds(data, named)):
        data = _prepare_masked(table, mask, kinds)
        artefacts = replace(artefacts, repeated_fraction=0.0) if data.is_discrete else artefacts
    transforms = [replace(transform, mask=mask) for transform in usual_transforms(data)]
    return CleanedTable(data, transforms, artefacts, np.flatnonzero(is_noise), quantiles, rows)
