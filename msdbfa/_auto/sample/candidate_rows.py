"""The rows on which the candidates are fitted and compared, after each transform."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from msdbfa._auto.valleys.graph import neighbour_graph
from msdbfa._data.columns import Columns
from msdbfa._data.dataset import prepare
from msdbfa._data.reading import Table
from msdbfa._data.rows import Block, InMemoryRows
from msdbfa._fit.starts.levels import coordinates
from msdbfa._fit.starts.partitioner import Partitioner
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._preprocess.metrics import Metrics
from msdbfa._preprocess.repeated_rows import evidence_per_weight
from msdbfa._preprocess.transforms import Transform
from msdbfa._typing import Floats

_MAX_COORDINATE = 1e6  # in standard deviations; the squares of such values fit single precision


@dataclass(frozen=True)
class Space:
    """Where distances are measured: the transformed columns in standard units."""

    transform: Transform
    columns: Columns
    reach: Floats

    def coordinates(self, X: Floats) -> Floats:
        """Return the coordinates of some of the user's rows, with NaN for missing ones."""
        block = self.columns.standardise(Block(self.transform.apply(X)))
        block = block._replace(X=np.clip(block.X, -self.reach, self.reach))
        return coordinates(block, self.columns.latent.variable_kinds)


class Sample:
    """One block of a table's rows. The lists hold one entry for each transform.

    ``block`` has the user's weights, ``blocks`` have them in units of independent rows, and
    ``row_weights`` sum to 1. ``points`` are the rows' coordinates in ``space``.
    """

    def __init__(self, block: Block, table: Table, transforms: list[Transform]) -> None:
        self.block, self.transforms = block, transforms
        # The candidates' criteria must not take copies of a row, or its weight, for more rows.
        if not transforms[0].columns.is_discrete:
            block = block._replace(weights=block.row_weights * evidence_per_weight(block))
        self.row_weights = block.row_weights / block.row_weights.sum()
        self.blocks = [transform.of_block(block) for transform in transforms]
        sample_table = replace(table, rows=InMemoryRows([block]))
        self.partitions = [
            StartingPartitions(prepare(transform.apply_to_table(sample_table)))
            for transform in transforms
        ]
        self.log_jacobians = [transform.log_jacobian(block) for transform in transforms]
        data = self.partitions[-1].data
        self.space = Space(
            transforms[-1], data.columns, np.minimum(data.column_stats.reach, _MAX_COORDINATE)
        )
        self.points = np.nan_to_num(self.space.coordinates(block.X))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the compiled partitioners, which a worker makes again."""
        return {name: value for name, value in vars(self).items() if name != "partitioners"}

    @cached_property
    def standardised(self) -> list[Block]:
        """The ``blocks`` in the standard units of their ``partitions``."""
        pairs = zip(self.partitions, self.blocks, strict=True)
        return [partitions.data.columns.standardise(block) for partitions, block in pairs]

    @cached_property
    def partitioners(self) -> list[Partitioner]:
        """A partitioner of each of the ``standardised`` blocks."""
        return [
            Partitioner(np.nan_to_num(coordinates(block, partitions.data.kinds)), self.row_weights)
            for block, partitions in zip(self.standardised, self.partitions, strict=True)
        ]

    @cached_property
    def graphs(self) -> list[csr_array]:
        """The graphs of nearest neighbours, in two metrics."""
        metrics = Metrics(self.points, self.row_weights)
        return [neighbour_graph(X) for X in (metrics.euclidean(), metrics.half_whitened())]
