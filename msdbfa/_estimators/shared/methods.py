"""What a fitted mixture can do with rows."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import DensityMixin

from msdbfa._data.dataset import caution_about_weights, check_block
from msdbfa._data.header import Header
from msdbfa._data.reading import RowFunction
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._data.rows import Block
from msdbfa._estimators.shared.generating import Generating, Generator
from msdbfa._estimators.shared.table_estimator import Clusterer
from msdbfa._model import moments
from msdbfa._model.criteria import information_criteria
from msdbfa._model.imputation import impute
from msdbfa._model.prediction import Predictor
from msdbfa._model.tail_probability import Tails
from msdbfa._report.mixture_summary import MixtureFacts, summarise
from msdbfa._typing import Floats, Ints
from msdbfa._warnings import warn


def _checked_totals(block: Block, predictor: Predictor, header: Header) -> Floats:
    return np.concatenate([check_block(block, header), predictor.totals(block)])


class MixtureMethods(DensityMixin, Clusterer, Generating):
    """A subclass fits, and supplies the predictor."""

    n_parameters_: int

    def _predictor(self) -> Predictor:
        raise NotImplementedError

    def _facts(self) -> MixtureFacts:
        raise NotImplementedError

    def _generator(self, method: str) -> Generator:
        fitted = self._predictor()
        return Generator(fitted.columns, partial(impute, fitted), fitted.sample)

    def _map_rows(self, X: Any, function: RowFunction) -> Any:
        return super()._map_rows(self._flattened(X), function)

    def _factor_scores(self, X: ArrayLike) -> Floats:
        """Do ``transform``'s work, without scikit-learn's wrapping of the output."""
        return self._map_rows(X, self._predictor().transform)

    @property
    def means_(self) -> Floats:
        """The components' means, in the shape of ``locations_``; NaN where the tails allow none.

        A nominal column has none either, nor has one of ordinal text. The mean of a censored column
        is that of the values before they were censored.
        """
        fitted = self._predictor()
        return self._shaped(moments.column_means(fitted.law, fitted.parameters, fitted.columns))

    @property
    def covariances_(self) -> Floats:
        """The components' (G, p, p) covariances, which are made on demand.

        Where the tails allow none they are NaN, but for infinite variances if there is a mean.
        They are NaN too for a nominal, an ordinal or a count column.
        """
        fitted = self._predictor()
        law, parameters, columns = fitted.law, fitted.parameters, fitted.columns
        components = range(parameters.dimensions.G)
        return np.array([moments.covariance(law, parameters, g, columns) for g in components])

    def _level_probabilities(self) -> dict[int, Floats]:
        fitted = self._predictor()
        with_levels = [j for j, kind in fitted.columns.kinds.items() if kind.has_levels]
        return {
            j: moments.level_probabilities(fitted.parameters, fitted.columns, j)
            for j in with_levels
        }

    def predict(self, X: ArrayLike) -> Ints:
        """Return each row's most probable component.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows, with NaN for missing values. Dask input gives a lazy result.

        Returns
        -------
        ndarray of int of shape (n_samples,)
        """
        return self._map_rows(X, self._predictor().predict)

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Return the probability that each row belongs to each component.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows, with NaN for missing values. Dask input gives a lazy result.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
        """
        return self._map_rows(X, self._predictor().predict_proba)

    def score_samples(self, X: ArrayLike) -> Floats:
        """Return the log density of each row's observed values.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows, with NaN for missing values. Dask input gives a lazy result.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._map_rows(X, self._predictor().score_samples)

    def tail_probability(self, X: ArrayLike) -> Floats:
        """Return the chance that a row from the mixture is less likely than each of these.

        Both are judged by the columns that the row has. The chance is uniform on the model's own
        data, so a threshold of 0.01 flags 1% of them. It comes from a fixed simulation, which is
        good to about 5% of the chance down to 1e-7, or 15% for a row with holes. Smaller chances
        only rank the rows. With any column that is not plain continuous, it counts up to 60,000
        plain draws instead, or 10,000 with holes, and those that are just as likely count too. A
        row gets 0 if it changes a column that was constant in the fit, or breaks the formula of one
        that was derived from others.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows, with NaN for missing values. Dask input gives a lazy result.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._map_rows(X, Tails(self._predictor()))

    def score(
        self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the mean log density of the rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows. One with nothing observed does not count.
        y : ignored
            Present for scikit-learn's sake.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row counts.

        Returns
        -------
        float
        """
        log_likelihood, size, _ = self._assess(X, sample_weight)[0]
        return float(log_likelihood / size)

    def _assess(self, X: ArrayLike, sample_weight: ArrayLike | None) -> tuple[Floats, list[str]]:
        """Return the totals of ``Predictor.totals``, and any caution about the weights."""
        predictor = self._predictor()
        table = self._read(X, RowMetadata(sample_weight), as_fitted=True)
        weights, totals = np.split(table.rows.total(_checked_totals, predictor, table.header), 2)
        if not totals[1] > 0:
            raise ValueError("X has no row with an observed value and a weight above zero.")
        return totals, caution_about_weights(weights)

    def _criterion(self, name: str, X: ArrayLike, sample_weight: ArrayLike | None) -> float:
        totals, cautions = self._assess(X, sample_weight)
        for caution in cautions:
            warn(caution)
        return information_criteria(totals, self.n_parameters_)[name]

    def bic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the Bayesian information criterion, k log n - 2 log L. Lower is better.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows. One with nothing observed does not count.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row counts.

        Returns
        -------
        float
        """
        return self._criterion("bic", X, sample_weight)

    def aic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return Akaike's criterion, 2 k - 2 log L, with the arguments of :meth:`bic`."""
        return self._criterion("aic", X, sample_weight)

    def icl(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the integrated completed likelihood, with the arguments of :meth:`bic`.

        It is BIC minus twice the summed log probability of each row's predicted component, so it
        prefers groups that overlap little. Lower is better.
        """
        return self._criterion("icl", X, sample_weight)

    def summary(self) -> str:
        """Return a report of the fit, as text to print."""
        return summarise(self._facts())
