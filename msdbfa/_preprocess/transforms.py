"""Transforms of a table's columns, which come before a mixture. Users see one as a ``View``."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from msdbfa._data.column_stats import measure_columns
from msdbfa._data.columns import Columns
from msdbfa._data.dataset import Dataset, prepare
from msdbfa._data.header import Header
from msdbfa._data.kinds import NO_LIMITS, Kind
from msdbfa._data.latent import cell_limits
from msdbfa._data.reading import RowFunction, Table
from msdbfa._data.rows import Block, InMemoryRows
from msdbfa._data.subsample import draw_subsample
from msdbfa._preprocess.artefacts import CellMask
from msdbfa._preprocess.powers import Powers
from msdbfa._preprocess.principal_components import principal_components
from msdbfa._typing import Floats, Ints

# In a wide table most columns are noise to any one grouping, so principal components are modelled.
MAX_NARROW_COLUMNS = 30  # any number of rows can model this many
# Up to so many columns, with so many rows for each, no principal components are needed.
MAX_ALONE, ROWS_FOR_ALONE = 80, 8
# Up to so many columns, with so many rows for each, the columns are modelled beside the components.
MAX_BESIDE, ROWS_FOR_BESIDE = 120, 3
COMPONENT_COUNTS = (5, 10)  # the numbers of principal components that are tried
_RIDGE = 1e-6  # keeps the scores of a row with very few observed cells finite


class Axes(NamedTuple):
    """The leading principal axes, (p, k), of standardised columns."""

    centre: Floats
    scale: Floats
    vectors: Floats

    @classmethod
    def estimate(cls, block: Block, k: int) -> Self:
        """Return the axes. Outlying values are clipped first, or each would take an axis."""
        rows = InMemoryRows([block])
        stats = measure_columns(rows, draw_subsample(rows))
        scale = np.where(stats.scale > 0, stats.scale, 1.0)
        Z = np.nan_to_num(np.clip(block.X - stats.centre, -stats.reach, stats.reach) / scale)
        scores = principal_components(Z, block.row_weights, k)[0]
        vectors = np.einsum("i,ij,ia->ja", block.row_weights, Z, scores)
        lengths = np.maximum(np.linalg.norm(vectors, axis=0), np.finfo(float).tiny)
        return cls(stats.centre, scale, vectors / lengths)

    def apply(self, X: Floats) -> Floats:
        """Return the scores. An incomplete row gets the scores that best fit its observed cells."""
        missing, vectors = np.isnan(X), self.vectors
        Z = np.where(missing, 0.0, (X - self.centre) / self.scale)
        # einsum, because the order of BLAS's sums depends on its threads.
        scores = np.einsum("ij,aj->ia", Z, vectors.T.copy())
        for i in np.flatnonzero(missing.any(axis=1)):
            observed = vectors[~missing[i]]
            gram = np.einsum("ja,jb->ab", observed, observed) + _RIDGE * np.eye(observed.shape[1])
            scores[i] = np.linalg.solve(gram, scores[i]) if len(observed) else np.nan
        return scores


@dataclass(frozen=True)
class Transform:
    """The used columns, after their powers if there are any, and then along any axes.

    First of all, a mask may take some cells as missing. Ordinal and count columns have no power,
    and any nominal columns follow the others as they are. Last come the limits that differ from row
    to row, each with the power of the column that it limits.
    """

    columns: Columns
    powers: Powers | None = None
    axes: Axes | None = None
    mask: CellMask | None = None

    @property
    def is_raw(self) -> bool:
        """Whether a mixture can take the user's columns as they are."""
        return self.powers is None and self.axes is None and self.mask is None

    @property
    def name(self) -> str:
        """A few words for ``results_``."""
        name = "raw" if self.powers is None else "power"
        return name if self.axes is None else f"{name}, {self.axes.vectors.shape[1]} components"

    def describe_powers(self) -> dict[str, Ints]:
        """Return the user's columns that get each kind of power, by the kind's name."""
        if self.powers is None:
            return {}
        power, positive = self.powers.power, self.powers.positive
        kinds = {
            "the logarithm": positive & (power == 0),
            "a root": positive & (power > 0) & (power < 1),
            "a Yeo-Johnson transform": ~positive & (power != 1),
        }
        return {
            name: np.flatnonzero(self.columns.used)[has] for name, has in kinds.items() if has.any()
        }

    def censored_powers(self) -> dict[int, list[float]]:
        """Return the fields of ``Powers`` for each censored column, by the column's position."""
        if self.powers is None:
            return {}
        latent, fields = self.columns.latent, np.array(self.powers, dtype=np.float64)
        pairs = zip(latent.censored, latent.variable_kinds.censored, strict=True)
        return {j: fields[:, k].tolist() for j, k in pairs}

    def within_limits(self, X: Floats) -> Floats:
        """Return the used columns, with each censored value at its limit."""
        values, latent = self.columns.select_used(X), self.columns.latent
        values = values.copy() if latent.censored else values
        for j, k in zip(latent.censored, latent.variable_kinds.censored, strict=True):
            sides = latent.is_censored(values[:, k], j, X)
            limits = cell_limits(self.columns.kinds[j], X)
            values[:, k] = np.select(sides, limits, values[:, k])
        return values

    @property
    def _row_limits(self) -> list[tuple[int, int]]:
        """The censored column and its end, 0 or 1, for each column of limits in the result."""
        censored = self.columns.latent.censored if self.axes is None else []
        kinds = self.columns.kinds
        return [(j, end) for j in censored for end in (0, 1) if kinds[j].limit_columns[end] >= 0]

    def _apply_power(self, j: int, values: Floats) -> Floats:
        """Return some values after the power of the user's column j. Infinity stays as it is."""
        result, is_finite = values.copy(), np.isfinite(values)
        if self.powers is not None:
            powers = self.powers.select_column(self.columns.used[:j].sum())
            result[is_finite] = powers.apply(values[is_finite, None])[:, 0]
        return result

    def masked(self, X: Floats) -> Floats:
        """Return the user's rows with NaN in any masked cells."""
        return X if self.mask is None else self.mask.apply(X)

    def apply(self, X: Floats) -> Floats:
        """Return the transformed rows, given all the user's columns."""
        X = self.masked(X)
        latent = self.columns.latent
        values = given = self.within_limits(X)
        if self.powers is not None:
            values, discrete = self.powers.apply(given), latent.variable_kinds.discrete
            values[:, discrete] = given[:, discrete]  # to the last digit
        values = values if self.axes is None else self.axes.apply(values)
        others = [X[:, j] for j in latent.nominal]
        for j, end in self._row_limits:
            others.append(self._apply_power(j, X[:, self.columns.kinds[j].limit_columns[end]]))
        return np.ascontiguousarray(np.column_stack([values, *others]) if others else values)

    def invert(self, values: Floats) -> Floats:
        """Undo ``apply``, but for columns of limits. Principal components give the nearest rows."""
        columns, latent = self.columns, self.columns.latent
        values = values[:, : values.shape[1] - len(self._row_limits)]
        n_first = values.shape[1] - len(latent.nominal)
        used = given = values[:, :n_first]
        if (axes := self.axes) is not None:
            used = given = axes.centre + axes.scale * np.einsum("ia,ja->ij", given, axes.vectors)
        if self.powers is not None:
            used, discrete = self.powers.invert(given), columns.latent.variable_kinds.discrete
            used[:, discrete] = given[:, discrete]
        used = used.copy() if latent.censored else used
        for j, k in zip(latent.censored, latent.variable_kinds.censored, strict=True):
            if columns.kinds[j].is_inferred:  # the table's value there may not be the limit itself
                used[:, k] = latent.censor(used[:, k], j)
        X = columns.extend(used)
        X[:, columns.latent.nominal] = values[:, n_first:]
        return X

    def apply_then(self, function: RowFunction, X: Floats) -> Any:
        """Apply a function to the rows, as a mixture after this transform takes them."""
        return function(X if self.is_raw else self.apply(X))

    def of_block(self, block: Block) -> Block:
        """Return a block as a mixture after this transform takes it."""
        return block if self.is_raw else block._replace(X=self.apply(block.X))

    def _kind_after(self, j: int) -> Kind:
        """Return the kind of the user's column j after the transform, which makes text numbers."""
        kind = self.columns.kinds[j]._replace(
            texts=(), dummies=(), missing_codes=(), valid_range=NO_LIMITS
        )
        if kind.name != "continuous":
            return kind
        low, high, *stand_ins = self._apply_power(j, np.r_[kind.limits, kind.stand_ins]).tolist()
        row_limits = self._row_limits
        first, second = (
            len(self.sources) - len(row_limits) + row_limits.index((j, end)) if k >= 0 else -1
            for end, k in enumerate(kind.limit_columns)
        )
        return kind._replace(
            limits=(low, high), stand_ins=tuple(stand_ins), limit_columns=(first, second)
        )

    @property
    def sources(self) -> list[int]:
        """The user's column behind each new one, or -1 for a principal component."""
        used = np.flatnonzero(self.columns.used).tolist()
        first = used if self.axes is None else [-1] * self.axes.vectors.shape[1]
        limits = [self.columns.kinds[j].limit_columns[end] for j, end in self._row_limits]
        return first + self.columns.latent.nominal + limits

    def header(self, original: Header) -> Header:
        """Return the names and the kinds of the new columns. A plain array may stand for them."""
        plain, sources = original.display_names(), self.sources
        names = [plain[j] if j >= 0 else f"PC{k + 1}" for k, j in enumerate(sources)]
        if row_limits := self._row_limits:  # several columns may share one column of limits
            ends = ("lower", "upper")
            names[-len(row_limits) :] = [f"{plain[j]} ({ends[end]} limit)" for j, end in row_limits]
        kinds = {k: self._kind_after(j) for k, j in enumerate(sources) if j in self.columns.kinds}
        return Header(len(names), tuple(names), False, kinds)

    def apply_to_table(self, table: Table) -> Table:
        """Return the transformed table."""
        if self.is_raw:
            return table
        rows = table.rows.converted(self.of_block)
        declared = frozenset(k for k, j in enumerate(self.sources) if j in table.declared)
        return Table(rows, self.header(table.header), table.label_values, declared=declared)

    def apply_to_data(self, data: Dataset) -> Dataset:
        """Return the transformed rows of a data set, ready to be fitted."""
        return data.with_stored_rows() if self.is_raw else prepare(self.apply_to_table(data.table))

    def log_slopes(self, X: Floats) -> Floats:
        """Return the log derivative of the power of each exact value, and 0 for other cells."""
        values = self.columns.select_used(X)
        if self.powers is None or self.axes is not None:
            return np.zeros_like(values)
        slopes = self.powers.log_slopes(values)
        if censored := list(self.columns.latent.variable_kinds.censored):
            is_exact = self.columns.is_exact(self.columns.modelled(Block(X)))
            slopes[:, censored] *= is_exact[:, censored]
        return np.nan_to_num(slopes)

    def log_jacobian(self, block: Block) -> float:
        """Return the term that turns the transformed rows' log-likelihood into the raw rows'."""
        return float(np.sum(block.row_weights * self.log_slopes(block.X).sum(axis=1)))


def _estimate_powers(data: Dataset) -> Powers:
    columns, block = data.columns, data.raw_subsample
    centre, scale = columns.centre[columns.used], columns.scale[columns.used]
    X, weights = Transform(columns).within_limits(block.X), block.row_weights
    plain = X.copy() if data.kinds.discrete else X
    plain[:, data.kinds.discrete] = np.nan  # their centres and scales are those of latent values
    powers = Powers.estimate(plain, weights, centre, scale)
    powers.leave_alone(data.kinds.discrete)
    if len(data.kinds.censored):
        is_exact = columns.is_exact(data.subsample)
        for j in data.kinds.censored:
            observed = ~np.isnan(X[:, j])
            powers.straighten(j, X[observed, j], weights[observed], is_exact[observed, j])
    return powers


def estimate_transform(
    data: Dataset,
    powers: bool,
    n_components: int | None,
    fixed_powers: dict[int, list[float]] | None = None,
) -> Transform:
    """Return one transform, estimated from the subsample but for any ``censored_powers`` given."""
    transform, block = Transform(data.columns), data.raw_subsample
    if powers:
        estimates = _estimate_powers(data)
        for k, j in enumerate(np.flatnonzero(data.columns.used).tolist()):
            if fixed_powers and j in fixed_powers:
                for field, value in zip(estimates, fixed_powers[j], strict=True):
                    field[k] = value
        transform = Transform(data.columns, estimates)
    if n_components is not None and data.n_variables:
        X = np.ascontiguousarray(transform.apply(block.X)[:, : data.n_variables])
        transform = replace(transform, axes=Axes.estimate(block._replace(X=X), n_components))
    return transform


def is_narrow(data: Dataset) -> bool:
    """Tell whether the rows are enough to model all the columns, with no principal components."""
    n, p = len(data.subsample.X), data.n_variables
    return p <= MAX_NARROW_COLUMNS or p <= min(MAX_ALONE, n / ROWS_FOR_ALONE)


def usual_transforms(data: Dataset) -> list[Transform]:
    """Return the raw and the power-transformed columns, or the principal components of each.

    A table of moderate width gets the components and the transformed columns. The last transform
    has powers.
    """
    if is_narrow(data):
        choices = (True,) if data.is_discrete else (False, True)  # no power changes a level
        return [estimate_transform(data, powers, None) for powers in choices]
    both = [estimate_transform(data, powers, max(COMPONENT_COUNTS)) for powers in (False, True)]
    if data.n_variables <= min(MAX_BESIDE, len(data.subsample.X) / ROWS_FOR_BESIDE):
        return [*both, replace(both[-1], axes=None)]
    return [
        replace(transform, axes=transform.axes._replace(vectors=transform.axes.vectors[:, :k]))
        for transform in both
        for k in COMPONENT_COUNTS
        if transform.axes is not None
    ]
