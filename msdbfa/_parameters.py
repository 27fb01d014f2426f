"""A mixture's parameters, and a pass's statistics, as views of the arrays that the core reads."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from msdbfa._typing import Floats, Ints


class Dimensions(NamedTuple):
    """Components, variables, factors, and columns of skewness (0 if there is none)."""

    G: int
    p: int
    q: int
    r: int

    @property
    def width(self) -> int:
        """The length of one component's row in a table."""
        return 2 + self.p * (2 + self.q + self.r)


class Extras(IntEnum):
    """What a pass sums besides the gradient; see ``_core/layout.pxd``."""

    NONE = 0
    SCATTER = 1
    SKEW_SCAN = 2


@dataclass(frozen=True)
class Parameters:
    """A table with one row for each component. The properties are writable views of it."""

    table: Floats
    dimensions: Dimensions

    @classmethod
    def zeros(cls, dimensions: Dimensions) -> Self:
        """Return a table of zeros."""
        return cls(np.zeros((dimensions.G, dimensions.width)), dimensions)

    def _per_variable(self, first: int, count: int) -> Floats:
        G, p, _, _ = self.dimensions
        return self.table[:, 2 + first * p : 2 + (first + count) * p].reshape(G, p, count)

    @property
    def weights(self) -> Floats:
        """Shape (G,)."""
        return self.table[:, 0]

    @property
    def df(self) -> Floats:
        """Shape (G,)."""
        return self.table[:, 1]

    @property
    def loc(self) -> Floats:
        """Shape (G, p)."""
        return self._per_variable(0, 1)[..., 0]

    @property
    def noise(self) -> Floats:
        """Shape (G, p)."""
        return self._per_variable(1, 1)[..., 0]

    @property
    def loadings(self) -> Floats:
        """Shape (G, p, q)."""
        return self._per_variable(2, self.dimensions.q)

    @property
    def skewness(self) -> Floats:
        """Shape (G, p, r)."""
        return self._per_variable(2 + self.dimensions.q, self.dimensions.r)

    def copy(self) -> Self:
        """Return an independent copy."""
        return type(self)(self.table.copy(), self.dimensions)

    def take(self, components: list[int]) -> Self:
        """Return a copy that holds the given components, in that order."""
        return type(self)(self.table[components], self.dimensions._replace(G=len(components)))

    def of_variables(self, variables: Ints) -> Self:
        """Return the parameters of the marginal law of some variables."""
        kept = self.zeros(self.dimensions._replace(p=len(variables)))
        kept.table[:, :2] = self.table[:, :2]
        for name in ("loc", "noise", "loadings", "skewness"):
            getattr(kept, name)[:] = getattr(self, name)[:, variables]
        return kept

    def with_fewest_factors(self) -> Self:
        """Return the same law with no more factors than variables."""
        fewer = self.resized(q=min(self.dimensions.q, self.dimensions.p))
        if fewer.dimensions.q < self.dimensions.q:
            fewer.loadings[:] = [np.linalg.qr(loadings.T).R.T for loadings in self.loadings]
        return fewer

    def resized(self, *, q: int | None = None, r: int | None = None) -> Self:
        """Return a copy with factors or columns of skewness dropped, or added as zeros."""
        old = self.dimensions
        new = self.zeros(old._replace(q=old.q if q is None else q, r=old.r if r is None else r))
        q, r = min(old.q, new.dimensions.q), min(old.r, new.dimensions.r)
        new.table[:, : 2 + 2 * old.p] = self.table[:, : 2 + 2 * old.p]
        new.loadings[..., :q] = self.loadings[..., :q]
        new.skewness[..., :r] = self.skewness[..., :r]
        return new


def split_statistics(statistics: Floats, dimensions: Dimensions) -> tuple[Parameters, Floats]:
    """Return a pass's gradient, whose weights are the component sizes, and its (G, -1) extras."""
    end = 1 + dimensions.G * dimensions.width
    gradient = Parameters(statistics[1:end].reshape(dimensions.G, -1), dimensions)
    return gradient, statistics[end:].reshape(dimensions.G, -1)
