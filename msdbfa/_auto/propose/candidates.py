"""The candidate clusterings: cheap mixtures, mergers of finer clusterings, and cuts at valleys."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from msdbfa._auto import tuning
from msdbfa._auto.sample.candidate_rows import Sample
from msdbfa._auto.valleys.graph import merge_linked
from msdbfa._auto.valleys.search import Valleys
from msdbfa._errors import FitError
from msdbfa._fit import driver
from msdbfa._fit.problem import Problem
from msdbfa._fit.settings import candidate_settings
from msdbfa._fit.starts.partitions import align_with_labels
from msdbfa._fit.starts.start import Partition, start_from_partition
from msdbfa._fit.tuning import CANDIDATE_CONSTRAINTS, CANDIDATE_K_MEANS_N_INIT
from msdbfa._model.criteria import information_criteria
from msdbfa._model.laws.symmetric import Symmetric
from msdbfa._model.model import Model
from msdbfa._model.prediction import likelihood_totals
from msdbfa._parallel import TaskRunner, ThreadPool
from msdbfa._search.factors import saves_parameters
from msdbfa._typing import Ints


class Recipe(NamedTuple):
    """How a mixture is fitted, whatever its number of components."""

    transform: int  # an index into the sample's transforms
    n_factors: int
    constraints: str
    init: str


@dataclass(frozen=True, eq=False)
class Candidate:
    """A clustering of the sample. Only a non-degenerate "mixture" has a finite ICL.

    The kind may also be "merged" from a larger mixture, merged from the valleys' "pieces", or "cut"
    along valleys. The kind "valleys" is a cut with any number of clusters, which votes on the other
    candidates but cannot win.
    """

    kind: str
    recipe: Recipe
    groups: Ints
    icl: float = np.inf


class Batch(NamedTuple):
    """One job: the fits after one transform with one number of components.

    The purpose is to "screen" many numbers or to "refine" the likeliest, both by short fits, to
    make "full" fits for a given number, or to make larger mixtures to "merge".
    """

    transform: int
    n_components: int
    purpose: str


def richest_recipe(sample: Sample, transform: int, constraints: str = "UUU") -> Recipe:
    """Return the recipe with the most factors that a transform's columns can take."""
    max_factors = min(tuning.FACTORS[-1], sample.partitions[transform].data.n_variables - 2)
    return Recipe(transform, max(1, max_factors), constraints, "kmeans")


def _recipes(batch: Batch, sample: Sample) -> list[Recipe]:
    """Return the mixtures that a batch fits, in the order of their fitting."""
    k, p = batch.transform, sample.partitions[batch.transform].data.n_variables
    factors = [q for q in tuning.FACTORS if q <= max(1, min(2, p - 1)) or saves_parameters(q, p)]
    few = min(2, factors[-1])
    if batch.n_components == 1:
        return [Recipe(k, q, "UUU", "auto") for q in factors]
    if batch.purpose == "merge":
        richest = [richest_recipe(sample, k, constraints) for constraints in ("CCU", "UCU")]
        return [*richest, Recipe(k, few, "UUU", "kmeans")]
    if batch.purpose == "screen":
        many = richest_recipe(sample, k).n_factors
        choices = ((many, "CCU"), (few, "UUU"), (many, "UCU"), (few, "CUU"))
        return [Recipe(k, q, constraints, "auto") for q, constraints in choices]
    factors.sort(key=lambda q: q != few)  # the fits with few factors lead
    usual = [
        Recipe(k, q, constraints, "auto") for q in factors for constraints in CANDIDATE_CONSTRAINTS
    ]
    return usual + [Recipe(k, few, constraints, "kmeans") for constraints in ("CCU", "UUU")]


@dataclass(frozen=True)
class _Fitter:
    """Fits mixtures to a sample, and is pickled for joblib's workers."""

    sample: Sample
    valleys: Valleys
    seed: int

    def batch(self, batch: Batch, pool: ThreadPool) -> list[Candidate]:
        """Return those of a batch's mixtures that could be fitted. The pool can cancel them.

        Among short fits only the leading recipes try the usual starts. The other recipes begin from
        the leading fits' groups, and from the valleys.
        """
        fits: dict[Recipe, Candidate] = {}
        for recipe in _recipes(batch, self.sample):
            try:
                fits[recipe] = self.fit(batch, recipe, self._starts(batch, recipe, fits), pool)
            except FitError:
                continue
        return list(fits.values())

    def _starts(self, batch: Batch, recipe: Recipe, fits: dict[Recipe, Candidate]) -> list[Ints]:
        """Return the clusterings that a fit begins from. With none it takes the usual starts."""
        G = batch.n_components
        if batch.purpose == "refine" and recipe.init == "auto":
            alike = [fit for fit in fits.values() if fit.recipe.constraints == recipe.constraints]
            return [alike[0].groups] if alike else []
        if batch.purpose != "screen":
            return []
        if len(fits) >= tuning.LEADING_RECIPES:
            leading = [fit.groups for fit in fits.values()][: tuning.LEADING_RECIPES]
            return leading + _tree_cut(self.valleys, G, 0)
        if G <= tuning.MAX_IN_FULL:
            return []
        # With many clusters a start costs more, and one from the valleys is seldom beaten.
        partitioner = self.sample.partitioners[recipe.transform]
        rng = np.random.default_rng([self.seed, G])
        metric = "half-whitened" if fits else "standardised"
        by_k_means = partitioner.k_means(metric, G, rng, CANDIDATE_K_MEANS_N_INIT)
        return [by_k_means, *_tree_cut(self.valleys, G, len(fits))]

    def fit(
        self, batch: Batch, recipe: Recipe, groupings: list[Ints], pool: ThreadPool
    ) -> Candidate:
        """Return one mixture's clustering, started from the ``groupings`` if there are any."""
        sample, G = self.sample, batch.n_components
        partitions = sample.partitions[recipe.transform]
        block = sample.standardised[recipe.transform]
        data = partitions.data
        filled = block._replace(X=np.nan_to_num(block.X))
        model = Model(Symmetric("free"), G, recipe.n_factors, recipe.constraints)
        model = model.of_columns(data.columns)
        starts = [
            start_from_partition(model, data, filled, Partition("given", groups))
            for groups in (align_with_labels(given, block.row_labels, G) for given in groupings)
            if len(np.unique(groups)) == G
        ]
        settings = candidate_settings(data.n_rows, recipe.init, self.seed)
        problem = Problem.of(model, data, settings, pool.check_cancelled)
        # With intervals a pass costs many times as much, and full fits gave no better clusters.
        is_short = batch.purpose in ("screen", "refine") or bool(model.kinds.with_intervals)
        plan = driver.Plan(partitions, starts=starts, is_short=is_short)
        solution = driver.fit(problem, plan)
        log_joint = solution.log_joint(block)
        totals = likelihood_totals(log_joint, block.row_weights)
        totals[0] += data.log_jacobian(block) + sample.log_jacobians[recipe.transform]
        icl = information_criteria(totals, model.n_parameters(data.n_variables))["icl"]
        is_valid = np.isfinite(icl) and not solution.spurious
        return Candidate("mixture", recipe, log_joint.argmax(axis=1), icl if is_valid else np.inf)


def _tree_cut(valleys: Valleys, G: int, k: int) -> list[Ints]:
    """Return the cut into G clusters of the k-th tree with enough pieces, if there is one."""
    trees = [tree for tree in valleys.trees if tree.n_pieces >= G]
    return [trees[k].cut(G)] if G > 1 and k < len(trees) else []


@dataclass(frozen=True)
class CandidateMaker:
    """Makes the clusterings of a sample."""

    sample: Sample
    valleys: Valleys
    seed: int
    runner: TaskRunner
    _screened: dict[int, list[Candidate]] = field(default_factory=dict)

    def _fit(self, counts: Sequence[int], purpose: str) -> dict[int, list[Candidate]]:
        """Return the mixtures with each number of components."""
        batches = [
            Batch(transform, G, purpose)
            for G in sorted(set(counts), reverse=True)  # the longest first
            for transform in range(len(self.sample.transforms))
        ]
        fitter = _Fitter(self.sample, self.valleys, self.seed)
        fits: dict[int, list[Candidate]] = {G: [] for G in counts}
        for batch, mixtures in zip(batches, self.runner.map(fitter.batch, batches), strict=True):
            fits[batch.n_components] += mixtures
        return fits

    def from_groups(self, recipes: list[Recipe], groups: Ints) -> list[Candidate]:
        """Return the short fits that begin from one clustering, if they can be made."""
        fitter = _Fitter(self.sample, self.valleys, self.seed)
        fits = []
        for recipe in recipes:
            batch = Batch(recipe.transform, int(groups.max()) + 1, "screen")
            with suppress(FitError):
                fits.append(fitter.fit(batch, recipe, [groups], self.runner.pool))
        return fits

    @property
    def _plain_recipe(self) -> Recipe:
        """The recipe that stands for a clustering that no mixture made."""
        return richest_recipe(self.sample, len(self.sample.transforms) - 1)

    def _uses_graphs(self, G: int) -> bool:
        """Tell whether the graphs offer clusterings, which would not respect known labels."""
        return G > 1 and self.sample.block.labels is None

    def _valley_candidates(self, G: int) -> list[Candidate]:
        """Return the clusters between valleys, as voters and, where they are G, as candidates."""
        if G == 1 or not self.valleys.are_found:
            return []
        recipe, trees = self._plain_recipe, self.valleys.trees
        cuts = [Candidate("cut", recipe, tree.groups) for tree in trees if tree.n_clusters == G]
        voters = [Candidate("valleys", recipe, tree.groups) for tree in trees]
        return cuts + voters if self._uses_graphs(G) else voters

    def screen(self, counts: list[int]) -> dict[int, list[Candidate]]:
        """Return just enough candidates to compare some numbers of clusters."""
        by_count = self._fit(counts, "screen")
        self._screened.update(by_count)
        return {
            G: fits + self._valley_candidates(G) if fits else [] for G, fits in by_count.items()
        }

    def _add_graph_candidates(
        self, G: int, mixtures: list[Candidate], larger: list[Candidate]
    ) -> list[Candidate]:
        """Add the mergers of larger mixtures and of the valleys' pieces, and the valleys' cuts."""
        if not mixtures:
            return []
        if not self._uses_graphs(G):
            return mixtures + self._valley_candidates(G)
        sources = [("merged", mixture.recipe, mixture.groups) for mixture in larger]
        sources.append(("pieces", self._plain_recipe, self.valleys.trees[0].pieces))
        mergers = [
            Candidate(kind, recipe, merged)
            for kind, recipe, groups in sources
            for graph in self.sample.graphs
            for merged in merge_linked(graph, groups, G)
        ]
        return mixtures + mergers + self._valley_candidates(G)

    def _counts_to_merge(self, G: int) -> list[int]:
        """Return the numbers of components that are merged down to G."""
        counts = {G + 2 + G % 2, 2 * G + 2} if self._uses_graphs(G) else set()
        return sorted(K for K in counts if len(self.sample.block.X) > K * tuning.ROWS_PER_PIECE)

    def refine(self, counts: list[int]) -> dict[int, list[Candidate]]:
        """Return clusterings of every kind, from short fits. The screening's fits are merged."""
        wanted = {K for G in counts for K in self._counts_to_merge(G)[:1]}
        self._screened.update(self._fit(sorted(wanted - self._screened.keys()), "screen"))
        fits = {}
        for G, mixtures in self._fit(counts, "refine").items():
            sizes = [K for K in self._counts_to_merge(G) if K in self._screened]
            larger = [fit for K in sizes for fit in self._screened[K]]
            fits[G] = self._add_graph_candidates(G, mixtures, larger)
        return fits

    def full(self, G: int) -> dict[int, list[Candidate]]:
        """Return clusterings of every kind, from full fits."""
        larger = [
            fit for fits in self._fit(self._counts_to_merge(G), "merge").values() for fit in fits
        ]
        return {G: self._add_graph_candidates(G, self._fit([G], "full")[G], larger)}
