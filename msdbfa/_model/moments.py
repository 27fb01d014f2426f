"""The components' means and covariances, and the probabilities of their levels."""

import numpy as np
from scipy import stats

from msdbfa._data.columns import Columns
from msdbfa._data.latent import count_scale
from msdbfa._model.laws.base import Law
from msdbfa._model.parameters import Parameters, Side
from msdbfa._typing import Floats

_SUMMED_COUNTS = 300  # beyond so many, the sum of the chances of exceeding each is an integral


def means(law: Law, parameters: Parameters) -> Floats:
    """Return the (G, p) means, with NaN for a component that has none."""
    shifts = np.array([law.mixing_moments(shapes).shift for shapes in parameters.shapes])
    shifts[np.isinf(shifts)] = np.nan
    return parameters.loc + shifts[:, None] * parameters.skewness.sum(axis=2)


def _margin(parameters: Parameters, variable: int) -> tuple[Floats, Floats, Floats]:
    """Return the (G, 1) location, scale and df of a variable that has no skewness."""
    variance = Side(parameters.noise[:, [variable]], parameters.loadings[:, [variable]]).variances
    df = parameters.shapes if parameters.dimensions.s else np.full_like(variance, np.inf)
    return parameters.loc[:, [variable]], np.sqrt(variance), df


def level_probabilities(parameters: Parameters, columns: Columns, j: int) -> Floats:
    """Return the (G, levels) probabilities in a nominal or an ordinal column."""
    latent = columns.latent
    if j in latent.nominal:
        return parameters.levels[:, latent.places[j]].copy()
    if j not in latent.ordinal:  # it has one level, or none
        return np.ones((parameters.dimensions.G, len(columns.kinds[j].levels)))
    loc, scale, df = _margin(parameters, int(columns.used[:j].sum()))
    cuts = (parameters.thresholds[:, latent.places[j]] - loc) / scale
    below = np.diff(stats.t.cdf(cuts, df), prepend=0, append=1)
    above = -np.diff(stats.t.sf(cuts, df), prepend=1, append=0)  # which keeps a far tail's digits
    return np.where(np.pad(cuts > 0, ((0, 0), (1, 0))), above, below)


def _mean_count(loc: Floats, scale: Floats, df: Floats) -> Floats:
    """Return the mean count where its latent value is t distributed; NaN if there is none."""
    ends = (count_scale(np.arange(0.5, _SUMMED_COUNTS, dtype=np.float64)) - loc) / scale
    edge = count_scale(np.array(float(_SUMMED_COUNTS)))
    z, inverse = (edge - loc) / scale, np.where(df > 2, 1 / df, np.nan)
    tail, front = stats.t.sf(z, df), (1 + z * z * inverse) * stats.t.pdf(z, df)
    first, second = front / (1 - inverse), (z * front + tail) / (1 - 2 * inverse)
    rest = (loc**2 - edge**2) * tail + 2 * loc * scale * first + scale**2 * second
    return stats.t.sf(ends, df).sum(axis=1) + rest[:, 0]


def discrete_mean(parameters: Parameters, columns: Columns, j: int) -> Floats:
    """Return each component's mean of an ordinal or a count column."""
    if j in columns.latent.counts:
        return _mean_count(*_margin(parameters, int(columns.used[:j].sum())))
    return level_probabilities(parameters, columns, j) @ columns.kinds[j].levels


def column_means(law: Law, parameters: Parameters, columns: Columns) -> Floats:
    """Return the means of all the user's columns, given the used ones' parameters in their units.

    A nominal column has none, nor has one of ordinal text. That of a censored one is uncensored.
    """
    used, latent = means(law, parameters), columns.latent
    for j in latent.counts + latent.ordinal:
        used[:, columns.used[:j].sum()] = discrete_mean(parameters, columns, j)
    extended = columns.extend(used)
    extended[:, [j for j, kind in columns.kinds.items() if kind.texts]] = np.nan
    return extended


def _without_discrete(matrix: Floats, columns: Columns) -> Floats:
    discrete = [j for j, kind in columns.kinds.items() if kind.is_discrete]
    matrix[discrete], matrix[:, discrete] = np.nan, np.nan
    return matrix


def covariance(law: Law, parameters: Parameters, g: int, columns: Columns) -> Floats:
    """Return component g's covariance of all the user's columns, given the used ones' parameters.

    Where there is a mean and no covariance, the variances are infinite and the rest NaN. It is
    NaN too for a nominal, an ordinal or a count column.
    """
    moments, skewness = law.mixing_moments(parameters.shapes[g]), parameters.skewness[g]
    varies, discrete = columns.scale > 0, parameters.dimensions.kinds.discrete
    if np.isinf(moments.shift_square):
        variance = np.inf if np.isfinite(moments.shift) else np.nan
        matrix = np.where(
            np.outer(varies, varies), np.where(np.eye(len(varies)), variance, np.nan), 0
        )
        return _without_discrete(matrix, columns)
    own = np.diag(skewness[:, 0] ** 2) if law.diagonal_skew else skewness @ skewness.T
    total = skewness.sum(axis=1)
    used = (
        moments.scale * parameters.scale(g)
        + (moments.shift_square - moments.shift_product) * own
        + (moments.shift_product - moments.shift**2) * np.outer(total, total)
    )
    used[discrete], used[:, discrete] = np.nan, np.nan
    return _without_discrete(
        columns.extend_differences(columns.extend_differences(used).T), columns
    )
