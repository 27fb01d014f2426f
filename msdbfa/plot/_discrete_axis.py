"""An axis of levels or of counts in the pairs plot."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from msdbfa._data.latent import level_indices
from msdbfa._fit.fitted_model import FittedModel
from msdbfa._typing import Floats, Ints
from msdbfa.plot import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_JITTER = 0.3  # the most that a point moves to either side of its level or count
_SHOWN_QUANTILE = 0.995  # the axis of a count ends at this quantile
_MAX_NAMES_SHOWN = 8  # more levels would not fit along one panel


def highest_count(values: Floats) -> int:
    """Return the count at which an axis for some counts should end."""
    return round(np.nanquantile(np.append(values, 1), _SHOWN_QUANTILE))


def joint_probabilities(fitted: FittedModel, j: int, values: Floats) -> Floats:
    """Return the (values, G) joint probabilities of values of column j and the clusters."""
    X = np.full((len(values), len(fitted.mixture.columns.used)), np.nan)
    X[:, j] = values
    return fitted.summed_by_cluster(np.exp(fitted.mixture.predictor.log_joint(X)))


class DiscreteAxis(NamedTuple):
    """An axis on which each level or count has a whole number as its position."""

    row_positions: Floats  # NaN for a missing value
    positions: Floats
    probabilities: Floats  # (positions, G): the model's joint probability of value and cluster
    level_names: list[str]

    @classmethod
    def for_column(cls, fitted: FittedModel, j: int, values: Floats) -> Self:
        """Return the axis for some rows' values in column j of the mixture."""
        kind, names = fitted.mixture.columns.kinds[j], list[str]()
        if kind.has_levels:
            row_positions = np.where(np.isnan(values), np.nan, level_indices(values, kind))
            positions, support = np.arange(len(kind.levels), dtype=float), np.array(kind.levels)
            source = j if fitted.transform.is_raw else fitted.transform.sources[j]
            names = [_style.shortened(str(n)) for n in fitted.header.kinds[source].level_names()]
        else:
            row_positions = values
            positions = support = np.arange(highest_count(values) + 1.0)
        return cls(row_positions, positions, joint_probabilities(fitted, j, support), names)

    @property
    def limits(self) -> tuple[float, float]:
        """The ends of the axis."""
        return -0.6, self.positions[-1] + 0.6

    def jittered(self, seed: int) -> Floats:
        """Return the rows' positions, moved a little so that they do not hide each other."""
        jitter = np.random.default_rng(seed).uniform(-_JITTER, _JITTER, len(self.row_positions))
        return self.row_positions + jitter

    def draw_margin(self, ax: Axes, labels: Ints) -> None:
        """Draw each cluster's proportions of the rows as bars, and the model's as points."""
        edges = np.append(self.positions, self.positions[-1] + 1) - 0.5
        for g, heights in enumerate(self.probabilities.T):
            _style.histogram(ax, self.row_positions, labels, g, edges)
            ax.plot(self.positions, heights, _style.marker(g), color=_style.colour(g), markersize=3)

    def set_ticks(self, axis: Axis) -> None:
        """Name the levels, or as many of them as fit."""
        if self.level_names:
            step = -(-len(self.level_names) // _MAX_NAMES_SHOWN)
            names = self.level_names[::step]
            is_crowded = axis is axis.axes.xaxis and sum(map(len, names)) > 2 * _MAX_NAMES_SHOWN
            rotation = 90 if is_crowded else 0
            axis.set_ticks(self.positions[::step], names, rotation=rotation, **_style.PLAIN_TEXT)
