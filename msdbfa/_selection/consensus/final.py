"""The one mixture that stands for the consensus, fitted to all the rows."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msdbfa._data.dataset import Dataset
from msdbfa._fit.assessment import Assessment, assess
from msdbfa._fit.given_groups import fit_keeping_groups, start_from_labels
from msdbfa._fit.problem import Problem
from msdbfa._fit.settings import Settings
from msdbfa._fit.solution import Solution
from msdbfa._fit.starts.start import Start
from msdbfa._model.laws.sdb import Sdb
from msdbfa._model.model import Model
from msdbfa._selection.consensus import tuning
from msdbfa._selection.consensus.candidates import Candidate, richest_recipe
from msdbfa._selection.consensus.rand_index import rand_indices
from msdbfa._selection.consensus.sample import Sample
from msdbfa._typing import Ints


class _Trial(NamedTuple):
    problem: Problem
    start: Start
    similarity: float  # of the groups that the start gives, with the consensus


def fit_final(
    consensus: Candidate, sample: Sample, data: Dataset, settings: Settings, skew_penalty: float
) -> Solution:
    """Fit an SDB mixture with the consensus labels fixed.

    Then free the labels, and keep the free fit if its clusters are nearly the same.

    Parameters
    ----------
    consensus : Candidate
    sample : Sample
        The rows that it labels.
    data : Dataset
        All the rows, after the candidate's transform.
    settings : Settings
    skew_penalty : float
    """
    k = consensus.recipe.transform
    block = data.columns.standardise(sample.transforms[k].of_block(sample.block))
    groups = np.unique(consensus.groups, return_inverse=True)[1]

    def similarity(other: Ints) -> float:
        return float(rand_indices(groups, other[None], sample.shares)[0])

    trials: list[_Trial] = []
    recipes = (consensus.recipe, richest_recipe(sample, k))
    for q, constraints in dict.fromkeys((one.n_factors, one.constraints) for one in recipes):
        model = Model(Sdb("free"), int(groups.max()) + 1, q, constraints, skew_penalty)
        problem = Problem.of(model, data, settings)
        start = start_from_labels(problem, block._replace(labels=groups))
        found = problem.evaluator.groups(block, start.parameters)
        trials.append(_Trial(problem, start, similarity(found)))
        if trials[-1].similarity >= tuning.FAITHFUL:
            break
    best = max(trials, key=lambda trial: trial.similarity)
    least = best.similarity - tuning.FREE_ALLOWANCE
    return fit_keeping_groups(
        best.problem, best.start, block, groups, lambda other: similarity(other) >= least
    )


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
