"""The distribution function and the quantiles of one variable, from its log density alone.

The variable is stretched by an inverse hyperbolic sine, which makes power tails exponential. Panels
are halved until a polynomial matches the log density in each, so far tails keep their digits.
A tail that is too slight for the table is integrated in the same way when it is asked for.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.special import logsumexp

from msdbfa._typing import Bools, Floats, Ints

DEGREE = 10  # of the Chebyshev polynomial in each panel
TOLERANCE = 1e-6  # bounds a polynomial's last two coefficients, and so the density's relative error
NOISE_LEVEL = 3e-3  # a smaller error that halving does not reduce comes from the density itself
MAX_LOG_RANGE = 12.0  # the Gauss rule is accurate if a panel's log density varies by less
MAX_DEPTH = 100.0  # a panel this far below the highest log density has no mass
MAX_HALVINGS, MAX_PANELS = 40, 2000
FIRST_EDGES = np.array([1.0, 2, 3, 5, 9, 20, 50, 110, 200])  # stretched; the last is 1e86 scales
POWER_TAIL = 1e7  # this many scales out, densities lose digits, so a tail is continued as a power
MIN_LOG_DENSITY = -1e200  # stands for minus infinity
MAX_OUTER_MASS = 1e-9  # with more mass in the outermost panels, the tails are too heavy
MIN_TABULATED_TAIL = 1e-30  # the mass below MAX_DEPTH is negligible beside a larger probability
MAX_STRETCHED = 720.0  # its hyperbolic sine is beyond the largest float
NEWTON_STEPS = 60
MAX_NEWTON_EXCESS = 10.0  # further beyond a quantile, rounding may swamp the slope of a log tail
MAX_OUTER_FRACTION = 0.01  # a moment does not exist if an outermost panel adds more of it

_NODES = chebyshev.chebpts2(DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, DEGREE))
_POINTS, _WEIGHTS = legendre.leggauss(12)
_TO_GAUSS_POINTS = chebyshev.chebvander(_POINTS, DEGREE) @ _TO_COEFFICIENTS


class Tabulated:
    """A univariate law, tabulated from a vectorised log density that need not be normalised.

    ``peaks`` has a point near each mode, the highest first, and ``scales`` the modes' rough widths.
    """

    def __init__(
        self, log_density: Callable[[Floats], Floats], peaks: Floats, scales: Floats
    ) -> None:
        self._log_density = log_density
        self._centre, self._scale = peaks[0], scales[0]
        self._reach = np.arcsinh((np.ptp(peaks) + POWER_TAIL * scales.max()) / scales[0])
        self._peaks = self._stretched(peaks)
        edges = np.unique([*-FIRST_EDGES, *self._peaks, *FIRST_EDGES])
        ends = np.column_stack([edges[:-1], edges[1:]])
        ends, heights, _ = self._refined(ends, np.zeros(len(ends), dtype=np.intp))
        highest = heights.max()
        heights -= highest
        order = np.argsort(ends[:, 0])
        order = order[heights[order].max(axis=1) > -MAX_DEPTH]
        self._low, self._high = ends[order].T
        self._coefficients = _TO_COEFFICIENTS @ heights[order].T
        masses = self._gauss_rule(np.arange(len(order)), self._low, self._high)[1].sum(axis=1)
        self._coefficients[0] -= np.log(masses.sum())
        self._log_total = highest + np.log(masses.sum())
        self._masses = masses / masses.sum()
        is_outermost = np.abs(ends[order]).max(axis=1) == FIRST_EDGES[-1]
        if self._masses[is_outermost].sum() > MAX_OUTER_MASS:
            raise ValueError("The tails are too heavy to be integrated in double precision.")

    def _refined(self, ends: Floats, integrals: Ints) -> tuple[Floats, Floats, Ints]:
        """Halve (m, 2) panels until each is smooth, or is negligible in the integral that it is in.

        Return the smooth panels, the log densities at their nodes, and their integrals' numbers.
        """
        last_errors = np.full(len(ends), np.inf)
        highest = np.full(integrals.max() + 1, -np.inf)
        done = []
        for halving in range(MAX_HALVINGS + 1):
            u = ends.mean(axis=1, keepdims=True) + np.diff(ends) / 2 * _NODES
            heights = self._stretched_log_density(u)
            np.maximum.at(highest, integrals, heights.max(axis=1))
            errors = np.abs(heights @ _TO_COEFFICIENTS[-2:].T).max(axis=1)
            is_smooth = (errors < TOLERANCE) | ((errors < NOISE_LEVEL) & (errors > last_errors / 4))
            is_done = is_smooth & (np.ptp(heights, axis=1) < MAX_LOG_RANGE)
            is_last = (halving == MAX_HALVINGS) | (np.bincount(integrals)[integrals] > MAX_PANELS)
            is_flattened = is_last & ~is_done
            heights[is_flattened] = np.median(heights[is_flattened], axis=1, keepdims=True)
            is_done |= is_last
            done.append((ends[is_done], heights[is_done], integrals[is_done]))
            is_open = ~is_done & (heights.max(axis=1) >= highest[integrals] - MAX_DEPTH)
            if not is_open.any():
                break
            low, high = ends[is_open].T
            last_errors = errors[is_open].repeat(2)
            integrals = integrals[is_open].repeat(2)
            ends = np.column_stack([low, (low + high) / 2, (low + high) / 2, high]).reshape(-1, 2)
        ends, heights, integrals = map(np.concatenate, zip(*done, strict=True))
        return ends, heights, integrals

    def _stretched(self, x: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.arcsinh((x - self._centre) / self._scale)

    def _unstretched(self, u: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self._centre + self._scale * np.sinh(u)

    def _stretched_log_density(self, u: Floats) -> Floats:
        """Return the log density of the stretched variable, continued linearly in the tails."""
        for_slopes = np.outer([self._reach, self._reach - 1], [-1, 1])
        points = np.append(np.clip(u, -self._reach, self._reach), for_slopes)
        points, indices = np.unique(points, return_inverse=True)
        heights = self._log_density(self._unstretched(points)) + np.log(np.cosh(points))
        heights = np.maximum(np.nan_to_num(heights, nan=MIN_LOG_DENSITY), MIN_LOG_DENSITY)[indices]
        slopes = np.minimum(heights[-4:-2] - heights[-2:], 0)[(u > 0).astype(np.intp)]
        return heights[:-4].reshape(u.shape) + slopes * np.maximum(np.abs(u) - self._reach, 0)

    def _density(self, panels: Ints, u: Floats) -> Floats:
        """Return the density of the stretched variable, at (n, k) points in n panels."""
        low, high = self._low[panels, None], self._high[panels, None]
        scaled = (2 * u - low - high) / (high - low)
        return np.exp(chebyshev.chebval(scaled, self._coefficients[:, panels, None], tensor=False))

    def _gauss_rule(self, panels: Ints, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Return the points and the masses of the Gauss rule between ends within some panels."""
        half = (high - low)[:, None] / 2
        u = low[:, None] + half * (1 + _POINTS)
        return u, half * _WEIGHTS * self._density(panels, u)

    def _tabulated_tail(self, u: Floats, side: int) -> Floats:
        """Return the table's mass below (``side`` 1) or above (-1) some stretched values."""
        starts, stops = (ends[::side] for ends in [self._low, self._high][::side])
        before = np.append(0, self._masses[::side].cumsum())
        indices = np.maximum(np.searchsorted(side * starts, side * u) - 1, 0)
        panels = np.arange(len(self._masses))[::side][indices]
        inside = np.clip(u, self._low[panels], self._high[panels])
        within = side * self._gauss_rule(panels, starts[indices], inside)[1].sum(axis=1)
        return np.where(side * u >= side * stops[-1], 1.0, np.minimum(before[indices] + within, 1))

    def _is_far(self, u: Floats, tails: Floats, side: int) -> Bools:
        """Mark the finite values whose tails may lie largely beyond the table."""
        return np.isfinite(u) & ((tails < MIN_TABULATED_TAIL) | (-side * u > self._reach))

    def _far_log_tail(self, u: Floats, side: int) -> Floats:
        """Return the log mass below (``side`` 1) or above (-1) stretched values, without the table.

        The mass between each value and the next one outward is an integral of its own.
        """
        starts, indices = np.unique(-side * u, return_inverse=True)
        edges = np.unique([*starts, *-side * self._peaks, *starts[-1] + FIRST_EDGES])
        edges = edges[edges >= starts[0]]
        ends = np.sort(-side * np.column_stack([edges[:-1], edges[1:]]))
        integrals = np.searchsorted(starts, edges[:-1], "right") - 1
        ends, heights, integrals = self._refined(ends, integrals)
        by_panel = logsumexp(heights @ _TO_GAUSS_POINTS.T, axis=1, b=np.diff(ends) / 2 * _WEIGHTS)
        log_masses = np.full(len(starts), -np.inf)
        np.logaddexp.at(log_masses, integrals, by_panel)
        return np.logaddexp.accumulate(log_masses[::-1])[::-1][indices] - self._log_total

    def tail(self, x: Floats, is_upper: bool, in_logs: bool) -> Floats:
        """Return the probability above or below each value, or its logarithm."""
        u = self._stretched(x)
        side = -1 if is_upper else 1
        tails = self._tabulated_tail(u, side)
        is_far = self._is_far(u, tails, side)
        far_logs = self._far_log_tail(u[is_far], side) if is_far.any() else np.empty(0)
        if not in_logs:
            tails[is_far] = np.exp(far_logs)
            return tails
        with np.errstate(divide="ignore"):
            logs = np.log(tails)
        logs[is_far] = far_logs
        is_large = tails > 0.5  # its logarithm has its digits in the other tail
        logs[is_large] = np.log1p(-self.tail(x[is_large], not is_upper, in_logs=False))
        return logs

    def _tabulated_quantiles(self, probabilities: Floats, side: int) -> Floats:
        """Return stretched quantiles of the lower (``side`` 1) or upper (-1) tail, by Newton."""
        order = np.arange(len(self._masses))[::side]
        before = np.append(0, self._masses[order].cumsum())
        indices = np.maximum(np.searchsorted(before, probabilities) - 1, 0)
        panels = order[indices]
        remainder = probabilities - before[indices]
        start, far = [self._low[panels], self._high[panels]][::side]
        near = start  # the root stays between near and far
        u = start + (far - start) * remainder / self._masses[panels]
        for _ in range(NEWTON_STEPS):
            excess = side * self._gauss_rule(panels, start, u)[1].sum(axis=1) - remainder
            if np.all(np.abs(excess) <= 1e-12 * probabilities):
                break
            near, far = np.where(excess < 0, u, near), np.where(excess > 0, u, far)
            u = u - side * excess / self._density(panels, u[:, None])[:, 0]
            u = np.where((u - near) * (u - far) <= 0, u, (near + far) / 2)
        return u

    def _far_quantiles(self, probabilities: Floats, u: Floats, side: int) -> Floats:
        """Return stretched quantiles beyond the table, given values near its end to start from.

        Newton's method is applied to log(-log(tail)), which is nearly straight for a normal tail.
        """
        near = u + side  # the root stays between near and far
        far = np.full_like(u, -side * MAX_STRETCHED)
        for _ in range(NEWTON_STEPS):
            log_tails = self._far_log_tail(u, side)
            excess = np.log(log_tails / np.log(probabilities))
            near, far = np.where(excess < 0, u, near), np.where(excess > 0, u, far)
            log_rates = self._stretched_log_density(u) - self._log_total - log_tails
            with np.errstate(over="ignore", invalid="ignore"):
                u = u - side * excess * log_tails * np.exp(-log_rates)
                is_trusted = ((u - near) * (u - far) <= 0) & (excess < MAX_NEWTON_EXCESS)
            u = np.where(is_trusted, u, (near + far) / 2)
            if np.all(np.abs(excess * log_tails) < TOLERANCE):
                break
        return u

    def quantiles(self, probabilities: Floats, is_upper: bool) -> Floats:
        """Return the values with some probabilities above or below, each from its nearer tail."""
        below, above = [probabilities, 1 - probabilities][:: -1 if is_upper else 1]
        values = np.where(below > 0.5, np.inf, -np.inf)
        for side, all_tails in ((1, below), (-1, above)):
            is_nearer = (all_tails > 0) & (all_tails <= 0.5)
            tails = all_tails[is_nearer]
            u = self._tabulated_quantiles(np.maximum(tails, MIN_TABULATED_TAIL), side)
            if (is_far := self._is_far(u, tails, side)).any():
                u[is_far] = self._far_quantiles(tails[is_far], u[is_far], side)
            values[is_nearer] = self._unstretched(u)
        return values

    def nodes(self, cuts: Floats) -> tuple[Floats, Floats]:
        """Return (m, k) values and masses that integrate a function that is smooth between cuts."""
        edges = np.unique([*self._low, *self._high, *self._stretched(cuts[np.isfinite(cuts)])])
        panels = np.searchsorted(self._low, edges[:-1], "right") - 1
        inside = (panels >= 0) & (edges[1:] <= self._high[panels])
        u, masses = self._gauss_rule(panels[inside], edges[:-1][inside], edges[1:][inside])
        return self._unstretched(u), masses


def converged_sum(terms: Floats, max_outer_fraction: float = MAX_OUTER_FRACTION) -> float:
    """Return the sum of (m, k) terms at some ``nodes``, or infinity if the tails keep adding."""
    sizes = np.abs(terms).sum(axis=1)
    keeps_adding = max(sizes[0], sizes[-1]) > max_outer_fraction * sizes.sum()
    return np.inf if keeps_adding else float(terms.sum())
