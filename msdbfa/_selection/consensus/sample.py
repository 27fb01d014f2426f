"""The rows on which the candidates are fitted and compared, after each transform."""

from dataclasses import dataclass, replace

import numpy as np

from msdbfa._data.artefacts import evidence_per_weight
from msdbfa._data.columns import Columns
from msdbfa._data.dataset import Dataset, prepare
from msdbfa._data.reading import Table
from msdbfa._data.rows import Block, HeldRows
from msdbfa._fit.starts.partitioner import principal_components
from msdbfa._fit.starts.partitions import Partitions
from msdbfa._selection.consensus import tuning
from msdbfa._selection.consensus.neighbours import Graph
from msdbfa._selection.transforms import Transform
from msdbfa._typing import Floats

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
    """Where distances are measured: the transformed columns in standard units."""

    transform: Transform
    columns: Columns
    reach: Floats

    def coordinates(self, X: Floats) -> Floats:
        """Return the coordinates of some of the user's rows, with NaN for missing ones."""
        Z = self.columns.standardise(Block(self.transform.apply(X))).X
        return np.clip(Z, -self.reach, self.reach)


class Sample:
    """One block of the user's rows. The lists hold one entry for each transform.

    ``block`` has the user's weights, and ``blocks`` have them in units of independent rows.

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
        # The candidates' criteria must not take copies of a row, or its weight, for more rows.
        block = block._replace(weights=block.row_weights * evidence_per_weight(block))
        self.shares = block.row_weights / block.row_weights.sum()
        self.blocks = [transform.of_block(block) for transform in transforms]
        own = replace(table, rows=HeldRows([block]))
        self.partitions = [Partitions(prepare(transform.of_table(own))) for transform in transforms]
        self.log_jacobians = [transform.log_jacobian(block) for transform in transforms]
        data = self.partitions[-1].data
        self.space = Space(transforms[-1], data.columns, np.minimum(data.survey.reach, _FURTHEST))
        self.points = np.nan_to_num(self.space.coordinates(block.X))
        white, spread = principal_components(self.points, self.shares, data.n_variables)
        # Half-whitening weakens one dominant factor, such as size, without magnifying noise.
        metrics = (self.points, white * np.sqrt(spread))
        self.graphs = [Graph(X, self.shares, most_clusters) for X in metrics]

    def offers_graph_cuts(self, G: int) -> bool:
        """Tell whether the graphs offer clusterings. They would not respect known labels."""
        return G > 1 and self.block.labels is None
