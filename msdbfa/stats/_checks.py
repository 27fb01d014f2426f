"""Checks of arguments and of results, shared by the public functions."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import IntegrationWarning

from msdbfa._data.containers import is_pandas
from msdbfa._typing import Bools, Floats


def as_floats(value: ArrayLike, name: str, *, finite: bool = True) -> Floats:
    """Convert an argument to float64, refusing NaN and, if `finite`, infinity."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO" or np.ma.is_masked(value) or value is None:
            raise TypeError
        array = array.astype(np.float64, order="C", copy=False)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must hold only real numbers, in a regular shape.") from None
    bad = ~np.isfinite(array) if finite else np.isnan(array)
    if bad.any():
        place = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise ValueError(f"{name} must not contain {'NaN or inf' if finite else 'NaN'}{place}.")
    return array


def aligned_by_labels(scale: Any, *others: Any) -> list[Any]:
    """Return the arguments, with all the series and frames that share their labels in one order.

    The first of ``others`` with those labels sets the order. Arguments whose labels differ are
    left to be paired by position.
    """
    indexes = [value.axes[-1] for value in (*others, scale) if is_pandas(value)]

    def in_order(value: Any, axis: int) -> Any:
        labels = value.axes[axis]
        for index in indexes:
            if labels.is_unique and index.is_unique and set(labels) == set(index):
                return value.reindex(index, axis=axis)
        return value

    if is_pandas(scale) and scale.ndim == 2 and len(scale) == scale.shape[1]:
        has_row_labels = set(scale.index) == set(scale.columns)
        scale = in_order(scale if has_row_labels else scale.set_axis(scale.columns), 0)
    return [in_order(v, v.ndim - 1) if is_pandas(v) else v for v in (scale, *others)]


def as_vector(value: ArrayLike, name: str, d: int) -> Floats:
    """Return a new, finite vector of length d. A scalar stands for d equal values."""
    array = as_floats(value, name)
    if array.shape not in ((), (d,)):
        raise ValueError(f"{name} must be a scalar or have shape ({d},); got {array.shape}.")
    return np.full(d, array)


def as_positive(value: Any, name: str, below: float | None = None) -> float:
    """Return a positive scalar, which may be infinite unless it must be below some bound."""
    array = as_floats(value, name, finite=False)
    if array.ndim or not array > 0 or (below is not None and array >= below):
        bound = "" if below is None else f" below {below:g}"
        raise ValueError(f"{name} must be a positive number{bound}; got {value!r}.")
    return float(array)


def warn_if_inaccurate(error: Floats, allowed: Floats | float, stacklevel: int) -> None:
    """Warn once if any row's estimated error is more than is allowed."""
    failed = ~(error <= allowed * (1 + 1e-6))
    if failed.any():
        warnings.warn(
            f"The integration reached its limit of work or precision short of the tolerance (rtol) "
            f"in {failed.sum()} of {failed.size} rows, first in row {failed.argmax()}. "
            f"The largest estimated relative error is {error[failed].max():.1e}.",
            IntegrationWarning,
            stacklevel=stacklevel + 1,
        )


def mark_undefined_moments(
    mean: Floats, cov: Floats, open_below: Bools, open_above: Bools, df: float
) -> None:
    """Overwrite the moments that do not exist, in arrays of shapes (n, d) and (n, d, d).

    Each coordinate with two finite limits adds one to the tail index of the others. A moment
    exists if that index exceeds the number of its factors that are unbounded.
    """
    if df > 2:
        return
    unbounded = open_below | open_above
    tail_index = df + np.sum(~unbounded, axis=1, keepdims=True)
    no_mean = unbounded & (tail_index <= 1)
    mean[no_mean] = np.where(open_below, np.where(open_above, np.nan, -np.inf), np.inf)[no_mean]
    n_unbounded = unbounded[:, :, None].astype(int) + unbounded[:, None, :]
    cov[tail_index[:, :, None] <= n_unbounded] = np.nan
    rows, columns = np.nonzero(unbounded & (tail_index > 1) & (tail_index <= 2))
    cov[rows, columns, columns] = np.inf
