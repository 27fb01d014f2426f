"""An axis of levels or of counts in the pairs plot."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from msdbfa._data.latent import level_indices
from msdbfa._typing import Floats, Ints
from msdbfa.plot import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_JITTER = 0.3  # of a step, to each side
_SHOWN_COUNTS = 0.995  # the share of them within the axis
_MAX_COUNTS = 100  # for which the model's probability is drawn
_MAX_NAMES_SHOWN = 8  # more levels would not fit along one panel


class Steps(NamedTuple):
    """Each level or count has a whole number as its place on the axis."""

    rows: Floats  # the place of each row, or NaN
    places: Floats
    chances: Floats  # (places, G): the model's share of the rows at a place and in a component
    names: list[str]  # of the levels

    @classmethod
    def of(cls, model: Any, j: int, values: Floats) -> Self:
        """Return the axis for some rows' values in a column of a model's mixture."""
        fitted = _style.mixture_of(model)._fitted_model().predictor
        kind, names = fitted.columns.kinds[j], list[str]()
        if kind.has_levels:
            rows = np.where(np.isnan(values), np.nan, level_indices(values, kind))
            places, cells = np.arange(len(kind.levels), dtype=float), np.array(kind.levels)
            names = _style.level_names(model, j)
        else:
            rows, highest = values, np.nanquantile(np.append(values, 1), _SHOWN_COUNTS)
            places = cells = np.unique(np.linspace(0, highest, _MAX_COUNTS).round())
        X = np.full((len(cells), len(fitted.columns.used)), np.nan)
        X[:, j] = cells
        return cls(rows, places, np.exp(fitted.log_joint(X)), names)

    @property
    def limits(self) -> tuple[float, float]:
        """The ends of the axis."""
        return -0.6, self.places[-1] + 0.6

    def jittered(self, seed: int) -> Floats:
        """Return the rows' places, moved a little so that they do not hide each other."""
        return self.rows + np.random.default_rng(seed).uniform(-_JITTER, _JITTER, len(self.rows))

    def draw_shares(self, ax: Axes, groups: Ints) -> None:
        """Draw each cluster's shares of the rows as bars, and the model's as points."""
        edges, seen = np.append(self.places, self.places[-1] + 1) - 0.5, ~np.isnan(self.rows)
        for g, chances in enumerate(self.chances.T):
            counts = np.histogram(self.rows[seen & (groups == g)], edges)[0]
            heights = counts / (max(seen.sum(), 1) * np.diff(edges))
            ax.stairs(heights, edges, fill=True, color=_style.colour(g), alpha=0.3)
            ax.plot(self.places, chances, _style.marker(g), color=_style.colour(g), markersize=3)

    def mark(self, axis: Axis) -> None:
        """Name the levels, or as many of them as fit."""
        if self.names:
            every = -(-len(self.names) // _MAX_NAMES_SHOWN)
            is_long = (
                axis is axis.axes.xaxis
                and sum(map(len, self.names[::every])) > 2 * _MAX_NAMES_SHOWN
            )
            style = {"rotation": 90 if is_long else 0, **_style.PLAIN}
            axis.set_ticks(self.places[::every], self.names[::every], **style)
