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
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._typing import Floats, Ints
from msdbfa._warnings import warn
from msdbfa.inference._result import Result
from msdbfa.inference._three_step import Assignments, read_variables

MAX_COEFFICIENTS = 2000  # their information is a dense matrix
MIN_RESIDUAL = 1e-7  # a standardised term with a shorter residual on the earlier ones is collinear
GRADIENT_TOLERANCE = 1e-9  # the gradient for each row at which the optimiser stops
MAX_FINITE_ERROR = 30.0  # a standardised coefficient with a larger error is going to infinity


@dataclass(frozen=True, repr=False)
class MembershipRegression(Result):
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

    def _heading(self, level: float) -> str:
        return "Log odds against cluster 0"

    def table(self, level: float = 0.95) -> dict[str, list[Any]]:
        """Return a row for each term in each cluster but the first."""
        G, k = self.estimate.shape
        numbers = self._estimate_columns(level) | {"pvalue": self.pvalue}
        columns = {"cluster": np.arange(1, G).repeat(k).tolist(), "term": self.terms * (G - 1)}
        return columns | {name: array[1:].ravel().tolist() for name, array in numbers.items()}


def _design_matrix(covariates: Floats, header: Header) -> tuple[Floats, list[str]]:
    """Return the terms and their names. A column with levels is compared with its first."""
    columns, names = [np.ones((len(covariates), 1))], ["intercept"]
    for j, name in enumerate(header.display_names()):
        if kind := header.kinds.get(j):
            columns.append(level_indicators(covariates[:, j], kind)[:, 1:])
            names += [f"{name}: {level}" for level in kind.level_names()[1:]]
        else:
            columns.append(covariates[:, [j]])
            names.append(name)
    return np.hstack(columns), names


def _standardiser(Z: Floats, weights: Floats, names: list[str]) -> Floats:
    """Return the matrix that gives the terms mean 0 and variance 1. Refuse collinear terms."""
    if len(Z) < len(names):
        raise ValueError(f"covariates has {len(names) - 1} terms, and too few rows for them.")
    centre = np.append(0, weights @ Z[:, 1:] / weights.sum())
    scale = np.sqrt(weights @ (Z - centre) ** 2 / weights.sum())
    matrix = np.diag(1 / np.where(scale > 0, scale, 1))
    matrix[0] -= centre * matrix.diagonal()
    weighted = np.sqrt(weights / weights.sum())[:, None] * (Z @ matrix)
    if (is_collinear := np.abs(np.linalg.qr(weighted).R.diagonal()) < MIN_RESIDUAL).any():
        raise ValueError(
            f"The term {names[is_collinear.argmax()]!r} of covariates is constant, or a linear "
            "function of those before it. Leave it out."
        )
    return matrix


class _Likelihood(NamedTuple):
    """The likelihood of the assigned labels. The coefficients are a flattened (G - 1, k) array."""

    Z: Floats
    weights: Floats
    labels: Ints
    classification: Floats

    def probabilities(self, coefficients: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each row's prior of the clusters, probability of its label, and posterior."""
        log_odds = self.Z @ coefficients.reshape(-1, self.Z.shape[1]).T
        prior = softmax(np.pad(log_odds, ((0, 0), (1, 0))), axis=1)
        joint = prior * self.classification.T[self.labels]
        marginal = np.maximum(joint.sum(axis=1), np.finfo(float).tiny)
        return prior, marginal, joint / marginal[:, None]

    def loss_and_gradient(self, coefficients: Floats) -> tuple[float, Floats]:
        prior, marginal, posterior = self.probabilities(coefficients)
        gradient = (prior - posterior)[:, 1:].T * self.weights @ self.Z
        return float(-self.weights @ np.log(marginal)), gradient.ravel()

    def information(self, coefficients: Floats) -> Floats:
        prior, _, posterior = self.probabilities(coefficients)

        def block(g: int, h: int) -> Floats:
            complete, missing = (p[:, g] * ((g == h) - p[:, h]) for p in (prior, posterior))
            return self.Z.T * (self.weights * (complete - missing)) @ self.Z

        clusters = range(1, prior.shape[1])
        return np.block([[block(g, h) for h in clusters] for g in clusters])

    def scores(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return the rows' scores, and the derivatives of their sum by ``classification``."""
        prior, marginal, posterior = self.probabilities(coefficients)
        G = len(self.classification)
        ratios = prior * (self.weights / marginal)[:, None]
        jacobian = np.empty((G, G, G, self.Z.shape[1]))
        for label in range(G):
            rows = self.labels == label
            changes = ratios[rows, :, None] * (np.eye(G) - posterior[rows, None])
            jacobian[:, label] = np.tensordot(changes, self.Z[rows], (0, 0))
        scores = (posterior - prior)[:, 1:, None] * self.Z[:, None]
        return scores.reshape(len(scores), -1), jacobian[:, :, 1:].reshape(G, G, -1)


def membership_regression(
    model: Clusterer, X: ArrayLike, covariates: ArrayLike, *, sample_weight: ArrayLike | None = None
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
    assigned = Assignments.assign(model, X, sample_weight)
    G, n = len(assigned.classification), len(assigned.labels)
    Z, names = _design_matrix(*read_variables(covariates, "covariates", X, n))
    if (G - 1) * len(names) > MAX_COEFFICIENTS:
        raise ValueError(f"There are more coefficients than the limit of {MAX_COEFFICIENTS:,}.")
    is_complete = np.isnan(Z).sum(axis=1) == 0
    Z = np.nan_to_num(Z) * is_complete[:, None]
    weights = assigned.rows.block.row_weights * is_complete
    if not weights.any():
        raise ValueError("covariates has no complete row.")
    if not is_complete.all():
        warn(f"{n - is_complete.sum():,} of {n:,} rows lack a covariate, and are left out.")
    standardiser = _standardiser(Z, weights, names)
    likelihood = _Likelihood(Z @ standardiser, weights, assigned.labels, assigned.classification)
    coefficients = minimize(
        likelihood.loss_and_gradient,
        np.zeros((G - 1) * len(names)),
        method="trust-exact",
        jac=True,
        hess=likelihood.information,
        options={"gtol": GRADIENT_TOLERANCE * weights.sum()},
    ).x
    eigenvalues, vectors = np.linalg.eigh(likelihood.information(coefficients))
    inverse = vectors / np.maximum(eigenvalues, np.finfo(float).eps * weights.sum()) @ vectors.T
    to_user_units = np.kron(np.eye(G - 1), standardiser)
    direct, jacobian = (d @ inverse @ to_user_units.T for d in likelihood.scores(coefficients))
    errors = np.sqrt(assigned.covariances((direct, jacobian))[0].diagonal())
    mean_weight = weights[weights > 0].mean() if assigned.rows.fit.has_sampling_weights else 1.0
    if (is_unbounded := mean_weight * inverse.diagonal() > MAX_FINITE_ERROR**2).any():
        g, k = divmod(int(np.flatnonzero(is_unbounded)[-1]), len(names))
        warn(
            f"The term {names[k]!r} all but decides between cluster {g + 1} and cluster 0, so some "
            "log odds have no finite estimate. Their standard errors are infinite."
        )
        errors[is_unbounded] = np.inf
    estimate = to_user_units @ coefficients
    arrays = [estimate, errors, 2 * ndtr(-np.abs(estimate) / errors)]
    estimate, errors, pvalue = (np.pad(a.reshape(G - 1, -1), ((1, 0), (0, 0))) for a in arrays)
    pvalue[0] = 1
    return MembershipRegression(estimate, errors, pvalue, names, assigned.note)
