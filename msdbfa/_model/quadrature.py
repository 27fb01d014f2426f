"""The distribution function and the quantiles of one variable, from its log density alone.

The variable is stretched by an inverse hyperbolic sine, which makes power tails exponential. Panels
are halved until a polynomial matches the log density in each, so far tails keep their digits.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev, legendre

from msdbfa._typing import Floats, Ints

DEGREE = 10
TOLERANCE = 1e-6  # of the last two coefficients, and so of the density in relative terms
ROUGHNESS = 3e-3  # a smaller error that halving does not cut is that of the density itself
WIDEST_RANGE = 12.0  # of the log density in a panel, which the Gauss rule then integrates
DEPTH = 100.0  # below the highest log density, beyond which a panel holds nothing
MAX_HALVINGS, MAX_PANELS = 40, 2000
FIRST_EDGES = np.array([1.0, 2, 3, 5, 9, 20, 50, 110, 200])  # the last is 1e86 deviations out
POWER_TAIL = 1e7  # widths out, a tail is a power or nothing, and densities start to lose digits
LOWEST = -1e200  # stands for a log density of minus infinity
MAX_LOST = 1e-9  # of the mass, in the outermost panels
NEWTON_STEPS = 60
DIVERGENT = 0.01  # a moment with more of itself in an outermost panel does not exist

_NODES = chebyshev.chebpts2(DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, DEGREE))
_POINTS, _WEIGHTS = legendre.leggauss(12)


class Tabulated:
    """A law on the line.

    Parameters
    ----------
    log_density : callable
        Of an array of values, up to a constant.
    peaks : ndarray
        A point near each peak, of which the first is the highest.
    scales : ndarray
        Their rough widths.
    """

    def __init__(
        self, log_density: Callable[[Floats], Floats], peaks: Floats, scales: Floats
    ) -> None:
        self._log_density, self._centre, self._scale = log_density, peaks[0], scales[0]
        self._reach = np.arcsinh((np.ptp(peaks) + POWER_TAIL * scales.max()) / scales[0])
        edges = np.unique([*-FIRST_EDGES, *self._stretched(peaks), *FIRST_EDGES])
        ends, last_errors = np.column_stack([edges[:-1], edges[1:]]), np.inf
        kept_ends, kept_heights, highest = [], [], -np.inf
        for halving in range(MAX_HALVINGS + 1):
            u = ends.mean(axis=1, keepdims=True) + np.diff(ends) / 2 * _NODES
            heights = self._heights(u)
            highest = max(highest, heights.max())
            errors = np.abs(heights @ _TO_COEFFICIENTS[-2:].T).max(axis=1)
            is_smooth = (errors < TOLERANCE) | ((errors < ROUGHNESS) & (errors > last_errors / 4))
            is_done = is_smooth & (np.ptp(heights, axis=1) < WIDEST_RANGE)
            if halving == MAX_HALVINGS or len(ends) > MAX_PANELS:
                heights[~is_done] = np.median(heights[~is_done], axis=1, keepdims=True)
                is_done[:] = True
            kept_ends.append(ends[is_done])
            kept_heights.append(heights[is_done])
            is_open = ~is_done & (heights.max(axis=1) > highest - DEPTH)
            if not is_open.any():
                break
            (low, high), last_errors = ends[is_open].T, errors[is_open].repeat(2)
            ends = np.column_stack([low, (low + high) / 2, (low + high) / 2, high]).reshape(-1, 2)
        ends, heights = np.vstack(kept_ends), np.vstack(kept_heights) - highest
        order = np.argsort(ends[:, 0])
        order = order[heights[order].max(axis=1) > -DEPTH]
        self._low, self._high = ends[order].T
        self._coefficients = _TO_COEFFICIENTS @ heights[order].T
        masses = self._rule(np.arange(len(order)), self._low, self._high)[1].sum(axis=1)
        self._coefficients[0] -= np.log(masses.sum())
        self._masses = masses / masses.sum()
        if self._masses[np.abs(ends[order]).max(axis=1) == FIRST_EDGES[-1]].sum() > MAX_LOST:
            raise ValueError("The tails are too heavy to be integrated in double precision.")

    def _stretched(self, x: Floats) -> Floats:
        return np.arcsinh((x - self._centre) / self._scale)

    def _values(self, u: Floats) -> Floats:
        return self._centre + self._scale * np.sinh(u)

    def _heights(self, u: Floats) -> Floats:
        """Return the log density of the stretched variable, which far out is a straight line."""
        points = np.append(
            np.clip(u, -self._reach, self._reach), np.outer([self._reach, self._reach - 1], [-1, 1])
        )
        points, places = np.unique(points, return_inverse=True)
        heights = self._log_density(self._values(points)) + np.log(np.cosh(points))
        heights = np.maximum(np.nan_to_num(heights, nan=LOWEST), LOWEST)[places]
        slopes = np.minimum(heights[-4:-2] - heights[-2:], 0)[(u > 0).astype(np.intp)]
        return heights[:-4].reshape(u.shape) + slopes * np.maximum(np.abs(u) - self._reach, 0)

    def _density(self, panels: Ints, u: Floats) -> Floats:
        """Return the density of the stretched variable, at (n, k) points in n panels."""
        low, high = self._low[panels, None], self._high[panels, None]
        places = (2 * u - low - high) / (high - low)
        return np.exp(chebyshev.chebval(places, self._coefficients[:, panels, None], tensor=False))

    def _rule(self, panels: Ints, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Return the points and the masses of the Gauss rule between ends within some panels."""
        half = (high - low)[:, None] / 2
        u = low[:, None] + half * (1 + _POINTS)
        return u, half * _WEIGHTS * self._density(panels, u)

    def cdf(self, x: Floats) -> Floats:
        """Return the chance of no more than each value."""
        u, below = self._stretched(x), np.append(0, self._masses.cumsum())
        panels = np.maximum(np.searchsorted(self._low, u) - 1, 0)
        low, high = self._low[panels], self._high[panels]
        chances = below[panels] + self._rule(panels, low, np.clip(u, low, high))[1].sum(axis=1)
        return np.where(u >= self._high[-1], 1.0, np.minimum(chances, 1))

    def _from_one_end(self, chances: Floats, side: int) -> Floats:
        """Return the points with some chances below them, or if ``side`` is -1 above them."""
        order = np.arange(len(self._masses))[::side]
        before = np.append(0, self._masses[order].cumsum())
        places = np.maximum(np.searchsorted(before, chances) - 1, 0)
        panels, wanted = order[places], chances - before[places]
        start, far = [self._low[panels], self._high[panels]][::side]
        near, u = start, start + (far - start) * wanted / self._masses[panels]
        for _ in range(NEWTON_STEPS):
            excess = side * self._rule(panels, start, u)[1].sum(axis=1) - wanted
            if np.all(np.abs(excess) <= 1e-12 * chances):
                break
            near, far = np.where(excess < 0, u, near), np.where(excess > 0, u, far)
            u = u - side * excess / self._density(panels, u[:, None])[:, 0]
            u = np.where((u - near) * (u - far) <= 0, u, (near + far) / 2)
        return self._values(u)

    def ppf(self, chances: Floats) -> Floats:
        """Return the quantiles, each from its nearer tail."""
        values = np.where(chances > 0.5, np.inf, -np.inf)
        for side, tails in ((1, chances), (-1, 1 - chances)):
            own = (tails > 0) & (tails <= 0.5)
            values[own] = self._from_one_end(tails[own], side)
        return values

    def nodes(self, cuts: Floats) -> tuple[Floats, Floats]:
        """Return (m, k) values and their masses, for the mean of what is smooth between cuts."""
        edges = np.unique([*self._low, *self._high, *self._stretched(cuts[np.isfinite(cuts)])])
        panels = np.searchsorted(self._low, edges[:-1], "right") - 1
        inside = (panels >= 0) & (edges[1:] <= self._high[panels])
        u, masses = self._rule(panels[inside], edges[:-1][inside], edges[1:][inside])
        return self._values(u), masses


def converged_sum(terms: Floats) -> float:
    """Return the sum of (m, k) terms at some ``nodes``, or infinity if the tails keep adding."""
    sizes = np.abs(terms).sum(axis=1)
    return np.inf if max(sizes[0], sizes[-1]) > DIVERGENT * sizes.sum() else float(terms.sum())
