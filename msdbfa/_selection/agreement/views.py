"""The forms of a table's columns that candidates are fitted to."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from msdbfa._data.columns import Columns
from msdbfa._data.dataset import Dataset
from msdbfa._data.header import Header
from msdbfa._data.reading import RowFunction, Table
from msdbfa._data.rows import Block, HeldRows
from msdbfa._data.subsample import draw_subsample
from msdbfa._data.survey import survey_columns
from msdbfa._fit.starts.views import principal_components
from msdbfa._selection.agreement import tuning
from msdbfa._selection.agreement.powers import Powers
from msdbfa._typing import Floats

_RIDGE = 1e-6  # keeps the scores of a row with very few observed cells finite


class Axes(NamedTuple):
    """The leading principal axes, (p, k), of standardised columns."""

    centre: Floats
    scale: Floats
    vectors: Floats

    @classmethod
    def estimate(cls, block: Block, k: int) -> Self:
        """Return the axes. Outlying values are drawn in first, or each would take one."""
        rows = HeldRows([block])
        survey = survey_columns(rows, draw_subsample(rows))
        scale = np.where(survey.scale > 0, survey.scale, 1.0)
        Z = np.nan_to_num(np.clip(block.X - survey.centre, -survey.reach, survey.reach) / scale)
        scores = principal_components(Z, block.row_weights, k)[0]
        vectors = np.einsum("i,ij,ia->ja", block.row_weights, Z, scores)
        lengths = np.maximum(np.linalg.norm(vectors, axis=0), np.finfo(float).tiny)
        return cls(survey.centre, scale, vectors / lengths)

    def apply(self, X: Floats) -> Floats:
        """Return the scores. A row with holes gets those that best fit its observed cells."""
        holes, vectors = np.isnan(X), self.vectors
        Z = np.where(holes, 0.0, (X - self.centre) / self.scale)
        # einsum, because the order of BLAS's sums depends on its threads.
        scores = np.einsum("ij,aj->ia", Z, vectors.T.copy())
        for i in np.flatnonzero(holes.any(axis=1)):
            seen = vectors[~holes[i]]
            gram = np.einsum("ja,jb->ab", seen, seen) + _RIDGE * np.eye(seen.shape[1])
            scores[i] = np.linalg.solve(gram, scores[i]) if len(seen) else np.nan
        return scores


@dataclass(frozen=True)
class View:
    """The used columns, after their powers if there are any, and then along any axes."""

    columns: Columns
    powers: Powers | None = None
    axes: Axes | None = None

    @property
    def is_raw(self) -> bool:
        """Whether a mixture can take the user's columns as they are."""
        return self.powers is None and self.axes is None

    @property
    def name(self) -> str:
        """A few words for ``results_``."""
        name = "raw" if self.powers is None else "power"
        return name if self.axes is None else f"{name}, {self.axes.vectors.shape[1]} components"

    def apply(self, X: Floats) -> Floats:
        """Return rows in this view, given all the user's columns."""
        X = self.columns.of_used(X)
        X = X if self.powers is None else self.powers.apply(X)
        return np.ascontiguousarray(X if self.axes is None else self.axes.apply(X))

    def then(self, function: RowFunction, X: Floats) -> Any:
        """Apply a function to rows in this view."""
        return function(self.apply(X))

    def of_block(self, block: Block) -> Block:
        """Return a block as a mixture in this view takes it."""
        return block if self.is_raw else block._replace(X=self.apply(block.X))

    def header(self, original: Header) -> Header:
        """Return the names of the view's columns. A plain array may stand for them."""
        names = np.array(original.plain())[self.columns.used].tolist()
        if self.axes is not None:
            names = [f"PC{k + 1}" for k in range(self.axes.vectors.shape[1])]
        return Header(len(names), tuple(names))

    def of_table(self, table: Table) -> Table:
        """Return a table in this view."""
        if self.is_raw:
            return table
        return Table(table.rows.converted(self.of_block), self.header(table.header), table.classes)

    def log_jacobian(self, block: Block) -> float:
        """Return what takes a log-likelihood in this view back through its powers."""
        if self.powers is None or self.axes is not None:
            return 0.0
        slopes = np.nansum(self.powers.log_slopes(self.columns.of_used(block.X)), axis=1)
        return float(np.sum(block.row_weights * slopes))


def make_view(data: Dataset, powers: bool, n_components: int | None) -> View:
    """Return one view, estimated from the subsample."""
    columns, block = data.columns, data.raw_subsample
    view = View(columns)
    if powers:
        centre, scale = columns.centre[columns.used], columns.scale[columns.used]
        estimated = Powers.estimate(view.apply(block.X), block.row_weights, centre, scale)
        view = View(columns, estimated)
    if n_components is not None:
        viewed = block._replace(X=view.apply(block.X))
        view = replace(view, axes=Axes.estimate(viewed, n_components))
    return view


def make_views(data: Dataset) -> list[View]:
    """Return the raw view and the power view, or for a wide table their leading components."""
    if data.n_variables < tuning.WIDE:
        return [make_view(data, powers, None) for powers in (False, True)]
    views = [make_view(data, powers, max(tuning.COMPONENTS)) for powers in (False, True)]
    return [
        replace(view, axes=view.axes._replace(vectors=view.axes.vectors[:, :k]))
        for view in views
        for k in tuning.COMPONENTS
        if view.axes is not None
    ]
