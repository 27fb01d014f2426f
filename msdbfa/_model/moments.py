"""The components' means and covariances, and the probabilities of their levels."""

import numpy as np
from scipy import stats

from msdbfa._data.columns import Columns
from msdbfa._data.latent import count_scale
from msdbfa._model.laws.base import Law
from msdbfa._model.parameters import Parameters, Side
from msdbfa._typing import Floats

SUMMED_COUNTS = 300  # counts up to this are summed one by one, and larger ones are integrated


def means(law: Law, parameters: Parameters) -> Floats:
    """Return the (G, p) means, with NaN for a component that has none."""
    shifts = np.array([law.mixing_moments(shapes).shift for shapes in parameters.shapes])
    shifts[np.isinf(shifts)] = np.nan
    return parameters.loc + shifts[:, None] * parameters.skewness.sum(axis=2)


def _symmetric_marginal(parameters: Parameters, columns: Columns, j: int) -> list[Floats]:
    """Return the (G, 1) location, scale and df of the latent value of discrete column j."""
    variable = [int(columns.used[:j].sum())]
    variance = Side(parameters.noise[:, variable], parameters.loadings[:, variable]).variances
    df = parameters.shapes if parameters.dimensions.s else np.full_like(variance, np.inf)
    return [parameters.loc[:, variable], np.sqrt(variance), df]


def level_probabilities(parameters: Parameters, columns: Columns, j: int) -> Floats:
    """Return the (G, levels) probabilities in a nominal or an ordinal column."""
    latent = columns.latent
    if j in latent.nominal:
        return parameters.levels[:, latent.places[j]].copy()
    if j not in latent.ordinal:  # it has one level, or none
        return np.ones((parameters.dimensions.G, len(columns.kinds[j].levels)))
    loc, scale, df = _symmetric_marginal(parameters, columns, j)
    cuts = (parameters.thresholds[:, latent.places[j]] - loc) / scale
    from_cdf = np.diff(stats.t.cdf(cuts, df), prepend=0, append=1)
    from_sf = -np.diff(stats.t.sf(cuts, df), prepend=1, append=0)  # accurate in the upper tail
    return np.where(np.pad(cuts > 0, ((0, 0), (1, 0))), from_sf, from_cdf)


def _mean_count(loc: Floats, scale: Floats, df: Floats) -> Floats:
    """Return the mean count where its latent value is t distributed; NaN if there is none."""
    ends = (count_scale(np.arange(0.5, SUMMED_COUNTS, dtype=np.float64)) - loc) / scale
    edge = count_scale(np.array(float(SUMMED_COUNTS)))
    z = (edge - loc) / scale
    inverse_df = np.where(df > 2, 1 / df, np.nan)
    # The t law's partial moments of orders 0, 1 and 2 beyond z give the mean of the large counts.
    tail = stats.t.sf(z, df)
    boundary = (1 + z * z * inverse_df) * stats.t.pdf(z, df)
    first, second = boundary / (1 - inverse_df), (z * boundary + tail) / (1 - 2 * inverse_df)
    rest = (loc**2 - edge**2) * tail + 2 * loc * scale * first + scale**2 * second
    return stats.t.sf(ends, df).sum(axis=1) + rest[:, 0]


def discrete_mean(parameters: Parameters, columns: Columns, j: int) -> Floats:
    """Return each component's mean of a column with numbers as levels, or of counts."""
    if j in columns.latent.counts:
        return _mean_count(*_symmetric_marginal(parameters, columns, j))
    return level_probabilities(parameters, columns, j) @ columns.kinds[j].levels


def column_means(law: Law, parameters: Parameters, columns: Columns) -> Floats:
    """Return the means of all the user's columns, given the used columns' parameters.

    Text and declared nominal codes have NaN. A censored column has its mean before censoring.
    """
    used_means = means(law, parameters)
    for j in columns.latent.counts + columns.latent.ordinal:
        used_means[:, columns.used[:j].sum()] = discrete_mean(parameters, columns, j)
    extended = columns.extend(used_means)
    extended[:, [j for j, kind in columns.kinds.items() if kind.texts]] = np.nan
    for j in columns.latent.nominal:
        if columns.kinds[j].holds_numbers:
            extended[:, j] = discrete_mean(parameters, columns, j)
    for j, kind in columns.kinds.items():
        if kind.dummies:
            dummies = np.equal.outer(kind.levels, np.arange(len(kind.dummies)))
            extended[:, kind.dummies] = level_probabilities(parameters, columns, j) @ dummies
    return extended


def covariance(law: Law, parameters: Parameters, g: int, columns: Columns) -> Floats:
    """Return component g's covariance of all the user's columns, given the used ones' parameters.

    Where there is a mean and no covariance, the variances are infinite and the rest NaN. The
    entries of a nominal, an ordinal or a count column are NaN.
    """
    moments = law.mixing_moments(parameters.shapes[g])
    if np.isinf(moments.shift_square):
        varies = columns.scale > 0
        matrix = np.where(np.outer(varies, varies), np.nan, 0)
        matrix[varies, varies] = np.inf if np.isfinite(moments.shift) else np.nan
    else:
        skewness = parameters.skewness[g]
        squares = np.diag(skewness[:, 0] ** 2) if law.diagonal_skew else skewness @ skewness.T
        total = skewness.sum(axis=1)
        used = (
            moments.scale * parameters.scale(g)
            + (moments.shift_square - moments.shift_product) * squares
            + (moments.shift_product - moments.shift**2) * np.outer(total, total)
        )
        variables = parameters.dimensions.kinds.discrete
        used[variables] = used[:, variables] = np.nan
        matrix = columns.extend_differences(columns.extend_differences(used).T)
    discrete = [j for j, kind in columns.kinds.items() if kind.is_discrete]
    matrix[discrete] = matrix[:, discrete] = np.nan
    return matrix
