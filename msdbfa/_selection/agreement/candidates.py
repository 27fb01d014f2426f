"""The clusterings that vote: cheap mixtures, mergers of larger ones, and cuts of the graph."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from msdbfa._fit import driver
from msdbfa._fit.settings import Settings
from msdbfa._model.criteria import information_criteria
from msdbfa._model.laws.symmetric import Symmetric
from msdbfa._model.model import Model
from msdbfa._model.prediction import totals_of
from msdbfa._selection.agreement import tuning
from msdbfa._selection.agreement.neighbours import LINKAGES
from msdbfa._selection.agreement.voters import Voters
from msdbfa._selection.cells import predictor_of
from msdbfa._selection.crew import Crew
from msdbfa._selection.factors import saves_parameters
from msdbfa._typing import Ints


class Recipe(NamedTuple):
    """How a mixture is fitted, whatever its number of components."""

    view: int
    n_factors: int
    constraints: str
    init: str


@dataclass(frozen=True, eq=False)
class Candidate:
    """A clustering of the voters. Only a sound "mixture" has an ICL."""

    kind: str
    recipe: Recipe
    groups: Ints
    icl: float = np.inf


class Batch(NamedTuple):
    """One job: the fits to one view with one number of components."""

    view: int
    n_components: int
    to_merge: bool


def richest_recipe(voters: Voters, view: int, constraints: str = "UUU") -> Recipe:
    """Return the recipe with the most factors that a view can take."""
    most = min(tuning.FACTORS[-1], voters.partitions[view].data.n_variables - 2)
    return Recipe(view, max(1, most), constraints, "kmeans")


def _recipes(batch: Batch, voters: Voters) -> Iterator[Recipe]:
    p = voters.partitions[batch.view].data.n_variables
    factors = [q for q in tuning.FACTORS if q <= max(1, min(2, p - 1)) or saves_parameters(q, p)]
    few = min(2, factors[-1])
    if batch.to_merge:
        yield from (richest_recipe(voters, batch.view, letters) for letters in ("CCU", "UCU"))
    elif batch.n_components == 1:
        yield from (Recipe(batch.view, q, "UUU", "auto") for q in factors)
        return
    else:
        for q in factors:
            yield from (Recipe(batch.view, q, letters, "auto") for letters in tuning.CONSTRAINTS)
        yield Recipe(batch.view, few, "CCU", "kmeans")
    yield Recipe(batch.view, few, "UUU", "kmeans")


def loose_settings(n_rows: float, init: str, seed: int) -> Settings:
    """Return the settings of a fit that is wanted only for its groups."""
    tol = tuning.TOL.fixed + tuning.TOL.per_row * n_rows
    n_init = tuning.N_INIT if init == "auto" else tuning.K_MEANS_N_INIT
    return Settings("auto", init, n_init, tol, tuning.MAX_ITER, seed, None)


def fit_batch(voters: Voters, seed: int, batch: Batch, crew: Crew) -> list[Candidate]:
    """Return the mixtures that could be fitted."""
    partitions, block, found = voters.partitions[batch.view], voters.blocks[batch.view], []
    data = partitions.data
    for recipe in _recipes(batch, voters):
        model = Model(Symmetric("free"), batch.n_components, recipe.n_factors, recipe.constraints)
        settings = loose_settings(data.n_rows, recipe.init, seed)
        try:
            solution = driver.fit(partitions, model, settings, crew.check)
            log_joint = predictor_of(model, solution, data, None, "fitting").log_joint(block.X)
        except ValueError:
            continue
        log_joint = block.enforce_labels(log_joint)
        totals = totals_of(log_joint, block.row_weights)
        totals[0] += voters.log_jacobians[batch.view]
        icl = information_criteria(totals, model.n_parameters(data.n_variables))["icl"]
        groups = log_joint.argmax(axis=1)
        found.append(Candidate("mixture", recipe, groups, np.inf if solution.spurious else icl))
    return found


def _piece_counts(G: int, voters: Voters) -> list[int]:
    """Return the numbers of components that are merged down to G. Most serve several G."""
    counts = {G + 2 + G % 2, 2 * G + 2} if voters.can_be_cut(G) else set()
    return sorted(K for K in counts if len(voters.block.X) > K * tuning.ROWS_PER_PIECE)


def batches_for(counts: list[int], voters: Voters) -> list[Batch]:
    """Return the jobs that some numbers of clusters need, the longest first."""
    sizes = {(G, False) for G in counts} | {
        (K, True) for G in counts for K in _piece_counts(G, voters)
    }
    views = range(len(voters.views))
    return [Batch(view, *size) for size in sorted(sizes, reverse=True) for view in views]


def candidates_for(
    G: int, voters: Voters, fitted: Mapping[Batch, list[Candidate]], seed: int
) -> list[Candidate]:
    """Return all the clusterings into G groups."""
    views = range(len(voters.views))
    found = [one for view in views for one in fitted[Batch(view, G, False)]]
    if not found or not voters.can_be_cut(G):
        return found
    larger = [fitted[Batch(view, K, True)] for K in _piece_counts(G, voters) for view in views]
    found += [
        replace(one, kind="merged", groups=graph.merge(one.groups, G, linkage), icl=np.inf)
        for batch in larger
        for one in batch
        for graph in voters.graphs
        for linkage in LINKAGES
    ]
    recipe, rng = richest_recipe(voters, views[-1]), np.random.default_rng([seed, G])
    return found + [Candidate("spectral", recipe, graph.split(G, rng)) for graph in voters.graphs]
