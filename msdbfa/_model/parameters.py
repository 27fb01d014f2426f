"""A mixture's parameters, and a pass's statistics, as views of the arrays that the core reads."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, Self

import numpy as np

from msdbfa._typing import Floats, Ints

Sides = tuple[tuple[int, int], ...]  # the size and the factors of each


class Dimensions(NamedTuple):
    """Components, variables, factors, columns of skewness, and the law's shape parameters.

    A Kronecker scale has q = 0 and two ``sides``, for the matrices' rows and columns.
    """

    G: int
    p: int
    q: int
    r: int
    s: int
    sides: Sides = ()

    @property
    def width(self) -> int:
        """The length of one component's row in a table."""
        return 1 + self.s + self.p * (2 + self.q + self.r) + sum(n * (1 + q) for n, q in self.sides)


class Side(NamedTuple):
    """Factor scales, as (G, n) noise and (G, n, q) loadings."""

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
    """A table with one row for each component. The properties are writable views of it."""

    table: Floats
    dimensions: Dimensions

    @classmethod
    def zeros(cls, dimensions: Dimensions) -> Self:
        """Return a table of zeros."""
        return cls(np.zeros((dimensions.G, dimensions.width)), dimensions)

    def _per_variable(self, first: int, count: int) -> Floats:
        G, p, _, _, s, _ = self.dimensions
        return self.table[:, 1 + s + first * p : 1 + s + (first + count) * p].reshape(G, p, count)

    @property
    def weights(self) -> Floats:
        """Shape (G,)."""
        return self.table[:, 0]

    @property
    def shapes(self) -> Floats:
        """Shape (G, s), in the order in which the law declares them."""
        return self.table[:, 1 : 1 + self.dimensions.s]

    @property
    def loc(self) -> Floats:
        """Shape (G, p)."""
        return self._per_variable(0, 1)[..., 0]

    @property
    def noise(self) -> Floats:
        """Shape (G, p). With a Kronecker scale it only reports the diagonal."""
        return self._per_variable(1, 1)[..., 0]

    @property
    def loadings(self) -> Floats:
        """Shape (G, p, q)."""
        return self._per_variable(2, self.dimensions.q)

    @property
    def skewness(self) -> Floats:
        """Shape (G, p, r)."""
        return self._per_variable(2 + self.dimensions.q, self.dimensions.r)

    @property
    def sides(self) -> list[Side]:
        """Those of a Kronecker scale, or none."""
        G, first, sides = self.dimensions.G, self.dimensions._replace(sides=()).width, []
        for n, q in self.dimensions.sides:
            own, first = self.table[:, first : first + n * (1 + q)], first + n * (1 + q)
            sides.append(Side(own[:, :n], own[:, n:].reshape(G, n, q)))
        return sides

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

    def of_variables(self, variables: Ints) -> Self:
        """Return the parameters of the marginal law of some variables."""
        kept = self.zeros(self.dimensions._replace(p=len(variables)))
        kept.weights[:], kept.shapes[:] = self.weights, self.shapes
        for name in ("loc", "noise", "loadings", "skewness"):
            getattr(kept, name)[:] = getattr(self, name)[:, variables]
        return kept

    def with_fewest_factors(self) -> Self:
        """Return the same law with no more factors than variables."""
        fewer = self.resized(q=min(self.dimensions.q, self.dimensions.p))
        if fewer.dimensions.q < self.dimensions.q:
            fewer.loadings[:] = [np.linalg.qr(loadings.T).R.T for loadings in self.loadings]
        return fewer

    def resized(self, **sizes: Any) -> Self:
        """Return a copy with factors, columns of skewness or shapes dropped, or added as zeros."""
        new = self.zeros(self.dimensions._replace(**sizes))
        new.weights[:], new.loc[:], new.noise[:] = self.weights, self.loc, self.noise
        for name in ("shapes", "loadings", "skewness"):
            to, old = getattr(new, name), getattr(self, name)
            kept = min(to.shape[-1], old.shape[-1])
            to[..., :kept] = old[..., :kept]
        for side, own in zip(new.sides, self.sides, strict=False):
            side.noise[:], side.loadings[:] = own
        return new


def split_statistics(statistics: Floats, dimensions: Dimensions) -> tuple[Parameters, Floats]:
    """Return a pass's gradient, whose weights are the component sizes, and its (G, -1) extras."""
    end = 1 + dimensions.G * dimensions.width
    gradient = Parameters(statistics[1:end].reshape(dimensions.G, -1), dimensions)
    return gradient, statistics[end:].reshape(dimensions.G, -1)
