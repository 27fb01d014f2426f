"""Each row's nearest row of the sample, which stands for it in the vote and in the tree."""

from collections.abc import Callable

import numpy as np

from msdbfa._auto.sample.candidate_rows import Sample
from msdbfa._core.graph.kmeans import Points
from msdbfa._data.rows import Block
from msdbfa._typing import Floats, Ints


class NearestInSample:
    """Finds neighbours, after filling each hole with the mean of the clusters that its row is in.

    The mean of all the rows would put a row with holes between the clusters.

    Parameters
    ----------
    sample : Sample
    memberships : callable
        From the user's rows to the (n, G) probabilities of their clusters.
    """

    def __init__(self, sample: Sample, memberships: Callable[[Floats], Floats]) -> None:
        self._space, self._memberships = sample.space, memberships
        Z = self._space.coordinates(sample.block.X)
        weights = memberships(sample.block.X) * sample.shares[:, None]
        sums, totals = (
            np.einsum("ig,ij->gj", weights, v) for v in (np.nan_to_num(Z), ~np.isnan(Z))
        )
        self._means = sums / np.maximum(totals, np.finfo(float).tiny)
        self._points, self._labels = self._filled(Z, sample.block.X), sample.block.row_labels

    def _filled(self, Z: Floats, X: Floats) -> Floats:
        """Return the coordinates Z of the user's rows X, without holes."""
        rows = np.isnan(Z).any(axis=1)
        means = np.einsum("ig,gj->ij", self._memberships(X[rows]), self._means)
        Z = Z.copy()
        Z[rows] = np.where(np.isnan(Z[rows]), means, Z[rows])
        return Z

    def __call__(self, block: Block) -> tuple[int, Ints]:
        """Return 0, for ``Rows.total_and_groups``, and the number of each row's nearest.

        A row with a known label has a neighbour with the same label. The numbers after the sample's
        last stand for an empty row, and then for an empty row with each known label.
        """
        Z, labels = self._space.coordinates(block.X), block.row_labels
        filled, nearest = self._filled(Z, block.X), len(self._points) + 1 + labels
        has_values = ~np.isnan(Z).all(axis=1)
        for label in np.unique(labels):
            rows = has_values & (labels == label)
            among = np.flatnonzero((self._labels == label) | (label < 0))
            if len(among):
                nearest[rows] = among[Points(filled[rows]).nearest_centre(self._points[among])]
        return 0, nearest
