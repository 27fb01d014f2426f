"""The multinomial regression of membership on covariates, by Vermunt's three-step method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.special import ndtr, softmax

from msdbfa._data.header import Header
from msdbfa._data.latent import level_indicators
from msdbfa._typing import Floats, Ints
from msdbfa._warnings import warn
from msdbfa.inference._three_step import Assignments, as_text, read_variables, with_intervals

MAX_COEFFICIENTS = 2000  # their information is a dense matrix
COLLINEAR = 1e-7  # of a standardised term's length, beside the earlier terms
GRADIENT = 1e-9  # for each row, at which the search stops
UNBOUNDED = 30.0  # a standardised coefficient with a larger error is on its way to infinity


@dataclass(frozen=True, repr=False)
class MembershipRegression:
    """The result of :func:`membership_regression`. Print it to read it.

    Attributes
    ----------
    estimate, standard_error, pvalue : ndarray of shape (G, 1 + n_terms)
        The log odds of each cluster against cluster 0: an intercept, and then a slope for each
        term. The row of cluster 0 has zeros, and p-values of 1.
    terms : list of str
        The names along the second axis.
    note : str
        What the standard errors take as known.
    """

    estimate: Floats
    standard_error: Floats
    pvalue: Floats
    terms: list[str]
    note: str

    def table(self, level: float = 0.95) -> dict[str, list[Any]]:
        """Return the estimates and their intervals, as columns for ``pandas.DataFrame``."""
        G, k = self.estimate.shape
        columns = {
            "cluster": np.arange(1, G).repeat(k).tolist(),
            "term": self.terms * (G - 1),
            "estimate": self.estimate[1:].ravel().tolist(),
            "standard_error": self.standard_error[1:].ravel().tolist(),
        }
        return with_intervals(columns, level) | {"pvalue": self.pvalue[1:].ravel().tolist()}

    def __repr__(self) -> str:
        return as_text("Log odds against cluster 0", self.table(), self.note)


def _design(cells: Floats, header: Header) -> tuple[Floats, list[str]]:
    """Return the terms and their names. A column with levels is compared with its first."""
    columns, names = [np.ones((len(cells), 1))], ["intercept"]
    for j, name in enumerate(header.display_names()):
        if kind := header.kinds.get(j):
            columns.append(level_indicators(cells[:, j], kind)[:, 1:])
            names += [f"{name}: {level}" for level in kind.level_names()[1:]]
        else:
            columns.append(cells[:, [j]])
            names.append(name)
    return np.hstack(columns), names


def _standardiser(Z: Floats, weights: Floats, names: list[str]) -> Floats:
    """Return the matrix that gives the terms mean 0 and variance 1. Refuse a needless term."""
    centre = np.append(0, weights @ Z[:, 1:] / weights.sum())
    scale = np.sqrt(weights @ (Z - centre) ** 2 / weights.sum())
    matrix = np.diag(1 / np.where(scale > 0, scale, 1))
    matrix[0] -= centre * matrix.diagonal()
    weighted = np.sqrt(weights / weights.sum())[:, None] * (Z @ matrix)
    lengths = np.linalg.qr(weighted).R.diagonal()
    if len(lengths) < len(names):
        raise ValueError(
            f"covariates has {len(names) - 1} terms, and too few complete rows for them."
        )
    if (is_needless := np.abs(lengths) < COLLINEAR).any():
        raise ValueError(
            f"The term {names[is_needless.argmax()]!r} of covariates is constant, or a linear "
            "function of those before it. Leave it out."
        )
    return matrix


class _Likelihood(NamedTuple):
    """That of the assigned clusters. The coefficients are a flat (G - 1, k) array."""

    Z: Floats
    weights: Floats
    groups: Ints
    chances: Floats

    def parts(self, coefficients: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the chances of each cluster, of the row's assignment, and of each given that."""
        odds = self.Z @ coefficients.reshape(-1, self.Z.shape[1]).T
        prior = softmax(np.pad(odds, ((0, 0), (1, 0))), axis=1)
        joint = prior * self.chances.T[self.groups]
        total = np.maximum(joint.sum(axis=1), np.finfo(float).tiny)
        return prior, total, joint / total[:, None]

    def loss(self, coefficients: Floats) -> tuple[float, Floats]:
        prior, total, posterior = self.parts(coefficients)
        gradient = (prior - posterior)[:, 1:].T * self.weights @ self.Z
        return float(-self.weights @ np.log(total)), gradient.ravel()

    def information(self, coefficients: Floats) -> Floats:
        prior, _, posterior = self.parts(coefficients)

        def block(g: int, h: int) -> Floats:
            before, after = (p[:, g] * ((g == h) - p[:, h]) for p in (prior, posterior))
            return self.Z.T * (self.weights * (before - after)) @ self.Z

        others = range(1, prior.shape[1])
        return np.block([[block(g, h) for h in others] for g in others])

    def scores(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return each row's, and the (G, G, -1) derivative of their sum by ``chances``."""
        prior, total, posterior = self.parts(coefficients)
        G, ratios = len(self.chances), prior * (self.weights / total)[:, None]
        slopes = np.empty((G, G, G, self.Z.shape[1]))
        for assigned in range(G):
            rows = self.groups == assigned
            moves = ratios[rows, :, None] * (np.eye(G) - posterior[rows, None])
            slopes[:, assigned] = np.tensordot(moves, self.Z[rows], (0, 0))
        own = (posterior - prior)[:, 1:, None] * self.Z[:, None]
        return own.reshape(len(own), -1), slopes[:, :, 1:].reshape(G, G, -1)


def membership_regression(
    model: Any, X: ArrayLike, covariates: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> MembershipRegression:
    """Regress the clusters on covariates, with the three-step correction for wrong assignments.

    It assumes that within a cluster the covariates are independent of the columns of X.

    Parameters
    ----------
    model : fitted vector mixture, ModelSearch or AutoCluster
    X : array-like or data frame of shape (n_samples, n_features)
        The rows, usually those of the fit.
    covariates : array-like or data frame of shape (n_samples,) or (n_samples, n_covariates)
        Variables that were not in the fit. Text and categories get a term for each level but the
        first. The rows that lack any are left out, with a warning.
    sample_weight : array-like of shape (n_samples,), optional
        As in :func:`standard_errors`.

    Returns
    -------
    MembershipRegression
    """
    assigned = Assignments.of(model, X, sample_weight)
    G, n = len(assigned.chances), len(assigned.groups)
    Z, names = _design(*read_variables(covariates, "covariates", X, n))
    if (G - 1) * len(names) > MAX_COEFFICIENTS:
        raise ValueError(f"There are more coefficients than the limit of {MAX_COEFFICIENTS:,}.")
    is_complete: Any = ~np.isnan(Z).any(axis=1)
    Z, weights = (
        np.nan_to_num(Z) * is_complete[:, None],
        assigned.rows.block.row_weights * is_complete,
    )
    if not weights.any():
        raise ValueError("covariates has no complete row.")
    if not is_complete.all():
        warn(f"{n - is_complete.sum():,} of {n:,} rows lack a covariate, and are left out.")
    standardiser = _standardiser(Z, weights, names)
    likelihood = _Likelihood(Z @ standardiser, weights, assigned.groups, assigned.chances)
    start, options = np.zeros((G - 1) * len(names)), {"gtol": GRADIENT * weights.sum()}
    best = minimize(
        likelihood.loss, start, (), "trust-exact", True, likelihood.information, options=options
    ).x
    values, vectors = np.linalg.eigh(likelihood.information(best))
    inverse = vectors / np.maximum(values, np.finfo(float).eps * weights.sum()) @ vectors.T
    back = np.kron(np.eye(G - 1), standardiser)
    own, slopes = (part @ inverse @ back.T for part in likelihood.scores(best))
    errors = np.sqrt(assigned.covariance(own, slopes).diagonal())
    unit = weights.sum() / weights[weights > 0].size if assigned.rows.fit.by_survey else 1.0
    if (is_unbounded := unit * inverse.diagonal() > UNBOUNDED**2).any():
        g, k = divmod(int(np.flatnonzero(is_unbounded)[-1]), len(names))
        warn(
            f"The term {names[k]!r} all but decides between cluster {g + 1} and cluster 0, so some "
            "log odds have no finite estimate. Their standard errors are infinite."
        )
        errors[is_unbounded] = np.inf
    arrays = [back @ best, errors, 2 * ndtr(-np.abs(back @ best) / errors)]
    estimate, errors, pvalue = (np.pad(a.reshape(G - 1, -1), ((1, 0), (0, 0))) for a in arrays)
    pvalue[0] = 1
    return MembershipRegression(estimate, errors, pvalue, names, assigned.note)
