"""A model joined to rows: the one place where the fitting algorithms make a pass."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from msdbfa._core.structure import Structure
from msdbfa._families.base import FITTING_CUTOFF, Family
from msdbfa._fit.model import Model
from msdbfa._fit.rows import Block, Rows
from msdbfa._parameters import Dimensions, Extras, Parameters
from msdbfa._threads import resolve_threads
from msdbfa._typing import Floats


def block_statistics(
    block: Block, family: Family, parameters: Parameters, extras: Extras, n_threads: int | None
) -> Floats:
    """Run the E-step on one block. The threads are settled here, where the block is."""
    law = family.law(parameters, extras, FITTING_CUTOFF)
    return law.statistics(block.X, block.weights, block.labels, resolve_threads(n_threads))


@dataclass(frozen=True)
class Problem:
    """What a climb needs. A component smaller than ``min_size`` has collapsed."""

    model: Model
    rows: Rows
    noise_floor: Floats
    min_size: float
    n_threads: int | None
    on_pass: Callable[[], object]

    @cached_property
    def structure(self) -> Structure:
        """The compiled form of the model's rules."""
        return self.model.structure(self.noise_floor)

    @cached_property
    def dimensions(self) -> Dimensions:
        """The model's dimensions on these rows."""
        return self.model.dimensions(len(self.noise_floor))

    def with_model(self, model: Model) -> Self:
        """Return the problem of fitting another model to the same rows."""
        return replace(self, model=model)

    def measure(self, parameters: Parameters, extras: Extras = Extras.NONE) -> Floats:
        """Make one pass, and return the summed statistics."""
        self.on_pass()
        family = self.model.family
        return self.rows.total(block_statistics, family, parameters, extras, self.n_threads)
