"""What an ``AutoCluster`` keeps of its clusters, besides the final mixture."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import fcluster

from msdbfa._auto.fit import look_up, order_by_size
from msdbfa._io.archive import Tree
from msdbfa._io.state import labels_state, restored_labels
from msdbfa._report.cluster_moments import ClusterMoments
from msdbfa._report.distinguishing_columns import Profiles
from msdbfa._typing import Floats, Ints

T = TypeVar("T")

NOT_KEPT = "This AutoCluster was stored by a release that kept no {}. Fit it again."


def required(value: T | None, name: str) -> T:
    """Return a part of a description, or refuse if the model was stored without that part."""
    if value is None:
        raise AttributeError(NOT_KEPT.format(name))
    return value


class ClusterTree(NamedTuple):
    """The subclusters, the tree in which they join, and the other numbers of clusters."""

    leaves: Ints  # (sampled rows, G): in each cluster, the subcluster that is nearest to the row
    clusters: Ints  # the cluster of each subcluster
    sizes: Floats  # each subcluster's proportion of the sample
    linkage: Floats  # in SciPy's format
    counts: Ints  # the numbers of clusters that were compared
    consensus: Ints  # (counts, sampled rows): the best clustering with each of those numbers


@dataclass(frozen=True)
class Description:
    """The results of an ``AutoCluster``.

    The votes, the alternatives and the tree are kept only for the sampled rows. Every fitted row
    takes its entries from its nearest sampled row. An argument ``labels`` holds the cluster of each
    fitted row. After a fit to Dask input it is lazy, and so is whatever is computed from it.
    """

    results: dict[str, NDArray[Any]]  # the columns of ``results_``
    agreement: float
    sizes: Floats  # the summed weight of each cluster's rows
    nearest: Ints  # each fitted row's nearest sampled row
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
    hierarchy: ClusterTree | None
    moments: ClusterMoments | None
    importances: Floats | None

    def as_state(self) -> Tree:
        """Return the description as plain values and arrays, for storage."""
        records = {"profiles": self.profiles, "hierarchy": self.hierarchy, "moments": self.moments}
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
            "profiles": Profiles(**state["profiles"]),
            "hierarchy": state["hierarchy"] and ClusterTree(**state["hierarchy"]),
            "moments": state["moments"] and ClusterMoments(**state["moments"]),
        }
        return cls(**{name: (state | converted)[name] for name in cls.__dataclass_fields__})

    def check(self, n_clusters: int) -> None:
        """Refuse tables that contradict each other, as those of a damaged file may."""
        is_valid = self.votes.shape[1:] == self.sizes.shape == (n_clusters,)
        if (tree := self.hierarchy) is not None:
            is_valid &= tree.leaves.shape == self.votes.shape
            is_valid &= bool(tree.leaves.max() < len(tree.sizes))
            is_valid &= tree.linkage.shape == (len(tree.sizes) - 1, 4)
        if not (is_valid and np.asarray(self.nearest).max(initial=0) < len(self.votes)):
            raise ValueError("The clusters' sizes, votes, tree and nearest rows disagree.")

    @property
    def tree(self) -> ClusterTree:
        """The hierarchy, which the model must have been stored with."""
        return required(self.hierarchy, "tree of clusters")

    def _for_each_row(self, table: NDArray[Any], labels: Ints) -> NDArray[Any]:
        """Return each fitted row's entry in a table of the sampled rows by the clusters."""
        if not len(labels):  # the user has dropped the labels, to store the model without them
            return np.empty(0, table.dtype)
        return look_up(table.ravel(), self.nearest * table.shape[1] + labels)

    def certainty(self, labels: Ints) -> Floats:
        """Return the proportion of the candidates' votes for each row's cluster."""
        return self._for_each_row(self.votes, labels)

    def subclusters(self, labels: Ints) -> Ints:
        """Return each row's subcluster."""
        return self._for_each_row(self.tree.leaves, labels)

    def alternatives(self) -> list[tuple[Ints, int, float]]:
        """Return the labels, the number of clusters and the support of each alternative."""
        labels = [look_up(groups, self.nearest) for groups in self.rival_groups]
        counts, support = self.rival_counts.tolist(), self.rival_support.tolist()
        return list(zip(labels, counts, support, strict=True))

    def labels_at(self, k: int, labels: Ints) -> Ints:
        """Return the consensus with k clusters if there was one, or else a cut of the tree."""
        if k == len(self.sizes):
            return labels.copy()
        if k == 1:
            return 0 * labels
        if (tree := self.hierarchy) is None:
            raise ValueError(NOT_KEPT.format("tree of clusters"))
        counts, n_leaves = tree.counts.tolist(), len(tree.sizes)
        if k in counts:
            return look_up(tree.consensus[counts.index(k)], self.nearest)
        if k > n_leaves:
            tried = "".join(f", or {G}" for G in counts if n_leaves < G)
            raise ValueError(
                f"k={k} is finer than this fit found: it can be up to {n_leaves}{tried}. "
                f"AutoCluster({k}) fits that many clusters."
            )
        clusters = np.arange(k) if k == n_leaves else fcluster(tree.linkage, k, "maxclust") - 1
        by_size = np.argsort(order_by_size(np.bincount(clusters, tree.sizes), 0))
        return look_up(by_size[clusters], self.subclusters(labels))
