"""An axis of numbers in the pairs plot, which copes with a long tail and with ties at an end."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from msdbfa._preprocess.powers import Powers
from msdbfa._typing import Bools, Floats, Ints
from msdbfa.plot import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# An end of a column is tied if it has this proportion of the rows, and this many times the rows of
# the next value, among more distinct values than a scale of ratings has.
_MIN_TIED, _TIE_RATIO, _MIN_DISTINCT = 0.05, 3, 12
# A tail is long if it is this many times as long as the other. An exponential's is 6 times.
_TAIL_RATIO = 8
_STRIP = 0.16  # the width of the strip for tied values, as a part of the axis
_BULK = (0.05, 0.95)  # the quantiles of a cluster that the axis always shows
_MIN_VALUES = 1000  # with this many, the values set an axis without the model's heavy tails
_N_TICKS = 3  # on a transformed axis

Span = tuple[float, float]


def _tied_ends(observed: Floats) -> list[float]:
    """Return the lowest and the highest value if many rows are tied there, and otherwise NaN."""
    values, counts = np.unique(observed, return_counts=True)
    if len(values) < _MIN_DISTINCT:
        return [np.nan, np.nan]
    least = np.maximum(_MIN_TIED * len(observed), _TIE_RATIO * counts[[1, -2]])
    return np.where(counts[[0, -1]] >= least, values[[0, -1]], np.nan).tolist()


def _tick_text(value: float) -> str:
    """Return a tick's label. Those of whole thousands and millions are short enough to fit."""
    for unit, suffix in ((1e6, "M"), (1e3, "k")):
        if abs(value) >= 10_000 and value % unit == 0:
            return f"{value / unit:.10g}{suffix}"
    return f"{value:.10g}"


def _span(points: Floats, labels: Ints, draws: Floats | None, weights: Floats) -> Span:
    """Return a range that has every cluster's bulk, but no point that squeezes the rest.

    Any (G, n) draws from the clusters, which have some weights, are kept in view too.
    """
    sample = points
    required = np.ravel([np.quantile(points[labels == g], _BULK) for g in np.unique(labels)])
    if draws is not None and len(points) >= _MIN_VALUES:
        required = np.append(required, np.median(draws, axis=1))
    elif draws is not None:
        sample = draws[np.arange(draws.shape[1]) <= weights[:, None] * draws.shape[1]]
        required = np.quantile(draws, _BULK, axis=1)
        points = points if len(points) else sample
    if not len(points):
        return 0.0, 1.0
    low, high = np.quantile(np.concatenate([points, sample]), [0.01, 0.99])
    margin = 0.6 * (high - low)
    low = min(np.clip(points.min(), low - margin, low), required.min())
    high = max(np.clip(points.max(), high, high + margin), required.max())
    padding = 0.05 * (high - low or 1)
    return low - padding, high + padding


@dataclass(frozen=True)
class NumericAxis:
    """A column of the mixture on a linear axis, or on one that is logarithmic in its long tail.

    Values that are tied at an end, such as zeros or detection limits, get a strip of their own.
    """

    values: Floats  # of the rows, with NaN where missing
    ties: list[float]  # the tied value at each end, or NaN
    censoring: tuple[float, float]  # the limits at which the values are censored
    powers: Powers | None  # the transform from the user's units to the values
    span: Span  # the range of the positions, without the strips
    origin: float = 0.0
    unit: float = np.inf  # the axis is about linear within this distance of the origin

    @classmethod
    def for_values(
        cls,
        values: Floats,
        labels: Ints,
        draws: Floats | None,
        weights: Floats,
        censoring: tuple[float, float],
        powers: Powers | None,
    ) -> Self:
        """Return the axis for some rows, given their clusters and any draws from the clusters."""
        values = np.clip(values, *censoring)
        axis = cls(values, _tied_ends(values[~np.isnan(values)]), censoring, powers, (0.0, 1.0))
        untied = values[axis._is_untied]
        if len(np.unique(untied)) >= _MIN_DISTINCT:
            low, median, high = np.quantile(untied, [0.01, 0.5, 0.99])
            if high - median > _TAIL_RATIO * (median - low):
                origin = 0.0 if 0 <= low <= median - low else low
                above = untied[untied > origin] - origin
                axis = replace(axis, origin=origin, unit=np.quantile(above, 0.05))
        # The clusters' own ranges would reach beyond the ties, where there can be no row.
        is_plain = np.isinf(axis.unit) and np.isnan(axis.ties).all()
        span = _span(
            axis.position(untied), labels[axis._is_untied], draws if is_plain else None, weights
        )
        if axis._are_whole:  # the outermost numbers need room for their jitter
            low, high = axis.value(np.array(span))
            low, high = axis.position(np.array([np.ceil(low) - 0.5, np.floor(high) + 0.5]))
            span = min(span[0], low), max(span[1], high)
        return replace(axis, span=span)

    @property
    def _is_untied(self) -> Bools:
        return ~(np.isnan(self.values) | np.isin(self.values, self.ties))

    @property
    def _are_whole(self) -> bool:
        return bool(np.all(self.values[self._is_untied] % 1 == 0))

    def position(self, values: Floats) -> Floats:
        """Return where some values are on the axis."""
        return values if np.isinf(self.unit) else np.arcsinh((values - self.origin) / self.unit)

    def value(self, positions: Floats) -> Floats:
        """Undo ``position``."""
        return positions if np.isinf(self.unit) else self.origin + self.unit * np.sinh(positions)

    def log_slope(self, values: Floats) -> Floats:
        """Return what turns a log density of the values into one of their positions."""
        if np.isinf(self.unit):
            return np.zeros_like(values)
        return np.log(np.hypot(self.unit, values - self.origin))

    @property
    def _strip_width(self) -> float:
        return _STRIP * float(np.ptp(self.span))

    @property
    def _strips(self) -> list[tuple[float, float]]:
        """The tied value at each end that has one, and the middle of its strip."""
        middles = self.span + np.array([-0.5, 0.5]) * self._strip_width
        return [pair for pair in zip(self.ties, middles, strict=True) if not np.isnan(pair[0])]

    @property
    def limits(self) -> tuple[float, float]:
        """The ends of the axis, with the strips."""
        low, high = self.span + np.where(np.isnan(self.ties), 0, [-1, 1]) * self._strip_width
        return low, high

    def jittered(self, seed: int) -> Floats:
        """Return the rows' positions. Tied rows are spread over their strip, so that they show."""
        jitter = np.random.default_rng(seed).uniform(-0.35, 0.35, len(self.values))
        positions = self.position(self.values + jitter if self._are_whole else self.values).copy()
        for tie, middle in self._strips:
            positions[self.values == tie] = middle + self._strip_width * jitter[self.values == tie]
        return positions

    def draw_margin(self, ax: Axes, labels: Ints, curves: list[tuple[Floats, Floats]]) -> None:
        """Draw each cluster's histogram, under its density at some positions.

        A strip has a bar that is divided among the clusters, with its proportion of the rows.
        """
        edges = np.linspace(*self.span, int(np.clip(1.5 * np.sqrt(len(self.values)), 12, 60)))
        if self._are_whole:  # a bin that has no whole number would leave a gap
            whole = np.unique(np.floor(self.value(edges) + 0.5))
            edges = self.position(np.append(whole, whole[-1] + 1) - 0.5)
        positions = np.where(np.isin(self.values, self.ties), np.inf, self.position(self.values))
        tallest = max(_style.histogram(ax, positions, labels, g, edges) for g in range(len(curves)))
        for g, (x, density) in enumerate(curves):
            ax.plot(x, density, color=_style.colour(g))
        if tallest:  # a cluster on tied values has a spike, which would flatten the rest
            ax.set_ylim(0, 1.05 * np.clip(max(y.max() for _, y in curves), tallest, 2 * tallest))
        in_height = ax.get_xaxis_transform()
        for tie, middle in self._strips:
            counts = np.bincount(labels[self.values == tie], minlength=len(curves))
            heights = 0.85 * counts / counts.sum()
            colours = [_style.colour(g) for g in range(len(curves))]
            bottoms, width = heights.cumsum() - heights, 0.7 * self._strip_width
            ax.bar(middle, heights, width, bottoms, color=colours, alpha=0.6, transform=in_height)
            proportion = counts.sum() / np.sum(~np.isnan(self.values))
            ax.text(middle, 0.87, f"{proportion:.0%}", ha="center", size=7, transform=in_height)

    def _in_user_units(self, values: Floats) -> Floats:
        return values if self.powers is None else self.powers.invert(values[:, None])[:, 0]

    def set_ticks(self, axis: Axis) -> None:
        """Put ticks at round values in the user's units, and mark the strips."""
        if np.isinf(self.unit) and self.powers is None and not self._strips:
            return
        grid = self._in_user_units(self.value(np.linspace(*self.span, 2 * _N_TICKS + 1)))
        lower, middle, upper = grid[:-1:2], grid[1::2], grid[2::2]
        steps = 10 ** np.floor(np.log10(np.minimum(middle - lower, upper - middle)))
        ticks = np.round(middle / steps) * steps + 0.0  # adding 0 turns -0 into 0
        if np.isinf(self.unit) and self.powers is None:
            ticks = _style.pyplot().MaxNLocator(_N_TICKS + 1).tick_values(*self.span)
            margin = self._strip_width / 2 * ~np.isnan(self.ties)  # keeps clear of a strip's label
            ticks = ticks[(ticks >= self.span[0] + margin[0]) & (ticks <= self.span[1] - margin[1])]
        elif np.isfinite(self.unit) and middle[0] > 0 and middle[-1] > 10 * middle[0]:
            decades = 10 ** np.arange(np.ceil(np.log10(middle[0] / 2)), np.log10(grid[-1]))
            ticks = decades[:: 1 + len(decades) // (_N_TICKS + 2)]
            if self.origin == 0 and self.span[0] <= 0 and np.isnan(self.ties[0]):
                ticks = np.append(0, ticks)
        values = ticks if self.powers is None else self.powers.apply(ticks[:, None])[:, 0]
        positions, texts = self.position(values).tolist(), list(map(_tick_text, ticks))
        draw_line = axis.axes.axvline if axis is axis.axes.xaxis else axis.axes.axhline
        for tie, strip in self._strips:
            positions.append(strip)
            value = self._in_user_units(np.array([tie]))[0].round(9) + 0.0
            sign = dict(zip(self.censoring, "≤≥", strict=True)).get(tie, "") if value else ""
            texts.append(f"{sign}{float(f'{value:.3g}'):.10g}")
            draw_line(np.clip(strip, *self.span), color="0.7", linewidth=0.6, linestyle=":")
        axis.set_ticks(positions, texts)
