"""Describing the clusters of the final mixture."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msdbfa._auto.cluster_counts import MAX_CLUSTERS
from msdbfa._auto.describe.hierarchy import build_hierarchy
from msdbfa._auto.describe.nearest_rows import NearestInSample
from msdbfa._auto.describe.result import Description, lookup_table
from msdbfa._auto.describe.votes import Voters
from msdbfa._auto.fit import FinalFit, Target
from msdbfa._auto.procedure import Outcome
from msdbfa._auto.read.cleaning import CleanedTable
from msdbfa._data.columns import describe_unused_columns
from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block, join_blocks
from msdbfa._data.subsample import row_hashes
from msdbfa._preprocess.transforms import Transform
from msdbfa._report.cluster_moments import compute_moments
from msdbfa._report.distinguishing_columns import Histograms, find_profiles
from msdbfa._typing import Floats, Ints

NOISE_QUANTILES = 41  # are kept of each column of noise, so that values can be drawn
MAX_EXACT_ROWS = 20_000_000  # with more, a column would fill memory, so medians are a sample's


class Findings(NamedTuple):
    """What the search found, which holds for any final mixture of the same rows."""

    results: dict[str, NDArray[Any]]
    voters: Voters
    best_counts: Ints
    best_clusterings: Ints
    noise_columns: Ints
    noise_quantiles: Floats

    @classmethod
    def of(cls, outcome: Outcome, cleaned: CleanedTable, transform: Transform) -> "Findings":
        """Return the findings of a choice, whose final mixture comes after a transform."""
        choice, target, data = outcome.choice, outcome.target, cleaned.data
        hashes = row_hashes(transform.masked(target.block.X))
        n_known = int(target.block.row_labels.max()) + 1
        best = [
            lookup_table(choice.clusterings[k], target.row_weights, n_known) for k in choice.best
        ]
        is_noise = data.columns.is_modelled & ~transform.columns.is_modelled
        is_noise &= transform.mask is not None and transform.mask.ignored
        quantiles = np.empty((NOISE_QUANTILES, 0))
        if is_noise.any():
            probabilities, noise = (
                np.linspace(0, 1, NOISE_QUANTILES),
                data.raw_subsample.X[:, is_noise],
            )
            quantiles = np.nanquantile(noise, probabilities, axis=0, method="nearest")
        voters = Voters.of(choice, target.row_weights, hashes)
        counts = choice.results["n_clusters"]
        return cls(
            choice.results, voters, counts, np.array(best), np.flatnonzero(is_noise), quantiles
        )


def describe(
    findings: Findings, target: Target, pieces: Ints, final: FinalFit, data: Dataset
) -> Description:
    """Describe a final mixture's clusters, given the graph's ``pieces`` of the target's rows."""
    transform, clusters, voters = final.transform, final.component_clusters, findings.voters
    predictor, G = final.solution.predictor(final.data.columns, "fitting"), int(clusters.max()) + 1

    def predict_components(block: Block) -> Ints:
        return predictor.log_joint(transform.of_block(block).X, block.labels).argmax(axis=1)

    components = predict_components(target.block)
    groups, labels = clusters[components], target.block.row_labels
    # The tables end with entries for an empty row, and for an empty row with each known label.
    proportions = np.bincount(clusters, predictor.parameters.weights)
    votes = np.vstack([voters.votes(groups, G), proportions, np.eye(G)])
    votes[np.flatnonzero(labels >= 0)] = np.eye(G)[groups[labels >= 0]]
    hierarchy = build_hierarchy(target.points, target.row_weights, pieces, groups, clusters)
    largest = np.tile(np.searchsorted(hierarchy.clusters, clusters), (1 + G, 1))
    others = voters.alternatives(groups)
    other_groups = [
        lookup_table(other, target.row_weights, labels.max() + 1) for other, _ in others
    ]
    nearest = data.table.rows.total_and_groups(
        NearestInSample(target, partial(transform.apply_then, predictor.predict_proba))
    )[1]

    block, block_groups = target.block, groups
    if len(data.raw_subsample.X) > len(block.X):  # more rows, and the sample's for rare clusters
        block_groups = clusters[predict_components(data.raw_subsample)]
        unseen = ~np.isin(groups, block_groups)
        block = join_blocks(data.raw_subsample, block.take(unseen))
        block_groups = np.append(block_groups, groups[unseen])
    scorer = replace(predictor, accuracy="exact") if data.is_small else predictor
    are_exact = data.table.rows.count() <= MAX_EXACT_ROWS
    all_rows = None
    if are_exact and not data.is_small:
        all_rows = data.table.rows, clusters[np.asarray(final.assessment.groups)]
    moments, lowest = compute_moments(data.table.rows, transform, scorer, clusters)
    histograms = Histograms.of(block, block_groups, G, transform.columns)
    return Description(
        **findings._asdict(),
        origin="search",
        names=list(map(str, data.table.classes)),
        component_clusters=clusters,
        agreement=voters.agreement(groups),
        sizes=np.bincount(clusters, final.assessment.sizes).astype(float),
        nearest=nearest,
        sample_components=components,
        votes=votes,
        rival_groups=np.array(other_groups, dtype=np.intp),
        rival_counts=np.array([len(np.unique(other)) for other, _ in others], dtype=np.intp),
        rival_support=np.array([support for _, support in others]),
        profiles=find_profiles(block, block_groups, G, transform.columns, all_rows),
        exact_profiles=are_exact,
        lowest=lowest,
        hierarchy=hierarchy._replace(leaves=np.vstack([hierarchy.leaves, largest])),
        moments=moments,
        histograms=histograms,
        importances=histograms.importances(),
    )


def cautions_about_table(cleaned: CleanedTable) -> list[str]:
    """Return the warnings about how a table was read."""
    data, artefacts = cleaned.data, cleaned.artefacts
    unused = describe_unused_columns(data.columns, data.table.header, artefacts.identifiers)
    return list(filter(None, [*artefacts.cautions(were_mended=True), unused, *data.cautions]))


def caution_about_limit(max_clusters: int) -> str:
    """Return the warning that as many clusters were found as ``max_clusters`` allows."""
    return (
        f"The {max_clusters} clusters are the most that were tried, and the data may hold "
        f"more. Try max_clusters={min(2 * max_clusters, MAX_CLUSTERS)}."
    )
