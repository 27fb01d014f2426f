"""The many rows that come before the sample: their rare groups, and their valleys."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from msdbfa._auto import tuning
from msdbfa._auto.sample.rare_groups import RareGroups, RoughFit, add_rare_groups
from msdbfa._auto.valleys import tuning as valley_tuning
from msdbfa._auto.valleys.search import Valleys
from msdbfa._auto.valleys.significance import valley_pvalue
from msdbfa._auto.valleys.spaces import Spaces, untied_scores
from msdbfa._core.threads import one_blas_thread
from msdbfa._data.columns import Columns
from msdbfa._data.dataset import Dataset, prepare
from msdbfa._data.latent import censoring_depths
from msdbfa._data.rows import Block, InMemoryRows
from msdbfa._data.subsample import draw_subsample, stratified_sample
from msdbfa._fit import driver
from msdbfa._fit.problem import Problem
from msdbfa._fit.settings import candidate_settings
from msdbfa._fit.starts.levels import indicators
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._model.laws.symmetric import Symmetric
from msdbfa._model.model import Model
from msdbfa._parallel import ThreadPool
from msdbfa._preprocess.powers import Powers
from msdbfa._preprocess.transforms import Transform
from msdbfa._typing import Floats


def _draw_rows(data: Dataset) -> Block:
    """Return as many of the user's distinct rows as the search for valleys can take."""
    limit = min(valley_tuning.MAX_ROWS, valley_tuning.MAX_CELLS // data.table.header.n_columns)
    if data.is_small or limit <= len(data.subsample.X):
        return data.raw_subsample
    block = draw_subsample(data.table.rows, limit).block
    block = block.take(data.columns.standardise(block).row_weights > 0)
    return block.take(stratified_sample(block.row_labels, limit))


def _standardised(transform: Transform, columns: Columns, block: Block) -> Block:
    return columns.standardise(transform.of_block(block))


def _rough_fit(subset: Dataset, transform: Transform, seed: int) -> RoughFit:
    """Fit a t mixture with one scale to a subset of the rows, which is given after a transform."""
    G = int(np.clip(len(subset.subsample.X) // tuning.PILOT_ROWS, 1, tuning.PILOT_COMPONENTS))
    model = Model(Symmetric("shared"), G, tuning.PILOT_FACTORS, "CCU")
    problem = Problem.of(model, subset, candidate_settings(subset.n_rows, "kmeans", seed))
    solution = driver.fit(problem, driver.Plan(StartingPartitions(subset), is_short=True))
    return RoughFit(problem, solution, partial(_standardised, transform, subset.columns))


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
    transformed: RoughFit
    seed: int

    @classmethod
    def draw(cls, data: Dataset, powers: Powers, seed: int) -> Self:
        """Draw the rows, and fit the mixtures to some of them."""
        block = _draw_rows(data)
        rows = stratified_sample(block.row_labels, tuning.SAMPLE_ROWS)
        subset = block.take(rows)._replace(labels=None)
        transform = Transform(data.columns, powers)
        raw = _rough_fit(
            data.of_rows(data.columns.standardise(subset)), Transform(data.columns), seed
        )
        table = transform.apply_to_table(replace(data.table, rows=InMemoryRows([subset])))
        return cls(data, block, powers, raw, _rough_fit(prepare(table), transform, seed), seed)

    def rare_groups(self) -> RareGroups:
        """Return the rows, with those of any rare groups of all the data."""
        rare = RareGroups(self.block, np.full(len(self.block.X), -1))
        for fit in (self.raw, self.transformed):
            rare = add_rare_groups(rare, self.data, fit)
        return rare

    def _fill_missing(self, block: Block, rng: np.random.Generator) -> Block:
        """Return standardised rows with missing values drawn, since tied means would be a peak."""
        columns = self.data.columns
        standard = columns.standardise(block)
        if not (missing := np.isnan(standard.X)).any():
            return standard
        means = self.raw.solution.predictor(columns, "fitting").latent_means(block.X)
        means = (means - columns.centre[columns.used]) / columns.scale[columns.used]
        noise = np.sqrt(self.raw.solution.parameters.noise[0]) * rng.standard_normal(missing.shape)
        return standard._replace(X=np.where(missing, means + noise, standard.X))

    def _break_ties(self, filled: Block, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return the variables with no ties, as they are and after their powers.

        A rounded value is spread over its step, or there would be a valley after each step.
        """
        stats, columns = self.data.column_stats, self.data.columns
        centre, scale = columns.centre[columns.used], columns.scale[columns.used]
        jittered = filled.X + stats.step * (rng.random(filled.X.shape) - 0.5)
        raw = np.clip(jittered, -stats.reach, stats.reach)
        for k, j in enumerate(columns.latent.censored):
            variable, limits = self.data.kinds.censored[k], np.array(columns.kinds[j].limits)
            low, high = (limits - centre[variable]) / scale[variable]
            raw[:, variable] = np.clip(raw[:, variable], low, high)
        transformed = self.powers.apply(centre + scale * raw)
        for k, variable in enumerate(self.data.kinds.censored):
            assert filled.ends is not None
            sides, draws = np.isinf(filled.ends[:, k]), rng.exponential(size=len(raw))
            proportions = (sides[:, 0].mean(), 0.0, sides[:, 1].mean())
            for values in (raw[:, variable], transformed[:, variable]):
                values += sides @ (values.std() * censoring_depths(proportions) * [-1, 1]) * draws
        discrete = self.data.kinds.discrete
        raw[:, discrete] = transformed[:, discrete] = untied_scores(filled.X[:, discrete], rng)
        return raw, transformed

    def valleys(self, block: Block, pool: ThreadPool) -> Valleys:
        """Search some of the user's rows for valleys.

        Nominal levels have a valley between any two, which says nothing of groups. So only the
        other columns are searched. If those are few, the pieces come from all the columns instead,
        and only the test counts as evidence.
        """
        rng = np.random.default_rng(self.seed)
        filled = self._fill_missing(block, rng)
        raw, transformed = self._break_ties(filled, rng)
        coverage = raw.shape[1] / self.data.columns.is_modelled.sum()
        with one_blas_thread():  # the last digits of BLAS depend on its threads
            spaces = Spaces.from_columns(raw, transformed, filled.row_weights) if coverage else None
            if spaces is not None and coverage >= tuning.MIN_COVERAGE:
                return replace(Valleys.search(spaces, self.seed, pool), coverage=coverage)
            pvalue = valley_pvalue(spaces, rng) if spaces else 1.0
            points = np.hstack([raw, np.nan_to_num(indicators(filled, self.data.kinds))])
            return Valleys.pieces_only(points, filled.row_weights, pvalue, rng)
