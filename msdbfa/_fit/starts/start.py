"""A starting point, and the partition of rows that one is made from."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from msdbfa._core.optimise.group_fit import fill_from_groups
from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block
from msdbfa._fit import tuning
from msdbfa._fit.starts.matrices import fill_sides
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats, Ints


class Start(NamedTuple):
    """``small_groups`` gives the size of each component that may be small, being far from all."""

    name: str
    parameters: Parameters
    small_groups: Mapping[int, float] = {}


class Partition(NamedTuple):
    """Each row's group, or -1 to leave it out."""

    name: str
    groups: Ints
    small_groups: Mapping[int, float] = {}


@lru_cache(maxsize=8)
def _directions(q: int, p: int) -> Floats:
    return np.random.default_rng(0).standard_normal((q, p))


def fit_groups(model: Model, data: Dataset, filled: Block, partition: Partition) -> Start:
    """Return the start of a symmetric model that fits each group of some rows without NaN."""
    dimensions = model.dimensions(data.n_variables)
    start = Parameters.zeros(dimensions)
    fill_from_groups(
        filled.X,
        filled.row_weights,
        partition.groups,
        dimensions,
        model.shared_loadings,
        model.isotropic,
        data.survey.spread**2,
        _directions(dimensions.q, dimensions.p),
        start.table,
    )
    if dimensions.sides:
        fill_sides(start, filled, partition.groups, data.survey.spread**2)
    start.shapes[:] = [shape.start for shape in model.law.shapes]
    return Start(partition.name, start, partition.small_groups)


def disagreement(first: Ints, second: Ints) -> float:
    """Return the share of rows on which two partitions differ, whatever their numbering."""
    size = int(max(first.max(), second.max())) + 2
    table = np.bincount((first + 1) * size + second + 1, minlength=size * size).reshape(size, size)
    return 1 - min(table.max(axis=0).sum(), table.max(axis=1).sum()) / len(first)


def with_factors(parameters: Parameters, q: int) -> Parameters:
    """Give the shortest factors to the noise, or add small ones: zeros would be stationary."""
    old, turned = parameters.dimensions, parameters.copy()
    if q < old.q:
        # One turn for all the components keeps shared loadings shared.
        shared = (parameters.loadings == parameters.loadings[0]).all()
        for g, loadings in enumerate(parameters.loadings):
            whitened = loadings / np.sqrt(parameters.noise[0 if shared else g])[:, None]
            axes = np.linalg.eigh(np.einsum("ja,jb->ab", whitened, whitened))[1][:, ::-1]
            turned.loadings[g] = np.einsum("ja,ab->jb", loadings, axes)
        turned.noise[:] += np.sum(turned.loadings[..., q:] ** 2, axis=2)
    start = turned.resized(q=q)
    start.loadings[..., old.q :] = _directions(max(q - old.q, 0), old.p).T * (
        tuning.SPARE_FACTOR * np.sqrt(start.noise.min(axis=0) / old.p)[:, None]
    )
    return start
