"""The candidates of ``AutoCluster`` on a task, each with its true adjusted Rand index (ARI)."""

import warnings
import zlib
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple, TypeVar

import joblib
import numpy as np
from labelled_data import n_classes
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from training_tasks import Task, real_tasks, simulated_tasks

from msdbfa import AutoCluster
from msdbfa._auto.choose.gains import gain_per_row
from msdbfa._auto.choose.terms import Evidence
from msdbfa._auto.cluster_counts import ClusterCounts
from msdbfa._auto.procedure import Search, search, with_rare_clusters
from msdbfa._auto.propose.pool import Candidate
from msdbfa._auto.read.cleaning import clean_table
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._parallel import TaskRunner, ThreadPool
from msdbfa._preprocess.rand_index import cross_tables, rand_indices

Floats = NDArray[np.float64]
T = TypeVar("T")


class Searched(NamedTuple):
    """A task without its table, but with its search and the classes of the sampled rows."""

    task: Task
    is_free: bool  # whether the number of clusters was left open
    search: Search


class Example(NamedTuple):
    """The allowed candidates of one search, as the rule sees them and as they truly score."""

    task: Task
    is_free: bool
    measures: dict[str, Floats]
    context: dict[str, float]
    similarities: Floats
    gain: float  # of the mixtures' likelihood over one group's
    aris: Floats
    f1_scores: Floats  # the mean over the true classes, each with the cluster that matches it best
    ari_of_one: float  # of the rows as one group, apart from any rare groups

    @property
    def is_single(self) -> bool:
        """Whether the rows are truly one group."""
        return n_classes(self.task.references[0]) == 1

    @property
    def panel(self) -> str:
        """The name under which the example is reported."""
        return self.task.panel + ("" if self.is_free else ", G given")


def _keys(X: Floats) -> list[bytes]:
    """Return keys that are equal for equal rows."""
    return [row.tobytes() for row in np.nan_to_num(X, nan=np.inf) + 0.0]


def search_task(task: Task, is_free: bool) -> Searched:
    """Run the stages of ``AutoCluster`` that come before the choice."""
    with warnings.catch_warnings(action="ignore"):
        cleaned = clean_table(AutoCluster()._read(task.X, RowMetadata(), as_fitted=False))
        counts = ClusterCounts.up_to(None, cleaned.data)
        if not is_free:
            counts = ClusterCounts.listed([n_classes(task.references[0])], cleaned.data)
        found = search(cleaned, counts, 0, TaskRunner(None, ThreadPool(1), lambda _: None))
    all_rows = np.vstack(list(cleaned.data.table.rows.map(lambda block: block.X)))
    positions = {key: i for i, key in enumerate(_keys(all_rows))}
    references = task.references[:, [positions[key] for key in _keys(found.sample.block.X)]]
    return Searched(task._replace(X=None, references=references), is_free, found)


def searches(folder: Path, cache: Path | None, summarise: Callable[[Searched], T]) -> list[T]:
    """Search all the training tasks on all the cores, and return a summary of each search.

    G is also given for each whole table, and for a third of the other tasks with several groups.
    A ``cache`` must be emptied whenever the candidates change.
    """
    requests = (
        (task, is_free)
        for task in chain(real_tasks(folder), simulated_tasks(0))
        for is_free in (True, False)
        if is_free or _is_also_given(task)
    )
    cached_search = joblib.Memory(cache, verbose=0).cache(search_task)
    run = joblib.delayed(lambda task, is_free: summarise(cached_search(task, is_free)))
    return list(joblib.Parallel(-1)(run(*request) for request in requests))


def _is_also_given(task: Task) -> bool:
    is_whole = task.name == task.source and not task.panel.startswith("simulated")
    is_drawn = not zlib.crc32(f"{task.panel}__{task.name}".replace(" ", "_").encode()) % 3
    return n_classes(task.references[0]) > 1 and (is_whole or is_drawn)


def _mean_f1(table: Floats) -> float:
    """Return the mean F1 score of a cross table's classes, each matched with its own cluster."""
    table = table[table.any(axis=1)]
    scores = 2 * table / (table.sum(axis=0) + table.sum(axis=1, keepdims=True))
    return float(scores[linear_sum_assignment(scores, maximize=True)].sum() / len(table))


def _true_scores(clusterings: NDArray[np.intp], searched: Searched) -> Floats:
    """Return the best ARIs and F1 scores with any reference, with the rare clusters added."""
    rare, weights = searched.search.rare_clusters, searched.search.sample.block.row_weights
    whole = with_rare_clusters(clusterings, rare)
    scores = []
    for classes in searched.task.references:
        rows = classes >= 0
        arguments = classes[rows], whole[:, rows], weights[rows] / weights[rows].sum()
        f1_scores = np.array(list(map(_mean_f1, cross_tables(*arguments))))
        scores.append([rand_indices(*arguments), f1_scores])
    return np.max(scores, axis=0)


def example_of(searched: Searched, is_kept: Callable[[Candidate], bool] = bool) -> Example:
    """Measure the candidates of a search, or only those that are kept."""
    pool = [
        replace(proposals, candidates=list(filter(is_kept, proposals.candidates)))
        for proposals in searched.search.pool
    ]
    evidence = Evidence.of(pool)
    counts = [candidate.n_clusters for candidate in evidence.candidates]
    kept = np.flatnonzero(np.isin(counts, searched.search.counts.allowed) & np.greater(counts, 1))
    one_group = 0 * evidence.candidates[0].groups
    aris, f1_scores = _true_scores(
        np.array([one_group, *(evidence.candidates[i].groups for i in kept)]), searched
    )
    return Example(
        searched.task,
        searched.is_free,
        {name: values[kept] for name, values in evidence.measures.items()},
        evidence.context,
        evidence.similarities[np.ix_(kept, kept)],
        gain_per_row(evidence.leading) if searched.is_free else 0.0,
        aris[1:],
        f1_scores[1:],
        float(aris[0]),
    )
