"""The law of one column of a mixture, given some others."""

import numpy as np

from msdbfa._data.latent import count_scale
from msdbfa._data.rows import Block
from msdbfa._model.moments import SUMMED_COUNTS
from msdbfa._model.parameters import Side
from msdbfa._model.prediction import Predictor
from msdbfa._model.quadrature import Tabulated
from msdbfa._typing import Floats

LATENT_SLACK = 1e-6  # exceeds the relative rounding error of a latent quantile


class OneColumn:
    """The law of column j, which is not nominal, given the values of ``row`` that are not NaN.

    The law of the column's latent value is tabulated. The recorded value rises with the latent one.
    """

    def __init__(self, predictor: Predictor, row: Floats, j: int) -> None:
        self._fitted, self._j = predictor, j
        self._kind = predictor.columns.kinds.get(j)
        columns = [j, *np.flatnonzero(~np.isnan(row)).tolist()]
        self._latent = predictor.of_columns(columns, as_latent=j)
        self._row = row[None, columns]
        law, parameters = self._latent.law, self._latent.parameters
        peaks = parameters.loc[:, 0]
        order = np.argsort(-self._latent.predict_proba(self._row)[0])
        if len(columns) > 1:
            block = self._latent.columns.modelled(Block(self._row))
            means = [law.conditional_means(parameters, g, block, 1)[0, 0] for g in order.tolist()]
            peaks = np.where(np.isfinite(means), means, peaks[order])[np.argsort(order)]
        variances = Side(parameters.noise, parameters.loadings).variances[:, 0]
        scales = np.sqrt(variances + np.sum(parameters.skewness[:, 0] ** 2, axis=1))
        self._table = Tabulated(self._log_density, peaks[order], scales[order])

    def _log_density(self, values: Floats) -> Floats:
        X = self._row.repeat(len(values), axis=0)
        X[:, 0] = values
        block = self._latent.columns.modelled(Block(X))
        law, parameters = self._latent.law, self._latent.parameters
        with np.errstate(all="ignore"):  # far in a tail the density may underflow
            log_joint = law.log_joint(parameters, block, "exact", self._latent.threads)
            return np.logaddexp.reduce(log_joint, axis=1)

    @property
    def _cuts(self) -> Floats:
        """The latent values at which the recorded value jumps or is clipped."""
        if self._kind is None:
            return np.empty(0)
        if self._kind.name == "ordinal":
            places = self._fitted.columns.latent.places
            return self._fitted.parameters.thresholds[0, places[self._j]]
        if self._kind.name == "count":
            return count_scale(np.arange(0.5, SUMMED_COUNTS, dtype=np.float64))
        return np.array(self._kind.limits)

    def _recorded(self, latent: Floats) -> Floats:
        if self._kind is None:
            return latent
        thresholds = self._fitted.parameters.thresholds[0]
        return self._fitted.columns.latent.recorded(latent, self._j, thresholds)

    def tail(self, x: Floats, is_upper: bool, in_logs: bool = False) -> Floats:
        """Return the probability of more than each value or of no more, or its logarithm."""
        kind, ends = self._kind, x
        if kind is not None and kind.name == "ordinal":
            ends = np.r_[-np.inf, self._cuts, np.inf][np.searchsorted(kind.levels, x, "right")]
        elif kind is not None and kind.name == "count":
            ends = np.where(x < 0, -np.inf, count_scale(np.floor(np.abs(x)) + 0.5))
        elif kind is not None:
            low, high = kind.recorded_limits
            ends = np.select([x < low, x >= high], [-np.inf, np.inf], np.clip(x, *kind.limits))
        return self._table.tail(ends, is_upper, in_logs)

    def quantiles(self, probabilities: Floats, is_upper: bool) -> Floats:
        """Return the least values whose cdf rises, or whose sf falls, to some probabilities."""
        latent = self._table.quantiles(probabilities, is_upper)
        values = self._recorded(latent)
        if self._kind is None:
            return values
        # At the very probability of a level, rounding may put the latent value just past its cut.
        lower_values = self._recorded(latent * (1 - LATENT_SLACK * np.sign(latent)) - LATENT_SLACK)
        tails = self.tail(lower_values, is_upper)
        suffices = tails <= probabilities if is_upper else tails >= probabilities
        is_cut = self._kind.is_discrete | (lower_values == self._kind.recorded_limits[0])
        return np.where(suffices & is_cut, lower_values, values)

    def nodes(self) -> tuple[Floats, Floats]:
        """Return (m, k) values and their masses, which give the column's moments."""
        latent, masses = self._table.nodes(self._cuts)
        return self._recorded(latent), masses
