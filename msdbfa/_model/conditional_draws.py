"""Draws of the unknown values of some rows from one component, given all that is known of them.

Given t and the factors, the variables are independent. Half-normals that several cells depend on
count as further factors, which must be positive. The exact values alone give t^2 a generalised
inverse Gaussian law, and the factors a normal one. All else that is known multiplies that law by
probabilities, so rejection sampling is exact. Rows that it keeps rejecting get slice sampling.
"""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from msdbfa._data.rows import Block
from msdbfa._model.laws.base import NORMAL_DF, Law
from msdbfa._model.laws.hyperbolic import Hyperbolic
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats, Ints

MAX_REJECTIONS = 60  # each costs a few hundred times less than slice sampling
MIN_ACCEPTED = 0.01  # of the rows that are left, for another round to be worth it
SWEEPS = 20  # of slice sampling; the tests find the exact moments after so many
SLICE_WIDTH = 8.0  # in deviations of the law that the exact values give
WIDEST_TOP = 5.0  # of the envelope of log t^2


class _Component(NamedTuple):
    """X = loc + drift / t^2 + (loadings w + skewness |V| + noise) / t, for normal w and V."""

    loc: Floats
    drift: Floats
    loadings: Floats
    n_free: int  # of the factors w; the others are positive
    skewness: Floats
    noise: Floats

    @classmethod
    def of(cls, law: Law, one: Parameters) -> Self:
        skewness, (_, p, q) = one.skewness[0], one.dimensions[:3]
        drift, own = np.zeros(p), np.zeros(p)
        if isinstance(law, Hyperbolic):
            drift, skewness = skewness[:, 0], skewness[:, :0]
        elif law.diagonal_skew:
            own, censored = skewness[:, 0].copy(), list(one.dimensions.kinds.censored)
            skewness = (np.arange(p)[:, None] == censored) * own[:, None]
            own[censored] = 0
        return cls(one.loc[0], drift, np.hstack([one.loadings[0], skewness]), q, own, one.noise[0])


def _ends(one: Parameters, block: Block) -> Floats:
    """Return the (2, n, intervals) ends, less the locations. Other cells have the whole line."""
    if block.ends is None:
        return np.empty((2, len(block.X), 0))
    kinds, first = one.dimensions.kinds, 0
    ends = np.moveaxis(block.ends, 2, 0).copy()
    for k, shares in enumerate(kinds.ordinal_shares, len(kinds.censored) + len(kinds.counts)):
        cuts = np.r_[-np.inf, one.thresholds[0, first : first + len(shares) - 1], np.inf]
        levels = np.nan_to_num(ends[0, :, k]).astype(np.intp)
        ends[..., k], first = cuts[[levels, levels + 1]], first + len(shares) - 1
    is_interval = ~np.isnan(block.ends[..., 0] + block.X[:, kinds.with_intervals])
    ends -= one.loc[0, kinds.with_intervals]
    return np.where(is_interval, ends, np.array([-np.inf, np.inf])[:, None, None])


def _log_between(lower: Floats, upper: Floats) -> Floats:
    """Return the log probability of intervals of a standard normal, from their nearer tails."""
    high, low = log_ndtr(np.minimum(upper, -lower)), log_ndtr(np.minimum(lower, -upper))
    with np.errstate(divide="ignore"):
        return high + np.log1p(-np.exp(low - high))


@dataclass(frozen=True)
class _Rows:
    """Each field has the rows on its first axis.

    A state is log t^2 less its mode, and then the factors in their standard units given t.
    """

    residuals: Floats  # of the skewed variables, or NaN
    lower: Floats
    upper: Floats
    slope: Floats  # the factors' mean is slope t - offset / t
    offset: Floats
    root: Floats  # of their covariance
    mode: Floats  # of t^2
    powers: (
        Floats  # log t^2 has the log density a v - b expm1(v) - c expm1(-v), for these (a, b, c)
    )

    def take(self, rows: Ints) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)})

    @property
    def deviation(self) -> Floats:
        """That of log t^2, by its curvature."""
        return np.minimum((self.powers[:, 1] + self.powers[:, 2]) ** -0.5, WIDEST_TOP)

    def log_density_of_scale(self, v: Floats) -> Floats:
        a, b, c = self.powers.T
        v = np.clip(v, -700, 700)
        with np.errstate(over="ignore"):
            return a * v - b * np.expm1(v) - c * np.expm1(-v)

    def draw_scale(self, rng: np.random.Generator) -> Floats:
        """Draw from that log-concave law, under a flat top with the tails of two chords."""
        v, left = np.empty(len(self.mode)), np.arange(len(self.mode))
        while len(left):
            rows, n = self.take(left), len(left)
            reach = 1.4 * rows.deviation
            drops = -np.array([rows.log_density_of_scale(side * reach) for side in (-1, 1)])
            masses = np.cumsum([np.full(n, 2.0), *(np.exp(-drops) / drops)], axis=0)
            part = np.sum(rng.random(n) * masses[-1] > masses, axis=0)
            drop, beyond = np.where(part == 1, *drops), rng.exponential(size=n)
            tail = np.where(part == 1, -1, 1) * (1 + beyond / drop)
            v[left] = reach * np.where(part == 0, rng.uniform(-1, 1, n), tail)
            excess = rows.log_density_of_scale(v[left]) + (part > 0) * (drop + beyond)
            left = left[excess < -rng.exponential(size=n)]
        return v

    def latent(self, state: Floats) -> tuple[Floats, Floats]:
        """Return the (n, 1) values of t and the factors."""
        t = np.sqrt(self.mode * np.exp(state[:, 0]))[:, None]
        return t, self.slope * t - self.offset / t + np.einsum(
            "iab,ib->ia", self.root, state[:, 1:]
        )


class _Sampler:
    def __init__(self, law: Law, one: Parameters, block: Block, rng: np.random.Generator) -> None:
        self.own, self.rng = _Component.of(law, one), rng
        self.intervals, own = one.dimensions.kinds.with_intervals, self.own
        lower, upper = _ends(one, block)
        is_exact = ~np.isnan(block.X)
        is_exact[:, self.intervals] &= np.isinf(lower) & np.isinf(upper)
        self.skewed = np.flatnonzero((own.skewness != 0) & is_exact.any(axis=0))
        residuals, k = block.X - own.loc, own.loadings.shape[1]
        precisions = is_exact / (own.noise + own.skewness**2)
        outer = np.einsum("ja,jb->jab", own.loadings, own.loadings)
        root = np.linalg.cholesky(np.eye(k) + np.einsum("ij,jab->iab", precisions, outer))
        root, means, distances = np.linalg.inv(root).transpose(0, 2, 1), [], []
        for values in (np.where(is_exact, residuals, 0.0), own.drift):
            whitened = np.einsum("ij,ja,iab->ib", precisions * values, own.loadings, root)
            means.append(np.einsum("iab,ib->ia", root, whitened))
            left = values - np.einsum("ia,ja->ij", means[-1], own.loadings)
            distances.append(np.sum(precisions * left**2, axis=1) + np.sum(means[-1] ** 2, axis=1))
        order, chi, psi = law.gig_of(one.shapes[0])
        self.has_scale = chi <= NORMAL_DF
        mode, powers = np.ones(len(block.X)), np.ones((len(block.X), 3))
        if self.has_scale:
            a, b = is_exact.sum(axis=1) / 2 - order, np.maximum(chi + distances[0], 1e-300)
            c = psi + distances[1]
            size = np.abs(a) + np.sqrt(a * a + b * c)
            mode = np.where(a > 0, size, c) / np.where(a > 0, b, size)
            powers = np.column_stack([a, b * mode / 2, c / mode / 2])
        skewed = np.where(is_exact, residuals, np.nan)[:, self.skewed]
        self.rows = _Rows(skewed, lower, upper, means[0], means[1], root, mode, powers)

    def _log_chance(self, rows: _Rows, state: Floats) -> Floats:
        """Return the log probability of all that is known beside the exact values."""
        own, (t, factors), j = self.own, rows.latent(state), self.skewed
        slopes = own.skewness[j] / np.sqrt(own.noise[j] * (own.noise[j] + own.skewness[j] ** 2))
        y = t * rows.residuals - np.einsum("ia,ja->ij", factors, own.loadings[j])
        total = np.nansum(log_ndtr(slopes * y), axis=1)
        if self.intervals:
            total += _log_between(*self._standard_ends(rows, t, factors)).sum(axis=1)
        return np.where((factors[:, own.n_free :] > 0).all(axis=1), total, -np.inf)

    def _standard_ends(self, rows: _Rows, t: Floats, factors: Floats) -> list[Floats]:
        common = np.einsum("ia,ja->ij", factors, self.own.loadings[self.intervals])
        deviation = np.sqrt(self.own.noise[self.intervals])
        return [(t * end - common) / deviation for end in (rows.lower, rows.upper)]

    def _log_density(self, rows: _Rows, state: Floats) -> Floats:
        normal = -np.sum(state[:, 1:] ** 2, axis=1) / 2
        return rows.log_density_of_scale(state[:, 0]) + normal + self._log_chance(rows, state)

    def _by_slices(self, rows: _Rows) -> Floats:
        """Return states from Neal's slice sampler, which moves one coordinate at a time."""
        rng, (n, k) = self.rng, rows.slope.shape
        state = np.zeros((n, 1 + k))
        moves = np.maximum(0.1 - rows.latent(state)[1], 0) * (np.arange(k) >= self.own.n_free)
        state[:, 1:] = np.linalg.solve(rows.root, moves[..., None])[..., 0]
        height = self._log_density(rows, state)
        for a in [*range(not self.has_scale, 1 + k)] * SWEEPS:
            width = SLICE_WIDTH * (1 if a else rows.deviation)
            low = state[:, a] - width * rng.random(n)
            high, level, left = low + width, height - rng.exponential(size=n), np.arange(n)
            while len(left):
                trial = state[left]
                trial[:, a] = rng.uniform(low[left], high[left])
                found = self._log_density(rows.take(left), trial)
                is_kept = (found >= level[left]) | (trial[:, a] == state[left, a])
                state[left[is_kept]], height[left[is_kept]] = trial[is_kept], found[is_kept]
                left, ends = left[~is_kept], trial[~is_kept, a]
                is_below = ends < state[left, a]
                low[left[is_below]], high[left[~is_below]] = ends[is_below], ends[~is_below]
        return state

    def _states(self) -> Floats:
        rng, (n, k) = self.rng, self.rows.slope.shape
        states, left = np.zeros((n, 1 + k)), np.arange(n)
        for _ in range(MAX_REJECTIONS):
            rows, n = self.rows.take(left), len(left)
            states[left, 0] = rows.draw_scale(rng) if self.has_scale else 0
            states[left, 1:] = rng.standard_normal((n, k))
            left = left[self._log_chance(rows, states[left]) < -rng.exponential(size=n)]
            if not len(left):
                return states
            if n - len(left) + 1 < MIN_ACCEPTED * n:
                break
        states[left] = self._by_slices(self.rows.take(left))
        return states

    def draw(self) -> Floats:
        own, rng, (t, factors) = self.own, self.rng, self.rows.latent(self._states())
        normal = rng.standard_normal((len(t), len(own.loc)))
        lower, upper = self._standard_ends(self.rows, t, factors)
        within = ndtri_exp(log_ndtr(np.minimum(upper, -lower)) - rng.exponential(size=upper.shape))
        normal[:, self.intervals] = np.where(np.isinf(lower), within, -within)
        spread = np.einsum("ia,ja->ij", factors, own.loadings) + np.sqrt(own.noise) * normal
        if own.skewness.any():
            spread += own.skewness * np.abs(rng.standard_normal(normal.shape))
        return own.loc + (own.drift / t + spread) / t


def draw_unknown(law: Law, one: Parameters, block: Block, rng: np.random.Generator) -> Floats:
    """Return a value for each variable, as it applies to the missing and the censored cells."""
    return _Sampler(law, one, block, rng).draw()
