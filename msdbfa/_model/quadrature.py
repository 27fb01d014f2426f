"""The distribution function and the quantiles of one variable, from its log density alone.

The variable is stretched by an inverse hyperbolic sine, which makes power tails exponential. Panels
are halved until a polynomial matches the log density in each, so far tails keep their digits.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev, legendre

from msdbfa._typing import Floats, Ints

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
NEWTON_STEPS = 60
MAX_OUTER_FRACTION = 0.01  # a moment does not exist if an outermost panel adds more of it

_NODES = chebyshev.chebpts2(DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, DEGREE))
_POINTS, _WEIGHTS = legendre.leggauss(12)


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
        edges = np.unique([*-FIRST_EDGES, *self._stretched(peaks), *FIRST_EDGES])
        ends = np.column_stack([edges[:-1], edges[1:]])
        last_errors, highest = np.inf, -np.inf
        done_ends, done_heights = [], []
        for halving in range(MAX_HALVINGS + 1):
            u = ends.mean(axis=1, keepdims=True) + np.diff(ends) / 2 * _NODES
            heights = self._stretched_log_density(u)
            highest = max(highest, heights.max())
            errors = np.abs(heights @ _TO_COEFFICIENTS[-2:].T).max(axis=1)
            is_smooth = (errors < TOLERANCE) | ((errors < NOISE_LEVEL) & (errors > last_errors / 4))
            is_done = is_smooth & (np.ptp(heights, axis=1) < MAX_LOG_RANGE)
            if halving == MAX_HALVINGS or len(ends) > MAX_PANELS:
                heights[~is_done] = np.median(heights[~is_done], axis=1, keepdims=True)
                is_done[:] = True
            done_ends.append(ends[is_done])
            done_heights.append(heights[is_done])
            is_open = ~is_done & (heights.max(axis=1) > highest - MAX_DEPTH)
            if not is_open.any():
                break
            low, high = ends[is_open].T
            last_errors = errors[is_open].repeat(2)
            ends = np.column_stack([low, (low + high) / 2, (low + high) / 2, high]).reshape(-1, 2)
        ends, heights = np.vstack(done_ends), np.vstack(done_heights) - highest
        order = np.argsort(ends[:, 0])
        order = order[heights[order].max(axis=1) > -MAX_DEPTH]
        self._low, self._high = ends[order].T
        self._coefficients = _TO_COEFFICIENTS @ heights[order].T
        masses = self._gauss_rule(np.arange(len(order)), self._low, self._high)[1].sum(axis=1)
        self._coefficients[0] -= np.log(masses.sum())
        self._masses = masses / masses.sum()
        is_outermost = np.abs(ends[order]).max(axis=1) == FIRST_EDGES[-1]
        if self._masses[is_outermost].sum() > MAX_OUTER_MASS:
            raise ValueError("The tails are too heavy to be integrated in double precision.")

    def _stretched(self, x: Floats) -> Floats:
        return np.arcsinh((x - self._centre) / self._scale)

    def _unstretched(self, u: Floats) -> Floats:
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

    def cdf(self, x: Floats) -> Floats:
        """Return the probability of no more than each value."""
        u = self._stretched(x)
        below = np.append(0, self._masses.cumsum())
        panels = np.maximum(np.searchsorted(self._low, u) - 1, 0)
        low, high = self._low[panels], self._high[panels]
        within = self._gauss_rule(panels, low, np.clip(u, low, high))[1].sum(axis=1)
        return np.where(u >= self._high[-1], 1.0, np.minimum(below[panels] + within, 1))

    def _tail_quantiles(self, probabilities: Floats, side: int) -> Floats:
        """Return quantiles of the lower (``side`` 1) or upper (-1) tail, by safeguarded Newton."""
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
        return self._unstretched(u)

    def ppf(self, probabilities: Floats) -> Floats:
        """Return the quantiles, each from its nearer tail."""
        values = np.where(probabilities > 0.5, np.inf, -np.inf)
        for side, tails in ((1, probabilities), (-1, 1 - probabilities)):
            is_nearer = (tails > 0) & (tails <= 0.5)
            values[is_nearer] = self._tail_quantiles(tails[is_nearer], side)
        return values

    def nodes(self, cuts: Floats) -> tuple[Floats, Floats]:
        """Return (m, k) values and masses that integrate a function that is smooth between cuts."""
        edges = np.unique([*self._low, *self._high, *self._stretched(cuts[np.isfinite(cuts)])])
        panels = np.searchsorted(self._low, edges[:-1], "right") - 1
        inside = (panels >= 0) & (edges[1:] <= self._high[panels])
        u, masses = self._gauss_rule(panels[inside], edges[:-1][inside], edges[1:][inside])
        return self._unstretched(u), masses


def converged_sum(terms: Floats) -> float:
    """Return the sum of (m, k) terms at some ``nodes``, or infinity if the tails keep adding."""
    sizes = np.abs(terms).sum(axis=1)
    return (
        np.inf
        if max(sizes[0], sizes[-1]) > MAX_OUTER_FRACTION * sizes.sum()
        else float(terms.sum())
    )
