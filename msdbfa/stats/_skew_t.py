"""The skew-t distribution of Sahu, Dey and Branco."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from msdbfa._core.integrate.factor import sdb_density
from msdbfa._core.integrate.general import general_t
from msdbfa._core.threads import resolve_threads
from msdbfa._data.columns import Columns
from msdbfa._data.containers import is_pandas
from msdbfa._data.header import Header
from msdbfa._model.frozen_law import FrozenLaw
from msdbfa._model.laws.full_sdb import FullSdb, factor_form
from msdbfa._model.laws.sdb import Sdb
from msdbfa._model.layout import Dimensions
from msdbfa._model.parameters import Parameters
from msdbfa._model.points import floats_or_nan, select_by_labels, shaped_draws
from msdbfa._model.prediction import Predictor
from msdbfa._model.univariate import UnivariateMethods
from msdbfa._typing import Floats
from msdbfa.stats import _checks
from msdbfa.stats._checks import as_floats, as_positive, as_vector, warn_if_inaccurate
from msdbfa.stats._scale import FactorScale, as_scale, default_rtol, dimension, suits_quadrature


class sdb_skew_t(UnivariateMethods):
    """The SDB skew-t distribution, frozen in the manner of `scipy.stats`.

    It is the law of ``loc + (skewness * abs(V) + E) / sqrt(W)``, where V is standard normal in p
    dimensions, E is normal with covariance `scale`, and ``df * W`` is chi-squared.

    If the parameters are series or frames, their labels name the variables, and points are read by
    those labels. If p is 1, the law has SciPy's univariate methods too, such as `sf` and `ppf`.

    Parameters
    ----------
    loc : array-like of shape (p,)
        The location.
    skewness : array-like of shape (p,)
        The skewness of each variable, in that variable's units.
    scale : FactorScale or array-like of shape (p, p)
        The scale matrix of the symmetric part. A general one may have p up to 256.
    df : float
        The degrees of freedom: any positive number, or ``np.inf`` for the skew-normal.

    Examples
    --------
    >>> law = sdb_skew_t([0, 0], [2, -1], FactorScale([[1.0], [0.5]], [0.3, 0.3]), df=4)
    >>> law.mean().round(6)
    array([ 2., -1.])
    >>> law.logpdf(law.rvs(5, random_state=0)).shape
    (5,)
    """

    _names: list[Any] | None = None  # the variables' labels

    def __init__(
        self, loc: ArrayLike, skewness: ArrayLike, scale: FactorScale | ArrayLike, df: float
    ) -> None:
        scale, loc, skewness = _checks.aligned_by_labels(scale, loc, skewness)
        parameters: list[Any] = [loc, skewness, scale]
        labels = (list(value.axes[-1]) for value in parameters if is_pandas(value))
        self._names = next((n for n in labels if not Header.from_names(n).is_positional), None)
        self._scale = as_scale(scale)
        self._loc = as_vector(loc, "loc", dimension(self._scale))
        self._skewness = as_vector(skewness, "skewness", len(self._loc))
        self._df = as_positive(df, "df")

    def __repr__(self) -> str:
        return (
            f"sdb_skew_t(loc={self._loc!r}, skewness={self._skewness!r}, "
            f"scale={self._scale!r}, df={self._df!r})"
        )

    def logpdf(self, x: ArrayLike) -> Any:
        """Return the log density.

        Parameters
        ----------
        x : array-like of shape (..., p), data frame or series
            The points. If p is 1, the last axis may be left out, and a missing value gives NaN.

        Returns
        -------
        float or ndarray of shape (...)
        """
        return self._log_density(x)

    def pdf(self, x: ArrayLike) -> Any:
        """Return the density. See `logpdf`."""
        return np.exp(self._log_density(x))

    def rvs(
        self,
        size: int | tuple[int, ...] = 1,
        random_state: int | np.random.Generator | np.random.RandomState | None = None,
    ) -> Floats:
        """Draw random points.

        Parameters
        ----------
        size : int or tuple of int, default=1
            How many to draw.
        random_state : int, Generator or RandomState, optional
            The seed or source of randomness.

        Returns
        -------
        ndarray of shape (*size, p)
            As in SciPy's multivariate laws, axes of length 1 are dropped. But if p is 1, a tuple is
            the very shape of the result.
        """
        counts = np.atleast_1d(size)
        if counts.ndim > 1 or (counts.size and (counts.dtype.kind not in "iu" or counts.min() < 0)):
            raise ValueError(f"size must be a count or a tuple of counts; got {size!r}.")
        is_legacy = isinstance(random_state, np.random.RandomState)
        rng: Any = random_state if is_legacy else np.random.default_rng(random_state)
        scale = self._scale
        n, p = int(counts.prod()), len(self._loc)
        if isinstance(scale, FactorScale):
            spread = rng.standard_normal((n, scale.loadings.shape[1])) @ scale.loadings.T
            spread += np.sqrt(scale.noise) * rng.standard_normal((n, p))
        else:
            spread = rng.standard_normal((n, p)) @ np.linalg.cholesky(scale).T
        spread += self._skewness * np.abs(rng.standard_normal((n, p)))
        if np.isfinite(self._df):
            with np.errstate(divide="ignore"):  # a tiny df draws beyond the largest float
                spread /= np.sqrt(rng.chisquare(self._df, (n, 1)) / self._df)
        return shaped_draws(self._loc + spread, size)

    def mean(self) -> Floats:
        """Return the mean, of shape (p,). It is NaN for ``df <= 1``."""
        if self._df <= 1:
            return np.full(len(self._loc), np.nan)
        return self._loc + self._mean_of_half_t() * self._skewness

    def cov(self) -> Floats:
        """Return the covariance, of shape (p, p).

        For ``df <= 2`` it is NaN, except that the variances are infinite if ``df > 1``.
        """
        cov = np.asarray(self._scale) + (1 - 2 / np.pi) * np.diag(self._skewness**2)
        if self._df <= 2:
            unbounded = np.ones((1, len(cov)), dtype=bool)
            mean = self.mean()[None]
            _checks.mark_undefined_moments(mean, cov[None], unbounded, unbounded, self._df)
            return cov
        inflation = 1 / (1 - 2 / self._df)
        shared = 2 / np.pi * inflation - self._mean_of_half_t() ** 2
        return inflation * cov + shared * np.outer(self._skewness, self._skewness)

    @property
    def _header(self) -> Header:
        return Header(len(self._loc)) if self._names is None else Header.from_names(self._names)

    @cached_property
    def _law(self) -> FrozenLaw:
        """The distribution as a mixture of one component."""
        p = len(self._loc)
        law = Sdb(self._df) if isinstance(self._scale, FactorScale) else FullSdb(self._df)
        if isinstance(self._scale, FactorScale):
            loadings, noise = self._scale._fewest_loadings, self._scale.noise
        else:
            loadings, noise = factor_form(self._scale, self._scale.diagonal())
        parameters = Parameters.zeros(Dimensions(G=1, p=p, q=loadings.shape[1], r=1, s=1))
        parameters.weights[:] = 1
        parameters.shapes[:] = self._df
        parameters.loc[:] = self._loc
        parameters.noise[:] = noise
        parameters.loadings[:] = loadings
        parameters.skewness[..., 0] = self._skewness
        columns = Columns(np.ones(p, dtype=bool), self._loc, np.sqrt(noise), ())
        return FrozenLaw._of(Predictor(law, parameters, columns, None), self._header)

    def marginal(self, columns: Any) -> FrozenLaw:
        """Return the law of one variable, or of a list of them, by label or by position."""
        return self._law.marginal(columns)

    def conditional(self, values: Mapping[Any, float]) -> FrozenLaw:
        """Return the law of the other variables, given a mapping from some variables to values.

        Examples
        --------
        >>> law = sdb_skew_t([0, 0], [0, 0], [[1, 0.5], [0.5, 1]], df=5)
        >>> law.conditional({0: 2.0}).mean().round(3)
        array([1.])
        """
        return self._law.conditional(values)

    def _check_one_column(self) -> None:
        self._law._check_one_column()

    def _tail(self, x: Any, is_upper: bool, in_logs: bool) -> Any:
        return self._law._tail(x, is_upper, in_logs)

    def _quantiles(self, probabilities: Floats, is_upper: bool) -> Any:
        return self._law._quantiles(probabilities, is_upper)

    def _mean_of_half_t(self) -> float:
        if np.isinf(self._df):
            return np.sqrt(2 / np.pi)
        return np.sqrt(self._df / np.pi) / special.poch((self._df - 1) / 2, 0.5)

    def _log_density(self, x: ArrayLike) -> Any:
        p, scale = len(self._loc), self._scale
        x = select_by_labels(x, self._header, list(range(p)))
        points = floats_or_nan(x, "x") if p == 1 else as_floats(x, "x", finite=False)
        if p == 1 and (points.ndim < 2 or points.shape[-1] != 1):
            points = points[..., None]
        if points.shape[-1:] != (p,):
            raise ValueError(f"x must have {p} values along its last axis; got {points.shape}.")
        rows = points.reshape(-1, p)
        finite = np.isfinite(rows).all(axis=1)
        values = np.where(np.isnan(rows[:, 0]), np.nan, -np.inf)
        errors = np.zeros(len(rows))
        if isinstance(scale, FactorScale):
            arguments = (self._loc, self._skewness, scale._fewest_loadings, scale.noise, self._df)
            rtol = np.full(finite.sum(), default_rtol(scale))
            results = sdb_density.log_density(rows[finite], *arguments, rtol, resolve_threads())
        else:
            results = self._general_log_density(rows[finite], scale)
        values[finite], errors[finite] = results
        promised = 1e-6 if suits_quadrature(scale) else 1e-3
        warn_if_inaccurate(errors, promised * np.fmax(1, np.abs(values)), stacklevel=3)
        return values.reshape(points.shape[:-1])[()]

    def _general_log_density(self, rows: Floats, scale: Floats) -> tuple[Floats, Floats]:
        """Return log(2^p times a t density times a t probability), and the probability's error."""
        p, df = len(scale), self._df
        root = np.linalg.cholesky(scale + np.diag(self._skewness**2))
        # The inverse of I + D inv(scale) D. Its other form, I - D inv(scale + D^2) D, cancels.
        scale_root = np.linalg.cholesky(scale)
        relative = linalg.solve_triangular(scale_root, np.diag(self._skewness), lower=True)
        inverse_root = linalg.inv(np.linalg.qr(np.vstack([np.eye(p), relative]), mode="r"))
        whitener = linalg.solve_triangular(root, np.eye(p), lower=True)

        # Rows are scaled so that squares stay finite. einsum, unlike BLAS, sums a row in the same
        # order in any batch.
        residuals = rows - self._loc
        size = np.maximum(1, np.abs(residuals).max(axis=1, keepdims=True))
        whitened = np.einsum("nj,kj->nk", residuals / size, whitener)
        length = np.hypot.reduce(np.abs(whitened), axis=1, keepdims=True)
        limits = np.einsum("nk,jk->nj", whitened, np.ascontiguousarray(whitener.T)) * self._skewness
        log_constant = p * np.log(2 / np.sqrt(2 * np.pi)) - np.log(root.diagonal()).sum()
        with np.errstate(divide="ignore", over="ignore"):
            if np.isinf(df):
                limits *= size
                log_kernel = -0.5 * (size * length) ** 2
            else:
                limits *= np.sqrt(df + p) / np.hypot(np.sqrt(df) / size, length)
                log_ratio = 2 * (np.log(size) + np.log(length)) - np.log(df)
                log_kernel = -0.5 * (df + p) * np.logaddexp(0, log_ratio)
                halves = (df + np.arange(p)) / 2
                log_constant += np.log(special.poch(halves, 0.5) / np.sqrt(df / 2)).sum()
        lower = np.full_like(limits, -np.inf)
        skew_scale = inverse_root @ inverse_root.T
        log_p, errors = general_t.log_probability(
            lower, limits, skew_scale, df + p, default_rtol(scale), resolve_threads()
        )
        return log_constant + log_kernel[:, 0] + log_p, errors
