"""The columns that ``AutoCluster`` clusters, and the transforms that its mixtures come after."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msdbfa._data.artefacts import Artefacts, Mask
from msdbfa._data.dataset import Dataset, prepare
from msdbfa._data.reading import Table
from msdbfa._selection.consensus import tuning
from msdbfa._selection.consensus.noise_columns import find_noise_columns
from msdbfa._selection.transforms import Transform, estimate_transform, principal_transforms
from msdbfa._typing import Ints


class Views(NamedTuple):
    """A table without its codes, its identifiers and its columns of noise."""

    data: Dataset
    transforms: list[Transform]  # the last has powers
    artefacts: Artefacts
    noise_columns: Ints


def _transforms(data: Dataset) -> list[Transform]:
    """Return all the columns where the rows can model them, and else their principal components.

    Between the two there is a wide range of shapes that has both.
    """
    n, p = len(data.subsample.X), data.n_variables
    if p <= tuning.NARROW or p <= min(tuning.MOST_ALONE, n / tuning.ROWS_FOR_ALONE):
        return [estimate_transform(data, powers, None) for powers in (False, True)]
    if p > min(tuning.MOST_BESIDE, n / tuning.ROWS_FOR_BESIDE):
        return principal_transforms(data)
    *_, raw, _, bent = principal_transforms(data)
    return [raw, bent, replace(bent, axes=None)]


def _masked(table: Table, mask: Mask | None) -> Dataset:
    if mask is not None:
        table = replace(table, rows=table.rows.converted_on_read(mask.of_block))
    return prepare(table, keeps_copy=False)


def views_of(table: Table) -> Views:
    """Study a table. No copy of a large one is kept, since a transform will mostly replace it."""
    data = _masked(table, None)
    artefacts = Artefacts.of(data)
    if (mask := artefacts.mask()) is not None:
        data = _masked(table, mask)
    is_noise = find_noise_columns(data)
    if is_noise.any():
        codes, ignored = mask or (np.empty((0, len(is_noise))), False)
        data = _masked(table, mask := Mask(codes, ignored | is_noise))
    transforms = [replace(transform, mask=mask) for transform in _transforms(data)]
    return Views(data, transforms, artefacts, np.flatnonzero(is_noise))
