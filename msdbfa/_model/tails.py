"""How unusual a row is: the chance that the mixture makes a less likely one."""

import zlib
from dataclasses import replace

import numpy as np

from msdbfa._model.prediction import Predictor
from msdbfa._typing import Bools, Floats

# Complete rows share one reference sample, good to 0.0007 at a chance of 0.01. Each pattern of
# holes needs its own, so those are smaller.
DRAWS, DRAWS_WITH_HOLES, FEWEST_DRAWS = 20_000, 2500, 500
MOST_CELLS = 10_000_000  # in a reference sample
TAIL_DRAWS = 25  # below the least likely so many, the sample is too thin, and a tail takes over
DEEPEST = 200.0  # below e to minus this, chances are compressed, so that they never reach 0


class Tails:
    """Compares rows with draws from the mixture. A row's result does not depend on the others."""

    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor
        self._of_complete: Floats | None = None

    def _reference(self, holes: Bools) -> Floats:
        """Return the sorted log densities of draws that lack some of the used columns."""
        if not holes.any() and self._of_complete is not None:
            return self._of_complete
        columns = self._predictor.columns
        n = min(DRAWS_WITH_HOLES if holes.any() else DRAWS, MOST_CELLS // len(holes))
        rng = np.random.default_rng(zlib.crc32(holes.tobytes()))
        X = self._predictor.sample(max(n, FEWEST_DRAWS), rng)[0]
        X[:, ~columns.used] = X[:, np.flatnonzero(columns.used)[holes]] = np.nan
        reference = np.sort(replace(self._predictor, accuracy="fitting").score_samples(X))
        if not holes.any():
            self._of_complete = reference
        return reference

    def __call__(self, X: Floats) -> Floats:
        """Return each row's tail probability. That of an empty row is 1."""
        scores, chances = self._predictor.score_samples(X), np.ones(len(X))
        holes = np.isnan(self._predictor.columns.of_used(X))
        patterns: dict[bytes, list[int]] = {}
        for i in np.flatnonzero(holes.any(axis=1) & ~holes.all(axis=1)).tolist():
            patterns.setdefault(holes[i].tobytes(), []).append(i)
        for rows in [np.flatnonzero(~holes.any(axis=1)), *map(np.array, patterns.values())]:
            if len(rows):
                chances[rows] = _chances(scores[rows], self._reference(holes[rows[0]]))
        return chances


def _chances(scores: Floats, reference: Floats) -> Floats:
    """Interpolate the reference's distribution, and go on below it with an exponential tail."""
    levels = np.arange(1, len(reference) + 1) / (len(reference) + 1)
    edge = reference[TAIL_DRAWS]
    depths = np.maximum(edge - scores, 0) / np.mean(edge - reference[:TAIL_DRAWS])
    depths = np.minimum(depths, DEEPEST) + np.log1p(np.maximum(depths - DEEPEST, 0)) / 2
    return np.interp(np.maximum(scores, edge), reference, levels) * np.exp(-depths)
