"""What an ``AutoCluster`` stores of its sample, spread to all the rows when it is asked for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import fcluster

from msdbfa._auto.fit import look_up, order_by_size
from msdbfa._io.archive import Tree
from msdbfa._io.stored import restored_groups
from msdbfa._typing import Floats

NO_TREE = "This AutoCluster was stored by a release that kept no tree of clusters. Fit it again."


@dataclass(frozen=True)
class Findings:
    """Each row takes its entries in the tables from its nearest row of the sample.

    Attributes
    ----------
    state : dict
        The result of ``findings.describe``, as it is stored.
    labels : array of int
        The cluster of each row. It is lazy for Dask input, and so is all that is made from it.
    """

    state: Tree
    labels: Any

    @cached_property
    def _nearest(self) -> Any:
        return restored_groups(self.state["nearest"])

    def _by_row_and_cluster(self, table: Any) -> Any:
        if not len(self.labels):  # the user has dropped them, to store the model
            return np.empty(0, table.dtype)
        return look_up(table.ravel(), self._nearest * table.shape[1] + self.labels)

    def certainty(self) -> Floats:
        """Return the share of the votes for each row's cluster."""
        return self._by_row_and_cluster(self.state["votes"])

    def alternatives(self) -> list[tuple[Any, int, float]]:
        """Return the labels, the number of clusters and the support of each rival."""
        groups = [look_up(table, self._nearest) for table in self.state["rival_groups"]]
        counts, support = (self.state[name].tolist() for name in ("rival_counts", "rival_support"))
        return list(zip(groups, counts, support, strict=True))

    @property
    def hierarchy(self) -> Tree:
        """The tables of the subclusters, which files have from format version 3 on."""
        if "hierarchy" not in self.state:
            raise AttributeError(NO_TREE)
        return self.state["hierarchy"]

    def subclusters(self) -> Any:
        """Return each row's subcluster."""
        return self._by_row_and_cluster(self.hierarchy["leaves"])

    def labels_at(self, k: int) -> Any:
        """Return the consensus with k clusters if there was one, or else a cut of the tree."""
        if k == len(self.state["sizes"]):
            return self.labels.copy()
        if k == 1:
            return 0 * self.labels
        if "hierarchy" not in self.state:
            raise ValueError(NO_TREE)
        counts, linkage = self.hierarchy["counts"].tolist(), self.hierarchy["linkage"]
        if k in counts:
            return look_up(self.hierarchy["consensus"][counts.index(k)], self._nearest)
        if k > len(linkage) + 1:
            tried = "".join(f", or {G}" for G in counts if len(linkage) + 1 < G)
            raise ValueError(
                f"k={k} is finer than this fit found: it can be up to {len(linkage) + 1}{tried}. "
                f"AutoCluster({k}) fits that many clusters."
            )
        owners = np.arange(k) if k > len(linkage) else fcluster(linkage, k, "maxclust") - 1
        numbers = np.argsort(order_by_size(np.bincount(owners, self.hierarchy["sizes"]), 0))
        return look_up(numbers[owners], self.subclusters())

    def check(self, n_clusters: int) -> None:
        """Refuse tables that disagree, as in a damaged file."""
        votes, nearest = self.state["votes"], np.asarray(self.state["nearest"]["labels_"])
        is_sound = votes.shape[1:] == self.state["sizes"].shape == (n_clusters,)
        if "hierarchy" in self.state:
            leaves, n_leaves = self.hierarchy["leaves"], len(self.hierarchy["sizes"])
            is_sound &= leaves.shape == votes.shape and leaves.max() < n_leaves
            is_sound &= self.hierarchy["linkage"].shape == (n_leaves - 1, 4)
        if not (is_sound and nearest.max(initial=0) < len(votes)):
            raise ValueError("The clusters' sizes, votes, tree and nearest rows disagree.")
