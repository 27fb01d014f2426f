"""From a table to the choice among consensus clusterings."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msdbfa._auto import tuning
from msdbfa._auto.choose.choice import Choice
from msdbfa._auto.choose.consensus import Consensus
from msdbfa._auto.choose.one_group import probability_of_one
from msdbfa._auto.cluster_counts import ClusterCounts
from msdbfa._auto.propose.candidates import Candidate, CandidateMaker
from msdbfa._auto.sample.candidate_rows import Sample
from msdbfa._auto.sample.pilot import Pilot
from msdbfa._data.dataset import Dataset
from msdbfa._data.subsample import stratified_sample
from msdbfa._errors import FitError
from msdbfa._parallel import TaskRunner
from msdbfa._preprocess.transforms import Transform
from msdbfa._typing import Ints


class Outcome(NamedTuple):
    """The choice, the rows that it was made on, and each row's piece of the graph."""

    choice: Choice
    sample: Sample
    pieces: Ints


def _consensus(maker: CandidateMaker, candidates: dict[int, list[Candidate]]) -> list[Consensus]:
    """Return the consensus for each number of clusters that has candidates."""
    return [
        Consensus.find(G, pool, maker.sample.row_weights, maker.valleys.weight)
        for G, pool in candidates.items()
        if pool
    ]


def _usable(options: list[Consensus]) -> list[Consensus]:
    """Return the options that leave no cluster empty, or else the first option."""
    if not options:
        raise FitError("No mixture had a finite likelihood. Look for extreme values in X.")
    return [option for option in options if option.has_all_clusters] or options[:1]


def _screen(maker: CandidateMaker, counts: ClusterCounts, n_apart: int) -> list[Consensus]:
    """Screen the first numbers of clusters, then raise the number while the largest scores well."""
    tried = counts.first(n_apart, skip_between=False)
    options = _consensus(maker, maker.screen(tried))
    while (more := counts.after(tried[-1])) and options and options[-1].G == tried[-1] > 1:
        probabilities = Choice.among(
            [option for option in options if option.G > 1], n_apart
        ).probabilities
        if probabilities[-1] < tuning.PROMISING * probabilities.max():
            break
        options += _consensus(maker, maker.screen(more))
        tried = tried + more
    return options


def _choose(maker: CandidateMaker, counts: ClusterCounts) -> Choice:
    """Compare the numbers of clusters roughly, and then the likeliest ones closely.

    Where the valleys have most of the belief, no more mixtures could overturn them.
    """
    if counts.minimum == counts.maximum:
        return Choice.among(_usable(_consensus(maker, maker.full(counts.minimum))))
    valleys, n_apart = maker.valleys, maker.valleys.n_clusters
    is_settled = n_apart > 1 and valleys.weight > 0.5
    if is_settled:
        options = _usable(_consensus(maker, maker.screen(counts.first(n_apart, skip_between=True))))
    else:
        options = _usable(_screen(maker, counts, n_apart))
    if options[-1].G == 1:
        return Choice(options, np.ones(1), np.ones(1), np.zeros(1))
    several = Choice.among([option for option in options if option.G > 1], n_apart)
    if n_apart > 1:
        several = several.with_belief_in(n_apart, valleys.weight)
    if not is_settled:
        likeliest = [G for G in several.likeliest(tuning.FINALISTS) if G <= tuning.MAX_IN_FULL]
        several = several.refined_by(_consensus(maker, maker.refine(likeliest)), n_apart)
    if options[0].G > 1:
        return several
    probability = probability_of_one(options[0], several, maker)
    return several.with_one_cluster(options[0], probability)


def _rare_clusters(rare: Ints, labels: Ints, counts: ClusterCounts) -> Ints:
    """Return each row's number among the rare groups that are set aside as clusters, or -1."""
    max_rare = counts.maximum - counts.n_settled if counts.minimum < counts.maximum else 0
    set_aside = np.setdiff1d(rare[rare >= 0], rare[labels >= 0])[:max_rare]
    return np.where(np.isin(rare, set_aside), np.searchsorted(set_aside, rare), -1)


def _sample_rows(rare: Ints, labels: Ints, searched: Ints, clusters: Ints) -> Ints:
    """Return the sample's indices, with enough of each small cluster, rare group and known class.

    ``rare`` and ``labels`` have each row's rare group and known class, or -1. ``searched`` indexes
    the rows that were searched for valleys, and ``clusters`` has their clusters.
    """
    strata = clusters.max() + 1 + rare
    strata[searched] = np.where(rare[searched] < 0, clusters, strata[searched])
    rows = stratified_sample(strata, tuning.SAMPLE_ROWS, tuning.ROWS_PER_SMALL_CLUSTER)
    if not len(known := np.flatnonzero(labels >= 0)):
        return rows
    n_known = tuning.SAMPLE_ROWS * len(known) // len(labels)
    return np.union1d(rows[labels[rows] < 0], known[stratified_sample(labels[known], n_known)])


def choose_clustering(
    data: Dataset, transforms: list[Transform], counts: ClusterCounts, seed: int, runner: TaskRunner
) -> Outcome:
    """Return the choice among some numbers of clusters. The last transform must have powers.

    Where the number is open, each rare group is a cluster, and the choice is made without its rows.
    """
    assert transforms[-1].powers is not None
    pilot = Pilot.draw(data, transforms[-1].powers, seed)
    block, rare = pilot.rare_groups()
    isolated = _rare_clusters(rare, block.row_labels, counts)
    n_isolated = int(isolated.max()) + 1
    others = np.flatnonzero(isolated < 0)
    counts = counts.minus(n_isolated)
    valleys = pilot.valleys(block.take(others), runner.pool)

    rows = _sample_rows(rare, block.row_labels, others, valleys.trees[0].groups)
    isolated = isolated[rows]
    valleys = valleys.take(np.searchsorted(others, rows[isolated < 0]))
    sample = Sample(block.take(rows[isolated < 0]), data.table, transforms)
    choice = _choose(CandidateMaker(sample, valleys, seed, runner), counts)

    pieces = valleys.trees[0].n_pieces + isolated
    pieces[isolated < 0] = valleys.trees[0].pieces
    if n_isolated:
        sample = Sample(block.take(rows), data.table, transforms)
        options = [
            option.with_isolated_rows(isolated, sample.row_weights) for option in choice.options
        ]
        choice = replace(choice, options=options)
    return Outcome(choice, sample, pieces)
