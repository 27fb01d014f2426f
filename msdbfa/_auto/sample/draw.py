"""The rows on which the candidate clusterings are made, with any rare groups among them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from msdbfa._auto.quick_mixtures import (
    Scale,
    best_run,
    data_of_numbers,
    quick_problem,
    starts_from,
)
from msdbfa._auto.sample.rare_groups import RareGroups, RoughFit, add_rare_groups
from msdbfa._data.columns import Columns
from msdbfa._data.dataset import Dataset, prepare
from msdbfa._data.rows import Block, InMemoryRows
from msdbfa._data.subsample import draw_subsample, stratified_sample
from msdbfa._errors import FitError
from msdbfa._fit.starts.levels import coordinates
from msdbfa._fit.starts.partitioner import Partitioner
from msdbfa._preprocess.powers import Powers
from msdbfa._preprocess.repeated_rows import capped_weights, evidence_per_weight
from msdbfa._preprocess.transforms import Transform
from msdbfa._typing import Floats, Ints

MAX_ROWS = 10_000  # the search for neighbours is quadratic in the rows
MAX_CELLS = 2_000_000  # bounds the memory of a wide table's rows
MIXTURE_ROWS = 2000  # more slow every mixture, and seldom change its groups
ROUGH_COMPONENTS, ROWS_PER_ROUGH_COMPONENT = 12, 100  # at most; enough for the common groups
ROUGH_SCALE = Scale(2, "CCU")  # enough for the distances to mean something
CENSORED_NOISE = 0.1  # the least, in standard units, or a value next to a limit would seem distant


@dataclass(frozen=True)
class Sample:
    """Up to ``MAX_ROWS`` distinct rows of a table, in the user's units.

    Attributes
    ----------
    block : Block
        The rows. Their weights count independent rows, so that copies are no further evidence.
    user_weights : ndarray of shape (n,)
        The rows' weights in the table.
    rare_groups : ndarray of shape (n,)
        The number of each row's rare group, or -1.
    imputed : ndarray of shape (n, p)
        The rows with each missing number drawn from a rough mixture.
    """

    block: Block
    user_weights: Floats
    rare_groups: Ints
    imputed: Floats

    def take(self, rows: Ints) -> Self:
        """Return the sample of some of the rows."""
        weights, rare_groups = self.user_weights[rows], self.rare_groups[rows]
        return type(self)(self.block.take(rows), weights, rare_groups, self.imputed[rows])

    @property
    def mixture_rows(self) -> Ints:
        """The rows to which mixtures are fitted, with enough of each known class and rare group."""
        labels = self.block.row_labels
        strata = np.where(self.rare_groups < 0, labels, labels.max() + 1 + self.rare_groups)
        return stratified_sample(strata, MIXTURE_ROWS)


def _draw_rows(data: Dataset) -> Block:
    limit = min(MAX_ROWS, MAX_CELLS // data.table.header.n_columns)
    if data.is_small or limit <= len(data.subsample.X):
        return data.raw_subsample
    block = draw_subsample(data.table.rows, limit).block
    block = block.take(data.columns.standardise(block).row_weights > 0)
    return block.take(stratified_sample(block.row_labels, limit))


def _standard_numbers(transform: Transform, columns: Columns, block: Block) -> Block:
    return columns.standardise(transform.of_block(block))._replace(ends=None)


def _rough_fit(data: Dataset, transform: Transform, block: Block, seed: int) -> RoughFit:
    """Fit a t mixture with one scale to some of the user's rows, after a transform."""
    if not transform.is_raw:
        data = prepare(transform.apply_to_table(replace(data.table, rows=InMemoryRows([block]))))
    standardise = partial(_standard_numbers, transform, data.columns)
    numbers, censored = standardise(block), list(data.kinds.censored)
    data = data_of_numbers(data.of_rows(numbers), numbers)
    floor = data.noise_floor.copy()
    floor[censored] = np.maximum(floor[censored], CENSORED_NOISE)
    data, reach = replace(data, noise_floor=floor), data.column_stats.reach
    points = coordinates(numbers._replace(X=np.clip(numbers.X, -reach, reach)), data.kinds)
    G = int(np.clip(len(points) // ROWS_PER_ROUGH_COMPONENT, 1, ROUGH_COMPONENTS))
    groups = Partitioner(np.nan_to_num(points), numbers.row_weights).k_means(
        "raw", G, np.random.default_rng(seed)
    )
    groups = np.unique(groups, return_inverse=True)[1]
    problem = quick_problem(data, int(groups.max()) + 1, ROUGH_SCALE)
    run = best_run(problem, starts_from(problem, [groups]), allows_collapse=True)
    if run is None:
        raise FitError("No mixture had a finite likelihood. Look for extreme values in X.")
    return RoughFit(problem, run.parameters, standardise)


def _impute(block: Block, columns: Columns, fit: RoughFit, rng: np.random.Generator) -> Floats:
    """Return the user's rows with draws for missing numbers, since tied means would be a peak."""
    numbers = fit.standardise(block)._replace(labels=None)
    missing, parameters = np.isnan(numbers.X), fit.parameters
    missing[:, columns.latent.variable_kinds.with_intervals] = False  # a draw would be no level
    if not missing.any():
        return block.X
    log_joint = fit.problem.evaluator.log_joint(numbers, parameters)
    components = np.argmax(log_joint + rng.gumbel(size=log_joint.shape), axis=1)
    draws = np.sqrt(parameters.noise[0]) * rng.standard_normal(missing.shape)
    for g in np.unique(components).tolist():
        rows = components == g
        scores = fit.problem.model.law.latent_means(parameters, g, numbers.X[rows], 1)[0]
        draws[rows] += parameters.loc[g] + np.einsum("ia,ja->ij", scores, parameters.loadings[g])
    X, used = block.X.copy(), columns.used
    draws = columns.centre[used] + columns.scale[used] * draws
    X[:, used] = np.where(missing, draws, columns.select_used(X))
    return X


def draw_sample(data: Dataset, powers: Powers | None, seed: int) -> Sample:
    """Draw the sample, and add the rows of any rare groups of all the data.

    Rare groups are sought before and after any ``powers``. One of raw intensities is tight only
    after a logarithm, but a power transform can also draw a rare group in toward the others.
    """
    block = _draw_rows(data)
    rare = RareGroups(block, np.full(len(block.X), -1))
    imputed = block.X
    if not data.is_discrete:  # the distances between levels are only those of their codes
        subset = block.take(stratified_sample(block.row_labels, MIXTURE_ROWS))
        subset = subset._replace(labels=None, weights=capped_weights(subset.row_weights))
        transforms = [Transform(data.columns)] + [Transform(data.columns, powers)] * bool(powers)
        fits = [_rough_fit(data, transform, subset, seed) for transform in transforms]
        for fit in fits:
            rare = add_rare_groups(rare, data, fit)
        block = rare.block
        imputed = _impute(block, data.columns, fits[0], np.random.default_rng(seed))
        weights = capped_weights(block.row_weights) * evidence_per_weight(block)
        block = block._replace(weights=weights)
    return Sample(block, rare.block.row_weights, rare.members, imputed)
