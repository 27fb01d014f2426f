"""The pairs plot, with the model's exact marginal densities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from msdbfa._estimators.clusterer import Clusterer
from msdbfa._model.prediction import Predictor
from msdbfa._preprocess.powers import Powers
from msdbfa._typing import Floats, Ints
from msdbfa.plot import _style
from msdbfa.plot._arguments import column_labels, column_positions, fitted_model, sample_rows
from msdbfa.plot._discrete_axis import DiscreteAxis
from msdbfa.plot._style import MAX_DISTINCT_COLOURS, PLAIN_TEXT, colour

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_DEFAULT_COLUMNS = 4
_MAX_COLUMNS = 12
_CURVE_POINTS = 200
_GRID_POINTS = 48  # along each axis of a contour's grid
_N_DRAWS = 2000  # from each component, to place its contours
_N_TICKS = 3  # on a transformed axis
_CONTOUR_PROBABILITIES = np.array([0.9, 0.5])
_BULK = (0.05, 0.95)  # the quantiles of a cluster that the axes always show
_MIN_VALUES = 1000  # with this many, the values set an axis without the components' heavy tails

Limits = tuple[float, float]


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
    """The components' densities in some continuous columns, before any censoring."""

    def __init__(self, predictor: Predictor, columns: list[int]) -> None:
        uncensored = replace(predictor, columns=replace(predictor.columns, kinds={}))
        self.marginal = uncensored.of_columns(columns)
        self.weights = predictor.parameters.weights
        rng = np.random.default_rng(0)
        self.draws = np.array(
            [self.marginal.sample_component(g, _N_DRAWS, rng) for g in range(len(self.weights))]
        )

    def limits(self, k: int, values: Floats, labels: Ints) -> Limits:
        """Return an axis that shows every cluster's bulk, but no value that squeezes the rest."""
        draws, observed = self.draws[..., k], values[~np.isnan(values)]
        if len(observed) >= _MIN_VALUES:
            labels = labels[~np.isnan(values)]
            bulks = [np.quantile(observed[labels == g], _BULK) for g in np.unique(labels)]
            sample, required = observed, np.append(np.median(draws, axis=1), bulks)
        else:
            sample = draws[np.arange(_N_DRAWS) <= self.weights[:, None] * _N_DRAWS]
            required = np.quantile(draws, _BULK, axis=1)
            observed = observed if len(observed) else sample
        low, high = np.quantile(np.concatenate([observed, sample]), [0.01, 0.99])
        margin = 0.6 * (high - low)
        low = min(np.clip(observed.min(), low - margin, low), required.min())
        high = max(np.clip(observed.max(), high, high + margin), required.max())
        return low - 0.05 * (high - low), high + 0.05 * (high - low)

    def log_joint(self, g: int, variables: list[int], points: Floats) -> Floats:
        """Return the log of component g's weight times its density in some of the columns."""
        component = replace(self.marginal, parameters=self.marginal.parameters.take([g]))
        return component.of_columns(variables).log_joint(np.ascontiguousarray(points))[:, 0]

    def grid(self, g: int, k: int, limits: Limits, n: int) -> Floats:
        """Return n points that cover component g, so that a narrow one is still smooth."""
        low, high = np.quantile(self.draws[g, :, k], [0.005, 0.995])
        low, high = np.clip([1.2 * low - 0.2 * high, 1.2 * high - 0.2 * low], *limits)
        return np.linspace(low, high, n)

    def draw_margin(self, ax: Axes, k: int, values: Floats, labels: Ints, limits: Limits) -> None:
        """Draw each cluster's histogram of column k, under its component's density."""
        edges = np.linspace(*limits, int(np.clip(1.5 * np.sqrt(len(values)), 12, 60)))
        for g in range(len(self.weights)):
            _style.histogram(ax, values, labels, g, edges)
            x = self.grid(g, k, limits, _CURVE_POINTS)
            x = np.union1d(x, np.linspace(*limits, _CURVE_POINTS))
            ax.plot(x, np.exp(self.log_joint(g, [k], x[:, None])), color=colour(g))

    def draw_contours(self, ax: Axes, pair: list[int], x_limits: Limits, y_limits: Limits) -> None:
        """Draw the contours of each component in a pair of the columns."""
        for g, draws in enumerate(self.draws):
            x = self.grid(g, pair[0], x_limits, _GRID_POINTS)
            x, y = np.meshgrid(x, self.grid(g, pair[1], y_limits, _GRID_POINTS))
            z = self.log_joint(g, pair, np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
            at_draws = self.log_joint(g, pair, draws[:, pair])
            levels = np.quantile(at_draws, 1 - _CONTOUR_PROBABILITIES)
            if np.ptp(x) > 0 and np.ptp(y) > 0 and z.min() < levels[1] and levels[0] < z.max():
                ax.contour(x, y, z, levels, colors=colour(g), linewidths=[0.7, 1.3], linestyles="-")


def _set_ticks_in_user_units(axis: Axis, powers: Powers, limits: Limits) -> None:
    """Put ticks at round values of a column, on an axis that shows its transform."""
    grid = powers.invert(np.linspace(*limits, 2 * _N_TICKS + 1)[:, None])[:, 0]
    steps = 10 ** np.floor(np.log10(np.diff(grid).reshape(-1, 2).min(axis=1)))
    values = np.round(grid[1::2] / steps) * steps + 0.0  # adding 0 turns -0 into 0
    axis.set_ticks(powers.apply(values[:, None])[:, 0], [f"{value:.10g}" for value in values])


def pairs(
    model: Clusterer,
    X: ArrayLike,
    columns: Sequence[str | int] | None = None,
    *,
    max_rows: int = 5000,
) -> Figure:
    """Draw pairs of columns, coloured by cluster, under the model's marginal densities.

    The contours enclose 50% and 90% of each component. Over eight clusters get numbers instead.
    Outliers lie outside the axes. If an ``AutoCluster`` transformed the columns, so are the
    axes; for a wide table they are its principal components, "PC1" and so on. Levels and counts are
    jittered and have no contours. A censored column has the density of its values before they were
    censored.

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
    predictor, transform = fitted.mixture.predictor, fitted.transform
    used, kinds = predictor.columns.used, predictor.columns.kinds
    rows = sample_rows(model, X, max_rows)
    labels = predictor.predict(rows)
    if columns is None:
        usable = used if used.sum() >= 2 else predictor.columns.is_modelled
        shown = _separating_columns(np.flatnonzero(usable), rows, labels)
    else:
        shown = column_positions(fitted, columns)
    if (size := len(shown)) > _MAX_COLUMNS:
        raise ValueError(f"columns holds {size} columns, and the limit is {_MAX_COLUMNS}.")
    continuous = [j for j in shown if not (j in kinds and kinds[j].is_discrete)]
    discrete = {j: DiscreteAxis.for_column(fitted, j, rows[:, j]) for j in {*shown} - {*continuous}}
    densities = _Densities(predictor, continuous)
    limits = {j: densities.limits(k, rows[:, j], labels) for k, j in enumerate(continuous)}
    limits |= {j: axis.limits for j, axis in discrete.items()}
    points = [discrete[j].jittered(k) if j in discrete else rows[:, j] for k, j in enumerate(shown)]
    names, G = column_labels(fitted, shown), len(densities.weights)

    inches = max((2.0 if G <= MAX_DISTINCT_COLOURS else 3.2) * size, 4.5)
    figure = _style.pyplot().figure(figsize=(inches, inches), layout="constrained")
    grid = figure.add_gridspec(size, size)
    for i, k in np.transpose(np.tril_indices(size)).tolist():
        across, up = shown[k], shown[i]
        ax = figure.add_subplot(grid[i, k])
        ax.spines[["top", "right"]].set_visible(False)
        if i != k:
            _style.scatter(ax, points[k], points[i], labels)
            _style.number_clusters(ax, points[k], points[i], labels)
            if across in continuous and up in continuous and G <= MAX_DISTINCT_COLOURS:
                pair = [continuous.index(across), continuous.index(up)]
                densities.draw_contours(ax, pair, limits[across], limits[up])
            ax.set_ylim(limits[up])
        elif across in discrete:
            discrete[across].draw_margin(ax, labels)
        else:
            densities.draw_margin(ax, continuous.index(across), points[k], labels, limits[across])
        ax.set_xlim(limits[across])
        for axis, j in {ax.xaxis: across, ax.yaxis: up}.items():
            if axis is ax.yaxis and i == k:
                axis.set_ticks([])
            elif j in discrete:
                discrete[j].set_ticks(axis)
            elif transform.powers is not None and transform.axes is None:
                _set_ticks_in_user_units(axis, transform.powers.select_column(j), limits[j])
        ax.tick_params(labelbottom=i == size - 1, labelleft=k == 0, labelsize="small")
        if i == size - 1:
            ax.set_xlabel(names[k], **PLAIN_TEXT)
        if k == 0:
            ax.set_ylabel(names[i] if i else "share" if up in discrete else "density", **PLAIN_TEXT)
    _style.add_legend(figure, G, loc="upper right", ncols=1 + G // 9)
    return figure
