"""Box probabilities of a multivariate t whose scale matrix is singular.

With a root of the scale that has d rows and r < d columns, X = root Z / t, where Z is standard
normal in r dimensions and t is the mixing variable. So the box is a polytope of Z. As in Genz and
Kwong's method, the variables of Z are drawn in turn, each within the limits of all the rows in
which it is the last. The draws are tilted as in Botev's method, so that tails keep their digits.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special
from scipy.stats import qmc

from msdbfa._core.integrate.general import general_t, tilt
from msdbfa._typing import Floats, Ints
from msdbfa.stats._scale import ZERO_VARIANCE, correlation_root

N_REPLICATES = 8  # differently scrambled Sobol sequences, whose spread gives the error
STANDARD_ERRORS = 3.5  # in a reported error; Student's t with 7 df exceeds it once in a hundred
BATCH_SIZE = 1024  # points of one replicate; fewer can miss a rare region without showing an error
MAX_DRAWS = 2e7  # of normal variables for one box, which take a few seconds
NORMAL_DF = 1e15  # with more degrees of freedom, the mixing variable is 1 to within rounding
MIXING_KNOTS = special.ndtr(np.linspace(-4, 4, 9))  # the tilt is solved at these quantiles of t
MIN_THICKNESS = 1e-9  # of a polytope, over the size of its limits; a thinner one is flat
NARROW = 1e-5  # where the log density changes by less within an interval, it is taken as constant
TINY = 1e-300


class Polytope(NamedTuple):
    """The values z for which ``lower < rows @ z < upper``. Each row has length 1."""

    rows: Floats
    lower: Floats
    upper: Floats

    def half_spaces(self) -> tuple[Floats, Floats, Floats]:
        """Return each finite limit as ``normal @ z > offset``, with the width of its interval."""
        offsets = np.r_[self.lower, -self.upper]
        is_finite = np.isfinite(offsets)
        normals = np.vstack([self.rows, -self.rows])
        widths = np.tile(self.upper - self.lower, 2)
        return normals[is_finite], offsets[is_finite], widths[is_finite]

    def has_volume(self) -> bool:
        """Tell whether some point lies strictly within all the limits."""
        normals, offsets, widths = self.half_spaces()
        if offsets.max() < 0:
            return True
        unit = offsets.max() or np.abs(offsets[offsets < 0]).min(initial=1)
        # The last unknown is the point's margin, as a fraction of the unit or of a narrow interval.
        constraints = np.column_stack([-normals, np.minimum(widths / unit, 1)])
        bounds = [(None, None)] * normals.shape[1] + [(0, 1)]
        costs = -np.eye(len(bounds))[-1]
        slacks = np.minimum(-offsets / unit, 1 / MIN_THICKNESS)
        best = optimize.linprog(costs, constraints, slacks, bounds=bounds)
        is_infeasible = best.status == 2
        return not (is_infeasible or (best.success and -best.fun < MIN_THICKNESS))

    def distance(self) -> float:
        """Return the distance from the origin, by Lawson and Hanson's least distance program."""
        normals, offsets, _ = self.half_spaces()
        unit = offsets.max()
        if unit <= 0:
            return 0.0
        matrix = np.vstack([normals.T, np.maximum(offsets / unit, -1 / MIN_THICKNESS)])
        residual = optimize.nnls(matrix, np.eye(len(matrix))[-1], maxiter=100 * len(offsets))[1]
        return float(unit * np.sqrt(max(residual, MIN_THICKNESS) ** -2 - 1))


def _log_interval_mass(low: Floats, high: Floats, width: Floats) -> Floats:
    """Return the log probability of a standard normal's intervals, which lean to the left."""
    log_below_high = special.log_ndtr(high)
    log_mass = log_below_high + np.log(-np.expm1(special.log_ndtr(low) - log_below_high))
    log_flat_mass = np.log(width / np.sqrt(2 * np.pi)) - (high - width / 2) ** 2 / 2
    log_mass = np.where(width * (np.abs(high) + 1) < NARROW, log_flat_mass, log_mass)
    return np.where((width > 0) & ~np.isnan(log_mass), log_mass, -np.inf)


def _truncated_normals(
    low: Floats, high: Floats, centre: Floats, uniform: Floats
) -> tuple[Floats, Floats]:
    """Return draws from normals of variance 1 within intervals, and the intervals' log masses."""
    # An interval that leans right is mirrored, since the normal's cdf is accurate on the left.
    is_mirrored = low - centre > centre - high
    left = np.where(is_mirrored, centre - high, low - centre)
    right = np.where(is_mirrored, centre - low, high - centre)
    log_mass = _log_interval_mass(left, right, high - low)
    log_fraction = np.log(np.where(is_mirrored, 1 - uniform, uniform))
    offsets = special.ndtri_exp(np.logaddexp(special.log_ndtr(left), log_fraction + log_mass))
    draws = np.clip(centre + np.where(is_mirrored, -offsets, offsets), low, high)
    return np.where(np.isfinite(draws), draws, 0), log_mass


def _triangular(polytope: Polytope, mixing: float) -> tuple[Floats, Ints]:
    """Return a polytope's rows after a rotation that makes them triangular, and their last columns.

    The rows that the axes so far span have zeros from there on. Each new axis spans as many more
    rows as it can, since limits that apply early make the weights smooth. Among such axes, it has
    the least probable interval, given the earlier variables at their medians.
    """
    remainders = polytope.rows.copy()
    gram = np.einsum("ia,ja->ij", remainders, remainders)
    rotated = np.zeros_like(remainders)
    last_columns = np.full(len(rotated), -1)
    means = np.zeros(len(rotated))
    k = 0
    while (open_rows := np.flatnonzero(last_columns < 0)).size:
        sd = np.linalg.norm(remainders[open_rows], axis=1)
        low, high = ((mixing * limit - means)[open_rows] / sd for limit in polytope[1:])
        medians, log_mass = _truncated_normals(low, high, np.zeros_like(sd), np.full_like(sd, 0.5))
        cosines = gram[np.ix_(open_rows, open_rows)] / np.outer(sd, sd)
        n_spanned = np.sum(1 - cosines**2 < np.sqrt(ZERO_VARIANCE), axis=1)
        best = np.lexsort([log_mass, -n_spanned])[0]
        axis = remainders[open_rows[best]] / sd[best]
        rotated[open_rows, k] = np.einsum("ja,a->j", remainders[open_rows], axis)
        remainders -= np.outer(rotated[:, k], axis)
        gram -= np.outer(rotated[:, k], rotated[:, k])
        means += rotated[:, k] * medians[best]
        is_spanned = np.sum(remainders[open_rows] ** 2, axis=1) <= ZERO_VARIANCE
        last_columns[open_rows[is_spanned]] = k
        k += 1
    return rotated[:, :k], last_columns


class _Sampler:
    """Importance sampling of the probability that Z / t lies in a polytope."""

    def __init__(self, polytope: Polytope, df: float) -> None:
        self._df = df
        self._distance = polytope.distance()
        rows, last_columns = _triangular(polytope, self._mixing(np.array([0.5]))[0])
        self.rank = rows.shape[1]
        # Each row is divided by its last entry, so that it gives the limits of its last variable.
        divisors = rows[np.arange(len(rows)), last_columns]
        self._rows = rows / divisors[:, None]
        self._lower, self._upper = np.sort(np.array(polytope[1:]) / divisors, axis=0)
        self._rows_by_variable = [np.flatnonzero(last_columns == k) for k in range(self.rank)]
        self._knots = np.unique(self._mixing(MIXING_KNOTS))
        gram = np.ascontiguousarray(np.einsum("ia,ja->ij", self._rows, self._rows))
        shifts = tilt.saddle_shifts(gram, self._lower, self._upper, self._knots)
        is_later = last_columns[:, None] > np.arange(self.rank)
        self._tilts = np.nan_to_num(np.einsum("mj,jk->km", shifts, self._rows * is_later))

    def _mixing(self, uniform: Floats) -> Floats:
        """Return quantiles of t's proposal: the law of t, shrunk for a distant polytope."""
        if self._df > NORMAL_DF:
            return np.ones_like(uniform)
        chi = np.sqrt(2 * special.gammaincinv(self._df / 2, uniform))
        return np.maximum(chi / np.hypot(np.sqrt(self._df), self._distance), TINY)

    def log_weights(self, uniform: Floats) -> Floats:
        """Return the log importance weights of (rank + 1, n) points of the unit cube."""
        mixing = self._mixing(uniform[0])
        log_weights = np.zeros(len(mixing))
        if self._df <= NORMAL_DF:
            log_shrinkage = np.logaddexp(0, 2 * np.log(self._distance) - np.log(self._df))
            log_weights += ((mixing * self._distance) ** 2 - self._df * log_shrinkage) / 2
        z = np.empty((self.rank, len(mixing)))
        for k, rows in enumerate(self._rows_by_variable):
            # einsum, because the order of BLAS's sums depends on its threads.
            earlier = np.einsum("ja,an->jn", self._rows[rows, :k], z[:k])
            low = (self._lower[rows, None] * mixing - earlier).max(axis=0)
            high = (self._upper[rows, None] * mixing - earlier).min(axis=0)
            centre = np.interp(mixing, self._knots, self._tilts[k])
            z[k], log_mass = _truncated_normals(low, high, centre, uniform[k + 1])
            log_weights += log_mass + centre * (centre / 2 - z[k])
        return log_weights


def _sampled_log_probability(polytope: Polytope, df: float, rtol: float) -> tuple[float, float]:
    """Return a polytope's log probability and its error. The points double until rtol is met."""
    sampler = _Sampler(polytope, df)
    sequences = [qmc.Sobol(sampler.rank + 1, seed=seed) for seed in range(N_REPLICATES)]
    log_sums = np.full(N_REPLICATES, -np.inf)
    n_batches = 1
    while True:
        while sequences[0].num_generated < n_batches * BATCH_SIZE:
            points = np.vstack([sequence.random(BATCH_SIZE) for sequence in sequences])
            # Sobol's points are multiples of 2^-30. Half a step keeps them away from 0.
            log_weights = sampler.log_weights(np.ascontiguousarray(points.T) + 2.0**-31)
            by_replicate = log_weights.reshape(N_REPLICATES, BATCH_SIZE)
            log_sums = np.logaddexp(log_sums, special.logsumexp(by_replicate, axis=1))
        n_points = N_REPLICATES * n_batches * BATCH_SIZE
        log_total = special.logsumexp(log_sums)
        spread = np.std(np.exp(log_sums - log_total), ddof=1) * np.sqrt(N_REPLICATES)
        error = STANDARD_ERRORS * spread if log_total > -np.inf else np.inf
        if error <= rtol or 2 * n_points * (sampler.rank + 1) > MAX_DRAWS:
            return min(log_total - np.log(n_points), 0), error
        n_batches *= 2


def _without_repeats(polytope: Polytope) -> Polytope:
    """Return a polytope with each set of parallel rows as one, and no row that has no limit."""
    rows = polytope.rows
    cosines = np.einsum("ia,ja->ij", rows, rows)
    first_parallel = (1 - cosines**2 <= ZERO_VARIANCE).argmax(axis=1)
    signs = np.sign(cosines[np.arange(len(rows)), first_parallel])
    ends = np.sort([signs * polytope.lower, signs * polytope.upper], axis=0)
    lower = np.full(len(rows), -np.inf)
    upper = np.full(len(rows), np.inf)
    np.maximum.at(lower, first_parallel, ends[0])
    np.minimum.at(upper, first_parallel, ends[1])
    is_limited = (lower > -np.inf) | (upper < np.inf)
    return Polytope(rows[is_limited], lower[is_limited], upper[is_limited])


def _polytope_log_probability(polytope: Polytope, df: float, rtol: float) -> tuple[float, float]:
    """Return the log probability of a polytope without parallel rows, and its error."""
    rows, lower, upper = polytope
    if not len(rows):
        return 0.0, 0.0
    if (lower >= upper).any():
        return -np.inf, 0.0
    correlation = np.ascontiguousarray(np.einsum("ia,ja->ij", rows, rows))
    if correlation_root(correlation).shape[1] == len(rows):  # the rows that are left form a box
        log_p, error = general_t.log_probability(lower[None], upper[None], correlation, df, rtol, 1)
        return log_p[0], error[0]
    return _sampled_log_probability(polytope, df, rtol) if polytope.has_volume() else (-np.inf, 0.0)


def log_probability(
    lower: Floats, upper: Floats, scale: Floats, df: float, rtol: float
) -> tuple[Floats, Floats]:
    """Return log P(lower < X <= upper) for (n, d) limits, and the estimated relative error of P.

    X is centred at 0, so a coordinate without variance is always 0.
    """
    varies = scale.diagonal() > 0
    is_possible = ((lower < 0) & (upper >= 0))[:, ~varies].all(axis=1)
    log_p = np.where(is_possible, 0.0, -np.inf)
    errors = np.zeros(len(lower))
    if not varies.any():
        return log_p, errors
    sd = np.sqrt(scale.diagonal()[varies])
    root = correlation_root(scale[np.ix_(varies, varies)] / np.outer(sd, sd))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    with np.errstate(all="ignore"):  # limits may be infinite, and a draw's interval may be empty
        for i in np.flatnonzero(is_possible):
            polytope = Polytope(root, lower[i, varies] / sd, upper[i, varies] / sd)
            log_p[i], errors[i] = _polytope_log_probability(_without_repeats(polytope), df, rtol)
    return log_p, errors
