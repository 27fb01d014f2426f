"""Pictures for choosing and checking a model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from msdbfa import _options
from msdbfa._estimators import AutoCluster, ModelSearch
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._model.laws.full_sdb import FullSdb
from msdbfa._model.laws.sdb import Sdb
from msdbfa._model.model import COMMON, CONSTRAINTS, Model
from msdbfa.plot import _style
from msdbfa.plot._arguments import check_fitted, fitted_model
from msdbfa.plot._style import COLOURS, MARKERS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINE_STYLES = ("-", "--", ":", "-.")
_BY_COLOUR = (*CONSTRAINTS[::-1], COMMON)


def _use_whole_number_ticks(ax: Axes) -> None:
    ax.xaxis.set_major_locator(_style.pyplot().MaxNLocator(integer=True, min_n_ticks=1))


def criterion(search: ModelSearch, *, ax: Axes | None = None) -> Axes:
    """Draw a search's criterion against the number of components, and mark the winner.

    Colour shows the constraints, the marker the number of factors, and the line the estimator.
    A hollow marker is a fit that was screened out, did not converge or has a spurious component.

    Parameters
    ----------
    search : fitted ModelSearch
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_fitted("search", search, ModelSearch)
    results, ax = search.results_, _style.axes(ax, (7.5, 4.8))
    G, values = results["n_components"], results[search.criterion]
    is_fitted = results["error"] == ""
    is_valid = results["converged"] & ~results["spurious"] & ~results["screened"]
    keys = np.rec.fromarrays([results[name] for name in ("estimator", "constraints", "n_factors")])
    estimators = list(dict.fromkeys(results["estimator"]))
    legend: dict[tuple[int, str], dict[str, Any]] = {}  # by section and label
    for key in np.unique(keys[is_fitted]):
        name, constraints, q = key
        rows = is_fitted & (keys == key)
        colour = COLOURS[_BY_COLOUR.index(constraints)] if constraints else "0.5"
        marker = MARKERS[(q - 1) % len(MARKERS)]
        line = _LINE_STYLES[estimators.index(name) % len(_LINE_STYLES)]
        style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 5, "linewidth": 1}
        ax.plot(G[rows], values[rows], linestyle=line, markerfacecolor="white", **style)
        ax.plot(G[rows & is_valid], values[rows & is_valid], linestyle="", **style)
        legend[0, constraints or "full scale"] = {"color": colour}
        if q or constraints:
            legend[1, f"q = {q:2}"] = {"color": "0.3", "marker": marker, "linestyle": ""}
        if len(estimators) > 1:
            legend[2, name] = {"color": "0.3", "linestyle": line}
    name, constraints, q = keys[best := search.best_index_]
    winner = f"best: {name}, G = {G[best]}" + (
        f", q = {q}, {constraints}" if q or constraints else ""
    )
    ax.plot(G[best], values[best], "ko", markersize=14, fillstyle="none", label=winner)
    ax.set(xlabel="number of components, G", ylabel=f"{search.criterion.upper()} (lower is better)")
    ax.set_title(f"○ {winner}", fontsize="medium")
    _use_whole_number_ticks(ax)
    handles = [_style.pyplot().Line2D([], [], label=k[1], **legend[k]) for k in sorted(legend)]
    n_columns = 1 + len(handles) // 19
    ax.legend(handles=handles, frameon=False, fontsize="small", ncols=n_columns, **_style.AT_RIGHT)
    return ax


def support(model: AutoCluster, *, ax: Axes | None = None) -> Axes:
    """Draw the support for each number of clusters, and how far its candidates agree.

    Parameters
    ----------
    model : fitted AutoCluster
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_fitted("model", model, AutoCluster)
    results, ax = model.results_, _style.axes(ax)
    counts, heights = results["n_clusters"], results["support"]
    colours = np.where(np.arange(len(counts)) == heights.argmax(), COLOURS[0], "0.75").tolist()
    ax.bar(counts, heights, 0.7, color=colours)
    ax.plot(counts, results["agreement"], "o-", color=COLOURS[5], label="agreement")
    ax.set(xlabel="number of clusters", ylabel="support (bars) and agreement", ylim=(0, 1.05))
    ax.legend(frameon=False)
    _use_whole_number_ticks(ax)
    return ax


def convergence(model: Clusterer, *, ax: Axes | None = None) -> Axes:
    """Draw the objective at each iteration that led to the fit.

    Parameters
    ----------
    model : fitted mixture, AutoCluster or ModelSearch
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    mixture = fitted_model(model).mixture
    history = model._final_mixture().history_
    ax = _style.axes(ax)
    ax.plot(np.arange(1, len(history) + 1), history, ".-" if len(history) < 100 else "-", c="0.2")
    penalised = "penalised " if mixture.model.skew_penalty else ""
    ax.set(xlabel="iteration", ylabel=f"{penalised}log-likelihood")
    ax.set_title("converged" if mixture.converged else "did not converge", fontsize="medium")
    ax.ticklabel_format(axis="y", useOffset=False)
    _use_whole_number_ticks(ax)
    return ax


def parameter_counts(
    model: Clusterer, max_columns: int | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the free parameters against the number of columns, with factors and with a full scale.

    Parameters
    ----------
    model : fitted mixture, AutoCluster or ModelSearch
        The model sets the numbers of components and factors. ``SDBMixture`` is compared
        with ``MSDBFA`` of one factor.
    max_columns : int, optional
        The end of the axis. The default is twice the model's columns, and at least 30.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    mixture = fitted_model(model, needs_columns=True).mixture
    p, G = int(mixture.columns.used.sum()), mixture.model.n_components
    with_factors, name = mixture.model, type(model._final_mixture()).__name__
    if not hasattr(model._final_mixture(), "loadings_"):
        with_factors, name = Model(Sdb(mixture.model.law.df), G, 1), "MSDBFA"
    q = with_factors.n_factors
    max_columns = max(2 * p, 30) if max_columns is None else max_columns
    max_columns = _options.check_integer("max_columns", max_columns, q + 2)
    columns = np.unique(np.linspace(q + 1, max_columns, 200).round().astype(int))
    ax = _style.axes(ax)
    for curve, line, label in (
        (Model(FullSdb(with_factors.law.df), G, 0), "--", "full scale (SDBMixture)"),
        (with_factors, "-", f"{name}, q = {q}, {with_factors.constraints}"),
    ):
        ax.plot(columns, [curve.n_parameters(k) for k in columns], line, color="0.2", label=label)
    ax.plot(p, mixture.n_parameters, "o", color=COLOURS[5], label="this fit")
    ax.set(xlabel="number of columns, p", ylabel=f"free parameters at G = {G}")
    ax.legend(frameon=False)
    _use_whole_number_ticks(ax)
    return ax
