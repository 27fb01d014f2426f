"""A starting point, and the partition of rows that one is made from."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from msdbfa._core.optimise.group_fit import fill_from_groups
from msdbfa._data.dataset import Dataset
from msdbfa._data.kinds import ALL_CONTINUOUS
from msdbfa._data.rows import Block
from msdbfa._fit import tuning
from msdbfa._fit.starts.common_factors import move_into_common_space
from msdbfa._fit.starts.levels import fill_levels
from msdbfa._fit.starts.matrices import fill_sides
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats, Ints


class SmallGroups(NamedTuple):
    """The components that are trusted although they may have few rows."""

    sizes: Mapping[int, float] = {}  # at the start; a component must keep most of its size
    distant: frozenset[int] = frozenset()  # far from all other rows, so a subsample may lack them

    @classmethod
    def trusting_all(cls, sizes: Floats | Ints) -> Self:
        """Trust every component, because the user or an earlier fit gave it its size."""
        return cls(dict(enumerate(sizes.tolist())))

    def with_distant(self, sizes: Mapping[int, float]) -> Self:
        """Return a copy with more distant groups, given the size of each one's component."""
        return type(self)({**self.sizes, **sizes}, self.distant.union(sizes))

    def reordered(self, order: Sequence[int]) -> Self:
        """Return a copy in which component ``order[k]`` has become component k."""
        sizes = {order.index(g): size for g, size in self.sizes.items()}
        return type(self)(sizes, frozenset(map(order.index, self.distant)))


class Start(NamedTuple):
    """The parameters from which a run begins, with a name for ``fit_report_``."""

    name: str
    parameters: Parameters
    small_groups: SmallGroups = SmallGroups()


class Partition(NamedTuple):
    """A named grouping of rows, from which a start is made."""

    name: str
    groups: Ints  # each row's group, or -1 to leave the row out
    small_groups: SmallGroups = SmallGroups()


@lru_cache(maxsize=8)
def _random_directions(q: int, p: int) -> Floats:
    return np.random.default_rng(0).standard_normal((q, p))


def start_from_partition(model: Model, data: Dataset, filled: Block, partition: Partition) -> Start:
    """Return the start of a symmetric model that fits one component to each group.

    ``filled`` holds the partition's standardised rows, with 0 in the missing cells.
    """
    dimensions = model.dimensions(data.n_variables)
    start = Parameters.zeros(dimensions)
    fill_from_groups(
        filled.X,
        filled.row_weights,
        partition.groups,
        dimensions,
        model.shared_loadings or model.is_common,
        model.isotropic,
        data.column_stats.spread**2,
        _random_directions(dimensions.q, dimensions.p),
        start.table,
    )
    if model.is_common:
        move_into_common_space(start, filled, partition.groups)
    if dimensions.sides:
        fill_sides(start, filled, partition.groups, data.column_stats.spread**2)
    if dimensions.kinds != ALL_CONTINUOUS:
        fill_levels(start, data, filled, partition.groups)
    start.shapes[:] = [shape.start for shape in model.law.shapes]
    return Start(partition.name, start, partition.small_groups)


def disagreement(first: Ints, second: Ints) -> float:
    """Return the fraction of rows on which two partitions differ, whatever their numbering."""
    size = int(max(first.max(), second.max())) + 2
    table = np.bincount((first + 1) * size + second + 1, minlength=size * size).reshape(size, size)
    return 1 - min(table.max(axis=0).sum(), table.max(axis=1).sum()) / len(first)


def change_n_factors(parameters: Parameters, q: int) -> Parameters:
    """Return nearly the same mixture with q factors.

    The variance of the shortest factors goes to the noise. New factors are small but not zero,
    since zero is a stationary point.
    """
    old = parameters.dimensions
    rotated = parameters.copy()
    if q < old.q:
        # One rotation for all the components keeps shared loadings shared.
        are_shared = (parameters.loadings == parameters.loadings[0]).all()
        for g, loadings in enumerate(parameters.loadings):
            whitened = loadings / np.sqrt(parameters.noise[0 if are_shared else g])[:, None]
            axes = np.linalg.eigh(np.einsum("ja,jb->ab", whitened, whitened))[1][:, ::-1]
            rotated.loadings[g] = np.einsum("ja,ab->jb", loadings, axes)
        rotated.noise[:] += np.sum(rotated.loadings[..., q:] ** 2, axis=2)
    start = rotated.resized(q=q)
    scales = tuning.NEW_FACTOR_LENGTH * np.sqrt(start.noise.min(axis=0) / max(old.p, 1))
    start.loadings[..., old.q :] = (_random_directions(max(q - old.q, 0), old.p) * scales).T
    return start
