"""Probabilities and moments of the multivariate t distribution on a box."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from msdbfa._core.integrate.factor import factor_t
from msdbfa._core.integrate.general import general_t
from msdbfa._core.threads import resolve_threads
from msdbfa._typing import Floats
from msdbfa.stats import _checks, _scale, _singular
from msdbfa.stats._checks import as_floats, as_positive, as_vector, warn_if_inaccurate
from msdbfa.stats._scale import FactorScale, as_scale, default_rtol, dimension, suits_quadrature

LOG_ROUNDING = 1e-13  # the relative rounding error of a huge log probability, whatever rtol is
# Up to this dimension, the general integrator is quicker than sampling many factors.
MATRIX_FIRST = general_t.MAX_DIMENSION
PROBABILITY_RTOL, MOMENT_RTOL = 5e-7, 1e-7  # the default tolerances where quadrature is used
SINGULAR_RTOL = 5e-4  # the default tolerance for a singular scale, which is sampled at any rank


class Boxes(NamedTuple):
    """Checked arguments. The limits have shape (n, d)."""

    lower: Floats
    upper: Floats
    loc: Floats
    scale: FactorScale | Floats
    df: float
    rtol: float
    is_batch: bool
    is_singular: bool

    def as_given(self, values: Floats) -> Any:
        """Drop the axis of rows, unless the caller gave one."""
        return values if self.is_batch else values[0]


def check_boxes(
    upper: ArrayLike,
    scale: FactorScale | ArrayLike,
    df: float,
    lower: ArrayLike | None,
    loc: ArrayLike | None,
    rtol: float | None,
    for_moments: bool = False,
) -> Boxes:
    """Check the arguments that the three public functions share."""
    scale, upper, lower, loc = _checks.aligned_by_labels(scale, upper, lower, loc)
    checked = as_scale(scale, may_be_singular=not for_moments)
    is_singular = not (isinstance(checked, FactorScale) or _scale.is_positive_definite(checked))
    d = dimension(checked)
    high = as_floats(upper, "upper", finite=False)
    low = np.array(-np.inf) if lower is None else as_floats(lower, "lower", finite=False)
    for name, limit in (("upper", high), ("lower", low)):
        if limit.ndim > 2 or limit.shape[-1:] not in ((), (d,)):
            raise ValueError(
                f"{name} must have shape ({d},) or (n, {d}) to match scale; got {limit.shape}."
            )
    try:
        shape = np.broadcast(low, high, np.empty((1, d))).shape
    except ValueError:
        raise ValueError(f"lower has {len(low)} rows, and upper has {len(high)}.") from None
    is_batch = 2 in (low.ndim, high.ndim)
    low, high = np.full(shape, low), np.full(shape, high)
    if lower is not None and (low > high).any():
        row, column = np.argwhere(low > high)[0]
        raise ValueError(f"lower exceeds upper in row {row}, column {column}.")
    loc = np.zeros(d) if loc is None else as_vector(loc, "loc", d)
    df = as_positive(df, "df")
    if rtol is None:
        quadrature_rtol = MOMENT_RTOL if for_moments else PROBABILITY_RTOL
        rtol = SINGULAR_RTOL if is_singular else default_rtol(checked, quadrature_rtol)
    rtol = as_positive(rtol, "rtol", 1)
    return Boxes(low, high, loc, checked, df, rtol, is_batch, is_singular)


def integrate(
    boxes: Boxes,
    on_factors: Callable[..., tuple[Floats, ...]],
    on_matrix: Callable[[Boxes], tuple[Floats, ...]],
) -> tuple[Floats, ...]:
    """Run the integrator that suits the scale. An integrator's last result is the rows' errors."""
    scale = boxes.scale
    if not isinstance(scale, FactorScale):
        return on_matrix(boxes)

    def by_factors(rows: Boxes) -> tuple[Floats, ...] | None:
        loadings = scale._fewest_loadings
        return on_factors(*rows[:3], loadings, scale.noise, rows.df, rows.rtol, resolve_threads())

    def by_matrix(rows: Boxes) -> tuple[Floats, ...] | None:
        if dimension(scale) > general_t.MAX_DIMENSION:
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            matrix = np.asarray(scale)
        is_valid = _scale.is_positive_definite(matrix)
        return on_matrix(rows._replace(scale=matrix)) if is_valid else None

    first, second = by_factors, by_matrix
    if not suits_quadrature(scale) and dimension(scale) <= MATRIX_FIRST:
        first, second = second, first
    results = first(boxes) or second(boxes)
    assert results is not None
    # What is hard for one integrator, such as many sharp limits, is often easy for the other.
    (failed,) = (~(results[-1] <= boxes.rtol * (1 + 1e-6))).nonzero()
    if not failed.size:
        return results
    if second_try := second(boxes._replace(lower=boxes.lower[failed], upper=boxes.upper[failed])):
        is_better = second_try[-1] < np.nan_to_num(results[-1][failed], nan=np.inf)
        for result, other in zip(results, second_try, strict=True):
            result[failed[is_better]] = other[is_better]
    return results


def general_arguments(boxes: Boxes) -> tuple[Floats, Floats, Floats, float, float, int]:
    """Return the arguments of the general integrator, whose boxes are centred at 0."""
    with np.errstate(over="ignore"):
        lower, upper = boxes.lower - boxes.loc, boxes.upper - boxes.loc
    return lower, upper, np.asarray(boxes.scale), boxes.df, boxes.rtol, resolve_threads()


def general_log_probability(boxes: Boxes) -> tuple[Floats, ...]:
    """Return the log probability and its error under a general matrix."""
    if boxes.is_singular:
        return _singular.log_probability(*general_arguments(boxes)[:-1])
    return general_t.log_probability(*general_arguments(boxes))


def general_moments(boxes: Boxes) -> tuple[Floats, ...]:
    """Return the mean, the covariance and their error under a general matrix."""
    mean, cov, error = general_t.moments(*general_arguments(boxes))
    return mean + boxes.loc, cov, error


def log_probability(boxes: Boxes) -> tuple[Floats, Floats]:
    """Return the log probability of each box and its error, and warn if it is inaccurate."""
    log_p, error = integrate(boxes, factor_t.log_probability, general_log_probability)
    warn_if_inaccurate(error, np.maximum(boxes.rtol, -LOG_ROUNDING * log_p), stacklevel=3)
    return log_p, error


def t_cdf(
    upper: ArrayLike,
    scale: FactorScale | ArrayLike,
    df: float,
    *,
    lower: ArrayLike | None = None,
    loc: ArrayLike | None = None,
    rtol: float | None = None,
    return_error: bool = False,
) -> Any:
    """Return P(lower < X <= upper) for a multivariate t vector X.

    The result is deterministic: a row gives the same bits alone, in any batch and on any number
    of threads. Series and frames that have the same labels are paired by those labels.

    Parameters
    ----------
    upper : array-like of shape (d,) or (n, d)
        The upper limits, which may be infinite. A scalar applies to every coordinate.
    scale : FactorScale or array-like of shape (d, d)
        The symmetric positive semi-definite scale matrix. A general one may have d up to 256, and
        may be singular, as that of Tukey's contrasts is.
    df : float
        The degrees of freedom: any positive number, or ``np.inf`` for the normal distribution.
    lower : array-like of shape (d,) or (n, d), optional
        The lower limits; minus infinity by default.
    loc : array-like of shape (d,), optional
        The location; 0 by default.
    rtol : float, optional
        The relative tolerance of the probability, however small that is. The default is 5e-7 for
        up to three factors or a nonsingular matrix of up to three dimensions, and otherwise 5e-4.
    return_error : bool, default=False
        Whether to return an estimate of the error too.

    Returns
    -------
    probability : float or ndarray of shape (n,)
    error : float or ndarray of shape (n,)
        The estimated absolute error of `probability`, if `return_error` is true.

    Warns
    -----
    scipy.integrate.IntegrationWarning
        If the limit on work stops a row short of `rtol`.

    Examples
    --------
    >>> print(f"{t_cdf([0, 0], [[1, 0.5], [0.5, 1]], df=2.5):.6f}")
    0.333333
    """
    boxes = check_boxes(upper, scale, df, lower, loc, rtol)
    log_p, error = log_probability(boxes)
    with np.errstate(under="ignore"):
        probability = np.exp(log_p)
        if not return_error:
            return boxes.as_given(probability)
        error = probability * np.where(probability > 0, error, 0)
    return boxes.as_given(probability), boxes.as_given(error)


def t_logcdf(
    upper: ArrayLike,
    scale: FactorScale | ArrayLike,
    df: float,
    *,
    lower: ArrayLike | None = None,
    loc: ArrayLike | None = None,
    rtol: float | None = None,
    return_error: bool = False,
) -> Any:
    """Return log P(lower < X <= upper) for a multivariate t vector X, also where P underflows.

    Parameters
    ----------
    upper, scale, df, lower, loc, rtol, return_error
        As for `t_cdf`. `rtol` is relative to the probability, so it is absolute for the logarithm.

    Returns
    -------
    log_probability : float or ndarray of shape (n,)
    error : float or ndarray of shape (n,)
        The estimated absolute error of `log_probability`, if `return_error` is true.

    Examples
    --------
    >>> print(f"{t_logcdf([-1e160], [[1.0]], df=1):.4f}")
    -369.5583
    """
    boxes = check_boxes(upper, scale, df, lower, loc, rtol)
    log_p, error = map(boxes.as_given, log_probability(boxes))
    return (log_p, error) if return_error else log_p


def truncated_t_moments(
    upper: ArrayLike,
    scale: FactorScale | ArrayLike,
    df: float,
    *,
    lower: ArrayLike | None = None,
    loc: ArrayLike | None = None,
    rtol: float | None = None,
) -> tuple[Floats, Floats]:
    """Return the mean and covariance of a multivariate t vector X, given lower < X < upper.

    Parameters
    ----------
    upper, scale, df, lower, loc
        As for `t_cdf`. Each lower limit must be less than its upper one, and the scale must not be
        singular.
    rtol : float, optional
        The tolerance of the mean, in standard deviations of the truncated distribution.
        Covariances may be off five times as much. The default is 1e-7 where that of
        `t_cdf` is 5e-7, and otherwise 5e-4.

    Returns
    -------
    mean : ndarray of shape (d,) or (n, d)
    cov : ndarray of shape (d, d) or (n, d, d)

    Notes
    -----
    Let k be `df` plus the number of coordinates with two finite limits. The other coordinates
    have a mean only if k > 1, and variances and covariances among them only if k > 2. A moment
    that diverges is returned as infinite. One that is undefined is NaN, with a warning.

    Examples
    --------
    >>> mean, cov = truncated_t_moments([0.0], [[1.0]], df=4)
    >>> print(mean.round(5), cov.round(5))
    [-1.] [[1.]]
    """
    boxes = check_boxes(upper, scale, df, lower, loc, rtol, for_moments=True)
    if np.any(boxes.lower == boxes.upper):
        row, column = np.argwhere(boxes.lower == boxes.upper)[0]
        raise ValueError(f"lower equals upper in row {row}, column {column}, so the box is empty.")
    mean, cov, error = integrate(boxes, factor_t.moments, general_moments)
    warn_if_inaccurate(error, boxes.rtol, stacklevel=2)
    np.clip(mean, boxes.lower, boxes.upper, out=mean)
    open_below, open_above = np.isinf(boxes.lower), np.isinf(boxes.upper)
    _checks.mark_undefined_moments(mean, cov, open_below, open_above, boxes.df)
    if np.isnan(cov).any():
        warnings.warn(
            f"With df={boxes.df:g} and unbounded sides, some moments do not exist and are NaN.",
            stacklevel=2,
        )
    return boxes.as_given(mean), boxes.as_given(cov)
