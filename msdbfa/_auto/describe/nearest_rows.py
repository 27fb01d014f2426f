"""Each row's nearest row of the sample, which stands for it in the vote and in the tree."""

from collections.abc import Callable

import numpy as np

from msdbfa._auto.fit import Target
from msdbfa._core.graph.kmeans import Points
from msdbfa._data.rows import Block
from msdbfa._typing import Floats, Ints


class NearestInSample:
    """Finds neighbours, after filling each missing value with the mean of its row's clusters.

    The mean of all the rows would put an incomplete row between the clusters. ``memberships`` takes
    the user's rows to the (n, G) probabilities of their clusters.
    """

    def __init__(self, sample: Target, memberships: Callable[[Floats], Floats]) -> None:
        self._metric, self._memberships = sample.metric, memberships
        Z = self._metric.coordinates(sample.block.X)
        weights = memberships(sample.block.X) * sample.row_weights[:, None]
        sums = np.einsum("ig,ij->gj", weights, np.nan_to_num(Z))
        totals = np.einsum("ig,ij->gj", weights, ~np.isnan(Z))
        self._means = sums / np.maximum(totals, np.finfo(float).tiny)
        self._points = self._filled(Z, sample.block.X)
        self._labels = sample.block.row_labels

    def _filled(self, Z: Floats, X: Floats) -> Floats:
        """Return the coordinates Z of the user's rows X, with missing values filled in."""
        rows = np.isnan(Z).any(axis=1)
        means = np.einsum("ig,gj->ij", self._memberships(X[rows]), self._means)
        Z = Z.copy()
        Z[rows] = np.where(np.isnan(Z[rows]), means, Z[rows])
        return Z

    def __call__(self, block: Block) -> tuple[int, Ints]:
        """Return 0, for ``Rows.total_and_groups``, and the index of each row's nearest sampled row.

        A row with a known label has a neighbour with the same label. The indices after the sample's
        last stand for an empty row, and then for an empty row with each known label.
        """
        Z, labels = self._metric.coordinates(block.X), block.row_labels
        filled = self._filled(Z, block.X)
        nearest = len(self._points) + 1 + labels
        has_values = ~np.isnan(Z).all(axis=1)
        for label in np.unique(labels):
            rows = has_values & (labels == label)
            among = np.flatnonzero((self._labels == label) | (label < 0))
            if len(among):
                nearest[rows] = among[Points(filled[rows]).nearest_centre(self._points[among])]
        return 0, nearest
