"""The pool of candidate clusterings of the sample, for every number of clusters."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msdbfa._auto.cluster_counts import THOROUGH_COUNT, ClusterCounts
from msdbfa._auto.propose.graph import NeighbourGraph, renumbered
from msdbfa._auto.propose.mixtures import Batch, Mixture, MixtureFitter
from msdbfa._auto.propose.spaces import spaces_of
from msdbfa._auto.propose.views import SampleView, without_noise_columns
from msdbfa._auto.read.variables import are_principal_components
from msdbfa._auto.sample.draw import Sample
from msdbfa._core.graph.kmeans import Points
from msdbfa._data.dataset import Dataset
from msdbfa._fit.starts.partitioner import Partitioner
from msdbfa._fit.starts.partitions import align_with_labels
from msdbfa._parallel import TaskRunner, ThreadPool
from msdbfa._preprocess.metrics import group_means, within_group_whitening
from msdbfa._preprocess.transforms import Transform
from msdbfa._typing import Floats, Ints

CUTS = ("valleys", "communities", "merger", "spanning tree")  # the sources that cut a graph
RESOLUTIONS = (1.0, 0.5)  # of the communities that are candidates, besides the pieces themselves


class Candidate(NamedTuple):
    """A clustering of the sample, with its clusters numbered from 0.

    The source is "mixture", "mixture merger" or "k-means", or one of the ``CUTS``.
    """

    source: str
    groups: Ints
    mixture: Mixture | None = None
    view: str = "neighbours"  # the name of its mixture's transform, if it has a mixture

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return int(self.groups.max()) + 1


@dataclass(frozen=True)
class Proposals:
    """All that one set of columns proposes: the whole table, or its informative columns alone."""

    views: list[SampleView]
    graph: NeighbourGraph  # in the plainest metric
    candidates: list[Candidate]
    single_components: list[Mixture]

    @property
    def mixtures(self) -> list[Mixture]:
        """The mixtures of several components."""
        return [candidate.mixture for candidate in self.candidates if candidate.mixture]

    @property
    def comparable_views(self) -> list[list[int]]:
        """The sets of views whose likelihoods are of the same variables, by their numbers.

        Principal components of raw columns are left out, as skewed columns distort them. So are
        ratings as categories, whose correlations only more components could explain.
        """
        has_powers = self.views[-1].transform.powers is not None
        sets: dict[tuple[bool, int], list[int]] = {}
        for k, view in enumerate(self.views):
            has_axes = view.transform.axes is not None
            is_distorted = has_axes and has_powers and view.transform.powers is None
            if not (is_distorted or view.as_categories):
                sets.setdefault((has_axes, view.data.n_variables), []).append(k)
        return list(sets.values())


def _graphs(
    spaces: list[Floats], sample: Sample, seed: int, pool: ThreadPool
) -> list[NeighbourGraph]:
    """Return the graph in each space, and one that is whitened within the pieces of the first."""
    weights = sample.block.row_weights
    counts = weights * min(weights.sum() / np.sum(weights**2), 1 / weights.min())
    first = NeighbourGraph.of(spaces[0], counts, seed)
    whitened = first.points @ within_group_whitening(first.points, counts, first.pieces)
    others = pool.map(lambda X: NeighbourGraph.of(X, counts, seed), [*spaces[1:], whitened])
    return [first, *others]


def _graph_candidates(graph: NeighbourGraph, counts: Sequence[int]) -> list[Candidate]:
    communities = [graph.pieces, *map(graph.communities, RESOLUTIONS)]
    return [
        Candidate("valleys", graph.between_valleys()),
        *(Candidate("communities", groups) for groups in communities),
        *(Candidate("merger", groups) for groups in graph.mergers(graph.pieces, counts)),
        *(Candidate("spanning tree", groups) for groups in graph.spanning_tree_cuts(counts)),
    ]


def _mixture_candidates(
    mixtures: list[Mixture], views: list[SampleView], graph: NeighbourGraph, counts: Sequence[int]
) -> Iterator[Candidate]:
    """Yield the mixtures' clusterings, and the mergers of each view's largest mixture."""
    largest: dict[int, Ints] = {}
    for mixture in sorted(mixtures, key=lambda mixture: -mixture.n_components):
        groups = mixture.groups
        largest.setdefault(mixture.view, groups)
        yield Candidate("mixture", groups, mixture, views[mixture.view].transform.name)
    for groups in largest.values():
        fewer = [G for G in counts if groups.max() >= G]
        yield from (Candidate("mixture merger", merged) for merged in graph.mergers(groups, fewer))


def _k_means_candidates(
    graph: NeighbourGraph, sample: Sample, counts: set[int], seed: int
) -> Iterator[Candidate]:
    """Yield clusterings by k-means, which has an answer however few the rows are."""
    rows, all_points = sample.mixture_rows, Points(graph.points)
    partitioner = Partitioner(graph.points[rows], graph.counts[rows])
    for G in sorted(counts):
        groups = renumbered(partitioner.k_means("raw", G, np.random.default_rng([seed, G]), 2))
        groups = all_points.nearest_centre(group_means(partitioner.X, partitioner.weights, groups))
        yield Candidate(
            "k-means", renumbered(align_with_labels(groups, sample.block.row_labels, G))
        )


def _propose(
    data: Dataset,
    transforms: list[Transform],
    sample: Sample,
    counts: ClusterCounts,
    seed: int,
    runner: TaskRunner,
) -> Proposals:
    """Return the candidates that the graphs and the mixtures of a data set's columns give."""
    in_one_unit = are_principal_components(data)
    powers = None if in_one_unit else transforms[-1].powers
    graphs = _graphs(spaces_of(data, sample, powers, seed), sample, seed, runner.pool)
    graph, rows = graphs[0], sample.mixture_rows
    n_communities = int(graph.communities(RESOLUTIONS[0]).max()) + 1
    cut_counts, mixture_counts = counts.to_cut(n_communities), counts.to_fit(n_communities)
    by_graph = runner.pool.map(lambda graph: _graph_candidates(graph, cut_counts), graphs)
    starts = {cut.n_clusters: cut.groups[rows] for cut in by_graph[0] if cut.source == "merger"}
    views = [SampleView.of(sample.block, rows, data.table, t, in_one_unit) for t in transforms]
    if views[-1].data.kinds.ordinal:
        views.insert(
            0, SampleView.of(sample.block, rows, data.table, transforms[-1], as_categories=True)
        )
    batches = [
        Batch(view, G, G <= THOROUGH_COUNT or counts.allowed == [G], starts.get(G))
        for G in reversed(mixture_counts)  # the longest first
        for view in range(len(views))
    ]
    mixtures = [fit for fits in runner.map(MixtureFitter(views, seed).fit, batches) for fit in fits]
    several = [mixture for mixture in mixtures if mixture.n_components > 1]
    candidates = [
        *_mixture_candidates(several, views, graph, cut_counts),
        *(cut for cuts in by_graph for cut in cuts),
        *_k_means_candidates(graph, sample, set(mixture_counts) & set(cut_counts), seed),
    ]
    return Proposals(views, graph, candidates, [fit for fit in mixtures if fit.n_components == 1])


def propose(
    data: Dataset,
    transforms: list[Transform],
    sample: Sample,
    rows: Ints,
    counts: ClusterCounts,
    seed: int,
    runner: TaskRunner,
) -> list[Proposals]:
    """Return the proposals of all the columns, and then any of the informative columns alone.

    Only some ``rows`` of the sample are clustered, but all show which columns are informative.
    """
    column_sets = [(data, transforms)]
    if informative := without_noise_columns(data, sample, transforms[0].mask):
        column_sets.append((informative[0], [informative[1]]))
    clustered = sample.take(rows)
    return [_propose(*columns, clustered, counts, seed, runner) for columns in column_sets]
