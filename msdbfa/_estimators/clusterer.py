"""The methods that the mixtures, ``ModelSearch`` and ``AutoCluster`` share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from html import escape
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from msdbfa import _options
from msdbfa._data.dataset import caution_about_weights, check_block
from msdbfa._data.reading import Table, check_values, fill_table, map_rows
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._data.rows import Block
from msdbfa._data.write_back import (
    MAX_EXACT_INTEGER,
    as_pandas,
    decode_levels,
    with_dummies_unfolded,
)
from msdbfa._estimators.base import TableEstimator
from msdbfa._estimators.cluster_names import cluster_names
from msdbfa._fit.fitted_model import FittedModel
from msdbfa._model.frozen_law import FrozenLaw
from msdbfa._report.profile_table import profile_table
from msdbfa._report.result_table import ResultTable, cluster_columns
from msdbfa._typing import Floats, Ints
from msdbfa._warnings import warn

if TYPE_CHECKING:
    from msdbfa._estimators.mixture import BaseMixture

# Imputed values are taken to lie within this many standard deviations of their column's mean.
_MAX_IMPUTED_SDS = 10


def _checked_totals(block: Block, fitted: FittedModel) -> Floats:
    """Check a block, and return the three sums of its weights and its three likelihood totals."""
    return np.concatenate([check_block(block, fitted.header), fitted.likelihood_totals(block)])


def _checked_labels(block: Block, fitted: FittedModel) -> Ints:
    check_values(block, fitted.header)
    return fitted.predict(block.X)


class Clusterer(TableEstimator):
    """An estimator whose fit is a ``FittedModel``, which labels, scores, imputes and draws rows."""

    random_state: Any

    @abstractmethod
    def fit(self, X: Any, y: Any = None, *, labels: Any = None, sample_weight: Any = None) -> Self:
        """Fit to a table."""

    @abstractmethod
    def _fitted_model(self) -> FittedModel:
        """Return the fitted model, or raise ``NotFittedError``."""

    @abstractmethod
    def _final_mixture(self) -> BaseMixture:
        """Return the fitted mixture estimator that gives the labels."""

    @abstractmethod
    def summary(self) -> str:
        """Return a report of the fit, as text to print."""

    def _findings_as_html(self) -> str:
        # The two classes keep a notebook from reading the user's text as mathematics.
        return f'<pre class="tex2jax_ignore mathjax_ignore">{escape(self.summary())}</pre>'

    @property
    def _repr_html_(self) -> Callable[[], str]:
        """What a notebook shows: the summary of a fit, or else scikit-learn's diagram."""
        diagram = super()._repr_html_  # raises if the user asked scikit-learn for plain text
        return self._findings_as_html if self.__sklearn_is_fitted__() else diagram

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        bundle = {"text/plain": repr(self)}
        return (
            bundle | {"text/html": self._repr_html_()} if hasattr(self, "_repr_html_") else bundle
        )

    def _check_columns_are_modelled(self, method: str) -> None:
        """Refuse the named method if the mixture is of principal components, and not of columns."""
        check_is_fitted(self)

    def _check_rows_are_vectors(self, method: str) -> None:
        if self._matrix_shape is not None:
            raise ValueError(
                f"{method} needs rows that have columns, but a MatrixMixture's rows are matrices."
            )

    def _unflattened(self, rows: Any) -> Any:
        """Undo ``_flattened``: return the rows as matrices, if the fitted rows were matrices."""
        shape = self._matrix_shape
        return rows if shape is None else rows.reshape(rows.shape[0], *shape)

    def _read_as_fitted(self, X: Any, metadata: RowMetadata) -> Table:
        """Read new rows, with NaN for any code, such as -999, that the fit took as missing."""
        mask = self._fitted_model().transform.mask
        table = self._read(X, metadata, as_fitted=True)
        if mask is None:
            return table
        return replace(table, rows=table.rows.converted_on_read(mask.codes_alone.of_block))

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

    def predict(self, X: ArrayLike) -> Ints:
        """Return each row's most probable cluster.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows, with NaN for missing values. Dask input gives a lazy result.

        Returns
        -------
        ndarray of int of shape (n_samples,)
        """
        return self._map_rows(X, self._fitted_model().predict)

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Return the probability that each row belongs to each cluster, under the fitted mixture.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows, with NaN for missing values. Dask input gives a lazy result.

        Returns
        -------
        ndarray of shape (n_samples, n_clusters)
        """
        if sparse.issparse(X):
            # scikit-learn's checks require any estimator that answers here to be a classifier.
            raise TypeError("predict_proba does not take a sparse matrix; pass X.toarray().")
        return self._map_rows(X, self._fitted_model().predict_proba)

    def score_samples(self, X: ArrayLike) -> Floats:
        """Return each row's log density in the units of X, over its observed, modelled columns.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows, with NaN for missing values. Dask input gives a lazy result.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        self._check_columns_are_modelled("score_samples")
        return self._map_rows(X, self._fitted_model().score_samples)

    def tail_probability(self, X: ArrayLike) -> Floats:
        """Return, for each row, the probability that the model draws a row of lower density.

        The densities are of the row's observed columns, after any power transforms. The probability
        is uniform for rows from the model, so a threshold of 0.01 flags 1% of them as outliers.

        It is estimated by a simulation with a fixed seed. The relative error is about 5% down to
        1e-7, or 15% for a row with missing values. Smaller probabilities only rank the rows. If any
        column is discrete or censored, the estimate is the proportion of up to 60,000 draws, or
        10,000 for a row with missing values, whose density is no higher. A row gets 0 if it changes
        a column that was constant in the fit, or breaks an exact linear relation between columns,
        or lies far beyond a limit or a level that ``AutoCluster`` guessed.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows, with NaN for missing values. Dask input gives a lazy result.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        self._check_columns_are_modelled("tail_probability")
        function = self._fitted_model().tail_probability
        return map_rows(self._flattened(X), self._fitted_columns, function, if_outside=0.0)

    def score(
        self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the mean log density of the rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows, with NaN for missing values. A row with nothing observed does not count.
        y : ignored
            Present for compatibility with scikit-learn.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row counts.

        Returns
        -------
        float
        """
        self._check_columns_are_modelled("score")
        log_likelihood, total_weight, _ = self._likelihood_totals(X, sample_weight)[0]
        return float(log_likelihood / total_weight)

    def _likelihood_totals(self, X: Any, sample_weight: Any) -> tuple[Floats, list[str]]:
        """Return the log-likelihood, summed weight and entropy, and any warning about weights."""
        table = self._read(X, RowMetadata(sample_weight), as_fitted=True)
        weight_sums, totals = np.split(table.rows.total(_checked_totals, self._fitted_model()), 2)
        if not totals[1] > 0:
            raise ValueError("X has no row with an observed value and a weight above zero.")
        return totals, caution_about_weights(weight_sums)

    def impute(self, X: ArrayLike, *, draw: bool = False, random_state: Any = None) -> Any:
        """Return a copy of X with each missing value replaced by its conditional mean, or a draw.

        In place of a mean, a nominal column gets its most probable level, an ordinal column its
        median level, and a count a whole number. A censored value, which is at one of the
        ``limits``, is replaced too, by a value beyond that limit.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            Rows, with NaN for missing values.
        draw : bool, default=False
            Whether to draw a row's missing values from their joint distribution given its observed
            values, as multiple imputation needs.
        random_state : int, RandomState or Generator, optional
            Seeds the draws. Without it, each call gives new ones.

        Returns
        -------
        ndarray or data frame
            A data frame if X is one. The other cells are unchanged. A column that was entirely
            missing in ``fit`` stays missing, with a warning.
        """
        self._check_columns_are_modelled("impute")
        seed = None
        if _options.check_flag("draw", draw):
            self._check_rows_are_vectors("impute(draw=True)")
            seed = _options.draw_seed(random_state)
        fitted = self._fitted_model()
        columns = fitted.transform.columns
        may_be_huge = np.abs(columns.centre) + _MAX_IMPUTED_SDS * columns.scale > MAX_EXACT_INTEGER
        fill_rows = partial(fitted.impute, seed)
        filled = fill_table(self._flattened(X), self._fitted_columns, fill_rows, may_be_huge)
        explained = [*fitted.ignored, *self._header.kind_positions("ignore")]  # dummies too
        empty = np.setdiff1d(np.flatnonzero(np.isnan(columns.centre)), explained)
        if len(empty):
            names = self._header.names(empty)
            warn(f"Column {names} was never observed in fit, so it stays empty.")
        return self._unflattened(filled)

    def sample(
        self, n_samples: int = 1, *, random_state: Any = None, as_frame: bool = False
    ) -> tuple[Any, Ints]:
        """Draw rows from the fitted model.

        Parameters
        ----------
        n_samples : int, default=1
            The number of rows.
        random_state : int, RandomState or Generator, optional
            The source of randomness. The default is the estimator's ``random_state``.
        as_frame : bool, default=False
            Whether to give a pandas frame, with the fit's column names and text as categories.

        Returns
        -------
        X : ndarray or data frame of shape (n_samples, n_features)
            An array has the dtype object if any column holds text. Censored values are at limits.
        labels : ndarray of int of shape (n_samples,)
            The cluster that each row was drawn from.
        """
        self._check_columns_are_modelled("sample")
        if _options.check_flag("as_frame", as_frame):
            self._check_rows_are_vectors("sample(as_frame=True)")
        seed = _options.draw_seed(self.random_state if random_state is None else random_state)
        n_samples = _options.check_integer("n_samples", n_samples, 1)
        rows, labels = self._fitted_model().sample(n_samples, np.random.default_rng(seed))
        rows, header = with_dummies_unfolded(rows, self._header)
        if as_frame:
            return as_pandas(rows, header), labels
        return self._unflattened(decode_levels(rows, header)), labels

    def marginal(self, columns: Any) -> FrozenLaw:
        """Return the marginal distribution of some columns, under the fitted model.

        Parameters
        ----------
        columns : column or list of columns
            By name, or by position.

        Returns
        -------
        FrozenLaw
            A distribution like SciPy's frozen ones. It has ``logpdf``, ``rvs``, ``mean``, ``cov``,
            ``marginal`` and ``conditional``, and for one column ``cdf`` and ``ppf``.
        """
        return self._joint_law("marginal").marginal(columns)

    def conditional(self, values: Mapping[Any, Any]) -> FrozenLaw:
        """Return the distribution of the other modelled columns, given the values of some columns.

        Parameters
        ----------
        values : mapping
            Maps columns, by name or by position, to their values. A value at a limit is censored.

        Returns
        -------
        FrozenLaw
            A distribution with the methods that :meth:`marginal` lists.
        """
        return self._joint_law("conditional").conditional(values)

    def _joint_law(self, method: str) -> FrozenLaw:
        self._check_columns_are_modelled(method)
        self._check_rows_are_vectors(method)
        return self._fitted_model().law()

    def profile(self, X: ArrayLike, *, sample_weight: ArrayLike | None = None) -> ResultTable:
        """Return summary statistics of each cluster, as a long table that has ``to_pandas()``.

        Each row of X counts in the cluster that ``predict`` gives it. Missing values are left out,
        and a censored value counts as it is recorded in X.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            Rows, with NaN for missing values.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row counts.

        Returns
        -------
        dict of ndarray
            One row for each ``cluster`` and ``column``, or for each ``level`` of a nominal or an
            ordinal column. ``size`` counts the cluster's rows, and ``observed`` those in which the
            column is not missing. A numeric column has ``mean``, ``sd``, ``lower_quartile``,
            ``median`` and ``upper_quartile``, and a level has its proportion, ``share``. Entries
            that do not apply are NaN. ``difference`` is a standardised difference: the cluster's
            mean or share minus that of all other rows, over the root of the mean of the variances.
            If the clusters have names, those are in ``name``.
        """
        return self._profile(X, sample_weight, ("nominal", "ordinal"))

    def _profile(self, X: Any, sample_weight: Any, by_level: tuple[str, ...]) -> ResultTable:
        """Return the table of ``profile``, where the kinds in ``by_level`` get a row per level."""
        fitted = self._fitted_model()
        self._check_rows_are_vectors("profile")
        rows = self._read_as_fitted(X, RowMetadata(sample_weight)).rows
        labels = rows.joined(_checked_labels, fitted)
        table = profile_table(rows, fitted.header, labels, fitted.n_clusters, by_level)
        return ResultTable(cluster_columns(table["cluster"], cluster_names(self)) | table)
