"""The candidate clusterings: cheap mixtures, mergers of larger ones, and cuts of the graph."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from msdbfa._errors import FitError
from msdbfa._fit import driver
from msdbfa._fit.problem import Problem
from msdbfa._fit.settings import Settings
from msdbfa._model.criteria import information_criteria
from msdbfa._model.laws.symmetric import Symmetric
from msdbfa._model.model import Model
from msdbfa._model.prediction import totals_of
from msdbfa._selection.consensus import tuning
from msdbfa._selection.consensus.neighbours import LINKAGES
from msdbfa._selection.consensus.sample import Sample
from msdbfa._selection.parallel import ThreadPool
from msdbfa._selection.search.factors import saves_parameters
from msdbfa._typing import Ints


class Recipe(NamedTuple):
    """How a mixture is fitted, whatever its number of components."""

    transform: int  # its place in the sample's list
    n_factors: int
    constraints: str
    init: str


@dataclass(frozen=True, eq=False)
class Candidate:
    """A clustering of the sample. Only a sound "mixture" has an ICL."""

    kind: str
    recipe: Recipe
    groups: Ints
    icl: float = np.inf


class Batch(NamedTuple):
    """One job: the fits after one transform with one number of components."""

    transform: int
    n_components: int
    to_merge: bool


def richest_recipe(sample: Sample, transform: int, constraints: str = "UUU") -> Recipe:
    """Return the recipe with the most factors that a transform's columns can take."""
    most = min(tuning.FACTORS[-1], sample.partitions[transform].data.n_variables - 2)
    return Recipe(transform, max(1, most), constraints, "kmeans")


def _recipes(batch: Batch, sample: Sample) -> list[Recipe]:
    k, p = batch.transform, sample.partitions[batch.transform].data.n_variables
    factors = [q for q in tuning.FACTORS if q <= max(1, min(2, p - 1)) or saves_parameters(q, p)]
    few = min(2, factors[-1])
    if batch.to_merge:
        richest = [richest_recipe(sample, k, letters) for letters in ("CCU", "UCU")]
        return [*richest, Recipe(k, few, "UUU", "kmeans")]
    if batch.n_components == 1:
        return [Recipe(k, q, "UUU", "auto") for q in factors]
    usual = [Recipe(k, q, letters, "auto") for q in factors for letters in tuning.CONSTRAINTS]
    return usual + [Recipe(k, few, letters, "kmeans") for letters in ("CCU", "UUU")]


def loose_settings(n_rows: float, init: str, seed: int) -> Settings:
    """Return the settings of a fit that is wanted only for its groups."""
    tol = tuning.TOL.fixed + tuning.TOL.per_row * n_rows
    n_init = tuning.N_INIT if init == "auto" else tuning.K_MEANS_N_INIT
    return Settings("auto", init, n_init, tol, tuning.MAX_ITER, seed, None)


def fit_batch(sample: Sample, seed: int, batch: Batch, pool: ThreadPool) -> list[Candidate]:
    """Return those of a batch's mixtures that could be fitted to the sample.

    Parameters
    ----------
    sample : Sample
    seed : int
        Seeds the starts.
    batch : Batch
    pool : ThreadPool
        It can cancel the fits.
    """
    partitions, block, found = (
        sample.partitions[batch.transform],
        sample.blocks[batch.transform],
        [],
    )
    data = partitions.data
    for recipe in _recipes(batch, sample):
        model = Model(Symmetric("free"), batch.n_components, recipe.n_factors, recipe.constraints)
        settings = loose_settings(data.n_rows, recipe.init, seed)
        problem = Problem.of(model, data, settings, pool.check_cancelled)
        try:
            solution = driver.fit(problem, driver.Plan(partitions))
            log_joint = solution.predictor(data.columns, "fitting").log_joint(block.X, block.labels)
        except FitError:
            continue
        totals = totals_of(log_joint, block.row_weights)
        totals[0] += sample.log_jacobians[batch.transform]
        icl = information_criteria(totals, model.n_parameters(data.n_variables))["icl"]
        groups = log_joint.argmax(axis=1)
        found.append(Candidate("mixture", recipe, groups, np.inf if solution.spurious else icl))
    return found


def _piece_counts(G: int, sample: Sample) -> list[int]:
    """Return the numbers of components that are merged down to G. Most serve several G."""
    counts = {G + 2 + G % 2, 2 * G + 2} if sample.offers_graph_cuts(G) else set()
    return sorted(K for K in counts if len(sample.block.X) > K * tuning.ROWS_PER_PIECE)


def batches_for(counts: list[int], sample: Sample) -> list[Batch]:
    """Return the jobs that some numbers of clusters need, the longest first."""
    sizes = {(G, False) for G in counts} | {
        (K, True) for G in counts for K in _piece_counts(G, sample)
    }
    transforms = range(len(sample.transforms))
    return [
        Batch(transform, *size) for size in sorted(sizes, reverse=True) for transform in transforms
    ]


def candidates_for(
    G: int, sample: Sample, fitted: Mapping[Batch, list[Candidate]], seed: int
) -> list[Candidate]:
    """Return all the clusterings of the sample into G groups.

    Parameters
    ----------
    G : int
        The number of groups.
    sample : Sample
    fitted : Mapping[Batch, list[Candidate]]
        The results of ``fit_batch``, for all that ``batches_for`` asks.
    seed : int
        Seeds the spectral clusterings.
    """
    transforms = range(len(sample.transforms))
    found = [one for transform in transforms for one in fitted[Batch(transform, G, False)]]
    if not found or not sample.offers_graph_cuts(G):
        return found
    larger = [
        fitted[Batch(transform, K, True)]
        for K in _piece_counts(G, sample)
        for transform in transforms
    ]
    found += [
        replace(one, kind="merged", groups=graph.merge(one.groups, G, linkage), icl=np.inf)
        for batch in larger
        for one in batch
        for graph in sample.graphs
        for linkage in LINKAGES
    ]
    recipe, rng = richest_recipe(sample, transforms[-1]), np.random.default_rng([seed, G])
    return found + [Candidate("spectral", recipe, graph.split(G, rng)) for graph in sample.graphs]
