"""What makes an ``AutoCluster`` a model of the user's columns, in the user's units."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from msdbfa._auto.transformed_mixture import TransformedMixture
from msdbfa._data.columns import Columns
from msdbfa._data.reading import RowFunction, Table
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._estimators.shared.generating import Generating, Generator
from msdbfa._estimators.shared.profiling import Profiled
from msdbfa._io.archive import Tree
from msdbfa._preprocess.transforms import Transform
from msdbfa._report.cluster_moments import MAX_COVARIANCES
from msdbfa._typing import Floats, Ints


class WholeModel(Generating, Profiled):
    """A subclass has a mixture behind a view, and what it found in its rows."""

    estimator_: Any
    _findings: Tree

    @property
    def _mixture(self) -> Any:
        check_is_fitted(self)
        return self.estimator_[-1] if self._step else self.estimator_

    @property
    def _step(self) -> Any:
        return self.estimator_[0] if isinstance(self.estimator_, Pipeline) else None

    @property
    def _transform(self) -> Transform:
        columns = self._mixture._columns
        return self._step._transform if self._step else Transform(columns)

    def _after_view(self, method: str) -> RowFunction:
        return partial(self._transform.apply_then, getattr(self._mixture._predictor(), method))

    def _labeller(self) -> tuple[RowFunction, int]:
        return self._after_view("predict"), len(self._mixture.weights_)

    def _read_fitted(self, X: Any, metadata: RowMetadata) -> Table:
        table, mask = super()._read_fitted(X, metadata), self._transform.mask
        if mask is None:
            return table
        return replace(table, rows=table.rows.converted_on_read(mask.codes_alone.of_block))

    def _kept(self, name: str) -> Any:
        """Return one of the findings that files have from format version 3 on."""
        check_is_fitted(self)
        if name not in self._findings:
            raise AttributeError(
                f"This AutoCluster was stored by a release that kept no {name}. Fit it again."
            )
        return self._findings[name]

    @property
    def weights_(self) -> Floats:
        """The clusters' shares of the fitted rows, by their memberships."""
        return self._kept("moments")["weights"].copy()

    @property
    def means_(self) -> Floats:
        """The (n_clusters, n_features) means of the fitted rows, weighted by their memberships.

        Each is of the rows that have the column, with a censored value as it stands. A nominal
        column, a column of text and an identifier have NaN.
        """
        return self._kept("moments")["means"].copy()

    @property
    def covariances_(self) -> Floats:
        """Their (n_clusters, n_features, n_features) covariances, likewise.

        Each is of the rows that have both columns. They are not kept for a very wide table.
        """
        matrices = self._kept("moments")["covariances"]
        if not matrices.size:
            raise AttributeError(
                f"covariances_ would have more than {MAX_COVARIANCES:,} entries, so it was not "
                "kept. profile(X) gives each cluster's deviations."
            )
        return matrices.copy()

    @property
    def feature_importances_(self) -> Floats:
        """How far each column alone tells the clusters apart, as shares that sum to 1.

        Each is in proportion to the mutual information of the column and ``labels_``, so a
        difference in spread counts too. One cluster gives zeros.
        """
        return self._kept("importances").copy()

    def _through_view(self, method: str) -> TransformedMixture:
        transform, found = self._transform, self._findings
        if transform.axes is not None:
            raise ValueError(
                f"{method} needs a model of all the columns, but the clusters are of "
                f"{transform.axes.vectors.shape[1]} principal components, which leave most of each "
                "row undescribed. estimator_[-1] is the model of those components."
            )
        lowest = np.full(len(transform.columns.used), np.nan)
        if "moments" in found:
            lowest = found["moments"]["lowest"]
        elif (powers := transform.powers) is not None:  # a file of format version 2
            lowest[transform.columns.used] = np.where(
                powers.positive, powers.lowest * powers.unit, -1
            )
        quantiles = found.get("noise_quantiles", np.empty((0, 0)))
        noise = found.get("noise_columns", np.empty(0, dtype=np.intp))
        return TransformedMixture(transform, self._mixture._predictor(), lowest, noise, quantiles)

    def _generator(self, method: str) -> Generator:
        model = self._through_view(method)
        return Generator(model.transform.columns, model.impute, model.sample)

    def _never_observed(self, columns: Columns) -> Ints:
        unseen, mask = super()._never_observed(columns), self._transform.mask
        return unseen if mask is None else unseen[~mask.ignored[unseen]]

    def score_samples(self, X: ArrayLike) -> Floats:
        """Return each row's log density in the units of X, over the columns that are modelled."""
        return self._map_rows(X, self._through_view("score_samples").score_samples)

    def tail_probability(self, X: ArrayLike) -> Floats:
        """Return the chance of a less likely row than each, as :meth:`MSDBFA.tail_probability`.

        Rows are compared by their density after any transforms.
        """
        return self._map_rows(X, self._through_view("tail_probability").tail_probability)
