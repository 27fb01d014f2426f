"""What a mixture can do because its rows have columns, which those of a matrix mixture lack."""

from collections.abc import Mapping
from typing import Any

from msdbfa._data.reading import RowFunction
from msdbfa._estimators.shared.mixture import BaseMixture
from msdbfa._estimators.shared.profiling import Profiled
from msdbfa._model.frozen_law import FrozenLaw
from msdbfa._model.importances import importances
from msdbfa._typing import Floats


class VectorMixture(BaseMixture, Profiled):
    """A mixture of rows that are vectors."""

    def _labeller(self) -> tuple[RowFunction, int]:
        return self._predictor().predict, self._fitted_model.n_components

    @property
    def feature_importances_(self) -> Floats:
        """How far each column alone tells the components apart, as shares that sum to 1.

        Each is in proportion to the mutual information of the column and the component under the
        model, so a difference in spread or in shape counts too. One component gives zeros.
        """
        return importances(self._predictor())

    def marginal(self, columns: Any) -> FrozenLaw:
        """Return the law of some columns.

        Parameters
        ----------
        columns : column or list of columns
            By name, or by position.

        Returns
        -------
        FrozenLaw
            It has ``logpdf``, ``rvs``, ``mean``, ``cov``, ``marginal`` and ``conditional``, and for
            one column ``cdf`` and ``ppf``.
        """
        return FrozenLaw._of(self._predictor(), self._header).marginal(columns)

    def conditional(self, values: Mapping[Any, Any]) -> FrozenLaw:
        """Return the law of the other modelled columns, given the values of some.

        Parameters
        ----------
        values : mapping
            From columns to their values. One at a limit is censored.

        Returns
        -------
        FrozenLaw
            As from :meth:`marginal`.
        """
        return FrozenLaw._of(self._predictor(), self._header).conditional(values)
