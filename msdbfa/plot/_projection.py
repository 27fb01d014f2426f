"""The rows in the plane that best separates the groups."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from msdbfa._estimators.cluster_names import cluster_names
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._model.factor_scale import times_precision
from msdbfa._model.prediction import Predictor
from msdbfa._model.rotation import with_positive_peaks
from msdbfa._preprocess.principal_components import principal_components
from msdbfa._typing import Floats
from msdbfa.plot import _style
from msdbfa.plot._arguments import column_labels, fitted_model, memberships, sample_rows
from msdbfa.plot._scores_and_uncertainty import factor_scores

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN_VARIABLES = 3  # the most variables that the title of an axis names
_MIN_SEPARATION = 1e-6  # relative to the first direction's; a smaller one is rounding


def _discriminants(predictor: Predictor) -> tuple[Floats, Floats]:
    """Return up to two of Fisher's directions, (p, k), and their proportions of the separation.

    The spread within groups is the model's, so wide data need no further regularising.
    """
    parameters = predictor.parameters
    weights, loadings, noise = parameters.weights, parameters.loadings, parameters.noise
    skew_mean, skew_variance = predictor.law.skew_moments
    skew_spread = np.sqrt(skew_variance) * parameters.skewness
    if predictor.law.diagonal_skew:
        noise = noise + skew_spread[..., 0] ** 2
    else:
        loadings = np.concatenate([loadings, skew_spread], axis=2)
    root_weights = np.sqrt(weights)[:, None]
    centres = parameters.loc + skew_mean * parameters.skewness.sum(axis=2)
    between = root_weights * (centres - weights @ centres)
    pooled_loadings = np.hstack(list(root_weights[..., None] * loadings))
    solved = times_precision(between, pooled_loadings, weights @ noise)
    values, vectors = np.linalg.eigh(solved @ between.T)
    best = np.flatnonzero(values > max(_MIN_SEPARATION * values[-1], 0))[::-1]
    best = best[: min(2, len(weights) - 1)]
    return solved.T @ vectors[:, best] / np.sqrt(values[best]), values[best] / values.sum()


def _residual_direction(Z: Floats, directions: Floats) -> Floats:
    """Return the (p, 1) direction of most variance whose scores are uncorrelated with others'."""
    centred = Z - Z.mean(axis=0)
    basis = np.linalg.qr(centred @ directions)[0]
    residuals = centred - basis @ (basis.T @ centred)
    axis = residuals.T @ principal_components(residuals, np.ones(len(Z)), 1)[0]
    axis /= max(np.linalg.norm(axis), np.finfo(float).tiny)
    return axis - directions @ np.linalg.lstsq(centred @ directions, centred @ axis, rcond=None)[0]


def _discriminant_plane(predictor: Predictor, rows: Floats) -> tuple[Floats, Floats, list[str]]:
    """Return the rows' (2, n) coordinates, the (p, 2) standardised directions, and their titles."""
    columns = predictor.columns
    scale = columns.scale[columns.used]
    Z = (predictor.latent_means(rows) - columns.centre[columns.used]) / scale
    directions, separations = _discriminants(predictor)
    directions = directions * scale[:, None]
    titles = [f"discriminant {k + 1}, {s:.0%} of the separation" for k, s in enumerate(separations)]
    while len(titles) < 2:
        directions = np.hstack([directions, _residual_direction(Z, directions)])
        titles.append("the most variance that is left" if titles else "the most variance")
    directions = with_positive_peaks(directions)
    return (Z @ directions).T, directions, titles


def _axis_title(title: str, coefficients: Floats, names: list[str]) -> str:
    """Return a title that names the variables with the largest standardised coefficients."""
    largest = np.argsort(-np.abs(coefficients), kind="stable")[:_SHOWN_VARIABLES]
    terms = [f"{coefficients[j]:+.2g} {names[j]}".replace("-", "−", 1) for j in largest]
    return f"{title}\n{'  '.join(terms)}{'  …' * (len(names) > len(terms))}"


def projection(
    model: Clusterer, X: ArrayLike, *, max_rows: int = 5000, ax: Axes | None = None
) -> Axes:
    """Draw the rows in the two directions that best separate the groups.

    They are Fisher's discriminants, in units of the spread within groups. Two groups have only one,
    and the second axis then shows the most variance that it leaves. Each axis names the
    standardised variables that weigh most in it. Missing and censored values are imputed, an
    ordinal or a count column has its latent value, and nominal columns are left out.

    With ``constraints="common"`` the axes are the first two factors of ``transform``, and each
    names its largest loadings. A lone factor is drawn as by :func:`factor_scores`.

    Parameters
    ----------
    model, X, max_rows, ax
        As for :func:`factor_scores`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    fitted = fitted_model(model, needs_columns=True)
    predictor, columns = fitted.mixture.predictor, fitted.mixture.columns
    rows = sample_rows(model, X, max_rows)
    if columns.used.sum() < 2:
        raise ValueError("A projection needs two numeric columns that vary; use plot.pairs.")
    common = fitted.mixture.common_loadings
    if common is None:
        (x, y), directions, titles = _discriminant_plane(predictor, rows)
    elif common.shape[1] == 1:
        return factor_scores(model, X, max_rows=max_rows, ax=ax)
    else:
        x, y = fitted.mixture.factor_scores(rows).T[:2]
        directions = common[columns.used, :2] / columns.scale[columns.used, None]
        titles = ["common factor 1", "common factor 2"]
    labels, clusters = memberships(fitted, rows).argmax(axis=1), cluster_names(model)
    ax = _style.axes(ax, (7.5, 6.0))
    _style.scatter(ax, x, y, labels)
    _style.name_clusters(ax, x, y, labels, clusters)
    names = column_labels(fitted, np.flatnonzero(columns.used))
    for axis, title, direction in zip((ax.xaxis, ax.yaxis), titles, directions.T, strict=True):
        axis.set_label_text(_axis_title(title, direction, names), size="small", **_style.PLAIN_TEXT)
    _style.add_legend(ax, clusters, **_style.AT_RIGHT)
    return ax
