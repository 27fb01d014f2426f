"""What each cluster is like: as a heat map, or as lines of its means or its probabilities."""

from __future__ import annotations

from collections.abc import Sequence
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.special import ndtri, stdtrit

from msdbfa import _options
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._estimators import AutoCluster
from msdbfa._estimators.cluster_names import cluster_names
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._preprocess.sampling_weights import are_sampling_weights
from msdbfa._report.result_table import ResultTable
from msdbfa._typing import Bools, Floats, Ints
from msdbfa.plot import _style
from msdbfa.plot._arguments import fitted_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_COLUMNS = 40
_MAX_DIFFERENCE = 3.0  # the colours stop here, so that one far cluster does not leave the rest pale
_QUANTILE = 0.975  # for 95% intervals
_CELL_INCHES = 0.24
# The columns that each kind of picture draws.
_DRAWN_COLUMNS = {
    "heatmap": "not ignored",
    "means": "not nominal",
    "probabilities": "nominal or ordinal",
}


def _cluster_order(model: Clusterer, differences: Floats) -> list[int]:
    """Return the clusters as ``tree`` has them, or else with similar ones together."""
    if len(differences) < 2:
        return [0]
    if isinstance(model, AutoCluster) and hasattr(model, "linkage_"):
        owners = np.full(len(model.linkage_) + 1, -1)  # the cluster of each subcluster
        owners[np.asarray(model.subclusters_)] = np.asarray(model.labels_)
        order = dict.fromkeys([*owners[leaves_list(model.linkage_)], *range(len(differences))])
        return [int(g) for g in order if g >= 0]
    return leaves_list(linkage(differences, "ward", optimal_ordering=True)).tolist()


class Profile(NamedTuple):
    """A table from ``profile``, with a cell for each cluster and each column or level."""

    cells: dict[str, NDArray[Any]]  # the table's columns, as (G, cells) arrays
    positions: Ints  # of each cell's column in X
    titles: list[str]

    @classmethod
    def from_table(cls, model: Clusterer, table: ResultTable) -> Self:
        """Lay out a model's long table."""
        header = model._fitted_model().header
        cells = {name: a.reshape(table["cluster"][-1] + 1, -1) for name, a in table.items()}
        position_by_key = {header.key(j): j for j in range(header.n_columns)}
        positions = np.array([position_by_key[key] for key in cells["column"][0]])
        names = header.display_names()
        titles = [
            names[j] + ("" if level is None else f": {level}")
            for j, level in zip(positions, cells["level"][0], strict=True)
        ]
        return cls(cells, positions, titles)

    @property
    def differences(self) -> Floats:
        """The standardised differences from the other rows, bounded, and 0 where there is none."""
        return np.clip(np.nan_to_num(self.cells["difference"]), -_MAX_DIFFERENCE, _MAX_DIFFERENCE)

    @property
    def is_level(self) -> Bools:
        """Marks the cells that are levels of a column."""
        return np.array([level is not None for level in self.cells["level"][0]])

    def most_different(self, is_eligible: Bools, limit: int = _MAX_COLUMNS) -> Ints:
        """Return, in their own order, the eligible cells in which the clusters differ most."""
        order = np.argsort(-np.sum(self.differences**2, axis=0), kind="stable")
        return np.sort(order[is_eligible[order]][:limit])

    def eligible(self, kind: str) -> Bools:
        """Mark the cells that a kind of picture can draw."""
        if kind != "probabilities":
            return ~self.is_level | (kind == "heatmap")
        # The first of two levels says nothing that the second does not.
        is_first = np.append(True, np.diff(self.positions) != 0)
        return self.is_level & ~(is_first & (np.bincount(self.positions)[self.positions] == 2))


def draw_heat_map(model: Clusterer, profile: Profile, shown: Ints, ax: Axes | None) -> Axes:
    """Draw the differences of some cells from the other rows."""
    titles = [_style.shortened(profile.titles[k]) for k in shown]
    differences, sizes = profile.differences, profile.cells["size"][:, 0]
    names, order = cluster_names(model), _cluster_order(model, differences)
    height = 0.6 + 0.07 * max(map(len, titles)) + _CELL_INCHES * max(len(names), 7)
    width = 3.3 + 0.07 * min(max(map(len, names)), 30) + _CELL_INCHES * max(len(shown), 10)
    ax = _style.axes(ax, (width, height))
    cells = np.where(np.isnan(profile.cells["difference"]), np.nan, differences)[order][:, shown]
    limit = max(np.abs(differences[:, shown]).max(), 1e-3)
    image = ax.imshow(cells, "RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="none")
    ax.set_facecolor("0.8")
    extend: Any = "both" if limit == _MAX_DIFFERENCE else "neither"
    ax.figure.colorbar(image, ax=ax, label="difference from\nthe rest, in s.d.", extend=extend)
    ax.set_xticks(range(len(shown)), titles, rotation=90, **_style.PLAIN_TEXT)
    percentages = sizes / sizes.sum()
    ticks = [f"{_style.shortened(names[g])}: {sizes[g]:,.0f} ({percentages[g]:.1%})" for g in order]
    ax.set_yticks(range(len(names)), ticks, **_style.PLAIN_TEXT)
    ax.tick_params(axis="x", length=0)
    ax.tick_params(axis="y", pad=6)
    for tick, g in zip(ax.yaxis.get_major_ticks(), order, strict=True):
        tick.tick1line.set(marker="s", markersize=8, mfc=_style.colour(g), mec="white")
    ax.set_ylabel("cluster: rows")
    return ax


def effective_rows(model: Clusterer, X: Any, sample_weight: Any, profile: Profile) -> Floats:
    """Return the (G, cells) numbers of rows behind a profile: Kish's, under sampling weights."""
    observed = profile.cells["observed"]
    if sample_weight is None:
        return observed
    rows = model._read_as_fitted(X, RowMetadata(sample_weight)).rows
    if not are_sampling_weights(rows):
        return observed
    squares = rows.joined(attrgetter("row_weights")) ** 2
    squared = Profile.from_table(model, model._profile(X, squares, by_level=()))
    sums = squared.cells["observed"][:, np.searchsorted(squared.positions, profile.positions)]
    return observed**2 / np.where(sums > 0, sums, np.inf)


def _standardised_means(profile: Profile, shown: Ints, n_rows: Floats) -> list[Floats]:
    """Return the means, in standard deviations from the overall mean, and their t intervals."""
    means, sds, weights = (profile.cells[name][:, shown] for name in ("mean", "sd", "observed"))
    weights = weights / weights.sum(axis=0)
    deviations = means - np.nansum(weights * means, axis=0)
    scale = np.sqrt(np.nansum(weights * (deviations**2 + np.nan_to_num(sds) ** 2), axis=0))
    margins = stdtrit(n_rows - 1, _QUANTILE) * sds / np.sqrt(n_rows)
    return [(deviations + sign * margins if sign else deviations) / scale for sign in (0, -1, 1)]


def _probabilities(profile: Profile, shown: Ints, n_rows: Floats) -> list[Floats]:
    """Return the proportions of some levels, and the ends of Wilson's intervals."""
    proportions, prior = profile.cells["share"][:, shown], ndtri(_QUANTILE) ** 2 / n_rows
    margins = np.sqrt(prior * proportions * (1 - proportions) + prior**2 / 4)
    return [proportions, *((proportions + prior / 2 + s * margins) / (1 + prior) for s in (-1, 1))]


def draw_lines(
    model: Clusterer, profile: Profile, shown: Ints, n_rows: Floats, ax: Axes | None
) -> Axes:
    """Draw a line for each cluster, through its means or through its probabilities of levels."""
    are_levels = profile.is_level[shown[0]]
    with np.errstate(divide="ignore", invalid="ignore"):  # a cluster may have no value in a column
        compute = _probabilities if are_levels else _standardised_means
        estimates, lower, upper = compute(profile, shown, n_rows[:, shown])
    titles, names = [_style.shortened(profile.titles[k]) for k in shown], cluster_names(model)
    ax = _style.axes(ax, (3 + 0.3 * max(len(shown), 14), 3.4 + 0.06 * max(map(len, titles))))
    for g, offset in enumerate(0.3 * ((np.arange(len(names)) + 0.5) / len(names) - 0.5)):
        x, colour = np.arange(len(shown)) + offset, _style.colour(g)
        ax.plot(x, estimates[g], color=colour, marker=_style.marker(g), markersize=4, linewidth=1)
        ax.vlines(x, lower[g], upper[g], color=colour, linewidth=1.5)
    style = {"rotation": 45, "ha": "right", "rotation_mode": "anchor", **_style.PLAIN_TEXT}
    ax.set_xticks(range(len(shown)), titles, **style)
    if are_levels:
        ax.set(ylabel="probability", ylim=(-0.03, 1.03))
    else:
        ax.set_ylabel("mean, in s.d. from the overall mean")
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.spines[["top", "right"]].set_visible(False)
    _style.add_legend(ax, names, **_style.AT_RIGHT)
    return ax


def profiles(
    model: Clusterer,
    X: ArrayLike,
    columns: Sequence[str | int] | None = None,
    *,
    kind: str = "heatmap",
    sample_weight: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the clusters by the columns, from the table of ``profile``.

    Parameters
    ----------
    model : fitted vector mixture, AutoCluster or ModelSearch
    X : array-like or data frame of shape (n_samples, n_features)
        The rows.
    columns : sequence of str or int, optional
        Names or positions. The default is all, or the 40 cells with the largest differences.
    kind : {"heatmap", "means", "probabilities"}, default="heatmap"
        "heatmap" colours each ``difference``, with grey for a cell that has no value. The clusters
        of an ``AutoCluster`` are in the order of its tree, and a nominal column has a cell for each
        level. "means" draws a line through each cluster's standardised means, and "probabilities"
        through its proportions of the levels of nominal and ordinal columns. Their 95% intervals
        take the rows as independent and the labels as known. Only "probabilities" shows an ordinal
        column by its levels, and not by its numbers.
    sample_weight : array-like of shape (n_samples,), optional
        How many times each row counts.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    header = fitted_model(model, needs_columns=True).header
    _options.check_choice("kind", kind, tuple(_DRAWN_COLUMNS))
    by_level = ("nominal", "ordinal") if kind == "probabilities" else ("nominal",)
    profile = Profile.from_table(model, model._profile(X, sample_weight, by_level))
    is_eligible = profile.eligible(kind)
    wanted = _DRAWN_COLUMNS[kind]
    if columns is None:
        shown = profile.most_different(is_eligible)
    else:
        named = [header.position(key, "columns") for key in np.array(columns, object, ndmin=1)]
        cells = [k for j in named for k in np.flatnonzero(is_eligible & (profile.positions == j))]
        shown = np.array(cells, dtype=np.intp)
        if kind != "heatmap" and len(refused := np.setdiff1d(named, profile.positions[shown])):
            raise ValueError(
                f"columns holds {header.name(refused[0])}, but kind={kind!r} draws only columns "
                f"that are {wanted}."
            )
    if not len(shown):
        raise ValueError(f"kind={kind!r} needs at least one column that is {wanted}.")
    if kind == "heatmap":
        return draw_heat_map(model, profile, shown, ax)
    return draw_lines(model, profile, shown, effective_rows(model, X, sample_weight, profile), ax)
