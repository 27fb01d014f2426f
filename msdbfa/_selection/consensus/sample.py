"""The rows on which the candidates are fitted and compared, after each transform."""

from dataclasses import dataclass, replace

import numpy as np

from msdbfa._core.optimise.kmeans import Points
from msdbfa._data.columns import Columns
from msdbfa._data.dataset import Dataset, prepare
from msdbfa._data.reading import Table
from msdbfa._data.rows import Block, HeldRows
from msdbfa._fit.starts.partitioner import principal_components
from msdbfa._fit.starts.partitions import Partitions
from msdbfa._selection.consensus import tuning
from msdbfa._selection.consensus.neighbours import Graph
from msdbfa._selection.transforms import Transform
from msdbfa._typing import Floats, Ints

_FURTHEST = 1e6  # in deviations; the squares of such values fit single precision


def evenly_spaced_rows(data: Dataset, labelled_only: bool = False) -> Block:
    """Return rows from all over the sorted subsample, with some of every known class."""
    block = data.raw_subsample
    block = block.take(block.row_labels >= 0) if labelled_only else block
    labels, chosen = block.row_labels, []
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        n = min(
            len(rows), max(tuning.SAMPLE_ROWS * len(rows) // len(labels), tuning.ROWS_PER_CLASS)
        )
        chosen.append(rows[np.arange(n) * len(rows) // n])
    return block.take(np.sort(np.concatenate(chosen)))


@dataclass(frozen=True)
class Space:
    """Where distances are measured: the transformed columns in standard units, without holes."""

    transform: Transform
    columns: Columns
    reach: Floats

    def coordinates(self, block: Block) -> Floats:
        """Return the coordinates of some of the user's rows."""
        return self._standardised(self.transform.apply(block.X))

    def _standardised(self, transformed: Floats) -> Floats:
        Z = self.columns.standardise(Block(transformed)).X
        return np.clip(np.nan_to_num(Z), -self.reach, self.reach)

    def nearest(self, points: Floats, block: Block) -> tuple[int, Ints]:
        """Return 0, for ``Rows.total_and_groups``, and the number of each row's nearest point.

        The numbers after the last stand for an empty row, and then for each known label.
        """
        transformed = self.transform.apply(block.X)
        nearest = Points(self._standardised(transformed)).nearest_of(points)
        is_placed = (block.row_labels < 0) & ~np.isnan(transformed).all(axis=1)
        return 0, np.where(is_placed, nearest, len(points) + 1 + block.row_labels)


class Sample:
    """One block of the user's rows. The lists hold one entry for each transform.

    Parameters
    ----------
    block : Block
    table : Table
        The whole table, which gives the names of the columns.
    transforms : list of Transform
    most_clusters : int
        The most that a graph will be cut into.
    """

    def __init__(
        self, block: Block, table: Table, transforms: list[Transform], most_clusters: int
    ) -> None:
        self.block, self.transforms = block, transforms
        self.shares = block.row_weights / block.row_weights.sum()
        self.blocks = [transform.of_block(block) for transform in transforms]
        own = replace(table, rows=HeldRows([block]))
        self.partitions = [Partitions(prepare(transform.of_table(own))) for transform in transforms]
        self.log_jacobians = [transform.log_jacobian(block) for transform in transforms]
        data = self.partitions[-1].data
        self.space = Space(transforms[-1], data.columns, np.minimum(data.survey.reach, _FURTHEST))
        self.points = self.space.coordinates(block)
        white, spread = principal_components(self.points, self.shares, data.n_variables)
        # Half-whitening weakens one dominant factor, such as size, without magnifying noise.
        metrics = (self.points, white * np.sqrt(spread))
        self.graphs = [Graph(X, self.shares, most_clusters) for X in metrics]

    def offers_graph_cuts(self, G: int) -> bool:
        """Tell whether the graphs offer clusterings. They would not respect known labels."""
        return G > 1 and self.block.labels is None
