"""From a user's table to standardised rows, ready for any number of fits."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from msdbfa._data.column_stats import ColumnStats, measure_columns
from msdbfa._data.columns import Columns, choose_columns, derived_columns
from msdbfa._data.header import Header
from msdbfa._data.kinds import VariableKinds
from msdbfa._data.latent_stats import latent_floors, with_latent_values
from msdbfa._data.matrices import matrix_columns
from msdbfa._data.reading import Table, check_values
from msdbfa._data.relations import Relation, complete_rows
from msdbfa._data.rows import Block, InMemoryRows, Rows
from msdbfa._data.shuffled import Shuffled, draw_shuffled
from msdbfa._data.subsample import draw_subsample
from msdbfa._errors import FitError
from msdbfa._typing import Bools, Floats, Ints

MAX_STANDARDISED_VALUE = 1e100  # the square of such a value stays inside a double's range
COMPOSITION_RTOL = 0.02  # rounding lets a constant sum vary by this much of its parts' spread
MIN_COMPOSITION_ROWS = 10  # fewer rows can have equal sums by accident
# Fractional weights whose mean is outside this range do not count rows, so BIC has no meaning.
MIN_MEAN_WEIGHT, MAX_MEAN_WEIGHT = 0.5, 2.0


@dataclass(frozen=True)
class Dataset:
    """Standardised rows of the columns that can be modelled."""

    table: Table  # as the user gave it
    columns: Columns
    rows: Rows
    subsample: Block
    raw_subsample: Block  # the subsample with all the user's columns, in the user's units
    is_small: bool  # whether the subsample holds every row that has a weight and an observed value
    column_stats: ColumnStats  # of the used columns, in standard units
    noise_floor: Floats  # the least noise variance of each variable
    coarse_floor: Floats  # the noise floor of a model that takes levels and counts as exact values
    size: float  # the total weight of the best observed column
    exact_weights: Floats  # the total weight of each variable's exact values
    cautions: tuple[str, ...]  # what the user should know of the table, whatever the model
    has_copy: bool = True  # False if ``rows`` are standardised again on each pass

    @property
    def n_variables(self) -> int:
        """The number of columns in use."""
        return len(self.noise_floor)

    @property
    def kinds(self) -> VariableKinds:
        """The kinds of the variables, and the nominal columns."""
        return self.columns.latent.variable_kinds

    @cached_property
    def is_discrete(self) -> bool:
        """Whether no variable has exact values."""
        return self.columns.is_discrete

    @cached_property
    def n_rows(self) -> float:
        """``size`` over a typical row's weight: the median weight, or the least if rows can tie."""
        weights = self.subsample.row_weights
        return self.size / float(weights.min() if self.is_discrete else np.median(weights))

    @cached_property
    def row_weight(self) -> float:
        """The weight of one observation: 1, unless the weights are too small to be counts."""
        return min(1.0, float(self.subsample.row_weights.mean()))

    @cached_property
    def shuffled(self) -> Shuffled:
        """The table's standardised rows in random order, or a large sample of them."""
        block, is_complete = draw_shuffled(self.table.rows, self.table.header.n_columns)
        return Shuffled(self.columns.standardise(block), is_complete)

    def with_stored_rows(self) -> Self:
        """Return the data set with its standardised rows stored, for many passes."""
        if self.has_copy:
            return self
        rows = self.table.rows.converted(self.columns.standardise)
        return replace(self, rows=rows, has_copy=True)

    def of_rows(self, block: Block) -> Self:
        """Return the data set of a standardised block alone, with the same floors and limits."""
        is_observed = ~np.isnan(block.X)
        if block.categories is not None:
            is_observed = np.hstack([is_observed, block.categories >= 0])
        return replace(
            self,
            table=replace(self.table, rows=InMemoryRows([])),
            rows=InMemoryRows([block]),
            subsample=block,
            is_small=True,
            size=float(np.einsum("i,ij->j", block.row_weights, is_observed).max()),
            exact_weights=self.columns.exact_weights(block),
        )

    def names(self, variables: Ints | list[int]) -> str:
        """Return some of the used columns as a list for a message."""
        return self.table.header.names(np.flatnonzero(self.columns.used)[variables])

    def is_outlying(self, X: Floats) -> Bools:
        """Mark the standardised values that lie beyond any ordinary tail."""
        return np.abs(X) > self.column_stats.reach

    def outlying_rows(self, X: Floats) -> Bools:
        """Mark the rows whose outlying values have a sum of squares above that of a typical row."""
        return np.sum(X * X, axis=1, where=self.is_outlying(X)) > self.n_variables

    def log_jacobian(self, block: Block | None = None) -> float:
        """Return the term that takes the log-likelihood of a block, or all rows, to user units."""
        weights = self.exact_weights if block is None else self.columns.exact_weights(block)
        return -float(np.sum(weights * np.log(self.columns.scale[self.columns.used])))


def check_block(block: Block, header: Header) -> Floats:
    """Check the values. Return the weights' positive count, sum and non-integer count."""
    check_values(block, header)
    weights = block.row_weights
    return np.array([np.count_nonzero(weights), weights.sum(), np.count_nonzero(weights % 1)])


def caution_about_weights(sums: Floats) -> list[str]:
    """Return a caution if the summed results of ``check_block`` show weights that are no counts."""
    n, total, n_fractions = sums
    if not n_fractions or MIN_MEAN_WEIGHT <= total / n <= MAX_MEAN_WEIGHT:
        return []
    return [
        f"sample_weight sums to {total:.4g} over {n:,.0f} rows. A weight counts as that many "
        "rows, so BIC, ICL, AIC and the skewness penalty will mislead. If the weights are only "
        "relative, divide them by their mean."
    ]


def _caution_about_composition(X: Floats, columns: Columns, header: Header) -> list[str]:
    """Return a caution if all varying columns, or those of one relation, have a constant sum."""
    groups = [np.append(r.sources, r.column) for r in columns.relations]
    for group in [np.flatnonzero(columns.scale > 0), *groups]:
        if any(j in columns.kinds and columns.kinds[j].is_discrete for j in group.tolist()):
            continue
        parts = X[:, group]
        sums = parts.sum(axis=1)
        sums = sums[~np.isnan(sums)]
        if len(group) < 3 or len(sums) < MIN_COMPOSITION_ROWS or (parts < 0).any():
            continue
        if np.isin(parts[~np.isnan(parts)], (0, 1)).all():  # dummy columns have no log-ratios
            continue
        if sums.std() < COMPOSITION_RTOL * np.linalg.norm(columns.scale[group]):
            return [
                f"Columns {header.names(np.sort(group))} sum to {np.median(sums):.4g} in every "
                "row, so they are a composition, whose groups tend to be split. Cluster their "
                "log-ratios instead: np.log(parts[:, :-1] / parts[:, -1:]), with any zeros first "
                "replaced by a small value."
            ]
    return []


def _complete_block(block: Block, relations: list[Relation]) -> Block:
    return block._replace(X=complete_rows(block.X, relations))


def _standardised_stats(stats: ColumnStats, columns: Columns) -> ColumnStats:
    """Return the statistics of the used columns, in standard units."""
    used = ColumnStats._make(values[columns.used] for values in stats)
    lengths = ("scale", "spread", "tightest", "reach", "extent", "step")
    scaled = {name: getattr(used, name) / columns.scale[columns.used] for name in lengths}
    for name in ("scale", "spread"):  # a constant is used only if the columns were given
        scaled[name][used.scale == 0] = 1.0
    return used._replace(centre=np.zeros_like(used.centre), **scaled)


def prepare(table: Table, columns: Columns | None = None, keeps_copy: bool = True) -> Dataset:
    """Measure and standardise a table, with the ``columns`` of an earlier fit if they are given.

    Without ``keeps_copy``, the rows of a large table are standardised again for each pass.
    """
    rows, header = table.rows, table.header
    cautions = [*table.cautions, *caution_about_weights(rows.total(check_block, header))]
    subsample = draw_subsample(rows)
    if len(subsample.block.X) < 2:
        fault = (
            "X needs at least 2 distinct rows with an observed value and a weight above zero, "
            f"but has n_samples={len(subsample.block.X)}."
        )
        raise FitError(" ".join([fault, *table.cautions]))
    stats = measure_columns(rows, subsample)
    if columns is None and table.shape:
        columns = matrix_columns(stats, table.shape)
    if columns is None:
        relations = derived_columns(rows, subsample, stats, header.kinds)
    else:
        relations = list(columns.relations)
    completed = rows
    if any(stats.observed[r.sources].min() < stats.observed.max() for r in relations):
        completed = rows.converted(_complete_block, relations)
        subsample = draw_subsample(completed)
        stats = measure_columns(completed, subsample)
    if header.kinds:
        stats = with_latent_values(stats, completed, subsample, header.kinds)
    columns = columns or choose_columns(stats, relations, header)
    size = float(stats.observed[columns.is_modelled].max())
    if not table.shape:
        cautions += _caution_about_composition(subsample.block.X, columns, header)
    with np.errstate(over="ignore"):
        stats = _standardised_stats(stats, columns)
    if stats.extent.max(initial=0) > MAX_STANDARDISED_VALUE:
        j = np.flatnonzero(columns.used)[stats.extent.argmax()]
        raise FitError(f"Column {header.name(j)} holds a value too far from its others to fit.")
    raw_block = subsample.block
    block = columns.standardise(raw_block)
    if not (has_weight := block.row_weights > 0).all():
        raw_block, block = raw_block.take(has_weight), block.take(has_weight)
    convert = rows.converted if keeps_copy else rows.converted_on_read
    standard_rows = InMemoryRows([block]) if subsample.complete else convert(columns.standardise)
    noise_floor, coarse_floor = latent_floors(stats, block, columns.latent.variable_kinds)
    exact_weights = (
        stats.observed if block.ends is None else standard_rows.total(columns.exact_weights)
    )
    return Dataset(
        table=table,
        columns=columns,
        rows=standard_rows,
        subsample=block,
        raw_subsample=raw_block,
        is_small=subsample.complete,
        column_stats=stats,
        noise_floor=noise_floor,
        coarse_floor=coarse_floor,
        size=size,
        exact_weights=exact_weights,
        cautions=tuple(cautions),
        has_copy=keeps_copy or subsample.complete,
    )
