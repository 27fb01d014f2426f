"""The multinomial regression of membership on covariates, by Vermunt's three-step method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.special import softmax, stdtr

from msdbfa import _options
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._report.result_table import ResultTable, cluster_columns
from msdbfa._typing import Floats, Ints
from msdbfa._warnings import warn
from msdbfa.inference._external_variables import Variable, read_variables
from msdbfa.inference._nesting import MIN_RELATIVE_VARIANCE, Units, jackknife_df, jackknife_variance
from msdbfa.inference._result import Result
from msdbfa.inference._three_step import Assignments, Linearised

MAX_COEFFICIENTS = 2000  # their information is a dense matrix
MAX_JACKKNIFE_WORK = 1e12  # units times coefficients cubed, which takes about a minute
MIN_RESIDUAL = 1e-7  # a standardised term with a shorter residual on the earlier ones is collinear
MIN_OTHER_VARIANCE = 1e-10  # a standardised term with less outside one unit varies only in it
GRADIENT_TOLERANCE = 1e-9  # the gradient for each row at which the optimiser stops
MAX_FINITE_ERROR = 30.0  # a standardised coefficient with a larger error is going to infinity


@dataclass(frozen=True, repr=False)
class MembershipRegression(Result):
    """The result of :func:`membership_regression`. Print it to read it.

    Attributes
    ----------
    estimate, standard_error, pvalue : ndarray of shape (G, 1 + n_terms)
        The log odds of each cluster against the reference: an intercept, and then a slope for each
        term. The row of the reference has zeros, and p-values of 1.
    terms : list of str
        The names along the second axis.
    note : str
        What the standard errors take as known, and as independent.
    reference : int
        The cluster that the others are compared with.
    error_df : float or ndarray
        The degrees of freedom of the standard errors, which are infinite for independent rows.
    """

    estimate: Floats
    standard_error: Floats
    pvalue: Floats
    terms: list[str]
    note: str
    reference: int = 0
    error_df: Floats | float = np.inf
    _names: Sequence[str] = ()

    @property
    def odds_ratio(self) -> Floats:
        """The exponential of ``estimate``. For the intercept it is the odds."""
        with np.errstate(over="ignore"):
            return np.exp(self.estimate)

    def _heading(self, level: float) -> str:
        name = self._names[self.reference] if self._names else self.reference
        return f"Log odds against cluster {name}"

    def table(self, level: float = 0.95) -> ResultTable:
        """Return a row for each term in each cluster but the reference, with its odds ratio."""
        G, k = self.estimate.shape
        clusters = np.delete(np.arange(G), self.reference)
        numbers = self._estimate_columns(level) | {"pvalue": self.pvalue}
        with np.errstate(over="ignore"):
            numbers["odds_ratio"] = self.odds_ratio
            numbers |= {f"odds_ratio_{end}": np.exp(numbers[end]) for end in ("lower", "upper")}
        columns = cluster_columns(clusters.repeat(k), self._names)
        columns["term"] = np.array(self.terms * (G - 1), dtype=object)
        columns |= {name: array[clusters] for name, array in numbers.items()}
        return ResultTable({name: column.ravel().tolist() for name, column in columns.items()})


def _design_matrix(covariates: list[Variable]) -> tuple[Floats, list[str]]:
    """Return the terms and their names. A column with levels is compared with its first."""
    columns, names = [np.ones((len(covariates[0].values), 1))], ["intercept"]
    for covariate in covariates:
        if covariate.levels is None:
            columns.append(covariate.as_columns())
            names.append(covariate.name)
        elif len(covariate.levels) < 2:
            raise ValueError(
                f"The column {covariate.name!r} of covariates is constant. Leave it out."
            )
        else:
            columns.append(covariate.as_columns()[:, 1:])
            names += [f"{covariate.name}: {level}" for level in covariate.levels[1:]]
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
    """The likelihood of the assigned labels. The coefficients are a flattened (G - 1, k) array.

    The rows of ``classification`` are reordered so that the reference cluster is the first.
    """

    Z: Floats
    weights: Floats
    labels: Ints
    classification: Floats

    def of_rows(self, rows: Ints) -> Self:
        """Return the likelihood of some of the rows."""
        return self._replace(Z=self.Z[rows], weights=self.weights[rows], labels=self.labels[rows])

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

        def multinomial_information(probabilities: Floats) -> Floats:
            terms = (probabilities[:, 1:, None] * self.Z[:, None]).reshape(len(self.Z), -1)
            weighted = terms.T * self.weights
            blocks = (weighted @ self.Z).reshape(-1, self.Z.shape[1], self.Z.shape[1])
            return block_diag(*blocks) - weighted @ terms

        return multinomial_information(prior) - multinomial_information(posterior)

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


def _floored_inverse(information: Floats, total_weight: float) -> Floats:
    """Invert an information matrix. A direction that has none gets a huge, finite variance."""
    eigenvalues, vectors = np.linalg.eigh(information)
    return vectors / np.maximum(eigenvalues, np.finfo(float).eps * total_weight) @ vectors.T


def _jackknife(
    likelihood: _Likelihood, coefficients: Floats, scores: Floats, units: Units, scaling: Floats
) -> tuple[Floats, Floats]:
    """Return the errors and their degrees of freedom, given each unit's summed scores.

    One Newton step stands for the fit without a unit. ``scaling`` takes coefficients to the units
    of the covariates.
    """
    if len(scores) * len(coefficients) ** 3 > MAX_JACKKNIFE_WORK:
        raise ValueError(
            f"{len(coefficients):,} coefficients are too many to leave out each of the "
            f"{len(scores):,} units of nested_in in turn. Use fewer covariates."
        )
    total_weight = likelihood.weights.sum()
    information = likelihood.information(coefficients)
    influence = scaling @ _floored_inverse(information, total_weight)
    gram = likelihood.Z.T * likelihood.weights @ likelihood.Z
    order = np.argsort(units.index, kind="stable")
    rows_by_unit = np.split(order, np.searchsorted(units.index[order], range(len(scores))))[1:]
    changes, leverages = np.empty_like(scores), np.empty_like(scores)
    for d, unit in enumerate(map(likelihood.of_rows, rows_by_unit)):
        gram_of_others = gram - unit.Z.T * unit.weights @ unit.Z
        if np.linalg.eigvalsh(gram_of_others)[0] < MIN_OTHER_VARIANCE * total_weight:
            raise ValueError(
                f"A term of covariates varies only in the unit {units.labels[d]!r} of nested_in, "
                "so its effect cannot be told from that unit's own. That is too few: each level "
                "needs at least two donors or other units."
            )
        unit_information = unit.information(coefficients)
        inverse = _floored_inverse(information - unit_information, total_weight)
        changes[d] = scaling @ (inverse @ scores[d])
        leverages[d] = np.abs(np.sum(influence @ unit_information * influence, axis=1))
    variances = jackknife_variance(changes) + MIN_RELATIVE_VARIANCE * leverages.sum(axis=0)
    return np.sqrt(variances), jackknife_df(leverages / leverages.sum(axis=0))


def _reference_index(reference: int | str, names: list[str]) -> int:
    if not isinstance(reference, str):
        return _options.check_integer("reference", reference, 0, len(names) - 1)
    return names.index(_options.check_choice("reference", reference, names))


def regress_on_variables(
    assigned: Assignments, covariates: list[Variable], reference: int | str = 0
) -> MembershipRegression:
    """Do the work of ``membership_regression``, once the rows are assigned and covariates read."""
    G, n = len(assigned.classification), len(assigned.labels)
    reference = _reference_index(reference, assigned.names)
    n_terms = 1 + sum(covariate.n_columns - bool(covariate.levels) for covariate in covariates)
    if (G - 1) * n_terms > MAX_COEFFICIENTS:
        raise ValueError(f"There are more coefficients than the limit of {MAX_COEFFICIENTS:,}.")
    Z, terms = _design_matrix(covariates)
    is_complete = np.isnan(Z).sum(axis=1) == 0
    Z = np.nan_to_num(Z) * is_complete[:, None]
    weights = assigned.rows.block.row_weights * is_complete
    if not weights.any():
        raise ValueError("covariates has no complete row.")
    if not is_complete.all():
        warn(f"{n - is_complete.sum():,} of {n:,} rows lack a covariate, and are left out.")
    units = None if assigned.units is None else assigned.units.with_rows(weights)
    standardiser = _standardiser(Z, weights, terms)
    order = np.append(reference, np.delete(np.arange(G), reference))
    classification = assigned.classification[order]
    likelihood = _Likelihood(Z @ standardiser, weights, assigned.labels, classification)
    coefficients = minimize(
        likelihood.loss_and_gradient,
        np.zeros((G - 1) * n_terms),
        method="trust-exact",
        jac=True,
        hess=likelihood.information,
        options={"gtol": GRADIENT_TOLERANCE * weights.sum()},
    ).x

    inverse = _floored_inverse(likelihood.information(coefficients), weights.sum())
    scaling = block_diag(*[standardiser] * (G - 1))
    scores, jacobian = likelihood.scores(coefficients)
    jacobian = jacobian[np.argsort(order)]
    if units is None:
        influence = inverse @ scaling.T
        (spread,) = assigned.spreads([Linearised(scores @ influence, jacobian @ influence)], None)
        errors, df = np.sqrt(spread.covariance.diagonal()), np.full(len(coefficients), np.inf)
    else:
        (spread,) = assigned.spreads([Linearised(scores, jacobian)], units)
        unit_scores = units.summing_matrix(weights) @ scores + spread.indirect
        errors, df = _jackknife(likelihood, coefficients, unit_scores, units, scaling)
    mean_weight = weights[weights > 0].mean() if assigned.rows.fit.has_sampling_weights else 1.0
    if (is_unbounded := mean_weight * inverse.diagonal() > MAX_FINITE_ERROR**2).any():
        g, k = divmod(int(np.flatnonzero(is_unbounded)[-1]), n_terms)
        warn(
            f"The term {terms[k]!r} all but decides between cluster {assigned.names[order[g + 1]]} "
            f"and cluster {assigned.names[reference]}, so some log odds have no finite estimate. "
            "Their standard errors are infinite."
        )
        errors[is_unbounded] = np.inf

    def with_reference(values: Floats, fill: float) -> Floats:
        return np.insert(values.reshape(G - 1, -1), reference, fill, axis=0)

    estimate = scaling @ coefficients
    return MembershipRegression(
        estimate=with_reference(estimate, 0),
        standard_error=with_reference(errors, 0),
        pvalue=with_reference(2 * stdtr(df, -np.abs(estimate) / errors), 1),
        terms=terms,
        note=assigned.note(units),
        reference=reference,
        error_df=np.inf if units is None else with_reference(df, np.inf),
        _names=assigned.names,
    )


def membership_regression(
    model: Clusterer,
    X: ArrayLike,
    covariates: ArrayLike,
    *,
    reference: int | str = 0,
    nested_in: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> MembershipRegression:
    """Regress the clusters on covariates, with the three-step correction for wrong assignments.

    The method assumes that within a cluster the covariates are independent of the columns of X.

    Parameters
    ----------
    model : fitted vector mixture, ModelSearch or AutoCluster
    X : array-like or data frame of shape (n_samples, n_features)
        The rows, usually those of the fit.
    covariates : array-like or data frame of shape (n_samples,) or (n_samples, n_covariates)
        Variables that were not in the fit. A categorical gets a term for each category but its
        first, and other text for each level but the first in sorted order. The rows that lack any
        covariate, or have a code such as -999, are left out with a warning.
    reference : int or str, default=0
        The cluster that the others are compared with, by its number or its name in ``classes_``.
    nested_in : array-like of shape (n_samples,), optional
        Each row's donor, school or patient. The errors and the tests then take those, of which
        there must be at least four, as the independent units. The estimates stay the same.
    sample_weight : array-like of shape (n_samples,), optional
        As in :func:`standard_errors`.

    Returns
    -------
    MembershipRegression
    """
    assigned = Assignments.assign(model, X, sample_weight, nested_in)
    variables = read_variables(
        covariates, "covariates", X, len(assigned.labels), assigned.unit_index
    )
    return regress_on_variables(assigned, variables, reference)
