"""Draws of the unknown values of some rows from one component, given their known values.

Given t and the factors, the variables are independent. Half-normals that several cells depend on
count as further factors, which must be positive. The exact values alone give t^2 a generalised
inverse Gaussian law, and the factors a normal law. Intervals and skewness multiply those laws by
probabilities, so rejection sampling is exact. Rows that are always rejected get slice sampling.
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

MAX_REJECTIONS = 60  # a round of rejection costs a few hundred times less than slice sampling
MIN_ACCEPTANCE = 0.01  # rejection sampling stops when a round accepts fewer of its rows
SLICE_SWEEPS = 20  # the tests find the exact moments after this many sweeps
SLICE_WIDTH = 8.0  # in standard deviations, given the exact values alone
MAX_MIXING_STD = 5.0  # caps the standard deviation of log t^2, which sets its envelope's width


class _Component(NamedTuple):
    """X = loc + drift / t^2 + (loadings w + skewness |V| + noise) / t, for normal w and V."""

    loc: Floats
    drift: Floats
    loadings: Floats
    n_free: int  # the first n_free factors w take any sign, and the others are positive
    skewness: Floats
    noise: Floats

    @classmethod
    def from_law(cls, law: Law, parameters: Parameters) -> Self:
        _, p, q = parameters.dimensions[:3]
        shared = parameters.skewness[0]  # the skewness whose half-normals become factors
        drift, diagonal = np.zeros(p), np.zeros(p)
        if isinstance(law, Hyperbolic):
            drift, shared = shared[:, 0], shared[:, :0]
        elif law.diagonal_skew:
            censored = list(parameters.dimensions.kinds.censored)
            diagonal = shared[:, 0].copy()
            shared = (np.arange(p)[:, None] == censored) * diagonal[:, None]
            diagonal[censored] = 0
        loadings = np.hstack([parameters.loadings[0], shared])
        return cls(parameters.loc[0], drift, loadings, q, diagonal, parameters.noise[0])


def _interval_ends(parameters: Parameters, block: Block) -> Floats:
    """Return the (2, n, intervals) ends, less the locations. Other cells get (-inf, inf)."""
    if block.ends is None:
        return np.empty((2, len(block.X), 0))
    kinds = parameters.dimensions.kinds
    ends = np.moveaxis(block.ends, 2, 0).copy()
    stops = np.cumsum([len(proportions) - 1 for proportions in kinds.ordinal_shares], dtype=int)
    by_variable = np.split(parameters.thresholds[0], stops)
    for k, thresholds in enumerate(by_variable[:-1], len(kinds.censored) + len(kinds.counts)):
        levels = np.nan_to_num(ends[0, :, k]).astype(np.intp)
        ends[..., k] = np.r_[-np.inf, thresholds, np.inf][[levels, levels + 1]]
    is_interval = ~np.isnan(block.ends[..., 0] + block.X[:, kinds.with_intervals])
    ends -= parameters.loc[0, kinds.with_intervals]
    return np.where(is_interval, ends, np.array([-np.inf, np.inf])[:, None, None])


def _log_normal_probability(lower: Floats, upper: Floats) -> Floats:
    """Return the log probability of intervals of a standard normal, from their nearer tails."""
    high, low = log_ndtr(np.minimum(upper, -lower)), log_ndtr(np.minimum(lower, -upper))
    with np.errstate(divide="ignore"):
        return high + np.log1p(-np.exp(low - high))


@dataclass(frozen=True)
class _Posteriors:
    """The law of t and the factors given each row's exact values. Rows are on the first axis.

    A state is log t^2 less its mode, and then the factors in their standard units given t.
    """

    residuals: Floats  # of the skewed variables, or NaN
    lower: Floats  # the intervals' ends, less the locations
    upper: Floats
    slope: Floats  # the factors' mean is slope t - offset / t
    offset: Floats
    root: Floats  # a square root of the factors' covariance
    mode: Floats  # of t^2
    powers: Floats  # the coefficients (a, b, c) of ``log_density_of_mixing``

    def take(self, rows: Ints) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)})

    @property
    def std(self) -> Floats:
        """The standard deviation of log t^2, from the curvature at its mode."""
        return np.minimum((self.powers[:, 1] + self.powers[:, 2]) ** -0.5, MAX_MIXING_STD)

    def log_density_of_mixing(self, v: Floats) -> Floats:
        """Return the log density of v, which is log t^2 less its mode, up to a constant."""
        a, b, c = self.powers.T
        v = np.clip(v, -700, 700)
        with np.errstate(over="ignore"):
            return a * v - b * np.expm1(v) - c * np.expm1(-v)

    def draw_mixing(self, rng: np.random.Generator) -> Floats:
        """Draw log t^2 less its mode by rejection, under a flat envelope with exponential tails."""
        v, pending = np.empty(len(self.mode)), np.arange(len(self.mode))
        while len(pending):
            rows, n = self.take(pending), len(pending)
            half_width = 1.4 * rows.std
            drops = -np.array([rows.log_density_of_mixing(side * half_width) for side in (-1, 1)])
            masses = np.cumsum([np.full(n, 2.0), *(np.exp(-drops) / drops)], axis=0)
            piece = np.sum(rng.random(n) * masses[-1] > masses, axis=0)
            drop, beyond = np.where(piece == 1, *drops), rng.exponential(size=n)
            tail = np.where(piece == 1, -1, 1) * (1 + beyond / drop)
            v[pending] = half_width * np.where(piece == 0, rng.uniform(-1, 1, n), tail)
            excess = rows.log_density_of_mixing(v[pending]) + (piece > 0) * (drop + beyond)
            pending = pending[excess < -rng.exponential(size=n)]
        return v

    def latent(self, state: Floats) -> tuple[Floats, Floats]:
        """Return the (n, 1) values of t and the factors."""
        t = np.sqrt(self.mode * np.exp(state[:, 0]))[:, None]
        centred = np.einsum("iab,ib->ia", self.root, state[:, 1:])
        return t, self.slope * t - self.offset / t + centred


class ConditionalSampler:
    """Draws the unknown cells of a block in model form, given one component's parameters."""

    def __init__(
        self, law: Law, parameters: Parameters, block: Block, rng: np.random.Generator
    ) -> None:
        self.component = component = _Component.from_law(law, parameters)
        self.rng = rng
        self.intervals = parameters.dimensions.kinds.with_intervals
        lower, upper = _interval_ends(parameters, block)
        is_exact = ~np.isnan(block.X)
        is_exact[:, self.intervals] &= np.isinf(lower) & np.isinf(upper)
        self.skewed = np.flatnonzero((component.skewness != 0) & is_exact.any(axis=0))
        residuals = block.X - component.loc
        precisions = is_exact / (component.noise + component.skewness**2)
        outer = np.einsum("ja,jb->jab", component.loadings, component.loadings)
        identity = np.eye(component.loadings.shape[1])
        precision = identity + np.einsum("ij,jab->iab", precisions, outer)
        root = np.linalg.inv(np.linalg.cholesky(precision)).transpose(0, 2, 1)
        means, distances = [], []
        for values in (np.where(is_exact, residuals, 0.0), component.drift):
            whitened = np.einsum("ij,ja,iab->ib", precisions * values, component.loadings, root)
            means.append(np.einsum("iab,ib->ia", root, whitened))
            remainder = values - np.einsum("ia,ja->ij", means[-1], component.loadings)
            distance = np.sum(precisions * remainder**2, axis=1)
            distances.append(distance + np.sum(means[-1] ** 2, axis=1))
        order, chi, psi = law.gig_parameters(parameters.shapes[0])
        self.has_mixing = chi <= NORMAL_DF
        mode, powers = np.ones(len(block.X)), np.ones((len(block.X), 3))
        if self.has_mixing:
            a = is_exact.sum(axis=1) / 2 - order
            b = np.maximum(chi + distances[0], 1e-300)
            c = psi + distances[1]
            radical = np.abs(a) + np.sqrt(a * a + b * c)
            mode = np.where(a > 0, radical, c) / np.where(a > 0, b, radical)
            powers = np.column_stack([a, b * mode / 2, c / mode / 2])
        skewed = np.where(is_exact, residuals, np.nan)[:, self.skewed]
        self.rows = _Posteriors(skewed, lower, upper, means[0], means[1], root, mode, powers)

    def _log_acceptance(self, rows: _Posteriors, state: Floats) -> Floats:
        """Return the log probability of the intervals and the skewed values, given a state."""
        t, factors = rows.latent(state)
        skewness, noise = self.component.skewness[self.skewed], self.component.noise[self.skewed]
        common = np.einsum("ia,ja->ij", factors, self.component.loadings[self.skewed])
        slopes = skewness / np.sqrt(noise * (noise + skewness**2))
        total = np.nansum(log_ndtr(slopes * (t * rows.residuals - common)), axis=1)
        if self.intervals:
            total += _log_normal_probability(*self._standard_ends(rows, t, factors)).sum(axis=1)
        return np.where((factors[:, self.component.n_free :] > 0).all(axis=1), total, -np.inf)

    def _standard_ends(self, rows: _Posteriors, t: Floats, factors: Floats) -> list[Floats]:
        common = np.einsum("ia,ja->ij", factors, self.component.loadings[self.intervals])
        std = np.sqrt(self.component.noise[self.intervals])
        return [(t * end - common) / std for end in (rows.lower, rows.upper)]

    def _log_density(self, rows: _Posteriors, state: Floats) -> Floats:
        normal = -np.sum(state[:, 1:] ** 2, axis=1) / 2
        return rows.log_density_of_mixing(state[:, 0]) + normal + self._log_acceptance(rows, state)

    def _slice_sample(self, rows: _Posteriors) -> Floats:
        """Return states from Neal's slice sampler, which moves one coordinate at a time."""
        n, k = rows.slope.shape
        state = np.zeros((n, 1 + k))
        # Start where the factors that must be positive are at least 0.1.
        moves = np.maximum(0.1 - rows.latent(state)[1], 0) * (np.arange(k) >= self.component.n_free)
        state[:, 1:] = np.linalg.solve(rows.root, moves[..., None])[..., 0]
        height = self._log_density(rows, state)
        for a in [*range(0 if self.has_mixing else 1, 1 + k)] * SLICE_SWEEPS:
            width = SLICE_WIDTH * (1 if a else rows.std)
            low = state[:, a] - width * self.rng.random(n)
            high = low + width
            level = height - self.rng.exponential(size=n)
            pending = np.arange(n)
            while len(pending):
                trial = state[pending]
                trial[:, a] = self.rng.uniform(low[pending], high[pending])
                trial_height = self._log_density(rows.take(pending), trial)
                is_accepted = (trial_height >= level[pending]) | (trial[:, a] == state[pending, a])
                state[pending[is_accepted]] = trial[is_accepted]
                height[pending[is_accepted]] = trial_height[is_accepted]
                pending, ends = pending[~is_accepted], trial[~is_accepted, a]
                is_below = ends < state[pending, a]
                low[pending[is_below]], high[pending[~is_below]] = ends[is_below], ends[~is_below]
        return state

    def _draw_states(self) -> Floats:
        n, k = self.rows.slope.shape
        states = np.zeros((n, 1 + k))
        pending = np.arange(n)
        for _ in range(MAX_REJECTIONS):
            rows, n = self.rows.take(pending), len(pending)
            states[pending, 0] = rows.draw_mixing(self.rng) if self.has_mixing else 0
            states[pending, 1:] = self.rng.standard_normal((n, k))
            log_acceptance = self._log_acceptance(rows, states[pending])
            pending = pending[log_acceptance < -self.rng.exponential(size=n)]
            if not len(pending):
                return states
            if n - len(pending) + 1 < MIN_ACCEPTANCE * n:
                break
        states[pending] = self._slice_sample(self.rows.take(pending))
        return states

    def draw(self) -> Floats:
        """Return a value for each variable, of which the missing and censored cells are of use."""
        component, rng = self.component, self.rng
        t, factors = self.rows.latent(self._draw_states())
        normal = rng.standard_normal((len(t), len(component.loc)))
        lower, upper = self._standard_ends(self.rows, t, factors)
        log_tail = log_ndtr(np.minimum(upper, -lower))
        truncated = ndtri_exp(log_tail - rng.exponential(size=upper.shape))
        normal[:, self.intervals] = np.where(np.isinf(lower), truncated, -truncated)
        spread = np.einsum("ia,ja->ij", factors, component.loadings)
        spread += np.sqrt(component.noise) * normal
        if component.skewness.any():
            spread += component.skewness * np.abs(rng.standard_normal(normal.shape))
        return component.loc + (component.drift / t + spread) / t
