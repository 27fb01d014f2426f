"""A test of whether any valley parts the rows.

One half of the rows proposes a direction, with a window on it between two others of the same width.
The other half is then counted in the three windows. Under a density with one peak, the middle one
holds at least as much as the lesser of the outer ones, so its count is judged by the binomial law.
The halves then swap.

Other groups would fill the valley, so only the rows on the near side of a plane toward each are
counted. That region is convex. A normal, t, gamma or uniform law keeps one peak within it.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from msdbfa._auto.valleys import tuning
from msdbfa._auto.valleys.spaces import Spaces
from msdbfa._core.graph.kmeans import Points
from msdbfa._fit.starts.partitioner import Partitioner
from msdbfa._preprocess.metrics import group_means, within_group_whitening
from msdbfa._typing import Floats


class Valley(NamedTuple):
    """Three windows between two centres, in coordinates X @ whitening."""

    z_score: float  # roughly, in the rows that proposed the valley
    whitening: Floats
    centres: Floats  # of all the groups
    pair: tuple[int, int]
    starts: tuple[int, int, int]  # the first bin of each window
    width: int  # in bins


def _histogram(Z: Floats, counts: Floats, centres: Floats, pair: tuple[int, int]) -> Floats:
    """Count the rows near two centres, by their positions on the line through both."""
    start, others = centres[pair[0]], np.delete(centres, pair, axis=0)
    segment = centres[pair[1]] - start
    slopes = segment / max(segment @ segment, np.finfo(float).tiny)
    # Each other centre's plane lies halfway to its foot: its nearest point on the segment.
    feet = start + np.clip((others - start) @ slopes, 0, 1)[:, None] * segment
    normals = others - feet
    is_near = (np.sum(normals * (others + feet), axis=1) / 2 >= Z @ normals.T).all(axis=1)
    positions = (Z[is_near] - start) @ slopes
    bins = np.clip(np.floor((positions + 0.5) * tuning.TEST_BINS / 2), -1, tuning.TEST_BINS)
    sums = np.bincount(bins.astype(np.intp) + 1, counts[is_near], tuning.TEST_BINS + 2)
    return sums[1:-1].astype(float)


def _deepest_windows(histogram: Floats) -> tuple[float, tuple[int, int, int], int]:
    """Return the z score, the first bins and the width of three windows with the deepest dip."""
    best = -np.inf, (0, 0, 0), 0
    totals = np.append(0, histogram.cumsum())
    for width in tuning.WINDOW_WIDTHS:
        sums = totals[width:] - totals[:-width]
        left = np.maximum.accumulate(sums)[: -2 * width]
        right = np.maximum.accumulate(sums[::-1])[::-1][2 * width :]
        lesser, middle = np.minimum(left, right), sums[width:-width]
        scores = (lesser - middle) / np.sqrt(lesser + middle + 1)
        k = int(scores.argmax())
        if scores[k] > best[0]:
            after = k + 2 * width + int(sums[k + 2 * width :].argmax())
            best = float(scores[k]), (int(sums[: k + 1].argmax()), k + width, after), width
    return best


def _adjacent_pairs(centres: Floats) -> Iterator[tuple[int, int]]:
    """Yield each centre with its nearest other, and with the next if no centre lies between."""
    distances = np.sum((centres[:, None] - centres) ** 2, axis=2)
    ranks = distances.argsort(axis=1).argsort(axis=1)
    for a, b in combinations(range(len(centres)), 2):
        is_clear = not (distances[a] + distances[b] < distances[a, b]).any()
        if min(ranks[a, b], ranks[b, a]) <= 2 and is_clear:
            yield a, b


def _proposals(X: Floats, counts: Floats, rng: np.random.Generator) -> Iterator[Valley]:
    """Yield the deepest valley between each pair of adjacent groups, for several groupings."""
    partitioner = Partitioner(X, counts)
    for G in tuning.TEST_GROUP_COUNTS:
        if len(X) < G * tuning.TEST_ROWS_PER_GROUP:
            return
        groups = partitioner.k_means("raw", G, rng)
        for _ in range(tuning.TEST_ROUNDS):
            groups = np.unique(groups, return_inverse=True)[1]
            whitening = within_group_whitening(X, counts, groups)
            Z = X @ whitening
            centres = group_means(Z, counts, groups)
            groups = Points(Z).nearest_centre(centres)
        for pair in _adjacent_pairs(centres):
            z_score, starts, width = _deepest_windows(_histogram(Z, counts, centres, pair))
            yield Valley(z_score, whitening, centres, pair, starts, width)


def _pvalue(valley: Valley, X: Floats, counts: Floats) -> float:
    """Return the probability of so few rows in the middle window, if the density has one peak."""
    histogram = _histogram(X @ valley.whitening, counts, valley.centres, valley.pair)
    left, middle, right = (histogram[k : k + valley.width].sum() for k in valley.starts)
    lesser = min(left, right)
    return float(betainc(lesser, middle + 1, 0.5)) if lesser > 0 else 1.0


def valley_pvalue(spaces: Spaces, rng: np.random.Generator) -> float:
    """Return the p-value of one peak, after Bonferroni's correction for the valleys tried."""
    counts = spaces.counts
    pvalues = []
    first_half = rng.permutation(len(counts)) % 2 == 0
    for proposes in (first_half, ~first_half):
        proposed = [
            (valley, X)
            for X in (spaces.coordinates["power"], spaces.coordinates["half-whitened"])
            for valley in _proposals(X[proposes], counts[proposes], rng)
        ]
        proposed.sort(key=lambda pair: -pair[0].z_score)
        pvalues += [
            _pvalue(valley, X[~proposes], counts[~proposes])
            for valley, X in proposed[: tuning.TESTED_VALLEYS]
        ]
    return min(1.0, len(pvalues) * min(pvalues)) if pvalues else 1.0
