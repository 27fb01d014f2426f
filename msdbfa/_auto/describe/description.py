"""Describing the chosen clustering and its final mixture."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from msdbfa._auto import tuning
from msdbfa._auto.choose.choice import Choice
from msdbfa._auto.describe.hierarchy import build_hierarchy
from msdbfa._auto.describe.nearest_rows import NearestInSample
from msdbfa._auto.describe.result import ClusterTree, Description
from msdbfa._auto.fit import order_by_size
from msdbfa._auto.procedure import Outcome
from msdbfa._auto.read.cleaning import CleanedTable
from msdbfa._auto.sample.candidate_rows import Sample
from msdbfa._data.columns import describe_unused_columns
from msdbfa._data.rows import Block, join_blocks
from msdbfa._fit.assessment import Assessment
from msdbfa._fit.report import FitReport
from msdbfa._model.prediction import Predictor
from msdbfa._preprocess.transforms import Transform
from msdbfa._report.cluster_moments import compute_moments
from msdbfa._report.distinguishing_columns import column_importances, find_profiles
from msdbfa._typing import Floats, Ints


def _results(choice: Choice, sample: Sample) -> dict[str, Any]:
    """Return the columns of ``results_``."""
    options = choice.options
    agreement = np.array([option.agreement for option in options])
    if choice.has_single:  # one group cannot disagree with itself
        agreement[0] = choice.probabilities[0]
    views = [sample.transforms[option.medoid.recipe.transform].name for option in options]
    return {
        "n_clusters": np.array([option.G for option in options]),
        "support": choice.support,
        "agreement": agreement,
        "icl_share": choice.icl_fractions,
        "n_candidates": np.array([len(option.candidates) for option in options]),
        "view": np.array(views),
    }


def _lookup_table(groups: Ints, weights: Floats, n_known: int) -> Ints:
    """Return the groups numbered by size, and then those of an empty row and the known labels."""
    numbers = np.argsort(order_by_size(np.bincount(groups, weights), n_known))
    return np.concatenate([numbers[groups], [0], np.arange(n_known)])


def _cluster_tree(outcome: Outcome, groups: Ints, G: int) -> ClusterTree:
    """Return the tables of the subclusters, and of the consensus for each number of clusters.

    Like the votes, the tables end with entries for an empty row, and for one with each known label.
    """
    choice, sample, pieces = outcome
    hierarchy = build_hierarchy(sample, pieces, groups, G)
    n_known = int(sample.block.row_labels.max()) + 1
    largest = np.tile(np.searchsorted(hierarchy.clusters, np.arange(G)), (1 + G, 1))
    options = [option for option in choice.options if option.has_all_clusters]
    consensus = [
        _lookup_table(option.medoid.groups, sample.row_weights, n_known) for option in options
    ]
    return ClusterTree(
        leaves=np.vstack([hierarchy.leaves, largest]),
        clusters=hierarchy.clusters,
        sizes=hierarchy.sizes,
        linkage=hierarchy.linkage,
        counts=np.array([option.G for option in options], dtype=np.intp),
        consensus=np.array(consensus, dtype=np.intp),
    )


def describe(
    outcome: Outcome,
    transform: Transform,
    cleaned: CleanedTable,
    predictor: Predictor,
    assessment: Assessment,
) -> Description:
    """Describe the clusters of the final mixture, which takes rows after the transform."""
    choice, sample, data = outcome.choice, outcome.sample, cleaned.data
    winner, G = choice.winner, predictor.parameters.dimensions.G

    def predict_groups(block: Block) -> Ints:
        return predictor.log_joint(transform.of_block(block).X, block.labels).argmax(axis=1)

    groups = predict_groups(sample.block)
    results = _results(choice, sample)
    is_single = G == 1 or (choice.has_single and winner is choice.options[0])
    n_known = int(sample.block.row_labels.max()) + 1
    votes = np.vstack([winner.votes(groups, G), predictor.parameters.weights, np.eye(G)])
    is_known = np.flatnonzero(sample.block.row_labels >= 0)
    votes[is_known] = np.eye(G)[groups[is_known]]
    others = choice.alternatives(groups)
    other_groups = [_lookup_table(other.groups, sample.row_weights, n_known) for other in others]
    nearest = data.table.rows.total_and_groups(
        NearestInSample(sample, partial(transform.apply_then, predictor.predict_proba))
    )[1]

    block, block_groups = sample.block, groups
    if len(data.raw_subsample.X) > len(block.X):  # more rows, and the sample's for rare clusters
        block_groups = predict_groups(data.raw_subsample)
        unseen = ~np.isin(groups, block_groups)
        block = join_blocks(data.raw_subsample, block.take(unseen))
        block_groups = np.append(block_groups, groups[unseen])
    scorer = replace(predictor, accuracy="exact") if data.is_small else predictor
    are_exact = data.table.rows.count() <= tuning.MAX_EXACT_ROWS
    needs_all_rows = are_exact and not data.is_small
    all_rows = (data.table.rows, np.asarray(assessment.groups)) if needs_all_rows else None
    moments, lowest = compute_moments(cleaned.rows, transform, scorer)
    return Description(
        results=results,
        agreement=float(results["agreement"][0]) if is_single else winner.agreement_with(groups),
        sizes=assessment.sizes,
        nearest=nearest,
        votes=votes,
        rival_groups=np.array(other_groups, dtype=np.intp),
        rival_counts=np.array([len(np.unique(other.groups)) for other in others], dtype=np.intp),
        rival_support=np.array([other.support for other in others]),
        profiles=find_profiles(block, block_groups, G, data.columns, all_rows),
        exact_profiles=are_exact,
        lowest=lowest,
        noise_columns=cleaned.noise_columns,
        noise_quantiles=cleaned.noise_quantiles,
        hierarchy=_cluster_tree(outcome, groups, G),
        moments=moments,
        importances=column_importances(block, block_groups, G, data.columns),
    )


def collect_cautions(
    report: FitReport, cleaned: CleanedTable, reached_limit: int | None
) -> tuple[str, ...]:
    """Return the warnings about the table and about the final mixture, whose report is given.

    ``reached_limit`` is ``max_clusters`` if that many clusters were found, and otherwise None.
    """
    data, artefacts, noise_columns = cleaned.data, cleaned.artefacts, cleaned.noise_columns
    explained = [*artefacts.identifiers, *noise_columns.tolist()]
    unused = describe_unused_columns(data.columns, data.table.header, explained)
    texts = [*artefacts.cautions(were_mended=True), unused, *data.cautions, *report.cautions]
    if reached_limit is not None:
        texts.append(
            f"The {reached_limit} clusters are the most that were tried, and the data may hold "
            f"more. Try max_clusters={min(2 * reached_limit, tuning.MAX_CLUSTERS)}."
        )
    return tuple(dict.fromkeys(filter(None, texts)))
