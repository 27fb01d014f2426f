"""A starting point, and the partition of rows that one is made from."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from msdbfa._core.optimise.group_fit import fill_from_groups
from msdbfa._data.dataset import Dataset
from msdbfa._data.kinds import ALL_CONTINUOUS
from msdbfa._data.rows import Block
from msdbfa._fit import tuning
from msdbfa._fit.starts.levels import fill_levels
from msdbfa._fit.starts.matrices import fill_sides
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats, Ints


class SmallGroups(NamedTuple):
    """The components that are believed although they may have few rows.

    Attributes
    ----------
    sizes : mapping
        The size at which each such component starts. It has not collapsed while it keeps most of
        that.
    distant : frozenset of int
        Those of them that lie far from all other rows, so that a subsample may lack them.
    """

    sizes: Mapping[int, float] = {}
    distant: frozenset[int] = frozenset()

    @classmethod
    def of_sizes(cls, sizes: NDArray[Any]) -> Self:
        """Believe every component, because the user or an earlier fit gave it its size."""
        return cls(dict(enumerate(sizes.tolist())))

    def with_distant(self, sizes: Mapping[int, float]) -> Self:
        """Return these groups and some distant ones."""
        return type(self)({**self.sizes, **sizes}, self.distant.union(sizes))

    def reordered(self, order: Sequence[int]) -> Self:
        """Return the same groups, where component ``order[k]`` has become component k."""
        sizes = {order.index(g): size for g, size in self.sizes.items()}
        return type(self)(sizes, frozenset(map(order.index, self.distant)))


class Start(NamedTuple):
    """The parameters from which a run begins, with a name for ``fit_report_``."""

    name: str
    parameters: Parameters
    small_groups: SmallGroups = SmallGroups()


class Partition(NamedTuple):
    """Each row's group, or -1 to leave it out."""

    name: str
    groups: Ints
    small_groups: SmallGroups = SmallGroups()


@lru_cache(maxsize=8)
def _directions(q: int, p: int) -> Floats:
    return np.random.default_rng(0).standard_normal((q, p))


def start_from_partition(model: Model, data: Dataset, filled: Block, partition: Partition) -> Start:
    """Return the start that fits one component to each group.

    Parameters
    ----------
    model : Model
        One without skewness, which has the kinds of the data.
    data : Dataset
    filled : Block
        Some of its standardised rows, with 0 in the missing cells.
    partition : Partition
        Their groups.
    """
    dimensions = model.dimensions(data.n_variables)
    start = Parameters.zeros(dimensions)
    fill_from_groups(
        filled.X,
        filled.row_weights,
        partition.groups,
        dimensions,
        model.shared_loadings,
        model.isotropic,
        data.column_stats.spread**2,
        _directions(dimensions.q, dimensions.p),
        start.table,
    )
    if dimensions.sides:
        fill_sides(start, filled, partition.groups, data.column_stats.spread**2)
    if dimensions.kinds != ALL_CONTINUOUS:
        fill_levels(start, data, filled, partition.groups)
    start.shapes[:] = [shape.start for shape in model.law.shapes]
    return Start(partition.name, start, partition.small_groups)


def disagreement(first: Ints, second: Ints) -> float:
    """Return the share of rows on which two partitions differ, whatever their numbering."""
    size = int(max(first.max(), second.max())) + 2
    table = np.bincount((first + 1) * size + second + 1, minlength=size * size).reshape(size, size)
    return 1 - min(table.max(axis=0).sum(), table.max(axis=1).sum()) / len(first)


def with_factors(parameters: Parameters, q: int) -> Parameters:
    """Return nearly the same mixture with q factors.

    The variance of the shortest factors goes to the noise. New factors are small but not zero,
    since zero is a stationary point.
    """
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
        tuning.NEW_FACTOR_LENGTH * np.sqrt(start.noise.min(axis=0) / max(old.p, 1))[:, None]
    )
    return start
