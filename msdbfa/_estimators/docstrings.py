"""The parts of the estimators' docstrings that they share."""

from inspect import cleandoc, signature
from typing import TypeVar

from msdbfa._estimators.mixture import BaseMixture

T = TypeVar("T", bound=type[BaseMixture])

_PARAMETERS = {
    "n_components": """int, default=1
    The number of mixture components, G.""",
    "n_factors": """int, default=1
    The number of factors, q. It must be less than the number of columns, p, unless both are 1.
    With 0 the scale matrices are diagonal, as in latent profile and latent class analysis.""",
    "n_skew": """int, default=1
    The number of directions of skewness, r, from 1 to p. 1 gives the classical skew-t.""",
    "skew_in": """{"variables", "factors"}, default="variables"
    "factors" makes the skewness the loadings times a q x r matrix. That is the skew-t factor
    analyzer of Lin and others, or with ``df=np.inf`` their skew-normal one.""",
    "mixing": """{"gh", "nig", "variance-gamma", "laplace"}, default="gh"
    The family of (lambda, chi, psi): (lambda, omega, omega), the normal inverse Gaussian's
    (-1/2, omega, omega), (gamma, 0, 2 gamma), or the shifted asymmetric Laplace's (1, 0, 2).""",
    "law": """{"normal", "t", "skew-t", "sdb", "cfust"}, default="sdb"
    The components' distribution: that of :class:`MFA`, :class:`MTFA`, :class:`MSTFA`,
    :class:`MSDBFA` or :class:`MCFUSTFA`, in that order.""",
    "constraints": """str, default="UUU"
    Three letters, each C (constrained) or U (unconstrained). In order, a C makes the loadings equal
    across components, the noise equal across components, and the standardised noise isotropic.
    "common" gives common factor loadings: the components share the noise and one p x q matrix, and
    differ only in the law of the factors. It is for :class:`MFA`, :class:`MTFA`, :class:`MSTFA`,
    and :class:`MCFUSTFA` with ``skew_in="factors"``.""",
    "df": """{"free", "shared"} or float, default="free"
    The degrees of freedom: estimated for each component or once for all, or a fixed number above
    0, ``np.inf`` included. Estimates lie in [1, 200], or higher for few rows of many columns.""",
    "skew_penalty": """float, default=1.0
    The weight of Azzalini and Arellano-Valle's penalty, which keeps the skewness finite. 0 gives
    plain maximum likelihood.""",
    "column_kinds": """str or mapping, default="auto"
    Maps columns, by label or by position, to "continuous", "nominal", "ordinal", "count" or
    "ignore", or to a list of ordered levels. A tuple of columns names the dummies of one variable,
    and a kind alone applies to all columns. In the other columns, text and categoricals are
    nominal, ordered categoricals are ordinal, and numbers are continuous. A warning says if
    columns of 0 and 1 are taken as nominal, or if names, free text or dates are left out.""",
    "limits": """mapping, optional
    Maps continuous columns to ``(low, high)``. An end is a number, None if it is open, or the name
    of a column that holds each row's limit. A value at or beyond a limit is censored: it is known
    only to lie there.""",
    "algorithm": """{"auto", "aecm"}, default="auto"
    "auto" is the fastest, a quasi-Newton method. "aecm" is the alternating
    expectation-conditional maximisation of Murray, Browne and McNicholas.""",
    "init": """{"auto", "kmeans"} or array-like of int, default="auto"
    "auto" compares varied starts, and "kmeans" uses k-means alone. An array gives the starting
    component of each row.""",
    "n_init": """int, default=8
    The number of starting partitions. Duplicates among them are dropped.""",
    "tol": """float or "auto", default="auto"
    Stop when the total log-likelihood has about this much left to gain; with ``algorithm="auto"``,
    this much for every 50 parameters. "auto" is 0.01 on a small table. On a larger one it stops
    once the gains are negligible beside the estimates' standard errors.""",
    "max_iter": """int, default=5000
    The maximum number of iterations from one start.""",
    "warm_start": """bool, default=False
    Whether ``fit`` continues from the last fit, if there is one, and tries no other start.""",
    "random_state": """int, RandomState or Generator, optional
    Seeds the starts and :meth:`sample`.""",
    "n_threads": """int, optional
    The number of threads. The default is OpenMP's limit. Results do not depend on it.""",
    "verbose": """int, optional
    1 shows a progress bar, and 0 never does. By default a long fit shows one on a terminal or in a
    notebook.""",
}

_ATTRIBUTES = {
    "weights_": """ndarray of shape (G,)
    The mixing weights.""",
    "locations_": """ndarray of shape (G, p)
    The locations, in the units of X like all the arrays. With skewness they are not ``means_``.""",
    "loadings_": """ndarray of shape (G, p, q)
    The factor loadings. In standardised units a component's columns are orthogonal and in order of
    decreasing length, and in each the entry of largest absolute value is positive.""",
    "noise_variance_": """ndarray of shape (G, p)
    The specific variances (uniquenesses). They are 0 for a column that was left out.""",
    "scales_": """ndarray of shape (G, p, p)
    The scale matrices.""",
    "df_": """ndarray of shape (G,)
    The degrees of freedom.""",
    "mixing_": """ndarray of shape (G, 3)
    Each component's (lambda, chi, psi).""",
    "row_loadings_": """ndarray of shape (G, a, n_factors_[0])
    The factor loadings of ``row_scales_``.""",
    "row_noise_variance_": """ndarray of shape (G, a)
    The specific variances of ``row_scales_``.""",
    "column_loadings_": """ndarray of shape (G, b, n_factors_[1])
    The factor loadings of ``column_scales_``.""",
    "column_noise_variance_": """ndarray of shape (G, b)
    The specific variances of ``column_scales_``.""",
    "skewness_": """ndarray of shape (G, p), or (G, p, r) for ``MCFUSTFA``
    The skewness parameters.""",
}

_COMMON = """common_loadings_ : ndarray of shape (p, q)
    Only with ``constraints="common"``: the matrix that the scores of ``transform`` multiply. Its
    columns span every component's ``loadings_``. The factors have unit scale over all the rows, and
    those that best separate the components come first."""

_KINDS = """column_kinds_, limits_ : dict
    The kind of each column, and the limits of the censored ones.
levels_, level_probabilities_ : dict of ndarray
    For each nominal or ordinal column, its levels and their (G, levels) probabilities. In the
    arrays above, a nominal column has zeros, and an ordinal or count column a latent scale."""

_RESULTS = """log_likelihood_ : float
    The total log-likelihood of the fitted rows, without the penalty.
n_parameters_ : int
    The number of free parameters.
labels_ : ndarray of shape (n_samples,)
    Each fitted row's known label, or else its most probable component.
n_samples_seen_ : float
    The summed weight of the rows given to ``fit`` and to every ``partial_fit`` since.
n_iter_ : int
    The number of iterations, which is the length of ``history_``.
converged_ : bool
    Whether the fit met ``tol``. ``fit_report_.tolerance`` is the gain that this stood for.
history_ : ndarray of shape (n_iter,)
    The penalised log-likelihood after each iteration of the start that gave the final model.
fit_report_ : FitReport
    The starts that the fit tried, why it stopped, and its warnings. Printing it gives a report.
classes_ : ndarray of str
    The class name of each component, if the known labels were text.
n_features_in_ : int
    The number of columns.
feature_names_in_ : ndarray of str
    The column names, if X had any."""


def document(cls: T) -> T:
    """Complete an estimator's docstring with its parameters and its fitted attributes."""
    notes = _PARAMETERS | _ATTRIBUTES | getattr(cls, "_parameter_notes", {})
    parameters = [f"{name} : {notes[name]}" for name in signature(cls).parameters]
    attributes = [f"{name} : {notes[name]}" for name in cls._arrays]
    if getattr(cls, "_takes_common_loadings", False) or "skew_in" in signature(cls).parameters:
        attributes.append(_COMMON)
    attributes += [_KINDS] if cls._takes_kinds else []
    sections = ["", "Parameters", "-" * 10, *parameters, "", "Attributes", "-" * 10]
    cls.__doc__ = "\n".join([cleandoc(cls.__doc__ or ""), *sections, *attributes, _RESULTS])
    return cls
