"""The one mixture that stands for the consensus, fitted to all the rows."""

from dataclasses import replace
from functools import partial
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
    """Return the recipes that may give the consensus back, the best first.

    Of the mixtures that nearly have its clusters, the best is that with the best ICL. Principal
    components are other variables, so their ICL says nothing.
    """
    similarities, first = consensus.similarities[consensus.medoid_index], consensus.medoid
    if all(transform.axes is None for transform in sample.transforms):
        near = [
            consensus.candidates[k]
            for k in np.flatnonzero(similarities >= tuning.FAITHFUL).tolist()
        ]
        first = min([first, *near], key=lambda one: one.icl)
    own = consensus.medoid.recipe
    transforms = [own.transform, *range(len(sample.transforms))]
    recipes = [first.recipe, own, *(richest_recipe(sample, k) for k in transforms)]
    return list(dict.fromkeys(recipe._replace(init="kmeans") for recipe in recipes))


def fit_final(
    consensus: Consensus, sample: Sample, data: Dataset, settings: Settings, skew_penalty: float
) -> tuple[Transform, Dataset, Solution]:
    """Fit an SDB mixture with the consensus labels fixed.

    Then free the labels, and keep the free fit if its clusters are nearly the same.

    Parameters
    ----------
    consensus : Consensus
    sample : Sample
        The rows that it labels.
    data : Dataset
        All the rows.
    settings : Settings
    skew_penalty : float

    Returns
    -------
    transform : Transform
    transformed : Dataset
        All the rows after it.
    solution : Solution
    """
    groups = np.unique(consensus.medoid.groups, return_inverse=True)[1]

    def model_of(recipe: Recipe) -> Model:
        G = int(groups.max()) + 1
        return Model(Sdb("free"), G, max(recipe.n_factors, 1), recipe.constraints, skew_penalty)

    def similarity(other: Ints) -> float:
        return float(rand_indices(groups, other[None], sample.shares)[0])

    def trial(recipe: Recipe, data: Dataset, block: Block) -> _Trial:
        problem = Problem.of(model_of(recipe), data, settings)
        start = start_from_labels(problem, block._replace(labels=groups))
        return _Trial(recipe, start, similarity(problem.evaluator.groups(block, start.parameters)))

    trials: list[_Trial] = []
    for recipe in _recipes(consensus, sample):
        k = recipe.transform
        trials.append(trial(recipe, sample.partitions[k].data, sample.standardised[k]))
        if trials[-1].similarity >= tuning.FAITHFUL:
            break
    recipe = max(trials, key=lambda one: one.similarity).recipe
    transform = sample.transforms[recipe.transform]
    if not data.is_small:  # a gain below the error of ``log_likelihood_`` is not worth the passes
        settings = replace(settings, tol=tuning.LARGE_TOL, tol_per_row=MAX_ERROR_PER_ROW)
    transformed = transform.of_data(data)
    block = transformed.columns.standardise(transform.of_block(sample.block))
    _, start, reached = trial(recipe, transformed, block)
    solution = fit_keeping_groups(
        Problem.of(model_of(recipe), transformed, settings),
        start,
        block,
        groups,
        lambda other: similarity(other) >= reached - tuning.FREE_ALLOWANCE,
    )
    return transform, transformed, solution


def look_up(table: NDArray[Any], places: Any) -> Any:
    """Return ``table[places]``, lazily if the places are a Dask array."""
    if hasattr(places, "map_blocks"):
        return places.map_blocks(partial(np.take, table, mode="clip"), dtype=table.dtype)
    return table.take(places, mode="clip")


def order_by_size(sizes: NDArray[Any], n_known: int) -> Ints:
    """Return the known classes as they are, and then the other groups from the largest down."""
    return np.append(np.arange(n_known), n_known + np.argsort(-sizes[n_known:], kind="stable"))


def score_and_renumber(solution: Solution, data: Dataset) -> tuple[Solution, Assessment]:
    """Score all the rows, and number the clusters by ``order_by_size``."""
    found = assess(solution.predictor(data.columns, "exact"), data)
    order = order_by_size(found.sizes, int(data.subsample.row_labels.max()) + 1)
    groups, sizes = look_up(np.argsort(order), found.groups), found.sizes[order]
    return solution.reordered(order.tolist()), found._replace(groups=groups, sizes=sizes)
