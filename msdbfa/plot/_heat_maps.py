"""Loadings and skewness as heat maps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from msdbfa._typing import Floats
from msdbfa.plot import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_ROWS = 40


def _heat_map(
    model: Any, values: Floats, noun: str, unit: str, columns: Any, ax: Axes | None
) -> Axes:
    """Draw (G, p, k) values in standard deviations of the columns, one block for each component."""
    mixture, (G, _, k) = _style.mixture_of(model), values.shape
    used, scale = np.flatnonzero(mixture._mixture.columns.used), mixture._mixture.columns.scale
    if columns is None:
        sizes = np.abs(values[:, used]).max(axis=(0, 2)) / scale[used]
        shown = np.sort(used[np.argsort(-sizes, kind="stable")[:_MAX_ROWS]]).tolist()
    else:
        shown = _style.positions_of(model, columns)
    if nominal := _style.labels_of(mixture, np.setdiff1d(shown, used)):
        raise ValueError(f"columns holds {nominal[0]!r}, which is nominal and has no {noun}.")
    table = np.hstack(list(values[:, shown] / scale[shown, None]))
    ax = _style.axes(ax, (min(4.2 + 0.4 * G * k, 16), min(1.6 + 0.24 * len(shown), 30)))
    reach = max(np.abs(table).max(), 1e-3)
    image = ax.imshow(table, "RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="none")
    ax.figure.colorbar(image, ax=ax, label=f"{noun} / column's s.d.")
    ax.set_yticks(range(len(shown)), _style.labels_of(mixture, shown), **_style.PLAIN)
    ax.set_xticks(k * np.arange(G) + (k - 1) / 2, map(str, range(G)), fontweight="bold")
    ax.tick_params(length=0)
    for g, label in enumerate(ax.get_xticklabels()):
        label.set_color(_style.colour(g))
        if g:
            ax.axvline(g * k - 0.5, color="white", linewidth=4)
    ax.set_xlabel(f"component ({unit}s 1 to {k} in each)" if k > 1 else "component")
    return ax


def loadings(
    model: Any, columns: Sequence[str | int] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the factor loadings of each component, in standard deviations of the columns.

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
    mixture = _style.mixture_of(model, "loadings_")
    return _heat_map(
        model, mixture._fitted_model().parameters.loadings, "loading", "factor", columns, ax
    )


def skewness(
    model: Any, columns: Sequence[str | int] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the skewness of each component, with the arguments and result of :func:`loadings`."""
    mixture = _style.mixture_of(model, "skewness_")
    return _heat_map(
        model, mixture._fitted_model().parameters.skewness, "skewness", "direction", columns, ax
    )
