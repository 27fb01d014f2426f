"""What every estimator that is fitted to a table has."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from msdbfa._data.column_spec import ColumnSpec
from msdbfa._data.header import Header
from msdbfa._data.reading import FittedColumns, RowFunction, Table, map_rows, read_table
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._io.stored import Stored
from msdbfa._typing import Ints


class TableEstimator(Stored):
    """It takes missing values, and checks new columns against those that it was fitted to."""

    def _keep_parameters(self, arguments: dict[str, Any]) -> None:
        """Store the arguments of ``__init__`` untouched, as scikit-learn requires."""
        self.__dict__.update({name: value for name, value in arguments.items() if name != "self"})

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _fit_attributes(self) -> tuple[str, ...]:
        return ("_other_names", "_kinds", "n_features_in_", "feature_names_in_")

    def _set_header(self, header: Header) -> None:
        self.n_features_in_, self._kinds = header.n_columns, header.kinds
        self._other_names = None if header.is_text else header.labels
        if header.is_text:
            self.feature_names_in_ = np.array(header.labels, dtype=object)

    @property
    def _header(self) -> Header:
        """The fitted columns. Users may have replaced their names."""
        if hasattr(self, "feature_names_in_"):
            names = tuple(map(str, self.feature_names_in_))
            return Header(self.n_features_in_, names, True, self._kinds)
        return Header(self.n_features_in_, self._other_names, False, self._kinds)

    @property
    def _fitted_columns(self) -> FittedColumns:
        return FittedColumns(self._header, type(self).__name__)

    def _column_spec(self) -> ColumnSpec:
        """Return how the parameters say to take the columns."""
        return ColumnSpec(refuser=type(self).__name__)

    def _read(self, X: Any, metadata: RowMetadata, as_fitted: bool) -> Table:
        """Read a table, which if ``as_fitted`` must have the columns of the fit."""
        return read_table(X, metadata, self._fitted_columns if as_fitted else self._column_spec())

    def _map_rows(self, X: Any, function: RowFunction) -> Any:
        return map_rows(X, self._fitted_columns, function)


class Clusterer(TableEstimator):
    """It gives each fitted row a label, and may be told some of them."""

    def fit(self, X: Any, y: Any = None, *, labels: Any = None, sample_weight: Any = None) -> Self:
        """Fit to a table."""
        raise NotImplementedError

    def fit_predict(
        self,
        X: ArrayLike,
        y: object = None,
        *,
        labels: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Ints:
        """Fit as :meth:`fit` does, and return ``labels_``."""
        return self.fit(X, labels=labels, sample_weight=sample_weight).labels_
