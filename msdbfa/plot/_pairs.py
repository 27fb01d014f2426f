"""The pairs plot, with the model's exact marginal densities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from msdbfa._data.kinds import Kind
from msdbfa._estimators.cluster_names import cluster_names
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._fit.fitted_model import FittedModel
from msdbfa._typing import Floats, Ints
from msdbfa.plot import _style
from msdbfa.plot._arguments import (
    column_labels,
    column_positions,
    fitted_model,
    memberships,
    sample_rows,
)
from msdbfa.plot._discrete_axis import DiscreteAxis, highest_count, joint_probabilities
from msdbfa.plot._numeric_axis import NumericAxis
from msdbfa.plot._style import MAX_DISTINCT_COLOURS, PLAIN_TEXT, colour

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DEFAULT_COLUMNS = 4
_MAX_COLUMNS = 12
_CURVE_POINTS = 200
_GRID_POINTS = 48  # along each axis of a contour's grid
_N_DRAWS = 2000  # from each component, to place its contours
_CONTOUR_PROBABILITIES = np.array([0.9, 0.5])
_MAX_DISCRETE_COUNT = 25  # counts that go higher are drawn as other numbers are


def _separating_columns(usable: Ints, X: Floats, labels: Ints) -> list[int]:
    """Choose, one at a time, the columns that most lower Wilks's lambda of the clusters."""
    if len(usable) <= _DEFAULT_COLUMNS + 1:
        return usable.tolist()
    # Ranks, so that neither outliers nor missing values decide.
    ranks = np.argsort(np.argsort(X[:, usable], axis=0, kind="stable"), axis=0) / len(X)
    is_observed = ~np.isnan(X[:, usable])
    total = np.where(is_observed, ranks - 0.5 * is_observed.mean(axis=0), 0)
    within = total.copy()
    for g in np.unique(labels):
        within[labels == g] -= total[labels == g].mean(axis=0)
    chosen: list[int] = []
    for _ in range(_DEFAULT_COLUMNS):
        wilks = (np.sum(within**2, axis=0) + 1e-9) / (np.sum(total**2, axis=0) + 1e-9)
        wilks[chosen] = np.inf
        chosen.append(int(wilks.argmin()))
        for residuals in (total, within):  # regress the chosen column out of the others
            column = residuals[:, chosen[-1]].copy()
            residuals -= np.outer(column, column @ residuals / (column @ column + 1e-9))
    return sorted(usable[chosen].tolist())


class _Densities:
    """The clusters' densities in some continuous columns, before any censoring."""

    def __init__(self, fitted: FittedModel, columns: list[int]) -> None:
        predictor = fitted.mixture.predictor
        uncensored = replace(predictor, columns=replace(predictor.columns, kinds={}))
        self.marginal = uncensored.of_columns(columns)
        self.components = [
            np.flatnonzero(fitted.component_clusters == g).tolist()
            for g in range(fitted.n_clusters)
        ]
        rng = np.random.default_rng(0)
        self.draws = np.array([self._sample(components, rng) for components in self.components])

    def _sample(self, components: list[int], rng: np.random.Generator) -> Floats:
        """Draw from one cluster's components, in random order."""
        weights = self.marginal.parameters.weights[components]
        sizes = rng.multinomial(_N_DRAWS, weights / weights.sum()).tolist()
        pairs = zip(components, sizes, strict=True)
        return rng.permutation(np.vstack([self.marginal.sample_component(*p, rng) for p in pairs]))

    def log_joint(self, g: int, axes: dict[int, NumericAxis], values: Floats) -> Floats:
        """Return the log of cluster g's weight times its density, as drawn on some axes."""
        cluster = replace(
            self.marginal, parameters=self.marginal.parameters.take(self.components[g])
        )
        log_joint = cluster.of_columns(list(axes)).log_joint(np.ascontiguousarray(values))
        log_slopes = sum(map(NumericAxis.log_slope, axes.values(), values.T))
        return np.logaddexp.reduce(log_joint, axis=1) + log_slopes

    def grid(self, g: int, k: int, axis: NumericAxis, n: int) -> Floats:
        """Return n positions that cover cluster g, so that a narrow one is still smooth."""
        low, high = axis.position(np.quantile(self.draws[g, :, k], [0.005, 0.995]))
        low, high = np.clip([1.2 * low - 0.2 * high, 1.2 * high - 0.2 * low], *axis.span)
        return np.linspace(low, high, n)

    def curve(self, g: int, k: int, axis: NumericAxis) -> tuple[Floats, Floats]:
        """Return positions on the axis of column k, and cluster g's weighted density there."""
        x = np.union1d(self.grid(g, k, axis, _CURVE_POINTS), np.linspace(*axis.span, _CURVE_POINTS))
        return x, np.exp(self.log_joint(g, {k: axis}, axis.value(x)[:, None]))

    def draw_contours(self, ax: Axes, axes: dict[int, NumericAxis]) -> None:
        """Draw the contours of each cluster in a pair of the columns."""
        across, up = axes.values()
        for g, draws in enumerate(self.draws):
            x, y = np.meshgrid(*(self.grid(g, k, axis, _GRID_POINTS) for k, axis in axes.items()))
            values = np.column_stack([across.value(x.ravel()), up.value(y.ravel())])
            z = self.log_joint(g, axes, values).reshape(x.shape)
            at_draws = self.log_joint(g, axes, draws[:, list(axes)])
            levels = np.quantile(at_draws, 1 - _CONTOUR_PROBABILITIES)
            if np.ptp(x) > 0 and np.ptp(y) > 0 and z.min() < levels[1] and levels[0] < z.max():
                ax.contour(x, y, z, levels, colors=colour(g), linewidths=[0.7, 1.3], linestyles="-")


def _count_curves(fitted: FittedModel, j: int, axis: NumericAxis) -> list[tuple[Floats, Floats]]:
    """Return each cluster's probabilities of the counts in column j, as densities on an axis."""
    counts = np.unique(axis.value(np.linspace(*axis.span, _CURVE_POINTS)).round().clip(0))
    densities = joint_probabilities(fitted, j, counts).T * np.exp(axis.log_slope(counts))
    return [(axis.position(counts), density) for density in densities]


def _axis(
    fitted: FittedModel, j: int, values: Floats, labels: Ints, draws: Floats | None
) -> DiscreteAxis | NumericAxis:
    """Return the axis for column j of the mixture. A continuous one has the clusters' draws."""
    transform, kind = fitted.transform, fitted.mixture.columns.kinds.get(j, Kind("continuous"))
    if kind.has_levels or (kind.is_discrete and highest_count(values) <= _MAX_DISCRETE_COUNT):
        return DiscreteAxis.for_column(fitted, j, values)
    powers = None
    if transform.powers is not None and transform.axes is None and not kind.is_discrete:
        powers = transform.powers.select_column(j)
    weights = fitted.summed_by_cluster(fitted.mixture.parameters.weights)
    return NumericAxis.for_values(values, labels, draws, weights, kind.limits, powers)


def pairs(
    model: Clusterer,
    X: ArrayLike,
    columns: Sequence[str | int] | None = None,
    *,
    max_rows: int = 5000,
) -> Figure:
    """Draw pairs of columns, coloured by cluster, under the model's marginal densities.

    The contours enclose 50% and 90% of each cluster. Over eight clusters get names instead.
    Outliers lie outside the axes. A column with a long tail gets a logarithmic axis, and many rows
    that are tied at an end, such as zeros, get a strip of their own. If an ``AutoCluster``
    transformed the columns, so are the axes; for a wide table they are its principal components,
    "PC1" and so on. Whole numbers are jittered, and levels and counts have no contours. A censored
    column has the density of its values before they were censored.

    Parameters
    ----------
    model : fitted mixture, AutoCluster or ModelSearch
    X : array-like or data frame of shape (n_samples, n_features)
        The rows, with all the model's columns.
    columns : sequence of str or int, optional
        Up to 12 names or positions. The default is all of up to five columns, or else the four
        that separate the clusters best.
    max_rows : int, default=5000
        Of more rows than this, a fixed random sample is drawn.

    Returns
    -------
    matplotlib.figure.Figure
    """
    fitted = fitted_model(model, needs_columns=True)
    predictor = fitted.mixture.predictor
    used, kinds = predictor.columns.used, predictor.columns.kinds
    rows = sample_rows(model, X, max_rows)
    labels = memberships(fitted, rows).argmax(axis=1)
    if columns is None:
        usable = used if used.sum() >= 2 else predictor.columns.is_modelled
        shown = _separating_columns(np.flatnonzero(usable), rows, labels)
    else:
        shown = column_positions(fitted, columns)
    if (size := len(shown)) > _MAX_COLUMNS:
        raise ValueError(f"columns holds {size} columns, and the limit is {_MAX_COLUMNS}.")
    continuous = [j for j in shown if not (j in kinds and kinds[j].is_discrete)]
    densities = _Densities(fitted, continuous)
    draws = {j: densities.draws[..., k] for k, j in enumerate(continuous)}
    axes = [_axis(fitted, j, rows[:, j], labels, draws.get(j)) for j in shown]
    points = [axis.jittered(seed) for seed, axis in enumerate(axes)]
    titles, names = column_labels(fitted, shown), cluster_names(model)
    G = len(names)

    inches = max((2.0 if G <= MAX_DISTINCT_COLOURS else 3.2) * size, 4.5)
    figure = _style.pyplot().figure(figsize=(inches, inches), layout="constrained")
    grid = figure.add_gridspec(size, size)
    for i, k in np.transpose(np.tril_indices(size)).tolist():
        across, up = axes[k], axes[i]
        with_density = {
            continuous.index(j): axis
            for j, axis in ((shown[k], across), (shown[i], up))
            if j in continuous and isinstance(axis, NumericAxis)
        }
        ax = figure.add_subplot(grid[i, k])
        ax.spines[["top", "right"]].set_visible(False)
        if i != k:
            _style.scatter(ax, points[k], points[i], labels)
            _style.name_clusters(ax, points[k], points[i], labels, names)
            if len(with_density) == 2 and G <= MAX_DISTINCT_COLOURS:
                densities.draw_contours(ax, with_density)
            up.set_ticks(ax.yaxis)
            ax.set_ylim(up.limits)
        elif isinstance(across, DiscreteAxis):
            across.draw_margin(ax, labels)
        elif with_density:
            column = continuous.index(shown[k])
            across.draw_margin(ax, labels, [densities.curve(g, column, across) for g in range(G)])
        else:
            across.draw_margin(ax, labels, _count_curves(fitted, shown[k], across))
        across.set_ticks(ax.xaxis)
        ax.set_xlim(across.limits)
        ax.tick_params(labelbottom=i == size - 1, labelleft=k == 0, labelsize="small")
        if i == k:
            ax.set_yticks([])
        if i == size - 1:
            ax.set_xlabel(titles[k], **PLAIN_TEXT)
        if k == 0:
            margin_title = "share" if isinstance(up, DiscreteAxis) else "density"
            ax.set_ylabel(titles[i] if i else margin_title, **PLAIN_TEXT)
    _style.add_legend(figure, names, loc="upper right", ncols=1 + G // 9)
    return figure
