"""The terms by which the rule weighs each candidate clustering. The manual describes them."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import entr

from msdbfa._auto.choose.gains import gain_in_bic
from msdbfa._auto.propose.graph import NeighbourGraph, renumbered
from msdbfa._auto.propose.mixtures import Mixture
from msdbfa._auto.propose.pool import CUTS, Candidate, Proposals
from msdbfa._core.graph.saddles import RowGroups
from msdbfa._preprocess.metrics import evenly_spaced_rows, group_means
from msdbfa._preprocess.rand_index import cross_tables, similarity_matrix
from msdbfa._typing import Bools, Floats, Ints

COMPARED_ROWS = 1000  # give an adjusted Rand index to about 0.02
SADDLE_ROWS = 2000  # give the depth of a valley to about 0.1
TYPICAL_ROWS, TYPICAL_COLUMNS = 500, 8  # the logarithms of the table's sizes are taken over these
BATCH_CELLS = 250_000  # of the clusterings that are tabulated at once, which bounds the memory
SMALL_INTEGER = "i2"  # saves memory, for hundreds of clusterings of 10,000 rows
FEW_LINKS = 3e-4  # a smaller fraction of the links that is cut is as good as none


def _links_cut(graph: NeighbourGraph, clusterings: Ints) -> Floats:
    """Return the log of the links that each clustering cuts, over those that chance would cut.

    Only the links between mutual neighbours count, and those of the nearest count most.
    """
    n, k = graph.neighbours.shape
    rows = np.arange(n)[:, None]
    is_mutual = np.transpose(
        [(graph.neighbours[j] == rows).any(axis=1) for j in graph.neighbours.T]
    )
    weights = is_mutual / np.arange(1, k + 1)
    by_row, cut = np.ascontiguousarray(clusterings.T, dtype=np.int16), np.zeros(len(clusterings))
    for neighbours, weight in zip(
        graph.neighbours.T, weights.T / max(weights.sum(), 1), strict=True
    ):
        rows = np.flatnonzero(weight > 0)
        cut += np.einsum("i,im->m", weight[rows], by_row[neighbours[rows]] != by_row[rows])
    volumes = weights.sum(axis=1) / max(weights.sum(), 1)
    by_chance = np.array([1 - np.sum(np.bincount(groups, volumes) ** 2) for groups in clusterings])
    return np.log(cut / np.maximum(by_chance, np.finfo(float).eps) + FEW_LINKS)


def _recall(references: list[Ints], clusterings: Ints, weights: Floats) -> Floats:
    """Return how well each clustering has the clusters of some others, however small they are.

    That is the mean, over the others' clusters, of the F1 score with the best matching cluster.
    """
    scores = []
    if not references:
        return np.zeros(len(clusterings))
    for batch in np.array_split(clusterings, 1 + clusterings.size // BATCH_CELLS):
        tables = (cross_tables(reference, batch, weights) for reference in references)
        matches = (
            2 * t / (t.sum(axis=1, keepdims=True) + t.sum(axis=2, keepdims=True)) for t in tables
        )
        scores.append(sum(f1.max(axis=2).mean(axis=1) for f1 in matches))
    return np.concatenate(scores) / len(references)


def _shape_terms(graph: NeighbourGraph, clusterings: Ints) -> dict[str, Floats]:
    """Return how compact the clusters are, and how deep their valleys toward the nearest two."""
    rows = evenly_spaced_rows(len(graph.points), SADDLE_ROWS)
    points, counts = graph.points[rows], graph.counts[rows]
    points -= np.average(points, axis=0, weights=counts)
    total = max(float(counts @ np.sum(points**2, axis=1)), np.finfo(float).tiny)
    terms = np.zeros((4, len(clusterings)))
    for values, groups in zip(terms.T, map(renumbered, clusterings[:, rows]), strict=True):
        sizes, means = np.bincount(groups, counts), group_means(points, counts, groups)
        depths = 1 - RowGroups(points, counts, groups).highest_saddles(means)
        proportions = sizes / sizes.sum()
        explained = sizes @ np.sum(means**2, axis=1) / total
        values[:] = explained, proportions @ depths, depths.min(), entr(proportions).sum()
    names = ("explained variance", "valley depth", "least valley depth", "entropy")
    return dict(zip(names, terms, strict=True))


@dataclass(frozen=True)
class Evidence:
    """The candidates of several clusters, and all that the rule knows of them.

    Attributes
    ----------
    leading : Proposals
        Of the set of columns whose mixtures gain most over one group. Only its candidates vote, and
        the terms are measured in its graph.
    candidates : list of Candidate
    similarities : ndarray of shape (m, m)
        The adjusted Rand index (ARI) of each pair of candidates, or 0 where that is negative.
    measures : dict of ndarray of shape (m,)
    context : dict of float
        Numbers about the whole table, by which a measure can be multiplied.
    """

    leading: Proposals
    candidates: list[Candidate]
    similarities: Floats
    measures: dict[str, Floats]
    context: dict[str, float]

    @classmethod
    def of(cls, pool: list[Proposals]) -> Self:
        """Measure all the candidates of a pool."""
        leading = max(pool, key=lambda proposals: max(gain_in_bic(proposals), 0))
        others = [c for proposals in pool if proposals is not leading for c in proposals.candidates]
        candidates, graph = leading.candidates + others, leading.graph
        numbers: dict[bytes, int] = {}
        copies = np.array(
            [
                numbers.setdefault(c.groups.astype(SMALL_INTEGER).tobytes(), len(numbers))
                for c in candidates
            ]
        )
        distinct: Ints = np.array(
            [candidates[i].groups for i in np.unique(copies, True)[1]], SMALL_INTEGER
        )
        rows = evenly_spaced_rows(len(graph.counts), COMPARED_ROWS)
        weights = graph.counts[rows] / graph.counts[rows].sum()
        similarities = similarity_matrix(distinct[:, rows], weights)[np.ix_(copies, copies)]
        by_graph = _shape_terms(graph, distinct) | {"links cut": _links_cut(graph, distinct)}
        valleys = [c.groups for c in leading.candidates if c.source == "valleys"]
        by_graph["keeps the valleys"] = _recall(valleys, distinct, graph.counts)
        measures = {name: values[copies] for name, values in by_graph.items()}
        n_clusters = distinct.max(axis=1)[copies].astype(np.intp) + 1
        measures |= _agreement_terms(leading.candidates, similarities, n_clusters)
        measures["separate clusters"] = measures["valley depth"] * np.log(n_clusters)
        columns = leading.views[0].transform.columns
        n_discrete = len(columns.latent.variable_kinds.discrete) + len(columns.latent.nominal)
        context = {
            "discrete columns": n_discrete / columns.is_modelled.sum(),
            "log rows": np.log(graph.counts.sum() / TYPICAL_ROWS),
            "log columns": np.log(columns.is_modelled.sum() / TYPICAL_COLUMNS),
            "few columns": min(2 / graph.points.shape[1], 1),
        }
        return cls(leading, candidates, similarities, measures, context)


def best_mixtures(mixtures: Iterable[Mixture], key: Callable[[Mixture], Hashable]) -> list[Mixture]:
    """Return the mixture with the best ICL among each set of those that share a key."""
    best: dict[Hashable, Mixture] = {}
    for mixture in sorted(mixtures, key=lambda fit: fit.likelihood.criterion(per_entropy=2)):
        best.setdefault(key(mixture), mixture)
    return list(best.values())


def _agreement_terms(
    voters: list[Candidate], similarities: Floats, n_clusters: Ints
) -> dict[str, Floats]:
    """Return each candidate's mean ARI with several kinds of voter, which are the first of them."""
    aris, sources = similarities[:, : len(voters)], np.array([voter.source for voter in voters])

    def mean(is_counted: Bools) -> Floats:
        return np.sum(aris * is_counted, axis=1) / np.maximum(np.sum(is_counted, axis=-1), 1)

    mixtures = [voter.mixture for voter in voters if voter.mixture]
    best = best_mixtures(mixtures, lambda fit: fit.view)
    is_best = np.array([any(voter.mixture is fit for fit in best) for voter in voters])
    sizes = np.array([voter.mixture.n_components if voter.mixture else np.inf for voter in voters])
    gaps = np.abs(np.log(n_clusters[:, None]) - np.log(sizes))
    is_nearest = (gaps == gaps.min(axis=1, keepdims=True)) & np.isfinite(sizes)
    is_cut = np.isin(sources, CUTS) & (n_clusters[: len(voters)] > 1)
    return {
        "like its mixtures": mean(is_nearest),
        "like the best mixtures": mean(is_best),
        "like the valleys": mean(sources == "valleys"),
        "like the communities": mean(sources == "communities"),
        "like the cuts": mean(is_cut),
    }
