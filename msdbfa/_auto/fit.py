"""The one mixture that stands for the chosen clustering, fitted to all the rows."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msdbfa._auto.propose.graph import MAX_NEIGHBOURS, ROWS_PER_NEIGHBOUR, renumbered
from msdbfa._auto.propose.mixtures import Mixture
from msdbfa._auto.propose.pool import Proposals
from msdbfa._auto.propose.views import Metric, SampleView
from msdbfa._auto.quick_mixtures import Scale, best_run, quick_problem, starts_from
from msdbfa._core.graph.kmeans import Points
from msdbfa._core.graph.neighbours import nearest_neighbours
from msdbfa._core.threads import one_blas_thread, resolve_threads
from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block, InMemoryRows
from msdbfa._fit.assessment import Assessment, assess
from msdbfa._fit.fixed_labels import fit_keeping_groups, start_from_labels
from msdbfa._fit.problem import Problem
from msdbfa._fit.settings import Settings
from msdbfa._fit.solution import Solution
from msdbfa._fit.starts.partitioner import Partitioner
from msdbfa._model.laws.sdb import Sdb
from msdbfa._model.model import Model
from msdbfa._preprocess.metrics import evenly_spaced_rows
from msdbfa._preprocess.rand_index import rand_indices
from msdbfa._preprocess.repeated_rows import capped_weights
from msdbfa._preprocess.transforms import Transform
from msdbfa._typing import Floats, Ints

FAITHFUL_ARI = 0.95  # with the chosen clustering, below which a richer model is tried
RICHEST_SCALE = Scale(4, "UUU")
MIN_LEFT_OUT = 10  # columns of noise; fewer stay in the model, where they cost little
COMPARED_ROWS = 2000  # enough to tell which mixtures are faithful
TRIAL_STEPS = 10  # with the rows held in their groups, a mixture needs few
MIN_GAIN_FROM_SPLITS = 0.03  # in ARI; for less, a cluster keeps one component
SPLIT_ROUNDS = 6  # each may double the components, and 64 follow a spiral
MIN_ROWS_TO_SPLIT = 12  # so that each half has enough rows for a scale
LARGE_TOL_PER_CELL = 1e-3  # on a large table, smaller gains take most passes and move few rows
FREE_ALLOWANCE = 0.03  # the most, in ARI, by which freeing the rows may change the clusters
MIN_FREE_ALLOWANCE = 0.01  # and the least, where a gap separates the clusters


@dataclass(frozen=True)
class Target:
    """A few thousand of the user's rows, with the clusters that the mixture should give them."""

    block: Block
    groups: Ints
    metric: Metric

    @cached_property
    def row_weights(self) -> Floats:
        """The rows' weights, which sum to 1."""
        return self.block.row_weights / self.block.row_weights.sum()

    @cached_property
    def points(self) -> Floats:
        """The rows' coordinates, with 0 for a missing one."""
        return np.ascontiguousarray(np.nan_to_num(self.metric.coordinates(self.block.X)))

    def similarity(self, groups: Ints) -> float:
        """Return the adjusted Rand index (ARI) of the clusters with other groups of the rows."""
        return float(rand_indices(self.groups, groups[None], self.row_weights)[0])

    @cached_property
    def sharpness(self) -> float:
        """The mean ARI of the rows' clusters with those of their near neighbours.

        It is near 1 only if gaps separate the clusters. Otherwise their boundaries are uncertain,
        and a model need not follow them more closely than this.
        """
        k = min(max(len(self.groups) // ROWS_PER_NEIGHBOUR, 1), MAX_NEIGHBOURS)
        neighbours = nearest_neighbours(Points(self.points), k, resolve_threads())[0]
        return float(rand_indices(self.groups, self.groups[neighbours.T], self.row_weights).mean())


class Recipe(NamedTuple):
    """The variables and the scale of a mixture, with any ARI that a quick one reached."""

    transform: Transform
    scale: Scale
    similarity: float = 0.0


class FinalFit(NamedTuple):
    """A mixture of all the rows after a transform. Components are in their clusters' order."""

    transform: Transform
    data: Dataset
    solution: Solution
    assessment: Assessment
    component_clusters: Ints


def _best_recipe(groups: Ints, proposals: Proposals) -> Recipe | None:
    """Return the recipe of the faithful mixture with the best ICL, or else of the nearest mixture.

    Principal components are other variables, so their ICL says nothing.
    """
    mixtures = proposals.mixtures if groups.any() else proposals.single_components
    if not mixtures:
        return None
    rows = evenly_spaced_rows(len(groups), COMPARED_ROWS)
    weights = proposals.graph.counts[rows] / proposals.graph.counts[rows].sum()
    aris = rand_indices(groups[rows], np.array([fit.groups[rows] for fit in mixtures]), weights)

    def rank(pair: tuple[Mixture, float]) -> tuple[bool, float]:
        fit, ari = pair
        view = proposals.views[fit.view]
        is_comparable = view.transform.axes is None and not view.as_categories
        if ari >= FAITHFUL_ARI and is_comparable and fit.n_components == groups.max() + 1:
            return False, fit.likelihood.criterion(per_entropy=2)
        return True, -ari

    best, ari = min(zip(mixtures, aris.round(9).tolist(), strict=True), key=rank)
    return Recipe(proposals.views[best.view].transform, best.scale, ari)


def recipes_for(groups: Ints, leading: Proposals, pool: list[Proposals]) -> list[Recipe]:
    """Return the recipes that may reproduce a clustering of the pool's rows, the best first."""
    n_all, n_leading = (p.views[0].transform.columns.used.sum() for p in (pool[0], leading))
    leaves_out = groups.any() and n_all - n_leading >= MIN_LEFT_OUT
    ordered = pool[::-1] if leaves_out else pool
    recipes = [_best_recipe(groups, proposals) for proposals in ordered]
    richest = [Recipe(v.transform, RICHEST_SCALE) for each in ordered for v in each.views[::-1]]
    return [*filter(None, recipes), *richest]


class _Trial(NamedTuple):
    """A quick mixture with the target's rows held in components, and what it then predicts."""

    recipe: Recipe
    view: SampleView
    components: Ints
    component_clusters: Ints
    predicted: Ints
    similarity: float


def _try(target: Target, recipe: Recipe, view: SampleView, components: Ints) -> _Trial:
    component_clusters = np.zeros(components.max() + 1, dtype=np.intp)
    component_clusters[components] = target.groups
    block = view.numbers._replace(labels=components)
    data = replace(view.data_of_numbers, rows=InMemoryRows([block]), subsample=block)
    problem = quick_problem(data, len(component_clusters), recipe.scale)
    run = best_run(problem, starts_from(problem, [components]), TRIAL_STEPS, allows_collapse=True)
    predicted = problem.evaluator.groups(view.numbers, run.parameters) if run else 0 * components
    similarity = max(target.similarity(component_clusters[predicted]), recipe.similarity)
    return _Trial(recipe, view, components, component_clusters, predicted, similarity)


def _split_components(target: Target, trial: _Trial) -> Ints:
    """Return the components after halving those that lose or take the most rows of a cluster."""
    components, rng = trial.components.copy(), np.random.default_rng(0)
    is_wrong = trial.component_clusters[trial.predicted] != target.groups
    involved = np.append(components[is_wrong], trial.predicted[is_wrong])
    errors = np.bincount(involved, minlength=components.max() + 1)
    errors[np.bincount(components) < MIN_ROWS_TO_SPLIT] = 0
    for g in np.flatnonzero(errors > errors.mean() / 2):
        rows = np.flatnonzero(trial.components == g)
        halves = Partitioner(target.points[rows], target.row_weights[rows]).k_means("raw", 2, rng)
        components[rows[halves == 1]] = components.max() + 1
    return renumbered(components)


def _best_trial(target: Target, recipes: list[Recipe], data: Dataset) -> _Trial:
    """Return the first recipe that is faithful, with more components if one each is not enough.

    Known labels name components, so with those each cluster keeps one.
    """
    block = target.block._replace(weights=capped_weights(target.block.row_weights))
    rows, trials = np.arange(len(block.X)), []
    for recipe in recipes:
        view = SampleView.of(block, rows, data.table, recipe.transform)
        trials.append(_try(target, recipe, view, target.groups))
        if trials[-1].similarity >= FAITHFUL_ARI:
            break
    single = trial = max(trials, key=lambda tried: tried.similarity)
    enough = single.similarity + MIN_GAIN_FROM_SPLITS
    if block.labels is not None or enough > 1 or enough > target.sharpness:
        return single
    recipe, splits = Recipe(single.recipe.transform, RICHEST_SCALE), [single]
    while len(splits) <= SPLIT_ROUNDS and trial.similarity < 1 - MIN_FREE_ALLOWANCE:
        trial = _try(target, recipe, single.view, _split_components(target, trial))
        splits.append(trial)
    highest = max(tried.similarity for tried in splits)
    best = next(tried for tried in splits if tried.similarity >= highest - MIN_FREE_ALLOWANCE)
    return best if best.similarity >= enough else single


def fit_final(
    target: Target, recipes: list[Recipe], data: Dataset, settings: Settings, skew_penalty: float
) -> FinalFit:
    """Fit an SDB mixture with the target's rows held in their clusters.

    Then free the rows, and keep the free fit if its clusters are nearly the same.
    """
    with one_blas_thread():  # the last digits of BLAS depend on its threads
        trial = _best_trial(target, recipes, data)
    transform, clusters = trial.recipe.transform, trial.component_clusters
    transformed = transform.apply_to_data(data)
    settings = settings.without_local_search()  # the clusters are settled
    if not data.is_small:
        settings = replace(settings, tol_per_row=LARGE_TOL_PER_CELL * transformed.n_variables)
    scale = trial.recipe.scale.for_variables(transformed.n_variables)
    problem = Problem.of(
        Model(Sdb("free"), len(clusters), *scale, skew_penalty), transformed, settings
    )
    block = transformed.columns.standardise(transform.of_block(target.block))
    start = start_from_labels(problem, block._replace(labels=trial.components))
    held = replace(target, groups=clusters[problem.evaluator.groups(block, start.parameters)])

    def is_close(components: Ints) -> bool:
        change = 1 - held.similarity(clusters[components])
        return change <= MIN_FREE_ALLOWANCE or change <= min(FREE_ALLOWANCE, 1 - target.sharpness)

    solution = fit_keeping_groups(problem, start, block, trial.components, is_close)
    return _renumbered_by_size(transform, transformed, solution, clusters)


def look_up(table: NDArray[Any], indices: Any) -> Any:
    """Return ``table[indices]``, lazily if the indices are a Dask array."""
    if hasattr(indices, "map_blocks"):
        return indices.map_blocks(partial(np.take, table, mode="clip"), dtype=table.dtype)
    return table.take(indices, mode="clip")


def order_by_size(sizes: NDArray[Any], n_known: int) -> Ints:
    """Return the known classes as they are, and then the other groups from the largest down."""
    return np.append(np.arange(n_known), n_known + np.argsort(-sizes[n_known:], kind="stable"))


def _renumbered_by_size(
    transform: Transform, data: Dataset, solution: Solution, clusters: Ints
) -> FinalFit:
    """Score all the rows, and number the clusters by ``order_by_size``."""
    assessment = assess(solution.predictor(data.columns, "exact"), data)
    n_known = int(data.subsample.row_labels.max()) + 1
    clusters = np.argsort(order_by_size(np.bincount(clusters, assessment.sizes), n_known))[clusters]
    order = np.lexsort([-assessment.sizes, clusters])
    groups, sizes = look_up(np.argsort(order), assessment.groups), assessment.sizes[order]
    assessment = assessment._replace(groups=groups, sizes=sizes)
    return FinalFit(
        transform, data, solution.reordered(order.tolist()), assessment, clusters[order]
    )
