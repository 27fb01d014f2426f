"""The rows on which the candidates are fitted and compared, in each view."""

from dataclasses import dataclass, replace

import numpy as np

from msdbfa._core.optimise.kmeans import Points
from msdbfa._data.columns import Columns
from msdbfa._data.dataset import Dataset, prepare
from msdbfa._data.reading import Table
from msdbfa._data.rows import Block, HeldRows
from msdbfa._fit.starts.partitions import Partitions
from msdbfa._fit.starts.views import principal_components
from msdbfa._selection.agreement import tuning
from msdbfa._selection.agreement.neighbours import Graph
from msdbfa._selection.agreement.views import View
from msdbfa._typing import Floats, Ints

_FURTHEST = 1e6  # in deviations; the squares of such values fit single precision


def evenly_spaced_rows(data: Dataset, labelled_only: bool = False) -> Block:
    """Return rows from all over the sorted subsample, with some of every known class."""
    block = data.raw_subsample
    block = block.take(block.row_labels >= 0) if labelled_only else block
    labels, chosen = block.row_labels, []
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        n = min(len(rows), max(tuning.VOTERS * len(rows) // len(labels), tuning.VOTERS_PER_CLASS))
        chosen.append(rows[np.arange(n) * len(rows) // n])
    return block.take(np.sort(np.concatenate(chosen)))


@dataclass(frozen=True)
class Space:
    """Where distances between rows are measured: a view in standard units, without holes."""

    view: View
    columns: Columns
    reach: Floats

    def place(self, block: Block) -> Floats:
        """Return the coordinates of some of the user's rows."""
        return self._coordinates(self.view.apply(block.X))

    def _coordinates(self, viewed: Floats) -> Floats:
        Z = self.columns.standardise(Block(viewed)).X
        return np.clip(np.nan_to_num(Z), -self.reach, self.reach)

    def nearest(self, places: Floats, block: Block) -> tuple[int, Ints]:
        """Return 0, for ``Rows.total_and_groups``, and the number of each row's nearest place.

        The numbers after the last stand for an empty row, and then for each known label.
        """
        viewed = self.view.apply(block.X)
        nearest = Points(self._coordinates(viewed)).nearest_of(places)
        is_placed = (block.row_labels < 0) & ~np.isnan(viewed).all(axis=1)
        return 0, np.where(is_placed, nearest, len(places) + 1 + block.row_labels)


class Voters:
    """One block of the user's rows. The lists hold one entry for each view."""

    def __init__(self, block: Block, table: Table, views: list[View], most_clusters: int) -> None:
        self.block, self.views = block, views
        self.shares = block.row_weights / block.row_weights.sum()
        self.blocks = [view.of_block(block) for view in views]
        own = replace(table, rows=HeldRows([block]))
        self.partitions = [Partitions(prepare(view.of_table(own))) for view in views]
        self.log_jacobians = [view.log_jacobian(block) for view in views]
        data = self.partitions[-1].data
        self.space = Space(views[-1], data.columns, np.minimum(data.survey.reach, _FURTHEST))
        self.places = self.space.place(block)
        white, spread = principal_components(self.places, self.shares, data.n_variables)
        # Half-whitening weakens one dominant factor, such as size, without magnifying noise.
        metrics = (self.places, white * np.sqrt(spread))
        self.graphs = [Graph(X, self.shares, most_clusters) for X in metrics]

    def can_be_cut(self, G: int) -> bool:
        """Tell whether the graphs offer clusterings. They would not respect known labels."""
        return G > 1 and self.block.labels is None
