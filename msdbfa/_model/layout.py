"""The named blocks of a model's parameters, and where they lie in a table.

A parameter table has one row for each component. This module is the only place that lists its
blocks. The compiled core, the changes of units and the standard errors all read them from here.
"""

import math
from functools import lru_cache
from typing import NamedTuple

from msdbfa._data.kinds import ALL_CONTINUOUS, VariableKinds

Sides = tuple[tuple[int, int], ...]  # the size and the number of factors of each side of a matrix
SIDE_NAMES = ("row", "column")

# The axes of a block's array, along which a constraint can make its values equal.
COMPONENT_AXIS, VARIABLE_AXIS = 0, 1


class Tie(NamedTuple):
    """The values along ``axis`` are equal in a model whose property ``constraint`` is true."""

    constraint: str
    axis: int


class ParameterBlock(NamedTuple):
    """One named array of parameters."""

    name: str
    shape: tuple[int, ...]  # for one component
    # If above 0, the first axis runs over the variables, in this power of each variable's unit.
    unit_power: int = 0
    ties: tuple[Tie, ...] = ()


class Layout(NamedTuple):
    """The blocks by name, the columns of the table that each takes, and the table's width."""

    blocks: dict[str, ParameterBlock]
    columns: dict[str, slice]
    width: int


@lru_cache(maxsize=1024)
def _lay_out(
    p: int, q: int, r: int, s: int, sides: Sides, n_thresholds: int, n_levels: int
) -> Layout:
    noise_ties = (Tie("shared_noise", COMPONENT_AXIS), Tie("isotropic", VARIABLE_AXIS))
    # The core takes the weight and the shapes to come first, and the sides or the levels last.
    blocks = [
        ParameterBlock("weights", ()),
        ParameterBlock("shapes", (s,)),
        ParameterBlock("loc", (p,), 1),
        ParameterBlock("noise", (p,), 2, noise_ties),
        ParameterBlock("loadings", (p, q), 1, (Tie("shared_loadings", COMPONENT_AXIS),)),
        ParameterBlock("skewness", (p, r), 1),
    ]
    for name, (size, n_factors) in zip(SIDE_NAMES, sides, strict=False):
        blocks.append(ParameterBlock(f"{name}_noise", (size,)))
        blocks.append(ParameterBlock(f"{name}_loadings", (size, n_factors)))
    if n_thresholds:
        ties = (Tie("shared_thresholds", COMPONENT_AXIS),)
        blocks.append(ParameterBlock("thresholds", (n_thresholds,), 0, ties))
    if n_levels:
        blocks.append(ParameterBlock("levels", (n_levels,)))  # the nominal levels' probabilities
    columns, width = {}, 0
    for block in blocks:
        columns[block.name] = slice(width, width + math.prod(block.shape))
        width = columns[block.name].stop
    return Layout({block.name: block for block in blocks}, columns, width)


class Dimensions(NamedTuple):
    """The numbers of components, variables, factors, columns of skewness and shape parameters.

    A Kronecker scale has q = 0 and two ``sides``, for the matrices' rows and columns.
    """

    G: int
    p: int
    q: int
    r: int
    s: int
    sides: Sides = ()
    kinds: VariableKinds = ALL_CONTINUOUS

    @property
    def layout(self) -> Layout:
        """The blocks of one component."""
        return _lay_out(*self[1:6], self.kinds.n_thresholds, self.kinds.n_levels)

    @property
    def width(self) -> int:
        """The length of one component's row in a table."""
        return self.layout.width

    @property
    def variable_blocks(self) -> list[ParameterBlock]:
        """The blocks that have an entry, or a row, for each variable."""
        return [block for block in self.layout.blocks.values() if block.unit_power]

    @property
    def n_factor_scores(self) -> int:
        """The number of factor scores of one row of data."""
        return math.prod(q for _, q in self.sides) if self.sides else self.q
