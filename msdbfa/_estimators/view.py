"""The transformer that comes before a mixture of power transforms or of principal components."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from msdbfa import _options
from msdbfa._data.dataset import prepare
from msdbfa._data.header import Header
from msdbfa._data.kinds import Kind
from msdbfa._data.reading import FittedColumns, Table, map_rows
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._data.write_back import decode_levels, with_dummies_unfolded
from msdbfa._estimators.base import TableEstimator, kind_parameters
from msdbfa._estimators.mixture import BaseMixture
from msdbfa._io import state as states
from msdbfa._io.archive import Tree
from msdbfa._preprocess.artefacts import CellMask
from msdbfa._preprocess.powers import Powers
from msdbfa._preprocess.recoding import with_kinds
from msdbfa._preprocess.transforms import Axes, Transform, estimate_transform
from msdbfa._typing import Floats


class View(TransformerMixin, TableEstimator):
    """A transformer to power transforms of the columns, to principal components, or to both.

    It first drops the columns that are constant, or that are linear functions of others.

    Parameters
    ----------
    power : bool, default=True
        Whether each column gets the Box-Cox or Yeo-Johnson transform that makes it most normal.
    n_components : int, optional
        The number of principal components of the standardised columns to keep.
    column_kinds, limits
        As in :class:`MSDBFA`. Only continuous columns get a power. In the output, text is replaced
        by the numbers of its levels, and nominal columns and the rows' own limits come last.
    missing_codes : mapping, optional
        Takes some columns to lists of the numbers that stand for a missing value, such as -999.
    fixed_powers : mapping, optional
        Takes some columns to transforms that are not estimated, as ``AutoCluster`` sets them. It
        fixes those of censored columns, since the mixture that follows has transformed limits.

    Attributes
    ----------
    powers_ : ndarray of shape (n_features,)
        Each column's power: 1 for no change, and 0 for the logarithm of a positive column. It is
        the Box-Cox parameter of a positive column, and the Yeo-Johnson parameter of any other.
    """

    power: bool
    n_components: int | None
    missing_codes: Any
    fixed_powers: Any
    _takes_kinds = True
    _fitted_names = (*TableEstimator._fitted_names, "_transform", "powers_")

    def __init__(
        self,
        power: bool = True,
        n_components: int | None = None,
        *,
        column_kinds: Any = "auto",
        limits: Any = None,
        missing_codes: Any = None,
        fixed_powers: Any = None,
    ) -> None:
        self._store_parameters(locals())

    def _by_position(self, parameter: str, header: Header) -> dict[int, list[float]]:
        """Check a parameter that takes columns to lists of numbers, and return it by position."""
        mapping = getattr(self, parameter) or {}
        try:
            lists = {column: [float(x) for x in values] for column, values in mapping.items()}
        except (AttributeError, TypeError, ValueError):
            raise ValueError(
                f"{parameter} must map columns to lists of numbers; got {mapping!r}."
            ) from None
        return {header.position(column, parameter): values for column, values in lists.items()}

    def _masked(self, table: Table) -> tuple[Table, CellMask | None]:
        """Return a table with NaN for its missing-value codes, and the mask of those."""
        if not (codes := self._by_position("missing_codes", table.header)):
            return table, None
        mask, kinds = CellMask.from_columns(table.header.n_columns, codes, []), table.header.kinds
        table = replace(table, rows=table.rows.converted_on_read(mask.of_block))
        coded = {j: kinds[j]._replace(missing_codes=tuple(codes[j])) for j in codes if j in kinds}
        return with_kinds(table, coded), mask

    def fit(self, X: ArrayLike, y: object = None, *, sample_weight: Any = None) -> Self:
        """Estimate the powers and the principal components."""
        if self.n_components is not None:
            _options.check_integer("n_components", self.n_components, 1)
        table, mask = self._masked(self._read(X, RowMetadata(sample_weight), as_fitted=False))
        data = prepare(table)
        fixed_powers = self._by_position("fixed_powers", table.header)
        transform = estimate_transform(data, self.power, self.n_components, fixed_powers)
        transform = replace(transform, mask=mask)
        draft = self._unfitted_copy()._set_fit(transform, data.table.header)
        self.__dict__ = draft.__dict__
        return self

    @classmethod
    def _from_transform(cls, transform: Transform, header: Header) -> Self | None:
        """Return a fitted View that applies a transform, or None if that changes nothing."""
        if transform.is_raw:
            return None
        n_components = None if transform.axes is None else transform.axes.vectors.shape[1]
        codes, ignored = {}, []
        if (mask := transform.mask) is not None:
            codes, ignored = mask.codes_by_column, np.flatnonzero(mask.ignored).tolist()
        kinds = {**header.kinds, **dict.fromkeys(ignored, Kind("ignore"))}
        view = cls(
            transform.powers is not None,
            n_components,
            **kind_parameters(replace(header, kinds=kinds)),
            missing_codes={header.key(j): values for j, values in codes.items()} or None,
            fixed_powers={header.key(j): p for j, p in transform.censored_powers().items()} or None,
        )
        return view._set_fit(transform, header)

    def _set_fit(self, transform: Transform, header: Header) -> Self:
        self._transform = transform
        self.powers_ = np.ones(header.n_columns)
        if transform.powers is not None:
            self.powers_[transform.columns.used] = transform.powers.power
        self._set_header(header)
        return self

    def transform(self, X: ArrayLike) -> Floats:
        """Return the transformed rows. Dask input gives a lazy result."""
        check_is_fitted(self)
        return self._map_rows(X, self._transform.apply)

    def inverse_transform(self, X: ArrayLike) -> Any:
        """Return transformed rows in the original columns and units.

        Constant and linearly dependent columns are rebuilt, and ignored columns are missing.
        Principal components give each row's projection on them. If any column holds text, the
        result is an array of objects.
        """
        check_is_fitted(self)
        header = replace(self._transform.header(self._header), kinds={})
        if self._transform.axes is not None and self._transform.columns.latent.with_intervals:
            raise ValueError(
                "Ordinal, count and censored columns cannot be recovered from principal components."
            )
        return map_rows(X, FittedColumns(header, "View.inverse_transform"), self._in_user_columns)

    def _in_user_columns(self, values: Floats) -> Any:
        return decode_levels(*with_dummies_unfolded(self._transform.invert(values), self._header))

    def get_feature_names_out(self, input_features: object = None) -> Any:
        """Return the names of the transformed columns."""
        check_is_fitted(self)
        return np.array(self._transform.header(self._header).display_names(), dtype=object)

    def _check_consistent(self) -> None:
        self._transform.apply(self._transform.columns.centre[None])

    def _fit_state(self) -> Tree:
        transform = self._transform
        return {
            **states.header_state(self._header),
            **states.columns_state(transform.columns),
            "powers": transform.powers and transform.powers._asdict(),
            "axes": transform.axes and transform.axes._asdict(),
            "mask": transform.mask and transform.mask._asdict(),
        }

    def _restore(self, state: Tree) -> None:
        columns = states.restored_columns(state)
        powers = Powers(**state["powers"]) if state["powers"] else None
        axes = Axes(**state["axes"]) if state["axes"] else None
        mask = CellMask(**state["mask"]) if state["mask"] else None
        header = states.restored_header(state, len(columns.used))
        self._set_fit(Transform(columns, powers, axes, mask), header)


def join_pipeline(view: View | None, mixture: BaseMixture) -> Pipeline | BaseMixture:
    """Return a pipeline of a transformer and a mixture, or the mixture if it has no transformer."""
    return Pipeline([("view", view), ("mixture", mixture)]) if view else mixture


def split_pipeline(estimator: Pipeline | BaseMixture) -> tuple[View | None, BaseMixture]:
    """Undo ``join_pipeline``: return the transformer, or None, and the mixture."""
    return (estimator[0], estimator[1]) if isinstance(estimator, Pipeline) else (None, estimator)
