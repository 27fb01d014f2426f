"""The many rows that come before the sample: their rare groups, and their valleys."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from msdbfa._core.threads import one_blas_thread
from msdbfa._data.columns import Columns
from msdbfa._data.dataset import Dataset, prepare
from msdbfa._data.rows import Block, HeldRows
from msdbfa._data.subsample import draw_subsample
from msdbfa._fit import driver
from msdbfa._fit.problem import Problem
from msdbfa._fit.starts.partitions import Partitions
from msdbfa._model.laws.symmetric import Symmetric
from msdbfa._model.model import Model
from msdbfa._selection.consensus import tuning
from msdbfa._selection.consensus.candidates import loose_settings
from msdbfa._selection.consensus.rare import RareGroups, RoughFit, with_rare_groups
from msdbfa._selection.consensus.sample import evenly_spaced
from msdbfa._selection.parallel import ThreadPool
from msdbfa._selection.powers import Powers
from msdbfa._selection.transforms import Transform
from msdbfa._selection.valleys import tuning as valley_tuning
from msdbfa._selection.valleys.search import Valleys
from msdbfa._selection.valleys.spaces import Spaces


def _many_rows(data: Dataset) -> Block:
    """Return as many of the user's distinct rows as the search for valleys can take."""
    limit = min(valley_tuning.MOST_ROWS, valley_tuning.MOST_CELLS // data.table.header.n_columns)
    if data.is_small or limit <= len(data.subsample.X):
        return data.raw_subsample
    block = draw_subsample(data.table.rows, limit).block
    block = block.take(data.columns.standardise(block).row_weights > 0)
    return block.take(evenly_spaced(block.row_labels, limit))


def _standardised(transform: Transform, columns: Columns, block: Block) -> Block:
    return columns.standardise(transform.of_block(block))


def _rough_fit(few: Dataset, transform: Transform, seed: int) -> RoughFit:
    """Fit a t mixture with one scale to some rows, which a transform has made."""
    G = int(np.clip(len(few.subsample.X) // tuning.PILOT_ROWS, 1, tuning.PILOT_COMPONENTS))
    model = Model(Symmetric("shared"), G, tuning.PILOT_FACTORS, "CCU")
    problem = Problem.of(model, few, loose_settings(few.n_rows, "kmeans", seed))
    solution = driver.fit(problem, driver.Plan(Partitions(few), is_short=True))
    return RoughFit(problem, solution, partial(_standardised, transform, few.columns))


@dataclass(frozen=True)
class Pilot:
    """Many of the user's rows, with rough mixtures of their raw columns and of their powers.

    A rare group of raw intensities is tight only after a logarithm. But a power transform can also
    draw a rare group in toward the others.
    """

    data: Dataset
    block: Block
    powers: Powers
    raw: RoughFit
    bent: RoughFit
    seed: int

    @classmethod
    def of(cls, data: Dataset, powers: Powers, seed: int) -> Self:
        """Draw the rows, and fit the mixtures to some of them."""
        block = _many_rows(data)
        some = block.take(evenly_spaced(block.row_labels, tuning.SAMPLE_ROWS))._replace(labels=None)
        as_it_is, transform = Transform(data.columns), Transform(data.columns, powers)
        raw = _rough_fit(data.of_rows(data.columns.standardise(some)), as_it_is, seed)
        table = transform.of_table(replace(data.table, rows=HeldRows([some])))
        return cls(data, block, powers, raw, _rough_fit(prepare(table), transform, seed), seed)

    def rare_groups(self) -> RareGroups:
        """Return the rows, with those of any rare groups of all the data."""
        found = RareGroups(self.block, np.full(len(self.block.X), -1))
        for fit in (self.raw, self.bent):
            found = with_rare_groups(found, self.data, fit)
        return found

    def _filled(self, block: Block, rng: np.random.Generator) -> Block:
        """Return standardised rows whose holes are drawn, since a pile of means would be a peak."""
        columns = self.data.columns
        standard = columns.standardise(block)
        if not (holes := np.isnan(standard.X)).any():
            return standard
        means = self.raw.solution.predictor(columns, "fitting").impute(block.X)
        noise = np.sqrt(self.raw.solution.parameters.noise[0]) * rng.standard_normal(holes.shape)
        return standard._replace(X=columns.standardise(Block(means)).X + holes * noise)

    def valleys(self, block: Block, pool: ThreadPool) -> Valleys:
        """Search some of the user's rows for valleys."""
        rng = np.random.default_rng(self.seed)
        with one_blas_thread():  # the last digits of BLAS depend on its threads
            spaces = Spaces.of(self._filled(block, rng), self.data, self.powers, rng)
        return Valleys.of(spaces, self.seed, pool)
