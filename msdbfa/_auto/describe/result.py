"""What an ``AutoCluster`` keeps of its clusters, besides the final mixture."""

from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import fcluster

from msdbfa._auto.describe.hierarchy import Hierarchy
from msdbfa._auto.describe.votes import Voters
from msdbfa._auto.fit import look_up, order_by_size
from msdbfa._io.archive import Tree
from msdbfa._io.state import labels_state, restored_labels
from msdbfa._report.cluster_moments import ClusterMoments
from msdbfa._report.distinguishing_columns import Histograms, Profiles
from msdbfa._typing import Floats, Ints

T = TypeVar("T")

NOT_KEPT = "This AutoCluster was stored by a release that kept no {}. Fit it again."


def required(value: T | None, name: str) -> T:
    """Return a part of a description, or refuse if the model was stored without that part."""
    if value is None:
        raise AttributeError(NOT_KEPT.format(name))
    return value


def lookup_table(groups: Ints, weights: Floats, n_known: int) -> Ints:
    """Return the groups numbered by size, and then those of an empty row and the known labels."""
    numbers = np.argsort(order_by_size(np.bincount(groups, weights), n_known))
    return np.concatenate([numbers[groups], [0], np.arange(n_known)])


_RECORDS = {
    "profiles": Profiles,
    "hierarchy": Hierarchy,
    "moments": ClusterMoments,
    "histograms": Histograms,
    "voters": Voters,
}


@dataclass(frozen=True)
class Description:
    """The results of an ``AutoCluster``.

    The votes, the alternatives and the tree are kept only for the sampled rows. Every fitted row
    takes its entries from its nearest sampled row. An argument ``components`` holds each fitted
    row's component. After a fit to Dask input it is lazy, and so is whatever is computed from it.
    """

    results: dict[str, NDArray[Any]]  # the columns of ``results_``
    best_counts: Ints  # the numbers of clusters that were compared
    best_clusterings: Ints  # (counts, sampled rows): the best one with each of those numbers
    origin: str  # "search", or "recut" or "merged" if the user changed the clusters
    names: list[str]  # of the first clusters
    component_clusters: Ints  # the cluster of each of the mixture's components
    agreement: float
    sizes: Floats  # the summed weight of each cluster's rows
    nearest: Ints  # each fitted row's nearest sampled row
    sample_components: Ints  # of the sampled rows; empty for a model of release 0.3.0 or before
    votes: Floats  # (sampled rows, G): the proportion of the candidates' votes for each cluster
    rival_groups: Ints  # (alternatives, sampled rows)
    rival_counts: Ints  # the number of clusters of each alternative
    rival_support: Floats
    profiles: Profiles
    exact_profiles: bool  # whether the profiles are of all the rows, and not of a sample
    lowest: Floats  # each column's least value, or NaN
    noise_columns: Ints  # the columns that were left out as unrelated to all others
    noise_quantiles: Floats  # evenly spaced quantiles of each of those columns
    # A model that was fitted by release 0.2.0 has None for these three.
    hierarchy: Hierarchy | None
    moments: ClusterMoments | None
    importances: Floats | None
    # One that was fitted by release 0.3.0 or before has None for these two.
    histograms: Histograms | None
    voters: Voters | None

    def as_state(self) -> Tree:
        """Return the description as plain values and arrays, for storage."""
        records = {name: getattr(self, name) for name in _RECORDS}
        state = vars(self) | {name: record and record._asdict() for name, record in records.items()}
        state["results_"] = state.pop("results")
        return state | {"nearest": labels_state(self.nearest)}

    @classmethod
    def from_state(cls, state: Tree) -> Self:
        """Undo ``as_state``."""
        converted = {
            "results": state["results_"],
            "agreement": float(state["agreement"]),
            "nearest": restored_labels(state["nearest"] | {"lazy_labels": False}),
            **{name: state[name] and record(**state[name]) for name, record in _RECORDS.items()},
        }
        return cls(**{name: (state | converted)[name] for name in cls.__dataclass_fields__})

    def check(self, n_components: int) -> None:
        """Refuse tables that contradict each other, as those of a damaged file may."""
        is_valid = self.votes.shape[1:] == self.sizes.shape == (self.component_clusters.max() + 1,)
        is_valid &= self.component_clusters.shape == (n_components,)
        if (tree := self.hierarchy) is not None:
            is_valid &= tree.leaves.shape == (len(self.votes), n_components)
            is_valid &= bool(tree.leaves.max() < len(tree.sizes))
            is_valid &= tree.linkage.shape == (len(tree.sizes) - 1, 4)
        if not (is_valid and np.asarray(self.nearest).max(initial=0) < len(self.votes)):
            raise ValueError("The clusters' sizes, votes, tree and nearest rows disagree.")

    @property
    def tree(self) -> Hierarchy:
        """The hierarchy, which the model must have been stored with."""
        return required(self.hierarchy, "tree of clusters")

    def labels(self, components: Ints) -> Ints:
        """Return each row's cluster."""
        if np.array_equal(self.component_clusters, np.arange(len(self.sizes))):
            return components
        return look_up(self.component_clusters, components)

    def _for_each_row(self, table: NDArray[Any], columns: Ints) -> NDArray[Any]:
        """Return each fitted row's entry in a table of the sampled rows, given its column."""
        if not len(columns):  # the user has dropped the labels, to store the model without them
            return np.empty(0, table.dtype)
        return look_up(table.ravel(), self.nearest * table.shape[1] + columns)

    def certainty(self, components: Ints) -> Floats:
        """Return the proportion of the candidates' votes for each row's cluster."""
        return self._for_each_row(self.votes, self.labels(components))

    def subclusters(self, components: Ints) -> Ints:
        """Return each row's subcluster."""
        return self._for_each_row(self.tree.leaves, components)

    @property
    def sample_groups(self) -> Ints:
        """Each sampled row's cluster."""
        return self.component_clusters[self.sample_components]

    def sample_subclusters(self) -> Ints:
        """Return each sampled row's subcluster."""
        return self.tree.leaves[np.arange(len(self.sample_components)), self.sample_components]

    def alternatives(self) -> list[tuple[Ints, int, float]]:
        """Return the labels, the number of clusters and the support of each alternative."""
        labels = [look_up(groups, self.nearest) for groups in self.rival_groups]
        counts, support = self.rival_counts.tolist(), self.rival_support.tolist()
        return list(zip(labels, counts, support, strict=True))

    def has_cut(self, k: int) -> bool:
        """Tell whether the search or the tree has a clustering with k clusters."""
        return k in self.best_counts or k <= len(self.tree.sizes)

    def _tree_cut(self, k: int) -> Ints:
        """Return the cluster of each subcluster when the tree is cut into k, the largest first."""
        tree = self.tree
        is_whole = k == len(tree.sizes)
        clusters = np.arange(k) if is_whole else fcluster(tree.linkage, k, "maxclust") - 1
        return np.argsort(order_by_size(np.bincount(clusters, tree.sizes), 0))[clusters]

    def sample_labels_at(self, k: int) -> Ints:
        """Return what ``labels_at`` gives, for the sampled rows."""
        if k == len(self.sizes):
            return self.sample_groups
        if k in self.best_counts:
            return self.best_clusterings[self.best_counts == k][0, : len(self.sample_groups)]
        return self._tree_cut(k)[self.sample_subclusters()]

    def labels_at(self, k: int, components: Ints) -> Ints:
        """Return the best candidate with k clusters if there was one, or else a cut of the tree."""
        if k == len(self.sizes):
            return self.labels(components).copy()
        if k == 1:
            return 0 * components
        if self.hierarchy is None:
            raise ValueError(NOT_KEPT.format("tree of clusters"))
        if k in self.best_counts:
            return look_up(self.best_clusterings[self.best_counts == k][0], self.nearest)
        if not self.has_cut(k):
            n_leaves = len(self.tree.sizes)
            tried = "".join(f", or {G}" for G in self.best_counts.tolist() if n_leaves < G)
            raise ValueError(
                f"k={k} is finer than this fit found: it can be up to {n_leaves}{tried}. "
                f"with_clusters(X, {k}) fits that many clusters."
            )
        return look_up(self._tree_cut(k), self.subclusters(components))
