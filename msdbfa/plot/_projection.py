"""The rows in the plane that best separates the groups."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from msdbfa._model.factor_scale import times_precision
from msdbfa._model.prediction import Predictor
from msdbfa._preprocess.principal_components import principal_components
from msdbfa._typing import Floats
from msdbfa.plot import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN_VARIABLES = 3  # under each axis's name
_MIN_SEPARATION = 1e-6  # of the first direction's; a smaller one is rounding


def _discriminants(fitted: Predictor) -> tuple[Floats, Floats]:
    """Return up to two of Fisher's directions, (p, k), and their shares of the separation.

    The spread within groups is the model's, so wide data need no further regularising.
    """
    parameters, (mean, variance) = fitted.parameters, fitted.law.skew_moments
    weights, skewed = parameters.weights, np.sqrt(variance) * parameters.skewness
    loadings, noise = parameters.loadings, parameters.noise
    if fitted.law.diagonal_skew:
        noise = noise + skewed[..., 0] ** 2
    else:
        loadings = np.concatenate([loadings, skewed], axis=2)
    roots = np.sqrt(weights)[:, None]
    centres = parameters.loc + mean * parameters.skewness.sum(axis=2)
    gaps = roots * (centres - weights @ centres)
    solved = times_precision(gaps, np.hstack(list(roots[..., None] * loadings)), weights @ noise)
    values, vectors = np.linalg.eigh(solved @ gaps.T)
    kept = np.flatnonzero(values > max(_MIN_SEPARATION * values[-1], 0))[::-1]
    kept = kept[: min(2, len(weights) - 1)]
    return solved.T @ vectors[:, kept] / np.sqrt(values[kept]), values[kept] / values.sum()


def _label(title: str, coefficients: Floats, names: list[str]) -> str:
    """Name the variables with the largest standardised coefficients."""
    largest = np.argsort(-np.abs(coefficients), kind="stable")[:_SHOWN_VARIABLES]
    terms = [f"{coefficients[j]:+.2g} {names[j]}".replace("-", "−", 1) for j in largest]
    return f"{title}\n{'  '.join(terms)}{'  …' * (len(names) > len(terms))}"


def projection(model: Any, X: ArrayLike, *, max_rows: int = 5000, ax: Axes | None = None) -> Axes:
    """Draw the rows in the two directions that best separate the groups.

    They are Fisher's discriminants, in units of the spread within groups. Two groups have only one,
    and the second axis then shows the most variance that it leaves. Each axis names the
    standardised variables that weigh most in it. Missing and censored values are imputed, an
    ordinal or a count column has its latent value, and nominal columns are left out.

    Parameters
    ----------
    model, X, max_rows, ax
        As for :func:`factor_scores`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    mixture = _style.mixture_of(model, "columns")
    fitted, rows = mixture._fitted_model().predictor, _style.some_rows(model, X, max_rows)
    columns, groups = fitted.columns, fitted.predict(rows)
    if columns.used.sum() < 2:
        raise ValueError(
            "A projection needs two columns that vary and are not nominal; use plot.pairs."
        )
    scale = columns.scale[columns.used]
    Z = (fitted.latent_means(rows) - columns.centre[columns.used]) / scale
    directions, shares = _discriminants(fitted)
    directions = directions * scale[:, None]
    titles = [f"discriminant {k + 1}, {s:.0%} of the separation" for k, s in enumerate(shares)]
    while len(titles) < 2:
        centred = Z - Z.mean(axis=0)
        basis = np.linalg.qr(centred @ directions)[0]
        left = centred - basis @ (basis.T @ centred)
        scores = principal_components(left, np.ones(len(Z)), 1)[0]
        axis = left.T @ scores
        axis /= max(np.linalg.norm(axis), np.finfo(float).tiny)
        axis -= directions @ np.linalg.lstsq(centred @ directions, centred @ axis, rcond=None)[0]
        directions = np.hstack([directions, axis])
        titles.append("the most variance that is left" if titles else "the most variance")
    directions *= np.sign(np.take_along_axis(directions, np.abs(directions).argmax(0)[None], 0))
    ax, names = (
        _style.axes(ax, (7.5, 6.0)),
        _style.labels_of(mixture, np.flatnonzero(columns.used)),
    )
    x, y = (Z @ directions).T
    _style.scatter(ax, x, y, groups)
    _style.number_clusters(ax, x, y, groups)
    style = {"fontsize": "small", **_style.PLAIN}
    ax.set_xlabel(_label(titles[0], directions[:, 0], names), **style)
    ax.set_ylabel(_label(titles[1], directions[:, 1], names), **style)
    _style.add_legend(ax, len(fitted.parameters.weights), loc="upper left", bbox_to_anchor=(1, 1))
    return ax
