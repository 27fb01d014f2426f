"""The views of a table: the sets of variables in which candidate clusterings are sought."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from msdbfa._auto.propose.informative_columns import find_noise_columns
from msdbfa._auto.quick_mixtures import data_of_numbers, intervals_as_numbers
from msdbfa._auto.read.variables import FEW_COMPONENTS
from msdbfa._auto.sample.draw import Sample
from msdbfa._data.columns import Columns
from msdbfa._data.dataset import Dataset, prepare
from msdbfa._data.reading import Table
from msdbfa._data.rows import Block, InMemoryRows
from msdbfa._fit.starts.levels import coordinates
from msdbfa._fit.starts.partitioner import Partitioner
from msdbfa._preprocess.artefacts import CellMask
from msdbfa._preprocess.transforms import Transform, estimate_transform, is_narrow
from msdbfa._typing import Floats, Ints

_MAX_COORDINATE = 1e6  # in standard deviations; the squares of such values fit single precision


@dataclass(frozen=True)
class Metric:
    """Transformed columns in standard units, with outlying values clipped to their ``reach``."""

    transform: Transform
    columns: Columns
    reach: Floats
    units: Floats

    def of_standardised(self, block: Block) -> Floats:
        """Return the coordinates of rows that are transformed and standardised already."""
        block = block._replace(X=np.clip(block.X, -self.reach, self.reach) * self.units)
        return coordinates(block, self.columns.latent.variable_kinds)

    def coordinates(self, X: Floats) -> Floats:
        """Return the coordinates of some of the user's rows, with NaN for missing ones."""
        return self.of_standardised(self.columns.standardise(self.transform.of_block(Block(X))))


@dataclass(frozen=True)
class SampleView:
    """The sample after one transform, in standard units.

    Attributes
    ----------
    transform : Transform
    data : Dataset
        Of the rows that mixtures are fitted to, with the intervals of their kinds of column.
    numbers : Block
        All the rows of the sample, with a number for each interval.
    data_of_numbers : Dataset
        Of the ``numbers`` of the rows in ``data``.
    log_jacobian : float
        Takes a log-likelihood of the rows in ``data`` to the user's units.
    units : ndarray of shape (p,)
        The length of one standard unit of each variable, where distances are measured.
    as_categories : bool
        Whether the ordinal columns are taken as nominal.
    """

    transform: Transform
    data: Dataset
    numbers: Block
    data_of_numbers: Dataset
    log_jacobian: float
    units: Floats
    as_categories: bool = False

    @classmethod
    def of(
        cls,
        sample: Block,
        rows: Ints,
        table: Table,
        transform: Transform,
        in_one_unit: bool = False,
        as_categories: bool = False,
    ) -> Self:
        """Return the view of a table's sample, to some ``rows`` of which mixtures are fitted.

        ``in_one_unit`` tells whether the columns are principal components already. With
        ``as_categories`` the ordinal columns are nominal, as in the latent class model.
        """
        block = sample.take(rows)
        table = transform.apply_to_table(replace(table, rows=InMemoryRows([block])))
        if as_categories:
            ordinal = {j: table.header.kinds[j] for j in table.header.kind_positions("ordinal")}
            nominal = {j: kind._replace(name="nominal") for j, kind in ordinal.items()}
            kinds = {**table.header.kinds, **nominal}
            table = replace(table, header=replace(table.header, kinds=kinds))
        data = prepare(table)
        standard = data.columns.standardise(transform.of_block(sample))
        numbers = intervals_as_numbers(standard, data.kinds, np.random.default_rng(0))
        data = data.of_rows(standard.take(rows))
        units = np.ones(data.n_variables)
        if in_one_unit or transform.axes is not None:
            units = data.columns.scale[data.columns.used]
            units = units / units.mean()
        log_jacobian = transform.log_jacobian(block) + data.log_jacobian()
        plain = data_of_numbers(data, numbers.take(rows))
        return cls(transform, data, numbers, plain, log_jacobian, units, as_categories)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the compiled partitioner, which a worker makes again."""
        return {name: value for name, value in vars(self).items() if name != "partitioner"}

    @property
    def metric(self) -> Metric:
        """The coordinates in which this view measures the distances between rows."""
        reach = np.minimum(self.data.column_stats.reach, _MAX_COORDINATE)
        return Metric(self.transform, self.data.columns, reach, self.units)

    @cached_property
    def partitioner(self) -> Partitioner:
        """The partitioner of the rows in ``data``."""
        block = self.data_of_numbers.subsample
        return Partitioner(np.nan_to_num(self.metric.of_standardised(block)), block.row_weights)


def without_noise_columns(
    data: Dataset, sample: Sample, mask: CellMask | None
) -> tuple[Dataset, Transform] | None:
    """Return the sample's data set and power transform with only its informative columns.

    There is none unless most of the columns show no sign of groups. The transform keeps any
    ``mask`` of the table's codes and identifiers.
    """
    rows = sample.mixture_rows
    block = sample.block.take(rows)
    is_noise = find_noise_columns(data, block, sample.rare_groups[rows])
    if not is_noise.any():
        return None
    codes, ignored = mask or (np.empty((0, len(is_noise))), False)
    mask = CellMask(codes, ignored | is_noise)
    table = replace(data.table, rows=InMemoryRows([mask.of_block(block)]))
    kinds = {j: kind for j, kind in table.header.kinds.items() if not is_noise[j]}
    informative = prepare(replace(table, header=replace(table.header, kinds=kinds)))
    n_components = None if is_narrow(informative) else FEW_COMPONENTS
    return informative, replace(estimate_transform(informative, True, n_components), mask=mask)
