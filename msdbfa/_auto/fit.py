"""The one mixture that stands for the consensus, fitted to all the rows."""

from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msdbfa._auto import tuning
from msdbfa._auto.choose.consensus import Consensus
from msdbfa._auto.propose.candidates import Recipe, richest_recipe
from msdbfa._auto.sample.candidate_rows import Sample
from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block
from msdbfa._fit.assessment import MAX_ERROR_PER_ROW, Assessment, assess
from msdbfa._fit.fixed_labels import fit_keeping_groups, start_from_labels
from msdbfa._fit.problem import Problem
from msdbfa._fit.settings import Settings
from msdbfa._fit.solution import Solution
from msdbfa._fit.starts.start import Start
from msdbfa._model.laws.sdb import Sdb
from msdbfa._model.model import Model
from msdbfa._preprocess.rand_index import rand_indices
from msdbfa._preprocess.transforms import Transform
from msdbfa._typing import Ints


class _Trial(NamedTuple):
    recipe: Recipe
    start: Start
    similarity: float  # of the groups that the start gives, with the consensus


def _recipes(consensus: Consensus, sample: Sample) -> list[Recipe]:
    """Return the recipes that may reproduce the consensus, the best first.

    Of the mixtures that nearly have the consensus clusters, the best has the lowest ICL. Principal
    components are other variables, so their ICL says nothing.
    """
    similarities, first = consensus.similarities[consensus.medoid_index], consensus.medoid
    if all(transform.axes is None for transform in sample.transforms):
        near = compress(consensus.candidates, similarities >= tuning.FAITHFUL_ARI)
        first = min([first, *near], key=lambda candidate: candidate.icl)
    medoid_recipe = consensus.medoid.recipe
    transforms = [medoid_recipe.transform, *range(len(sample.transforms))]
    recipes = [first.recipe, medoid_recipe, *(richest_recipe(sample, k) for k in transforms)]
    return list(dict.fromkeys(recipe._replace(init="kmeans") for recipe in recipes))


def fit_final(
    consensus: Consensus, sample: Sample, data: Dataset, settings: Settings, skew_penalty: float
) -> tuple[Transform, Dataset, Solution]:
    """Fit an SDB mixture with the sample's rows held in the consensus clusters.

    Then free the rows, and keep the free fit if its clusters are nearly the same. Return the chosen
    transform, all of ``data`` after that transform, and the solution.
    """
    groups = np.unique(consensus.medoid.groups, return_inverse=True)[1]

    def make_model(recipe: Recipe) -> Model:
        G = int(groups.max()) + 1
        return Model(Sdb("free"), G, max(recipe.n_factors, 1), recipe.constraints, skew_penalty)

    def similarity(other: Ints) -> float:
        return float(rand_indices(groups, other[None], sample.row_weights)[0])

    def trial(recipe: Recipe, data: Dataset, block: Block) -> _Trial:
        problem = Problem.of(make_model(recipe), data, settings)
        start = start_from_labels(problem, block._replace(labels=groups))
        return _Trial(recipe, start, similarity(problem.evaluator.groups(block, start.parameters)))

    trials: list[_Trial] = []
    for recipe in _recipes(consensus, sample):
        k = recipe.transform
        trials.append(trial(recipe, sample.partitions[k].data, sample.standardised[k]))
        if trials[-1].similarity >= tuning.FAITHFUL_ARI:
            break
    recipe = max(trials, key=lambda tried: tried.similarity).recipe
    transform = sample.transforms[recipe.transform]
    if not data.is_small:  # a gain below the error of ``log_likelihood_`` is not worth the passes
        settings = replace(settings, tol=tuning.LARGE_TOL, tol_per_row=MAX_ERROR_PER_ROW)
    transformed = transform.apply_to_data(data)
    block = transformed.columns.standardise(transform.of_block(sample.block))
    _, start, start_similarity = trial(recipe, transformed, block)
    solution = fit_keeping_groups(
        Problem.of(make_model(recipe), transformed, settings),
        start,
        block,
        groups,
        lambda other: similarity(other) >= start_similarity - tuning.FREE_ALLOWANCE,
    )
    return transform, transformed, solution


def look_up(table: NDArray[Any], indices: Any) -> Any:
    """Return ``table[indices]``, lazily if the indices are a Dask array."""
    if hasattr(indices, "map_blocks"):
        return indices.map_blocks(partial(np.take, table, mode="clip"), dtype=table.dtype)
    return table.take(indices, mode="clip")


def order_by_size(sizes: NDArray[Any], n_known: int) -> Ints:
    """Return the known classes as they are, and then the other groups from the largest down."""
    return np.append(np.arange(n_known), n_known + np.argsort(-sizes[n_known:], kind="stable"))


def score_and_renumber(solution: Solution, data: Dataset) -> tuple[Solution, Assessment]:
    """Score all the rows, and number the clusters by ``order_by_size``."""
    assessment = assess(solution.predictor(data.columns, "exact"), data)
    order = order_by_size(assessment.sizes, int(data.subsample.row_labels.max()) + 1)
    groups, sizes = look_up(np.argsort(order), assessment.groups), assessment.sizes[order]
    return solution.reordered(order.tolist()), assessment._replace(groups=groups, sizes=sizes)
