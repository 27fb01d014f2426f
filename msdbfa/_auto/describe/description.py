"""Describing the chosen clustering and its final mixture."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from msdbfa._auto import tuning
from msdbfa._auto.choose.choice import Choice
from msdbfa._auto.describe.hierarchy import hierarchy_of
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
from msdbfa._report.cluster_moments import moments_of
from msdbfa._report.distinguishing_columns import importances_of, profiles_of, with_exact_values
from msdbfa._typing import Floats, Ints


def _results(choice: Choice, sample: Sample) -> dict[str, Any]:
    """Return the columns of ``results_``."""
    options = choice.options
    agreement = np.array([option.agreement for option in options])
    if choice.has_single:  # one group cannot disagree with itself
        agreement[0] = choice.probabilities[0]
    return {
        "n_clusters": np.array([option.G for option in options]),
        "support": choice.support,
        "agreement": agreement,
        "icl_share": choice.icl_shares,
        "n_candidates": np.array([len(option.candidates) for option in options]),
        "view": np.array([sample.transforms[one.medoid.recipe.transform].name for one in options]),
    }


def _lookup_table(groups: Ints, shares: Floats, n_known: int) -> Ints:
    """Return the groups numbered by size, and then those of an empty row and the known labels."""
    numbers = np.argsort(order_by_size(np.bincount(groups, shares), n_known))
    return np.concatenate([numbers[groups], [0], np.arange(n_known)])


def _cluster_tree(outcome: Outcome, groups: Ints, G: int) -> ClusterTree:
    """Return the tables of the subclusters, and of the consensus for each number of clusters.

    Like the votes, they go on with entries for an empty row, and for one with each known label.
    """
    choice, sample, pieces = outcome
    found, n_known = hierarchy_of(sample, pieces, groups, G), int(sample.block.row_labels.max()) + 1
    largest = np.tile(np.searchsorted(found.clusters, np.arange(G)), (1 + G, 1))
    options = [option for option in choice.options if option.has_all_clusters]
    consensus = [_lookup_table(one.medoid.groups, sample.shares, n_known) for one in options]
    return ClusterTree(
        leaves=np.vstack([found.leaves, largest]),
        clusters=found.clusters,
        sizes=found.sizes,
        linkage=found.linkage,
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

    def groups_of(block: Block) -> Ints:
        return predictor.log_joint(transform.of_block(block).X, block.labels).argmax(axis=1)

    groups, results = groups_of(sample.block), _results(choice, sample)
    is_single = G == 1 or (choice.has_single and winner is choice.options[0])
    n_known = int(sample.block.row_labels.max()) + 1
    votes = np.vstack([winner.votes(groups, G), predictor.parameters.weights, np.eye(G)])
    is_known = np.flatnonzero(sample.block.row_labels >= 0)
    votes[is_known] = np.eye(G)[groups[is_known]]
    others = choice.alternatives(groups)
    other_groups = [_lookup_table(one.groups, sample.shares, n_known) for one in others]
    nearest = data.table.rows.total_and_groups(
        NearestInSample(sample, partial(transform.apply_then, predictor.predict_proba))
    )[1]

    block, members = sample.block, groups
    if len(data.raw_subsample.X) > len(block.X):  # more rows, and the sample's for rare clusters
        members = groups_of(data.raw_subsample)
        unseen = ~np.isin(groups, members)
        block = join_blocks(data.raw_subsample, block.take(unseen))
        members = np.append(members, groups[unseen])
    profiles = profiles_of(block, members, G, data.columns)
    scorer = replace(predictor, accuracy="exact") if data.is_small else predictor
    are_exact = data.table.rows.count() <= tuning.MAX_EXACT_ROWS
    if are_exact and not data.is_small:
        profiles = with_exact_values(profiles, data.table.rows, assessment.groups)
    moments, lowest = moments_of(cleaned.rows, transform, scorer)
    return Description(
        results=results,
        agreement=float(results["agreement"][0]) if is_single else winner.agreement_with(groups),
        sizes=assessment.sizes,
        nearest=nearest,
        votes=votes,
        rival_groups=np.array(other_groups, dtype=np.intp),
        rival_counts=np.array([len(np.unique(other.groups)) for other in others], dtype=np.intp),
        rival_support=np.array([other.support for other in others]),
        profiles=profiles,
        exact_profiles=are_exact,
        lowest=lowest,
        noise_columns=cleaned.noise_columns,
        noise_quantiles=cleaned.noise_quantiles,
        hierarchy=_cluster_tree(outcome, groups, G),
        moments=moments,
        importances=importances_of(block, members, G, data.columns),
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
