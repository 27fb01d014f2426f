"""From a cleaned table to the clustering that the final mixture is fitted to: stages 2 to 4."""

from typing import NamedTuple

import numpy as np

from msdbfa._auto.choose.choice import Choice, choose
from msdbfa._auto.choose.terms import Evidence
from msdbfa._auto.cluster_counts import ClusterCounts
from msdbfa._auto.fit import Recipe, Target, recipes_for
from msdbfa._auto.propose.pool import Proposals, propose
from msdbfa._auto.read.cleaning import CleanedTable
from msdbfa._auto.sample.draw import MIXTURE_ROWS, Sample, draw_sample
from msdbfa._core.threads import one_blas_thread
from msdbfa._data.subsample import stratified_sample
from msdbfa._parallel import TaskRunner
from msdbfa._typing import Ints

ROWS_PER_SMALL_CLUSTER = 20  # are kept of each cluster, which is enough to start a component


class Outcome(NamedTuple):
    """The choice among clusterings of a few thousand rows, and what the later stages need of it."""

    choice: Choice
    target: Target
    recipes: list[Recipe]
    pieces: Ints  # each row's piece of the graph


class Search(NamedTuple):
    """A table's sample, and the candidate clusterings of the rows in no rare cluster."""

    sample: Sample
    rare_clusters: Ints  # each row's number among the rare groups that are clusters, or -1
    counts: ClusterCounts  # of the other clusters
    pool: list[Proposals]


def _rare_clusters(sample: Sample, counts: ClusterCounts) -> Ints:
    """Return each row's number among the rare groups that are set aside as clusters, or -1."""
    rare, labels = sample.rare_groups, sample.block.row_labels
    max_rare = counts.maximum - counts.n_settled if counts.minimum < counts.maximum else 0
    set_aside = np.setdiff1d(rare[rare >= 0], rare[labels >= 0])[:max_rare]
    return np.where(np.isin(rare, set_aside), np.searchsorted(set_aside, rare), -1)


def search(cleaned: CleanedTable, counts: ClusterCounts, seed: int, runner: TaskRunner) -> Search:
    """Draw the sample, and make its candidates.

    The adjusted Rand index hardly sees a rare group. So where the number of clusters is open, each
    rare group is a cluster, and the candidates are made without its rows.
    """
    data, transforms = cleaned.search_data, cleaned.search_transforms
    with one_blas_thread():  # the last digits of BLAS depend on its threads
        sample = draw_sample(data, transforms[-1].powers, seed)
        rare_clusters = _rare_clusters(sample, counts)
        counts = counts.minus(int(rare_clusters.max()) + 1)
        others = np.flatnonzero(rare_clusters < 0)
        pool = propose(data, transforms, sample, others, counts, seed, runner)
    return Search(sample, rare_clusters, counts, pool)


def with_rare_clusters(clusterings: Ints, rare_clusters: Ints) -> Ints:
    """Return (m, n) clusterings with more rows, which are in further clusters.

    ``rare_clusters`` has each new row's cluster, and -1 in the places of the present rows.
    """
    extended = rare_clusters + clusterings.max(axis=1, keepdims=True) + 1
    extended[:, rare_clusters < 0] = clusterings
    return extended


def _with_final_transform(recipe: Recipe, cleaned: CleanedTable) -> Recipe:
    """Return a recipe without any limits that were only for the search."""
    if (
        cleaned.search_data is cleaned.data
        or recipe.transform.columns is not cleaned.search_data.columns
    ):
        return recipe
    alike = (t for t in cleaned.transforms if t.name == recipe.transform.name)
    return Recipe(next(alike, cleaned.transforms[-1]), recipe.scale)


def choose_clustering(found: Search, cleaned: CleanedTable) -> Outcome:
    """Choose among the candidates, and keep a few thousand rows with enough of each cluster."""
    sample, rare, counts, pool = found
    labels = sample.block.row_labels
    with one_blas_thread():
        evidence = Evidence.of(pool)
        choice = choose(evidence, counts.allowed, labels[rare < 0])
    recipes = recipes_for(choice.clusterings[choice.winner], evidence.leading, pool)
    recipes = [_with_final_transform(recipe, cleaned) for recipe in recipes]
    groups = with_rare_clusters(choice.clusterings[[choice.winner]], rare)[0]
    strata = np.where(labels < 0, groups, groups.max() + 1 + labels)
    rows = stratified_sample(strata, MIXTURE_ROWS, ROWS_PER_SMALL_CLUSTER)
    results = choice.results | {"n_clusters": choice.results["n_clusters"] + rare.max() + 1}
    kept = choice.clusterings[:, np.isin(np.flatnonzero(rare < 0), rows)]
    choice = choice._replace(clusterings=with_rare_clusters(kept, rare[rows]), results=results)
    block = sample.block._replace(weights=sample.user_weights).take(rows)
    pieces = with_rare_clusters(evidence.leading.graph.pieces[None], rare)[0, rows]
    metric = evidence.leading.views[-1].metric
    return Outcome(choice, Target(block, groups[rows], metric), recipes, pieces)
