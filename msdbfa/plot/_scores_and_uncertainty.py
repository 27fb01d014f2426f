"""What a model says of each row: its factor scores, and how sure its cluster is."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from msdbfa import _options
from msdbfa._estimators.cluster_names import cluster_names
from msdbfa._estimators.clusterer import Clusterer
from msdbfa.plot import _style
from msdbfa.plot._arguments import fitted_model, fitted_model_having, memberships, sample_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def factor_scores(
    model: Clusterer,
    X: ArrayLike,
    factors: tuple[int, int] = (1, 2),
    *,
    max_rows: int = 5000,
    ax: Axes | None = None,
) -> Axes:
    """Draw two factor scores against each other, or a lone factor's scores by cluster.

    Each row is scored under its own component, so every cluster is centred near 0. With
    ``constraints="common"`` the factors are shared, and the clusters lie apart.

    Parameters
    ----------
    model : fitted mixture, AutoCluster or ModelSearch
    X : array-like or data frame of shape (n_samples, n_features)
        The rows.
    factors : pair of int, default=(1, 2)
        The factors to draw, counted from 1. A model with one factor ignores it.
    max_rows : int, default=5000
        Of more rows than this, a fixed random sample is drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    fitted = fitted_model_having(model, "loadings")
    rows, names = sample_rows(model, X, max_rows), cluster_names(model)
    scores = fitted.mixture.factor_scores(rows)
    labels, q = memberships(fitted, rows).argmax(axis=1), scores.shape[1]
    if q == 1:
        ax = _style.axes(ax)
        jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(rows))
        _style.scatter(ax, scores[:, 0], labels + jitter, labels)
        ax.set(xlabel="factor 1", ylabel="cluster")
        ax.set_yticks(range(len(names)), map(_style.shortened, names), **_style.PLAIN_TEXT)
        return ax
    if np.shape(factors) != (2,):
        raise ValueError(f"factors must be a pair of numbers; got {factors!r}.")
    first, second = (_options.check_integer("factors", factor, 1, q) for factor in factors)
    ax = _style.axes(ax)
    _style.scatter(ax, scores[:, first - 1], scores[:, second - 1], labels)
    ax.set(xlabel=f"factor {first}", ylabel=f"factor {second}")
    _style.add_legend(ax, names, **_style.AT_RIGHT)
    return ax


def uncertainty(
    model: Clusterer, X: ArrayLike, *, max_rows: int = 5000, ax: Axes | None = None
) -> Axes:
    """Draw each row's probability of belonging elsewhere, from the surest row to the least sure.

    Parameters
    ----------
    model, X, max_rows, ax
        As for :func:`factor_scores`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    probabilities = memberships(fitted_model(model), sample_rows(model, X, max_rows))
    probabilities = probabilities[np.argsort(-probabilities.max(axis=1), kind="stable")]
    n, uncertainties = len(probabilities), 1 - probabilities.max(axis=1)
    ax = _style.axes(ax)
    _style.scatter(ax, 100 * np.arange(1, n + 1) / n, uncertainties, probabilities.argmax(axis=1))
    ax.set(xlabel="rows, in order of uncertainty (%)", ylabel="1 − highest membership")
    ax.set_ylim(-0.02, max(0.5, 1.05 * uncertainties.max()))
    _style.add_legend(ax, cluster_names(model), loc="upper left")
    return ax
