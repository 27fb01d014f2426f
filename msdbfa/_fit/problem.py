"""A model joined to rows: the one place where the fitting algorithms make a pass."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from msdbfa._families.base import FITTING_CUTOFF, SCORING_CUTOFF, Family
from msdbfa._fit.model import HIGHEST_LEAST_DF, Model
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


def _block_log_likelihood(
    block: Block, family: Family, parameters: Parameters, n_threads: int | None
) -> Floats:
    log_density = family.rough_log_density(parameters, block.X, resolve_threads(n_threads))
    joint = block.enforce_labels(log_density + np.log(parameters.weights))
    weights = 1.0 if block.weights is None else block.weights
    return np.sum(weights * np.logaddexp.reduce(joint, axis=1))


@dataclass(frozen=True)
class Problem:
    """What a climb needs. A component smaller than ``min_size`` has collapsed."""

    model: Model
    rows: Rows
    noise_floor: Floats
    n_rows: float  # of all the data, even where ``rows`` are a sample
    min_size: float
    n_threads: int | None
    on_pass: Callable[[], object]
    repeats: Floats | float = 1.0  # see ``Model.least_df``

    def least_df(self, parameters: Parameters) -> Floats:
        """Return the lower bounds on df that suit these mixing weights."""
        return self.model.least_df(
            self.n_rows * parameters.weights, len(self.noise_floor), self.repeats
        )

    def has_spike(self, parameters: Parameters) -> bool:
        """Tell whether a component, too small for any df to protect, has shrunk onto a few rows."""
        unprotected = self.least_df(parameters) >= HIGHEST_LEAST_DF
        at_floor = parameters.noise[unprotected] < 2 * self.noise_floor
        return bool((at_floor.mean(axis=1) > 0.5).any())

    def has_too_heavy_tails(self, parameters: Parameters) -> bool:
        """Tell whether a component has shrunk so far that its df needs a higher bound."""
        if not isinstance(self.model.df, str):
            return False
        return bool((parameters.df < 0.9 * self.least_df(parameters)).any())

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

    def log_joint(self, parameters: Parameters, block: Block) -> Floats:
        """Return a block's (n, G) log joint densities, with known labels enforced."""
        law = self.model.family.law(parameters, Extras.NONE, SCORING_CUTOFF)
        log_density = law.log_density(block.X, resolve_threads(self.n_threads))
        return block.enforce_labels(log_density + np.log(parameters.weights))

    def objective(self, parameters: Parameters) -> float:
        """Return the objective without the E-step's bias, at the cost of a few passes."""
        family, table = self.model.family, parameters.table
        total = self.rows.total(_block_log_likelihood, family, parameters, self.n_threads)
        return float(total) - self.model.structure(self.noise_floor).penalty(table)
