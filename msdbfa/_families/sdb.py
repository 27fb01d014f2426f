"""SDB skew-t components with a factor scale."""

from collections.abc import Iterator

import numpy as np

from msdbfa._core import sdb_exact
from msdbfa._core.propagation import TRIAL_ALPHAS, SdbLaw
from msdbfa._core.structure import penalties
from msdbfa._families.base import (
    HALF_NORMAL_MEAN,
    HALF_NORMAL_VARIANCE,
    Family,
    Measure,
    Move,
    times_precision,
)
from msdbfa._parameters import Extras, Parameters, split_statistics
from msdbfa._typing import Floats

# The error allowed in a row's log-likelihood, by the number of factors.
_FEW_FACTORS, _RTOL_FEW_FACTORS, _RTOL_MANY_FACTORS = 3, 2e-6, 1e-3
_ROUGH_FACTORS, _ROUGH_RTOL = 2, 1e-2  # true errors are ten times smaller
# A scan holds the other parameters still, so a move that it puts this far behind may yet gain.
_DOUBTFUL_GAIN = -1.5


def _component(parameters: Parameters, g: int) -> tuple[Floats, Floats, Floats, Floats, float]:
    loc, skewness = parameters.loc[g], parameters.skewness[g, :, 0]
    return loc, skewness, parameters.loadings[g], parameters.noise[g], float(parameters.df[g])


def _rtol(parameters: Parameters) -> float:
    return _RTOL_FEW_FACTORS if parameters.dimensions.q <= _FEW_FACTORS else _RTOL_MANY_FACTORS


class Sdb(Family):
    """X = loc + skewness * V + (loadings U + noise) / t, where t V is p half-normals."""

    diagonal_skew = True
    resolution = 3e-7
    skew_moments = (HALF_NORMAL_MEAN, HALF_NORMAL_VARIANCE)

    @property
    def skew_columns(self) -> int:
        """One skewness for each variable."""
        return 1

    def law(self, parameters: Parameters, extras: Extras, cutoff: float) -> SdbLaw:
        """Return the compiled E-step at these parameters."""
        return SdbLaw(parameters.table, parameters.dimensions, extras, cutoff)

    def integrate(
        self, parameters: Parameters, g: int, X: Floats, rtol: Floats, n_threads: int
    ) -> Floats:
        """Return component g's log density, with one tolerance for each row."""
        return sdb_exact.log_density(X, *_component(parameters, g), rtol, n_threads)[0]

    def log_density(self, parameters: Parameters, X: Floats, n_threads: int) -> Floats:
        """Integrate adaptively."""
        return self._refined(parameters, X, _rtol(parameters), n_threads)

    def log_odds(self, parameters: Parameters, X: Floats, n_threads: int) -> Floats:
        """Integrate only the rows for which components compete."""
        return self._refined(parameters, X, _rtol(parameters), n_threads, fewest_rivals=2)

    def rough_log_density(self, parameters: Parameters, X: Floats, n_threads: int) -> Floats:
        """Integrate loosely. Expectation propagation alone is biased where skewness is sharp."""
        if parameters.dimensions.q > _ROUGH_FACTORS:  # sharp skewness then takes milliseconds a row
            return super().rough_log_density(parameters, X, n_threads)
        return Sdb()._refined(parameters, X, _ROUGH_RTOL, n_threads)

    def _refined(
        self, parameters: Parameters, X: Floats, rtol: float, n_threads: int, fewest_rivals: int = 1
    ) -> Floats:
        """Return the log densities, each pair as closely as its share of the row needs."""
        log_density = super().rough_log_density(parameters, X, n_threads)
        with np.errstate(divide="ignore", invalid="ignore"):
            joint = log_density + np.log(parameters.weights)
            share = np.exp(joint - joint.max(axis=1, keepdims=True))
        # Expectation propagation, good to 0.1 at its worst, serves for the other pairs.
        matters = share > 10 * rtol
        matters[matters.sum(axis=1) < fewest_rivals] = False
        for g in np.flatnonzero(matters.any(axis=0)).tolist():
            rows = np.flatnonzero(matters[:, g])
            tolerances = rtol / share[rows, g]
            log_density[rows, g] = self.integrate(parameters, g, X[rows], tolerances, n_threads)
        return log_density

    def latent_means(
        self, parameters: Parameters, g: int, X: Floats, n_threads: int
    ) -> tuple[Floats, Floats]:
        """Return the factor scores, and the mean shift of a variable that was not seen."""
        rtol = np.full(len(X), _rtol(parameters))
        scores, inverse_t = sdb_exact.latent_means(X, *_component(parameters, g), rtol, n_threads)
        # With nothing observed and df <= 1 there is no mean, and the typical radius stands in.
        inverse_t = np.where(np.isfinite(inverse_t), inverse_t, 1.0)
        return scores, HALF_NORMAL_MEAN * np.outer(inverse_t, parameters.skewness[g])

    def draw_shift(self, skewness: Floats, t: Floats, rng: np.random.Generator) -> Floats:
        """Draw one half-normal for each variable."""
        return skewness[:, 0] * np.abs(rng.standard_normal((len(t), len(skewness)))) / t

    def skew_starts(self, symmetric: Parameters, X: Floats, weights: Floats) -> list[Parameters]:
        """Match the third moment of each variable's residual, given the other variables."""
        start = symmetric.resized(r=1)
        alpha = np.zeros_like(start.noise)
        for g, share in enumerate(weights.T):
            noise, scaled = start.noise[g], start.loadings[g] / start.noise[g][:, None]
            inner = np.eye(scaled.shape[1]) + start.loadings[g].T @ scaled
            solved = np.linalg.solve(inner, scaled.T)
            precision = 1 / noise - np.einsum("ja,aj->j", scaled, solved)
            rows = share > 1e-3 * share.max()
            centred = np.nan_to_num(X[rows] - start.loc[g])
            residual = times_precision(centred, start.loadings[g], noise) / np.sqrt(precision)
            residual = np.clip(residual, -4, 4)
            residual -= np.average(residual, axis=0, weights=share[rows])
            second, third = (np.average(residual**k, axis=0, weights=share[rows]) for k in (2, 3))
            # The share of the specific variance that a half-normal needs for that moment.
            skewed = np.cbrt(np.abs(third) / 0.9953) ** 2 / np.maximum(second, 1e-12)
            skewed = np.minimum(skewed / (precision * noise), 0.8)
            alpha[g] = np.sign(third) * np.sqrt(skewed / (1 - skewed) / HALF_NORMAL_VARIANCE)
        return [with_alpha(start, alpha)]

    def skew_moves(
        self, parameters: Parameters, penalty: float, measure: Measure
    ) -> Iterator[Move]:
        """Yield jumps between the optima that one skewness can have: negative, zero, positive."""
        G, p, _, _ = parameters.dimensions
        scan = split_statistics(measure(parameters, Extras.SKEW_SCAN), parameters.dimensions)[1]
        alpha = parameters.skewness[..., 0] / np.sqrt(parameters.noise)
        trials = np.dstack([np.broadcast_to(TRIAL_ALPHAS, (G, p, len(TRIAL_ALPHAS))), alpha])
        scores = scan.reshape(G, p, -1) - penalty * penalties(trials**2)
        basin = np.sign(trials) * (np.abs(trials) > 0.5)
        gains = np.where(basin != basin[..., -1:], scores - scores[..., -1:], -np.inf)
        gain = gains.max(axis=2)
        target = np.take_along_axis(trials, gains.argmax(axis=2)[..., None], axis=2)[..., 0]
        doubtful = np.argsort(-gain, axis=None, kind="stable")[: np.sum(gain > _DOUBTFUL_GAIN)]
        sure = doubtful[: np.sum(gain > 0)]
        for cells in [sure] * (len(sure) > 1) + list(doubtful[:, None]):
            moved = alpha.copy()
            moved.flat[cells] = target.flat[cells]
            name = frozenset(zip(cells.tolist(), np.sign(target.flat[cells]), strict=True))
            yield Move(name, float(gain.flat[cells].sum()), with_alpha(parameters, moved))


def with_alpha(parameters: Parameters, alpha: Floats) -> Parameters:
    """Set skewness / sqrt(noise), holding each variable's mean and variance."""
    moved = parameters.copy()
    old = parameters.skewness[..., 0]
    specific = parameters.noise + HALF_NORMAL_VARIANCE * old**2
    moved.noise[:] = specific / (1 + HALF_NORMAL_VARIANCE * alpha**2)
    moved.skewness[..., 0] = alpha * np.sqrt(moved.noise)
    moved.loc[:] += HALF_NORMAL_MEAN * (old - moved.skewness[..., 0])
    return moved
