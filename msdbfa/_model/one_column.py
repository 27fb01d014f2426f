"""The law of one column of a mixture, given some others."""

import numpy as np

from msdbfa._core.threads import resolve_threads
from msdbfa._data.latent import count_scale
from msdbfa._data.rows import Block
from msdbfa._model.parameters import Side
from msdbfa._model.prediction import Predictor
from msdbfa._model.quadrature import Tabulated
from msdbfa._typing import Floats

SUMMED_COUNTS = 300  # beyond so many, a count is all but a smooth function of its latent value


class OneColumn:
    """What a column records is a rising function of its latent value, whose law is tabulated.

    Parameters
    ----------
    fitted : Predictor
    row : ndarray
        The values that are given, and NaN for all others.
    j : int
        The column, which is not nominal.
    """

    def __init__(self, fitted: Predictor, row: Floats, j: int) -> None:
        self._fitted, self._j, self._kind = fitted, j, fitted.columns.kinds.get(j)
        kept = [j, *np.flatnonzero(~np.isnan(row)).tolist()]
        self._latent, self._row = fitted.of_columns(kept, as_latent=j), row[None, kept]
        law, parameters = self._latent.law, self._latent.parameters
        block, peaks = self._latent.columns.modelled(Block(self._row)), parameters.loc[:, 0]
        order = np.argsort(-self._latent.predict_proba(self._row)[0])
        if len(kept) > 1:
            means = [law.conditional_means(parameters, g, block, 1)[0, 0] for g in order.tolist()]
            peaks = np.where(np.isfinite(means), means, peaks[order])[np.argsort(order)]
        variances = Side(parameters.noise, parameters.loadings).variances[:, 0]
        scales = np.sqrt(variances + np.sum(parameters.skewness[:, 0] ** 2, axis=1))
        self._table = Tabulated(self._log_density, peaks[order], scales[order])

    def _log_density(self, values: Floats) -> Floats:
        fitted, X = self._latent, self._row.repeat(len(values), axis=0)
        X[:, 0] = values
        block, threads = fitted.columns.modelled(Block(X)), resolve_threads(fitted.n_threads)
        with np.errstate(all="ignore"):  # far out there may be no density left
            log_joint = fitted.law.log_joint(fitted.parameters, block, "exact", threads)
            return np.logaddexp.reduce(log_joint, axis=1)

    @property
    def _cuts(self) -> Floats:
        """The latent values at which the record jumps or bends."""
        if self._kind is None:
            return np.empty(0)
        if self._kind.name == "ordinal":
            return self._fitted.parameters.thresholds[
                0, self._fitted.columns.latent.places[self._j]
            ]
        is_count = self._kind.name == "count"
        return (
            count_scale(np.arange(0.5, SUMMED_COUNTS, dtype=np.float64))
            if is_count
            else np.array(self._kind.limits)
        )

    def _recorded(self, latent: Floats) -> Floats:
        if self._kind is None:
            return latent
        return self._fitted.columns.latent.recorded(
            latent, self._j, self._fitted.parameters.thresholds[0]
        )

    def cdf(self, x: Floats) -> Floats:
        """Return the chance of no more than each value."""
        kind, ends = self._kind, x
        if kind is not None and kind.name == "ordinal":
            ends = np.r_[-np.inf, self._cuts, np.inf][np.searchsorted(kind.levels, x, "right")]
        elif kind is not None and kind.name == "count":
            ends = np.where(x < 0, -np.inf, count_scale(np.floor(np.abs(x)) + 0.5))
        elif kind is not None:
            ends = np.select([x < kind.limits[0], x >= kind.limits[1]], [-np.inf, np.inf], x)
        return self._table.cdf(ends)

    def ppf(self, chances: Floats) -> Floats:
        """Return the least values whose ``cdf`` reaches some chances."""
        return self._recorded(self._table.ppf(chances))

    def nodes(self) -> tuple[Floats, Floats]:
        """Return (m, k) values and their masses, which give the column's moments."""
        latent, masses = self._table.nodes(self._cuts)
        return self._recorded(latent), masses
