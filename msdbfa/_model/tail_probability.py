"""How unusual a row is: the chance that the mixture makes a less likely one.

Plain draws seldom reach the chances that people use as thresholds. So each draw is also moved
outward from its component's centre, by a few powers of one factor. Weighted by the density of the
component over that of all such moved draws, these are an importance sample that reaches far out.
A level or a count cannot be moved so, and a mixture that has such columns takes more plain draws.
"""

import zlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from msdbfa._core.threads import resolve_threads
from msdbfa._data.kinds import ALL_CONTINUOUS
from msdbfa._data.relations import complete_rows
from msdbfa._data.rows import Block
from msdbfa._model.parameters import Parameters
from msdbfa._model.prediction import Predictor, normalise
from msdbfa._typing import Bools, Floats

# Complete rows share one reference sample. Each pattern of holes needs its own, smaller one.
DRAWS, DRAWS_WITH_HOLES = 6000, 1000
PLAIN_DRAWS = 10  # times as many, where none is moved
SAME_DENSITY = 1e-9  # in logs; rows of levels tie with draws, and that counts as no more likely
MAX_COMPONENTS = 4  # that share those draws; one among more may still have the whole tail
MIN_DRAWS = 100  # of one component
MAX_VALUES = 1_000_000  # in its draws, which bounds the time and the memory
N_STEPS = 6  # the powers of the factor, from 0; the last reaches a chance of 1e-7 or less
# The factor is the least of these that takes the median draw to this quantile of the density.
FACTORS, STEP_QUANTILE, TRIAL_DRAWS = np.exp(np.geomspace(0.02, 5, 12)), 0.05, 60
# Beyond the least likely so many, the sample is too thin. A tail takes over, with the slope from
# there to the second number.
TAIL_DRAWS, SLOPE_DRAWS = 25, 100
DEEPEST = 200.0  # below e to minus this, chances are compressed, so that they never reach 0


class _Reference(NamedTuple):
    """Sorted log densities, and the log of the chance of a lower one than each."""

    scores: Floats
    log_chances: Floats

    def chances(self, scores: Floats) -> Floats:
        """Interpolate, and go on below the sample with an exponential tail."""
        edge, inner = self.scores[[TAIL_DRAWS, SLOPE_DRAWS]]
        slope = (self.log_chances[SLOPE_DRAWS] - self.log_chances[TAIL_DRAWS]) / (inner - edge)
        depths = slope * np.maximum(edge - scores, 0) - np.interp(np.maximum(scores, edge), *self)
        return np.exp(-np.minimum(depths, DEEPEST) - np.log1p(np.maximum(depths - DEEPEST, 0)) / 2)


class _PlainReference(NamedTuple):
    """The sorted log densities of plain draws, among which there may be ties."""

    scores: Floats

    def chances(self, scores: Floats) -> Floats:
        """Count the draws that are no more likely. Below them all, go on as the density does."""
        counts = np.searchsorted(self.scores, scores + SAME_DENSITY)
        depths = np.clip(self.scores[0] - scores, 0, DEEPEST)
        return (counts + np.exp(-depths)) / (len(self.scores) + 1)


class Tails:
    """Compares rows with draws from the mixture. A row's result does not depend on the others."""

    def __init__(self, predictor: Predictor) -> None:
        self._is_plain = predictor.parameters.dimensions.kinds != ALL_CONTINUOUS
        # A row and an equal draw must get the same density, and the draws are many.
        self._predictor = replace(predictor, accuracy="fitting") if self._is_plain else predictor
        self._of_complete: _Reference | _PlainReference | None = None

    def _log_density(self, parameters: Parameters, X: Floats) -> Floats:
        """Return the log density of some components, for rows on all but the last axis."""
        rows, threads = (
            Block(X.reshape(-1, X.shape[-1])),
            resolve_threads(self._predictor.n_threads),
        )
        log_joint = self._predictor.law.log_joint(parameters, rows, "fitting", threads)
        with np.errstate(invalid="ignore"):  # a row moved far out may have no density left
            return np.nan_to_num(normalise(log_joint)[0], nan=-np.inf).reshape(X.shape[:-1])

    def _moved_draws(self, g: int, X: Floats) -> tuple[Floats, Floats]:
        """Return the mixture's log densities at the moved draws of component g, and log weights."""
        parameters = self._predictor.parameters
        one, centre = parameters.take([g]), np.median(X, axis=0)
        gaps, n_observed = X - centre, np.count_nonzero(~np.isnan(centre))
        trials = self._log_density(
            one, centre + np.multiply.outer([1, *FACTORS], gaps[:TRIAL_DRAWS])
        )
        falls_short = np.median(trials[1:], axis=1) > np.quantile(trials[0], STEP_QUANTILE)
        factor = FACTORS[min(falls_short.sum(), len(FACTORS) - 1)]
        # The density of step k's draws at step j's is the component's at the power j - k.
        powers = np.arange(1 - N_STEPS, N_STEPS)
        along = np.array([self._log_density(one, centre + factor**k * gaps) for k in powers])
        along += (n_observed * np.log(factor) * powers)[:, None]
        log_weights = [
            along[j + N_STEPS - 1] - logsumexp(along[j : j + N_STEPS], axis=0)
            for j in range(N_STEPS)
        ]
        scores = [self._log_density(parameters, centre + factor**j * gaps) for j in range(N_STEPS)]
        total = logsumexp(log_weights) - np.log(parameters.weights[g])
        return np.ravel(scores), np.ravel(log_weights) - total

    def _reference(self, holes: Bools) -> _Reference | _PlainReference:
        """Return the distribution of the log density of rows that lack some modelled columns."""
        if not holes.any() and self._of_complete is not None:
            return self._of_complete
        rng = np.random.default_rng(zlib.crc32(holes.tobytes()))
        draw = self._plain_reference if self._is_plain else self._moved_reference
        reference = draw(holes, DRAWS_WITH_HOLES if holes.any() else DRAWS, rng)
        if not holes.any():
            self._of_complete = reference
        return reference

    def _plain_reference(self, holes: Bools, n: int, rng: np.random.Generator) -> _PlainReference:
        columns = self._predictor.columns
        X = self._predictor.sample(max(min(PLAIN_DRAWS * n, MAX_VALUES // len(holes)), n), rng)[0]
        X[:, np.flatnonzero(columns.is_modelled)[holes]] = X[:, ~columns.is_modelled] = np.nan
        return _PlainReference(np.sort(self._predictor.score_samples(X)))

    def _moved_reference(self, holes: Bools, n: int, rng: np.random.Generator) -> _Reference:
        law, parameters = self._predictor.law, self._predictor.parameters
        G = parameters.dimensions.G
        n = max(min(n // min(G, MAX_COMPONENTS), MAX_VALUES // len(holes)), MIN_DRAWS)
        parts = [
            self._moved_draws(g, np.where(holes, np.nan, law.sample(parameters, g, n, rng)))
            for g in range(G)
        ]
        scores, log_weights = np.concatenate(parts, axis=1)
        order = np.argsort(scores, kind="stable")
        order = order[log_weights[order] > -DEEPEST]
        log_chances = np.logaddexp.accumulate(log_weights[order])
        return _Reference(scores[order], log_chances - log_chances[-1])

    def __call__(self, X: Floats) -> Floats:
        """Return each row's tail probability: 1 if it is empty, and 0 if it is impossible."""
        scores, chances = self._predictor.score_samples(X), np.ones(len(X))
        columns = self._predictor.columns
        holes = np.isnan(complete_rows(X, columns.relations)[:, columns.is_modelled])
        patterns: dict[bytes, list[int]] = {}
        for i in np.flatnonzero(holes.any(axis=1) & ~holes.all(axis=1)).tolist():
            patterns.setdefault(holes[i].tobytes(), []).append(i)
        for rows in [np.flatnonzero(~holes.any(axis=1)), *map(np.array, patterns.values())]:
            if len(rows):
                chances[rows] = self._reference(holes[rows[0]]).chances(scores[rows])
        chances[columns.breaks_unused(X)] = 0
        return chances
