"""A mixture's parameters, and a pass's statistics, as views of the arrays that the core reads."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, Self

import numpy as np

from msdbfa._model.layout import SIDE_NAMES, Dimensions
from msdbfa._typing import Floats, Ints


class Side(NamedTuple):
    """The scales loadings loadings' + diag(noise), as (G, n) noise and (G, n, q) loadings."""

    noise: Floats
    loadings: Floats

    @property
    def variances(self) -> Floats:
        """The (G, n) diagonals."""
        return self.noise + np.sum(self.loadings**2, axis=2)

    def scale(self, g: int) -> Floats:
        """Return component g's matrix."""
        return np.einsum("ja,ka->jk", self.loadings[g], self.loadings[g]) + np.diag(self.noise[g])


class Extras(IntEnum):
    """What a pass sums besides the gradient; see ``_core/common/layout.pxd``."""

    NONE = 0
    SCATTER = 1
    SKEW_SCAN = 2


@dataclass(frozen=True)
class Parameters:
    """A table with one row for each component. Its blocks are writable views of it."""

    table: Floats
    dimensions: Dimensions

    @classmethod
    def zeros(cls, dimensions: Dimensions) -> Self:
        """Return a table of zeros."""
        return cls(np.zeros((dimensions.G, dimensions.width)), dimensions)

    def __getitem__(self, name: str) -> Floats:
        """Return one of the layout's blocks, with the components on its first axis."""
        blocks, columns, _ = self.dimensions.layout
        return self.table[:, columns[name]].reshape(len(self.table), *blocks[name].shape)

    @property
    def weights(self) -> Floats:
        """Shape (G,)."""
        return self["weights"]

    @property
    def shapes(self) -> Floats:
        """Shape (G, s), in the order in which the law declares them."""
        return self["shapes"]

    @property
    def loc(self) -> Floats:
        """Shape (G, p)."""
        return self["loc"]

    @property
    def noise(self) -> Floats:
        """Shape (G, p). With a Kronecker scale this block only reports the scale's diagonal."""
        return self["noise"]

    @property
    def loadings(self) -> Floats:
        """Shape (G, p, q)."""
        return self["loadings"]

    @property
    def skewness(self) -> Floats:
        """Shape (G, p, r)."""
        return self["skewness"]

    @property
    def thresholds(self) -> Floats:
        """The thresholds of all the ordinal variables, (G, -1), equal in every component."""
        return self["thresholds"] if self.dimensions.kinds.n_thresholds else self.table[:, :0]

    @property
    def levels(self) -> Floats:
        """The probabilities of the levels of all the nominal columns, (G, -1)."""
        return self["levels"] if self.dimensions.kinds.n_levels else self.table[:, :0]

    @property
    def sides(self) -> list[Side]:
        """The row and column scales of a Kronecker scale, or an empty list."""
        names = SIDE_NAMES if self.dimensions.sides else ()
        return [Side(self[f"{name}_noise"], self[f"{name}_loadings"]) for name in names]

    def scale(self, g: int) -> Floats:
        """Return component g's p x p scale matrix."""
        if self.dimensions.sides:
            return np.kron(*(side.scale(g) for side in self.sides)).astype(np.float64, copy=False)
        return Side(self.noise, self.loadings).scale(g)

    def copy(self) -> Self:
        """Return an independent copy."""
        return type(self)(self.table.copy(), self.dimensions)

    def take(self, components: list[int]) -> Self:
        """Return a copy that holds the given components, in that order."""
        return type(self)(self.table[components], self.dimensions._replace(G=len(components)))

    def select_variables(self, variables: Ints) -> Self:
        """Return the parameters of the marginal law of some variables."""
        marginal = self.zeros(self.dimensions._replace(p=len(variables)))
        for name, block in self.dimensions.layout.blocks.items():
            marginal[name][:] = self[name][:, variables] if block.unit_power else self[name]
        return marginal

    def with_fewest_factors(self) -> Self:
        """Return the same law with no more factors than variables."""
        fewer = self.resized(q=min(self.dimensions.q, self.dimensions.p))
        if fewer.dimensions.q < self.dimensions.q:
            fewer.loadings[:] = [np.linalg.qr(loadings.T).R.T for loadings in self.loadings]
        return fewer

    def resized(self, **sizes: Any) -> Self:
        """Return a copy with factors, columns of skewness or shapes dropped, or added as zeros."""
        new = self.zeros(self.dimensions._replace(**sizes))
        for name in new.dimensions.layout.blocks.keys() & self.dimensions.layout.blocks.keys():
            target, source = new[name], self[name]
            n_common = min(target.shape[-1], source.shape[-1])
            target[..., :n_common] = source[..., :n_common]
        return new


def split_statistics(statistics: Floats, dimensions: Dimensions) -> tuple[Parameters, Floats]:
    """Return a pass's gradient, whose weights are the component sizes, and its (G, -1) extras."""
    end = 1 + dimensions.G * dimensions.width
    gradient = Parameters(statistics[1:end].reshape(dimensions.G, -1), dimensions)
    return gradient, statistics[end:].reshape(dimensions.G, -1)
