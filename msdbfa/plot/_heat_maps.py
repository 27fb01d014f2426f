"""Loadings and skewness as heat maps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from msdbfa._estimators.cluster_names import cluster_names
from msdbfa._estimators.clusterer import Clusterer
from msdbfa.plot import _style
from msdbfa.plot._arguments import column_labels, column_positions, fitted_model_having

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_ROWS = 40


def _heat_map(model: Clusterer, parameter: str, columns: Any, ax: Axes | None) -> Axes:
    """Draw the "loadings" or the "skewness" in standard deviations, a block for each component."""
    fitted = fitted_model_having(model, parameter)
    noun, unit = ("loading", "factor") if parameter == "loadings" else ("skewness", "direction")
    values = fitted.mixture.parameters[parameter]
    is_common = parameter == "loadings" and fitted.mixture.common_loadings is not None
    if is_common:
        values = np.array([fitted.mixture.common_loadings])
    G, _, k = values.shape
    used, scale = np.flatnonzero(fitted.mixture.columns.used), fitted.mixture.columns.scale
    if columns is None:
        sizes = np.abs(values[:, used]).max(axis=(0, 2)) / scale[used]
        shown = np.sort(used[np.argsort(-sizes, kind="stable")[:_MAX_ROWS]]).tolist()
    else:
        shown = column_positions(fitted, columns)
    if nominal := column_labels(fitted, np.setdiff1d(shown, used)):
        raise ValueError(f"columns holds {nominal[0]!r}, which is nominal and has no {noun}.")
    table = np.hstack(list(values[:, shown] / scale[shown, None]))
    ax = _style.axes(ax, (min(4.2 + 0.4 * G * k, 16), min(1.6 + 0.24 * len(shown), 30)))
    limit = max(np.abs(table).max(), 1e-3)
    image = ax.imshow(table, "RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="none")
    ax.figure.colorbar(image, ax=ax, label=f"{noun} / column's s.d.")
    ax.set_yticks(range(len(shown)), column_labels(fitted, shown), **_style.PLAIN_TEXT)
    ax.tick_params(length=0)
    if is_common:
        ax.set(xlabel="common factor", xticks=range(k), xticklabels=range(1, k + 1))
        return ax
    names, clusters = cluster_names(model), fitted.component_clusters.tolist()
    titles = [_style.shortened(names[cluster]) for cluster in clusters]
    style: dict[str, Any] = {"rotation": 90 * (max(map(len, titles)) > 4 * k), "weight": "bold"}
    ax.set_xticks(k * np.arange(G) + (k - 1) / 2, titles, **style, **_style.PLAIN_TEXT)
    for g, label in enumerate(ax.get_xticklabels()):
        label.set_color(_style.colour(clusters[g]))
        if g:
            ax.axvline(g * k - 0.5, color="white", linewidth=4)
    ax.set_xlabel(f"component ({unit}s 1 to {k} in each)" if k > 1 else "component")
    return ax


def loadings(
    model: Clusterer, columns: Sequence[str | int] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the factor loadings of each component, in standard deviations of the columns.

    With ``constraints="common"`` it draws ``common_loadings_``.

    Parameters
    ----------
    model : fitted mixture, AutoCluster or ModelSearch
        For rotated loadings, pass ``model.varimax()``.
    columns : sequence of str or int, optional
        Names or positions. The default is all, or the 40 with the largest values.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    return _heat_map(model, "loadings", columns, ax)


def skewness(
    model: Clusterer, columns: Sequence[str | int] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the skewness of each component, with the arguments and result of :func:`loadings`."""
    return _heat_map(model, "skewness", columns, ax)
