"""Each row's nearest row of the sample, from which it takes its certainty."""

from collections.abc import Callable

import numpy as np

from msdbfa._core.optimise.kmeans import Points
from msdbfa._data.rows import Block
from msdbfa._selection.consensus.sample import Sample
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
        self._points = self._filled(Z, sample.block.X)

    def _filled(self, Z: Floats, X: Floats) -> Floats:
        """Return the coordinates Z of the user's rows X, without holes."""
        rows = np.isnan(Z).any(axis=1)
        means = np.einsum("ig,gj->ij", self._memberships(X[rows]), self._means)
        Z = Z.copy()
        Z[rows] = np.where(np.isnan(Z[rows]), means, Z[rows])
        return Z

    def __call__(self, block: Block) -> tuple[int, Ints]:
        """Return 0, for ``Rows.total_and_groups``, and the number of each row's nearest.

        The numbers after the sample's last stand for an empty row, and then for each known label.
        """
        Z = self._space.coordinates(block.X)
        nearest = Points(self._filled(Z, block.X)).nearest_of(self._points)
        has_neighbour = (block.row_labels < 0) & ~np.isnan(Z).all(axis=1)
        return 0, np.where(has_neighbour, nearest, len(self._points) + 1 + block.row_labels)
