"""The base class of every estimator: reading tables, reporting their columns, and storage."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from os import PathLike
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from msdbfa._data.column_spec import ColumnSpec
from msdbfa._data.dummies import without_dummies
from msdbfa._data.header import Header
from msdbfa._data.matrices import flatten
from msdbfa._data.reading import FittedColumns, RowFunction, Table, map_rows, read_table
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._io import stored
from msdbfa._io.archive import Tree
from msdbfa._typing import Floats


def _user_limits(header: Header) -> dict[Any, tuple[float | str | None, ...]]:
    """Return the limits of a header's censored columns, in the form that users give them."""
    names, limits = header.display_names(), {}
    for j in header.kind_positions("continuous"):
        ends = zip(header.kinds[j].limits, header.kinds[j].limit_columns, strict=True)
        limits[header.key(j)] = tuple(
            names[k] if k >= 0 else limit if np.isfinite(limit) else None for limit, k in ends
        )
    return limits


def kind_parameters(
    header: Header, by_position: bool = False, continuous: Iterable[int] = ()
) -> dict[str, Any]:
    """Return the ``column_kinds`` and the ``limits`` that declare the kinds of a header.

    A plain continuous column is named only if it is among the columns ``continuous``.
    """
    if by_position:
        header = Header(header.n_columns, kinds=header.kinds)
    kinds: dict[Any, Any] = {header.key(j): "continuous" for j in continuous}
    for j, kind in without_dummies(header.kinds).items():
        has_guessed_order = kind.name == "ordinal" and kind.texts and kind.is_inferred
        if kind.name != "continuous":
            kinds[header.key(j)] = list(kind.texts) if has_guessed_order else kind.name
    for kind in header.kinds.values():
        if kind.dummies:
            kinds[tuple(map(header.key, kind.dummies))] = kind.name
    return {"column_kinds": kinds or "auto", "limits": _user_limits(header) or None}


class TableEstimator(BaseEstimator, ABC):
    """An estimator that is fitted to a table, and that checks later tables against its columns."""

    _takes_kinds: ClassVar[bool] = False  # whether ``column_kinds`` and ``limits`` are parameters
    # The names of all the attributes that ``fit`` may set. Each subclass adds its own.
    _fitted_names: ClassVar[tuple[str, ...]] = (
        "n_features_in_",
        "feature_names_in_",
        "_other_names",
        "_keys",
        "_kinds",
    )

    column_kinds: Any
    limits: Any

    def _store_parameters(self, arguments: dict[str, Any]) -> None:
        """Store the ``locals()`` of ``__init__`` as attributes, untouched, as scikit-learn asks."""
        self.__dict__.update({name: value for name, value in arguments.items() if name != "self"})

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.input_tags.string = tags.input_tags.categorical = self._takes_kinds
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "n_features_in_" in vars(self)

    def _unfitted_copy(self) -> Self:
        """Return a copy for ``fit`` to fill in, so that a failed fit changes nothing."""
        copy = object.__new__(type(self))
        copy.__dict__ = {k: v for k, v in vars(self).items() if k not in self._fitted_names}
        return copy

    @abstractmethod
    def _fit_state(self) -> Tree:
        """Return the fit as a tree of plain values, arrays and other fitted estimators."""

    @abstractmethod
    def _restore(self, state: Tree) -> None:
        """Set the fitted attributes from the result of ``_fit_state``."""

    @abstractmethod
    def _check_consistent(self) -> None:
        """Refuse fitted attributes that contradict each other, as those of a damaged file may."""

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fitted model to one ``.npz`` file, which :func:`msdbfa.load` reads.

        Parameters
        ----------
        path : str or path-like
            The file's name, to which no suffix is added. An existing file is replaced only once
            the new one is completely written, and keeps its owner and permissions.
        """
        check_is_fitted(self)
        stored.save(self, path)

    def __getstate__(self) -> Tree:
        return stored.pickled_state(self)

    def __setstate__(self, state: Tree) -> None:
        stored.restore_pickled(self, state)

    def _set_header(self, header: Header) -> None:
        self.n_features_in_ = header.n_columns
        self._kinds = header.kinds
        self._other_names = None if header.is_text else header.labels  # names that are not text
        self._keys = header.keys
        if header.is_text:
            self.feature_names_in_ = np.array(header.labels, dtype=object)

    @property
    def _header(self) -> Header:
        """The names and kinds of the fitted columns. Users may have replaced the names."""
        check_is_fitted(self)
        if hasattr(self, "feature_names_in_"):
            names = tuple(map(str, self.feature_names_in_))
            return Header(self.n_features_in_, names, True, self._kinds)
        return Header(self.n_features_in_, self._other_names, False, self._kinds, self._keys)

    @property
    def _fitted_columns(self) -> FittedColumns:
        return FittedColumns(self._header, type(self).__name__)

    @property
    def _matrix_shape(self) -> tuple[int, int] | None:
        """The shape of each fitted row if the rows are matrices, and otherwise None."""
        return None

    def _flattened(self, X: Any) -> Any:
        """Return new rows as a table, by flattening them if they are matrices."""
        return X if self._matrix_shape is None else flatten(X, self._matrix_shape)[0]

    def _column_spec(self) -> ColumnSpec:
        """Return the kinds and limits that the parameters declare for the columns."""
        if self._takes_kinds:
            return ColumnSpec(self.column_kinds, self.limits)
        return ColumnSpec(continuous_only=type(self).__name__)

    def _read(self, X: Any, metadata: RowMetadata, as_fitted: bool) -> Table:
        """Read a table. If ``as_fitted`` is true, the table must have the columns of the fit."""
        return read_table(X, metadata, self._fitted_columns if as_fitted else self._column_spec())

    def _map_rows(self, X: Any, function: RowFunction) -> Any:
        """Apply a function of numeric rows to a table that has the fitted columns."""
        return map_rows(self._flattened(X), self._fitted_columns, function)

    @property
    def column_kinds_(self) -> dict[Any, str]:
        """The kind of each column, such as "nominal". A censored column is "continuous"."""
        header = self._header
        kinds = {j: kind.name for j, kind in header.kinds.items()}
        kinds |= {j: kind.name for kind in header.kinds.values() for j in kind.dummies}
        return {header.key(j): kinds.get(j, "continuous") for j in range(header.n_columns)}

    @property
    def limits_(self) -> dict[Any, tuple[float | str | None, ...]]:
        """The ``(low, high)`` limits of each censored column, with None for an open end."""
        return _user_limits(self._header)

    @property
    def levels_(self) -> dict[Any, NDArray[Any]]:
        """The levels of each nominal or ordinal column, in their order."""
        header = self._header
        return {
            header.key(j): np.array(kind.level_names(), dtype=object if kind.texts else None)
            for j, kind in header.kinds.items()
            if kind.has_levels
        }

    def _by_column_name(self, by_position: dict[int, Floats]) -> dict[Any, Floats]:
        header = self._header
        return {header.key(j): values for j, values in by_position.items()}
