"""How unusual a row is: the probability that the mixture draws a row of lower density.

Plain draws seldom reach the probabilities that people use as thresholds. So each draw is also moved
outward from its component's centre, by a few powers of one factor. Weighted by the density of the
component over that of all such moved draws, these are an importance sample of the far tail.
A level or a count cannot be moved, so a mixture that has such columns takes more plain draws.
"""

import zlib
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from msdbfa._data.kinds import ALL_CONTINUOUS, limit_columns
from msdbfa._data.relations import complete_rows
from msdbfa._data.rows import Block
from msdbfa._model.parameters import Parameters
from msdbfa._model.prediction import Predictor, normalise
from msdbfa._typing import Bools, Floats

# Complete rows share one reference sample. Each pattern of missing values needs a smaller one.
DRAWS, DRAWS_IF_MISSING = 6000, 1000
PLAIN_MULTIPLE = 10  # a sample of plain draws is this many times larger
TIE_TOLERANCE = 1e-9  # a draw whose log density is this near to a row's counts as no more likely
MAX_COMPONENTS = 4  # the draws are divided among at most this many, since one may hold the tail
MIN_DRAWS = 100  # from one component
MAX_VALUES = 1_000_000  # in one component's draws, which bounds the time and the memory
N_STEPS = 6  # the powers of the factor, from 0; the last reaches a probability of 1e-7 or less
# The factor is the least of FACTORS that takes the median of TRIAL_DRAWS draws down to the
# STEP_QUANTILE of their log densities.
FACTORS, STEP_QUANTILE, TRIAL_DRAWS = np.exp(np.geomspace(0.02, 5, 12)), 0.05, 60
# Below the draw of rank TAIL_DRAWS the sample is too thin, and an exponential tail takes over, with
# the slope between that draw and the one of rank SLOPE_DRAWS.
TAIL_DRAWS, SLOPE_DRAWS = 25, 100
MAX_DEPTH = 200.0  # probabilities below exp(-MAX_DEPTH) are compressed, so that none becomes 0


class _Reference(NamedTuple):
    """The sorted log densities of weighted draws, and the log probability of a lower density."""

    scores: Floats
    log_cdf: Floats

    def probabilities(self, scores: Floats) -> Floats:
        """Interpolate, and go on below the sample with an exponential tail."""
        edge, inner = self.scores[[TAIL_DRAWS, SLOPE_DRAWS]]
        slope = (self.log_cdf[SLOPE_DRAWS] - self.log_cdf[TAIL_DRAWS]) / (inner - edge)
        depths = slope * np.maximum(edge - scores, 0) - np.interp(np.maximum(scores, edge), *self)
        compressed = np.log1p(np.maximum(depths - MAX_DEPTH, 0)) / 2
        return np.exp(-np.minimum(depths, MAX_DEPTH) - compressed)


class _PlainReference(NamedTuple):
    """The sorted log densities of plain draws, among which there may be ties."""

    scores: Floats

    def probabilities(self, scores: Floats) -> Floats:
        """Count the draws that are no more likely. Below all of them, fall as the density does."""
        counts = np.searchsorted(self.scores, scores + TIE_TOLERANCE)
        depths = np.clip(self.scores[0] - scores, 0, MAX_DEPTH)
        return (counts + np.exp(-depths)) / (len(self.scores) + 1)


class Tails:
    """Compares rows with draws from the mixture. A row's result does not depend on the others."""

    def __init__(self, predictor: Predictor) -> None:
        self._is_plain = predictor.parameters.dimensions.kinds != ALL_CONTINUOUS
        # A row and an equal draw must get the same density, and the draws are many.
        self._predictor = replace(predictor, accuracy="fitting") if self._is_plain else predictor
        self._complete_reference: _Reference | _PlainReference | None = None
        self._limit_columns = sorted(limit_columns(predictor.columns.kinds))

    def _log_density(self, parameters: Parameters, X: Floats) -> Floats:
        """Return the log density of some components, for rows on all but the last axis."""
        rows = Block(X.reshape(-1, X.shape[-1]))
        threads = self._predictor.threads
        log_joint = self._predictor.law.log_joint(parameters, rows, "fitting", threads)
        with np.errstate(invalid="ignore"):  # a row moved far out may have no density left
            return np.nan_to_num(normalise(log_joint)[0], nan=-np.inf).reshape(X.shape[:-1])

    def _moved_draws(self, g: int, X: Floats) -> tuple[Floats, Floats]:
        """Return the mixture's log densities at the moved draws of component g, and log weights."""
        parameters = self._predictor.parameters
        single = parameters.take([g])
        centre = np.median(X, axis=0)
        offsets = X - centre
        moved = centre + np.multiply.outer([1, *FACTORS], offsets[:TRIAL_DRAWS])
        trials = self._log_density(single, moved)
        falls_short = np.median(trials[1:], axis=1) > np.quantile(trials[0], STEP_QUANTILE)
        factor = FACTORS[min(falls_short.sum(), len(FACTORS) - 1)]
        # The density of step k's draws at step j's is the component's at the power j - k.
        powers = np.arange(1 - N_STEPS, N_STEPS)
        log_f = np.array([self._log_density(single, centre + factor**k * offsets) for k in powers])
        log_f += (np.count_nonzero(~np.isnan(centre)) * np.log(factor) * powers)[:, None]
        scores, log_weights = [], []
        for j in range(N_STEPS):
            scores.append(self._log_density(parameters, centre + factor**j * offsets))
            log_weights.append(log_f[j + N_STEPS - 1] - logsumexp(log_f[j : j + N_STEPS], axis=0))
        total = logsumexp(log_weights) - np.log(parameters.weights[g])
        return np.ravel(scores), np.ravel(log_weights) - total

    def _reference(self, missing: Bools, limits: Floats) -> _Reference | _PlainReference:
        """Return the distribution of the log density of rows that lack some modelled columns.

        The rows have the values ``limits`` in the columns that hold limits.
        """
        is_usual = not (missing.any() or len(limits))
        if is_usual and self._complete_reference is not None:
            return self._complete_reference
        rng = np.random.default_rng(zlib.crc32(missing.tobytes()))
        draw = partial(self._plain_reference, limits) if self._is_plain else self._moved_reference
        if not is_usual:
            return draw(missing, DRAWS_IF_MISSING, rng)
        self._complete_reference = draw(missing, DRAWS, rng)
        return self._complete_reference

    def _plain_reference(
        self, limits: Floats, missing: Bools, n: int, rng: np.random.Generator
    ) -> _PlainReference:
        columns = self._predictor.columns
        n = max(min(PLAIN_MULTIPLE * n, MAX_VALUES // len(missing)), n)
        X = self._predictor.sample(n, rng)[0]
        X[:, np.flatnonzero(columns.is_modelled)[missing]] = X[:, ~columns.is_modelled] = np.nan
        X[:, self._limit_columns] = limits
        return _PlainReference(np.sort(self._predictor.score_samples(X)))

    def _moved_reference(self, missing: Bools, n: int, rng: np.random.Generator) -> _Reference:
        law, parameters = self._predictor.law, self._predictor.parameters
        G = parameters.dimensions.G
        n = max(min(n // min(G, MAX_COMPONENTS), MAX_VALUES // len(missing)), MIN_DRAWS)
        parts = [
            self._moved_draws(g, np.where(missing, np.nan, law.sample(parameters, g, n, rng)))
            for g in range(G)
        ]
        scores, log_weights = np.concatenate(parts, axis=1)
        order = np.argsort(scores, kind="stable")
        order = order[log_weights[order] > -MAX_DEPTH]
        log_cdf = np.logaddexp.accumulate(log_weights[order])
        return _Reference(scores[order], log_cdf - log_cdf[-1])

    def __call__(self, X: Floats) -> Floats:
        """Return each row's tail probability: 1 if it is empty, and 0 if it is impossible."""
        scores = self._predictor.score_samples(X)
        probabilities = np.ones(len(X))
        columns = self._predictor.columns
        is_missing = np.isnan(complete_rows(X, columns.relations)[:, columns.is_modelled])
        limits = X[:, self._limit_columns]
        is_usual = ~is_missing.any(axis=1) & (not self._limit_columns)
        patterns: dict[bytes, list[int]] = {}
        for i in np.flatnonzero(~is_usual & ~is_missing.all(axis=1)).tolist():
            patterns.setdefault(is_missing[i].tobytes() + limits[i].tobytes(), []).append(i)
        for rows in [np.flatnonzero(is_usual), *map(np.array, patterns.values())]:
            if len(rows):
                reference = self._reference(is_missing[rows[0]], limits[rows[0]])
                probabilities[rows] = reference.probabilities(scores[rows])
        probabilities[columns.breaks_unused(X)] = 0
        return probabilities
