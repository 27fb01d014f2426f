"""The pairs plot, with the model's exact marginal densities."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from msdbfa._core.threads import resolve_threads
from msdbfa._data.kinds import ALL_CONTINUOUS
from msdbfa._data.rows import Block
from msdbfa._model.prediction import Predictor
from msdbfa._preprocess.powers import Powers
from msdbfa._typing import Floats, Ints
from msdbfa.plot import _style
from msdbfa.plot._discrete_axis import Steps
from msdbfa.plot._style import PLAIN, colour

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_USUAL_COLUMNS, _MAX_COLUMNS = 4, 12
_CURVE_POINTS, _GRID_POINTS, _DRAWS = 200, 48, 2000
_TICKS = 3  # on a transformed axis
_MASSES = (0.9, 0.5)
_BULK = (0.05, 0.95)  # the quantiles of a cluster that the axes always show
_ENOUGH_VALUES = 1000  # to set an axis alone; a component's heavy tails would squeeze them


def _telling_columns(used: Ints, X: Floats, groups: Ints) -> list[int]:
    """Choose, one at a time, the columns that add most to the separation of the groups."""
    if len(used) <= _USUAL_COLUMNS + 1:
        return used.tolist()
    # Ranks, so that neither wild nor missing values decide.
    ranks = np.argsort(np.argsort(X[:, used], axis=0, kind="stable"), axis=0) / len(X)
    total = np.where(np.isnan(X[:, used]), 0, ranks - 0.5 * np.mean(~np.isnan(X[:, used]), axis=0))
    within = total.copy()
    for g in np.unique(groups):
        within[groups == g] -= total[groups == g].mean(axis=0)
    chosen: list[int] = []
    for _ in range(_USUAL_COLUMNS):
        wilks = (np.sum(within**2, axis=0) + 1e-9) / (np.sum(total**2, axis=0) + 1e-9)
        wilks[chosen] = np.inf
        chosen.append(int(wilks.argmin()))
        for rows in (total, within):
            column = rows[:, chosen[-1]].copy()
            rows -= np.outer(column, column @ rows / (column @ column + 1e-9))
    return sorted(used[chosen].tolist())


def _limits(values: Floats, drawn: Floats, cores: Floats) -> tuple[float, float]:
    """Span the values and the components' cores, but no value that would squeeze the rest."""
    values = drawn if np.isnan(values).all() else values[~np.isnan(values)]
    low, high = np.quantile(np.concatenate([values, drawn]), [0.01, 0.99])
    reach = 0.6 * (high - low)
    low, high = max(min(values.min(), low), low - reach), min(max(values.max(), high), high + reach)
    low, high = min(low, cores.min()), max(high, cores.max())
    return low - 0.05 * (high - low), high + 0.05 * (high - low)


class _Margins:
    """Each component's marginal densities of some continuous columns, before any censoring."""

    def __init__(self, fitted: Predictor, columns: list[int]) -> None:
        self.law, rng = fitted.law.of_exact_values(), np.random.default_rng(0)
        kept = (np.cumsum(fitted.columns.used) - 1)[columns]
        exact = fitted.parameters.resized(kinds=ALL_CONTINUOUS)
        self.components = [exact.take([g]).of_variables(kept) for g in range(exact.dimensions.G)]
        self.weights = exact.weights
        self.draws = [self.law.sample(one, 0, _DRAWS, rng) for one in self.components]

    def limits(self, k: int, values: Floats, groups: Ints) -> tuple[float, float]:
        """Span the bulk of each cluster's values or, if those are few, of each component."""
        own, is_seen = np.array(self.draws)[..., k], ~np.isnan(values)
        seen, groups = values[is_seen], groups[is_seen]
        if len(seen) >= _ENOUGH_VALUES:
            bulks = [np.quantile(seen[groups == g], _BULK) for g in np.unique(groups)]
            return _limits(seen, seen, np.append(np.median(own, axis=1), bulks))
        drawn = own[np.arange(_DRAWS) <= self.weights[:, None] * _DRAWS]
        return _limits(values, drawn, np.quantile(own, _BULK, axis=1))

    def log_density(self, g: int, variables: list[int], points: Floats) -> Floats:
        margin = self.components[g].of_variables(np.array(variables)).with_fewest_factors()
        margin.weights[0] = 1
        rows = Block(np.ascontiguousarray(points))
        return self.law.log_joint(margin, rows, "exact", resolve_threads())[:, 0]

    def span(self, g: int, k: int, limits: tuple[float, float], n: int) -> Floats:
        """Return n points that cover component g, so that a narrow one is still smooth."""
        low, high = np.quantile(self.draws[g][:, k], [0.005, 0.995])
        low, high = np.clip([1.2 * low - 0.2 * high, 1.2 * high - 0.2 * low], *limits)
        return np.linspace(low, high, n)


def _draw_margin(
    ax: Axes, margins: _Margins, k: int, values: Floats, groups: Ints, limits: tuple[float, float]
) -> None:
    seen = ~np.isnan(values)
    edges = np.linspace(*limits, int(np.clip(1.5 * np.sqrt(len(values)), 12, 60)))
    for g, weight in enumerate(margins.weights):
        counts = np.histogram(values[seen & (groups == g)], edges)[0]
        heights = counts / (max(seen.sum(), 1) * np.diff(edges))
        ax.stairs(heights, edges, fill=True, color=colour(g), alpha=0.3)
        x = np.union1d(
            np.linspace(*limits, _CURVE_POINTS), margins.span(g, k, limits, _CURVE_POINTS)
        )
        ax.plot(x, weight * np.exp(margins.log_density(g, [k], x[:, None])), color=colour(g))


def _draw_contours(ax: Axes, margins: _Margins, pair: list[int], limits: list[Any]) -> None:
    for g, draws in enumerate(margins.draws):
        x, y = np.meshgrid(
            *(margins.span(g, k, own, _GRID_POINTS) for k, own in zip(pair, limits, strict=True))
        )
        heights = margins.log_density(g, pair, np.column_stack([x.ravel(), y.ravel()]))
        levels = np.quantile(margins.log_density(g, pair, draws[:, pair]), 1 - np.array(_MASSES))
        if (
            np.ptp(x) > 0
            and np.ptp(y) > 0
            and heights.min() < levels[1]
            and levels[0] < heights.max()
        ):
            style: dict[str, Any] = {
                "colors": colour(g),
                "linewidths": [0.7, 1.3],
                "linestyles": "solid",
            }
            ax.contour(x, y, heights.reshape(x.shape), levels, **style)


def _mark_in_user_units(axis: Axis, powers: Powers, limits: tuple[float, float]) -> None:
    """Put ticks at round values of a column, on an axis that shows its transform."""
    grid = powers.invert(np.linspace(*limits, 2 * _TICKS + 1)[:, None])[:, 0]
    steps = 10 ** np.floor(np.log10(np.diff(grid).reshape(-1, 2).min(axis=1)))
    values = np.round(grid[1::2] / steps) * steps + 0.0
    axis.set_ticks(powers.apply(values[:, None])[:, 0], [f"{value:.10g}" for value in values])


def pairs(
    model: Any, X: ArrayLike, columns: Sequence[str | int] | None = None, *, max_rows: int = 5000
) -> Figure:
    """Draw pairs of columns, coloured by cluster, under the model's marginal densities.

    The contours enclose 50% and 90% of each component. Over eight clusters get numbers instead.
    Wild values lie outside the axes. If an ``AutoCluster`` transformed the columns, so are the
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
    mixture = _style.mixture_of(model, "columns")
    fitted, rows = mixture._fitted_model().predictor, _style.some_rows(model, X, max_rows)
    groups = fitted.predict(rows)
    if columns is None:
        has_two = fitted.columns.used.sum() >= 2
        usable = fitted.columns.used if has_two else fitted.columns.is_modelled
        shown = _telling_columns(np.flatnonzero(usable), rows, groups)
    else:
        shown = _style.positions_of(model, columns)
    if len(shown) > _MAX_COLUMNS:
        raise ValueError(f"columns holds {len(shown)} columns, and the limit is {_MAX_COLUMNS}.")
    rows, labels, size = rows[:, shown], _style.labels_of(mixture, shown), len(shown)
    is_discrete = [j in fitted.columns.kinds and fitted.columns.kinds[j].is_discrete for j in shown]
    steps = {k: Steps.of(model, shown[k], rows[:, k]) for k in range(size) if is_discrete[k]}
    continuous = [k for k in range(size) if k not in steps]
    margins = _Margins(fitted, [shown[k] for k in continuous])
    limits = [
        steps[k].limits if k in steps else margins.limits(continuous.index(k), rows[:, k], groups)
        for k in range(size)
    ]
    points = [steps[k].jittered(k) if k in steps else rows[:, k] for k in range(size)]

    view, side = (
        _style.view_of(model),
        max((2.0 if len(margins.weights) <= _style.FEW else 3.2) * size, 4.5),
    )
    figure = _style.pyplot().figure(figsize=(side, side), layout="constrained")
    grid = figure.add_gridspec(size, size)
    for i, k in np.transpose(np.tril_indices(size)).tolist():
        ax = figure.add_subplot(grid[i, k])
        ax.spines[["top", "right"]].set_visible(False)
        if i != k:
            _style.scatter(ax, points[k], points[i], groups)
            _style.number_clusters(ax, points[k], points[i], groups)
            if i not in steps and k not in steps and len(margins.weights) <= _style.FEW:
                pair = [continuous.index(k), continuous.index(i)]
                _draw_contours(ax, margins, pair, [limits[k], limits[i]])
            ax.set_ylim(limits[i])
        elif k in steps:
            steps[k].draw_shares(ax, groups)
        else:
            _draw_margin(ax, margins, continuous.index(k), rows[:, k], groups, limits[k])
        ax.set_xlim(limits[k])
        for axis, j in [(ax.xaxis, k), (ax.yaxis, i)][: 1 + (i != k)]:
            if j in steps:
                steps[j].mark(axis)
            elif view is not None and view.powers is not None and view.axes is None:
                _mark_in_user_units(axis, view.powers.of_column(shown[j]), limits[j])
        if i == k:
            ax.set_yticks([])
        ax.tick_params(labelbottom=bool(i == size - 1), labelleft=bool(k == 0), labelsize="small")
        if i == size - 1:
            ax.set_xlabel(labels[k], **PLAIN)
        if k == 0:
            ax.set_ylabel(labels[i] if i else "share" if 0 in steps else "density", **PLAIN)
    G = len(margins.weights)
    _style.add_legend(figure, G, loc="upper right", ncols=1 + G // 9)
    return figure
