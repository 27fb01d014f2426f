"""The transformer in front of a mixture that was fitted to a view of the columns."""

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
from msdbfa._data.reading import FittedColumns, map_rows
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._data.write_back import decode_levels
from msdbfa._estimators.base import TableEstimator, kind_parameters
from msdbfa._estimators.mixture import BaseMixture
from msdbfa._io import state as states
from msdbfa._io.archive import Tree
from msdbfa._preprocess.artefacts import CellMask
from msdbfa._preprocess.powers import Powers
from msdbfa._preprocess.transforms import Axes, Transform, estimate_transform
from msdbfa._typing import Floats


class View(TransformerMixin, TableEstimator):
    """Drops constant and derived columns, and then makes the rest symmetric, fewer, or both.

    Parameters
    ----------
    power : bool, default=True
        Whether each column gets the Box-Cox or Yeo-Johnson transform that makes it most normal.
    n_components : int, optional
        The number of principal components of the standardised columns to keep.
    column_kinds, limits
        As in :class:`MSDBFA`. Only continuous columns get a power. Text becomes the numbers of its
        levels, and nominal columns come last.

    Attributes
    ----------
    powers_ : ndarray of shape (n_features,)
        Each column's power: 1 for no change, and 0 for the logarithm of a positive column. A column
        with other values gets that power of Yeo and Johnson's transform.
    """

    power: bool
    n_components: int | None
    _takes_kinds = True
    _fitted_names = (*TableEstimator._fitted_names, "_transform", "powers_")

    def __init__(
        self,
        power: bool = True,
        n_components: int | None = None,
        *,
        column_kinds: Any = "auto",
        limits: Any = None,
    ) -> None:
        self._keep_parameters(locals())

    def fit(self, X: ArrayLike, y: object = None, *, sample_weight: Any = None) -> Self:
        """Estimate the powers and the components."""
        if self.n_components is not None:
            _options.check_integer("n_components", self.n_components, 1)
        data = prepare(self._read(X, RowMetadata(sample_weight), as_fitted=False))
        transform = estimate_transform(data, self.power, self.n_components)
        self.__dict__ = self._unfitted_copy()._adopt(transform, data.table.header).__dict__
        return self

    @classmethod
    def _of(cls, transform: Transform, header: Header) -> Self | None:
        """Return the fitted view of a transform, or None if the transform changes nothing."""
        if transform.is_raw:
            return None
        n_components = None if transform.axes is None else transform.axes.vectors.shape[1]
        view = cls(transform.powers is not None, n_components, **kind_parameters(header))
        return view._adopt(transform, header)

    @staticmethod
    def _before(view: View | None, mixture: BaseMixture) -> Pipeline | BaseMixture:
        """Return a mixture as users get it: in a pipeline after its view, if it has one."""
        return Pipeline([("view", view), ("mixture", mixture)]) if view else mixture

    @staticmethod
    def _split(estimator: Pipeline | BaseMixture) -> tuple[View | None, BaseMixture]:
        """Return the view, if there is one, and the mixture. This undoes ``_before``."""
        return (
            (estimator[0], estimator[1]) if isinstance(estimator, Pipeline) else (None, estimator)
        )

    def _adopt(self, transform: Transform, header: Header) -> Self:
        self._transform, self.powers_ = transform, np.ones(header.n_columns)
        if transform.powers is not None:
            self.powers_[transform.columns.used] = transform.powers.power
        self._set_header(header)
        return self

    def transform(self, X: ArrayLike) -> Floats:
        """Return the rows in this view. Dask input gives a lazy result."""
        check_is_fitted(self)
        return self._map_rows(X, self._transform.apply)

    def inverse_transform(self, X: ArrayLike) -> Any:
        """Return rows of the view in the user's columns and units.

        Constant and derived columns are rebuilt, and any that were ignored are missing. Principal
        components give the nearest rows that they span. If any column holds text, the result is an
        array of objects.
        """
        check_is_fitted(self)
        names = replace(self._transform.header(self._header), kinds={})
        if self._transform.axes is not None and self._transform.columns.latent.with_intervals:
            raise ValueError(
                "Levels, counts and limits cannot be had back from principal components."
            )
        return map_rows(X, FittedColumns(names, "View.inverse_transform"), self._in_user_columns)

    def _in_user_columns(self, values: Floats) -> Any:
        return decode_levels(self._transform.invert(values), self._header)

    def get_feature_names_out(self, input_features: object = None) -> Any:
        """Return the names of the view's columns."""
        check_is_fitted(self)
        return np.array(self._transform.header(self._header).display_names(), dtype=object)

    def _check_usable(self) -> None:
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
        columns, powers, axes = states.restored_columns(state), state["powers"], state["axes"]
        mask = CellMask(**state["mask"]) if state["mask"] else None
        transform = Transform(columns, powers and Powers(**powers), axes and Axes(**axes), mask)
        self._adopt(transform, states.restored_header(state, len(columns.used)))
