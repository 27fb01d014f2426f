"""The table that says what each cluster is like."""

from typing import Any

from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from msdbfa._data.header import Header
from msdbfa._data.reading import RowFunction, Table, check_values
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._data.rows import Block
from msdbfa._estimators.shared.table_estimator import TableEstimator
from msdbfa._report.profile_table import profile_table


def _groups(block: Block, predict: RowFunction, header: Header) -> Any:
    check_values(block, header)
    return predict(block.X)


class Profiled(TableEstimator):
    """A subclass says how it labels rows."""

    def _labeller(self) -> tuple[RowFunction, int]:
        """Return what gives rows their clusters, and the number of those."""
        raise NotImplementedError

    def _read_fitted(self, X: Any, metadata: RowMetadata) -> Table:
        """Read rows with the fitted columns, without any cells that the fit took as missing."""
        return self._read(X, metadata, as_fitted=True)

    def _profile(self, X: Any, sample_weight: Any, by_level: tuple[str, ...]) -> dict[str, Any]:
        check_is_fitted(self)
        table, (predict, G) = self._read_fitted(X, RowMetadata(sample_weight)), self._labeller()
        groups = table.rows.joined(_groups, predict, self._header)
        return profile_table(table.rows, self._header, groups, G, by_level)

    def profile(self, X: ArrayLike, *, sample_weight: ArrayLike | None = None) -> dict[str, Any]:
        """Return what each cluster is like, as a long table that is ready for ``pandas.DataFrame``.

        Each row of X counts in the cluster that ``predict`` gives it. Missing cells are left out,
        and a censored one counts as it stands in X.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The rows.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row counts.

        Returns
        -------
        dict of ndarray
            One row for each ``cluster`` and ``column``, or for each ``level`` of a nominal or an
            ordinal column. ``size`` counts the cluster's rows, and ``observed`` those that have the
            column. Numbers have a ``mean``, an ``sd``, a ``lower_quartile``, a ``median`` and an
            ``upper_quartile``, and a level has a ``share``; the others are NaN. ``difference`` is
            the mean or the share less that of all the other rows, over the root of the mean of the
            two variances.
        """
        return self._profile(X, sample_weight, ("nominal", "ordinal"))
