"""From a table to the choice among consensus clusterings."""

from dataclasses import replace
from functools import partial

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._errors import FitError
from msdbfa._selection.consensus import tuning
from msdbfa._selection.consensus.candidates import batches_for, candidates_for, fit_batch
from msdbfa._selection.consensus.choice import Choice
from msdbfa._selection.consensus.consensus import Consensus
from msdbfa._selection.consensus.one_group import probability_of_one
from msdbfa._selection.consensus.rare import isolated_groups, with_rare_groups
from msdbfa._selection.consensus.sample import Sample, evenly_spaced_rows
from msdbfa._selection.parallel import TaskRunner
from msdbfa._selection.transforms import Transform


def usual_counts(data: Dataset, max_clusters: int) -> list[int]:
    """Return the numbers of clusters that "auto" tries. Known classes set the least."""
    labels = data.subsample.row_labels
    least = max(1, int(labels.max()) + 1)
    most = min(max_clusters, max(len(labels) // tuning.ROWS_PER_CLUSTER, 2))
    return check_counts(list(range(least, max(least, most) + 1)), data)


def check_counts(counts: list[int], data: Dataset) -> list[int]:
    """Return those of the user's numbers of clusters that the rows and their labels allow."""
    labels = data.subsample.row_labels
    n_known, classes = int(labels.max()) + 1, np.unique(labels[labels >= 0])
    most = len(classes) + int(np.sum(labels < 0))
    if counts[-1] < n_known:
        raise ValueError(f"labels holds {n_known} classes, but n_clusters is at most {counts[-1]}.")
    if not (allowed := [G for G in counts if n_known <= G <= most]):
        rows = "distinct rows in X" if not n_known else "classes and unlabelled rows"
        raise ValueError(f"n_clusters={counts[-1]} is more than the {most} {rows}.")
    return allowed


def _choose(sample: Sample, counts: list[int], seed: int, runner: TaskRunner) -> Choice:
    """Fit the candidates to a sample, and compare the consensus for each number of clusters.

    Parameters
    ----------
    sample : Sample
    counts : list[int]
        The numbers of clusters, in rising order.
    seed : int
        Seeds the starts.
    runner : TaskRunner
        Runs the batches of mixtures.
    """
    batches = batches_for(counts, sample)
    fitted = dict(zip(batches, runner.map(partial(fit_batch, sample, seed), batches), strict=True))
    candidates = {G: candidates_for(G, sample, fitted, seed) for G in counts}
    options = [Consensus.of(G, found, sample.shares) for G, found in candidates.items() if found]
    if not options:
        raise FitError("No mixture had a finite likelihood. Look for extreme values in X.")
    options = [option for option in options if option.has_all_clusters] or options[:1]
    if options[0].G > 1:
        return Choice.among(options)
    if len(options) == 1:
        return Choice(options, np.ones(1), np.ones(1), np.zeros(1))
    several = Choice.among(options[1:])
    return several.with_one_cluster(options[0], probability_of_one(options[0], several, sample))


def choose_clustering(
    data: Dataset, transforms: list[Transform], counts: list[int], seed: int, runner: TaskRunner
) -> tuple[Choice, Sample]:
    """Return the choice among some numbers of clusters, and the rows that it was made on.

    Small isolated groups are always clusters, so the choice is made again without their rows.

    Parameters
    ----------
    data : Dataset
    transforms : list of Transform
        The candidates are fitted after each of them.
    counts : list of int
        The numbers of clusters, in rising order.
    seed : int
    runner : TaskRunner
        Runs the batches of mixtures.
    """
    block = with_rare_groups(evenly_spaced_rows(data), data, seed)
    sample = Sample(block, data.table, transforms, counts[-1])
    choice = _choose(sample, counts, seed, runner)
    if len(counts) == 1 or not sample.offers_graph_cuts(choice.winner.G):
        return choice, sample
    isolated = isolated_groups(choice.options, sample, counts[-1] // 2)
    n_isolated = int(isolated.max()) + 1
    if not n_isolated:
        return choice, sample
    others = Sample(block.take(isolated < 0), data.table, sample.transforms, counts[-1])
    choice = _choose(others, [G - n_isolated for G in counts if n_isolated < G], seed, runner)
    options = [option.with_isolated_rows(isolated, sample.shares) for option in choice.options]
    return replace(choice, options=options), sample
