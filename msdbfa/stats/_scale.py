"""Scale matrices, in factor form or general."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from msdbfa._core.integrate.general import general_t
from msdbfa._typing import Floats
from msdbfa.stats._checks import as_floats, as_vector

FEW_FACTORS = 3  # up to this many factors, quadrature gains digits cheaply
MIN_NOISE = 1e-20  # the least noise, over its variable's scale, that double precision can resolve
SYMMETRY_TOLERANCE = 1e-5  # mirrored correlations differ this much after single-precision sums
ZERO_VARIANCE = 1e-12  # in a singular scale, a smaller fraction of a variance is rounding


class FactorScale:
    """The scale matrix ``loadings @ loadings.T + diag(noise)``, kept in that form.

    Every function in `msdbfa.stats` takes one in place of a matrix, and then integrates over
    q + 1 dimensions instead of d. ``np.asarray(scale)`` gives the matrix itself.

    Parameters
    ----------
    loadings : array-like of shape (d, q)
        The factor loadings. q may be 0, and a vector stands for one factor.
    noise : array-like of shape (d,), or float
        The positive specific variances.

    Examples
    --------
    >>> np.asarray(FactorScale([[1.0], [2.0]], [0.5, 0.5]))
    array([[1.5, 2. ],
           [2. , 4.5]])
    """

    def __init__(self, loadings: ArrayLike, noise: ArrayLike) -> None:
        matrix = as_floats(loadings, "loadings")
        if matrix.ndim not in (1, 2) or not len(matrix):
            raise ValueError(f"loadings must have shape (d, q) with d >= 1; got {matrix.shape}.")
        self._loadings = (matrix[:, None] if matrix.ndim == 1 else matrix).copy()
        self._noise = as_vector(noise, "noise", len(matrix))
        if self._noise.min() <= 0:
            j = self._noise.argmin()
            raise ValueError(f"noise must be positive; noise[{j}] is {self._noise[j]:g}.")
        largest = np.abs(self._loadings).max(axis=1, initial=0)
        is_singular = np.sqrt(self._noise) < MIN_NOISE**0.5 * largest
        if is_singular.any():
            raise ValueError(
                f"noise[{is_singular.argmax()}] is below {MIN_NOISE:g} of its squared loadings, so "
                "the scale is singular in double precision."
            )
        self._loadings.flags.writeable = self._noise.flags.writeable = False

    @property
    def loadings(self) -> Floats:
        """The loadings, read-only, of shape (d, q)."""
        return self._loadings

    @property
    def noise(self) -> Floats:
        """The specific variances, read-only, of shape (d,)."""
        return self._noise

    @cached_property
    def _fewest_loadings(self) -> Floats:
        """Loadings with no more columns than their rank, since the cost grows with q."""
        if self._loadings.shape[1] < 2:
            return self._loadings
        relative = self._loadings / np.sqrt(self._noise)[:, None]
        _, sizes, directions = np.linalg.svd(relative, full_matrices=False)
        is_nonzero = sizes > 1e-14 * sizes[0]
        if is_nonzero.sum() == self._loadings.shape[1]:
            return self._loadings
        return np.ascontiguousarray(self._loadings @ directions[is_nonzero].T)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Floats:
        if copy is False:
            raise ValueError("A FactorScale holds no matrix, so it cannot give one without a copy.")
        return np.asarray(self._loadings @ self._loadings.T + np.diag(self._noise), dtype=dtype)

    def __repr__(self) -> str:
        return f"FactorScale(loadings={self._loadings!r}, noise={self._noise!r})"


def as_scale(scale: FactorScale | ArrayLike, may_be_singular: bool = False) -> FactorScale | Floats:
    """Return a FactorScale as it is, and anything else as a checked matrix."""
    if isinstance(scale, FactorScale):
        return scale
    matrix = as_floats(scale, "scale")
    if matrix.ndim == 0:
        matrix = matrix.reshape(1, 1)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"scale must be a square matrix or a FactorScale; got {matrix.shape}.")
    if len(matrix) > general_t.MAX_DIMENSION:
        raise ValueError(
            f"scale has dimension {len(matrix)}, and the limit for a general matrix is "
            f"{general_t.MAX_DIMENSION}. A FactorScale has no limit."
        )
    if matrix.diagonal().min() >= 0:
        std = np.sqrt(matrix.diagonal())
        if np.any(np.abs(matrix - matrix.T) > SYMMETRY_TOLERANCE * np.outer(std, std)):
            raise ValueError("scale must be symmetric.")
        matrix = 0.5 * matrix + 0.5 * matrix.T
        if is_positive_definite(matrix) or (may_be_singular and _is_semi_definite(matrix)):
            return matrix
    alternative = " or semi-definite" if may_be_singular else ""
    raise ValueError(f"scale must be positive definite{alternative}.")


def correlation_root(correlation: Floats) -> Floats:
    """Return a (d, rank) root of a correlation matrix, by Cholesky's method with pivoting."""
    remainder = correlation.copy()
    columns = []
    for _ in range(len(correlation)):
        j = remainder.diagonal().argmax()
        # A semi-definite matrix has its largest entry on its diagonal. Otherwise it is only noise.
        if remainder[j, j] <= max(ZERO_VARIANCE, np.abs(remainder).max() / 2):
            break
        columns.append(remainder[j] / np.sqrt(remainder[j, j]))
        remainder -= np.outer(columns[-1], columns[-1])
    return np.reshape(columns, (len(columns), len(correlation))).T.copy()


def _is_semi_definite(matrix: Floats) -> bool:
    """Tell whether a symmetric matrix with no negative variance is nearly semi-definite."""
    varies = matrix.diagonal() > 0
    std = np.sqrt(matrix.diagonal()[varies])
    correlation = matrix[np.ix_(varies, varies)] / np.outer(std, std)
    root = correlation_root(correlation)
    has_root = np.all(np.abs(correlation - root @ root.T) <= SYMMETRY_TOLERANCE)
    return bool(has_root and not matrix[~varies].any())


def is_positive_definite(matrix: Floats) -> bool:
    """Tell whether a symmetric matrix is positive definite by more than rounding."""
    try:
        pivots = np.linalg.cholesky(matrix).diagonal() ** 2
    except np.linalg.LinAlgError:
        return False
    return bool(np.all(pivots > 4 * len(matrix) * np.finfo(float).eps * matrix.diagonal()))


def dimension(scale: FactorScale | Floats) -> int:
    """Return the number of variables."""
    return len(scale.noise if isinstance(scale, FactorScale) else scale)


def suits_quadrature(scale: FactorScale | Floats) -> bool:
    """Tell whether the integral has so few dimensions that many digits are cheap."""
    size = scale._fewest_loadings.shape[1] if isinstance(scale, FactorScale) else len(scale)
    return size <= FEW_FACTORS


def default_rtol(scale: FactorScale | Floats, quadrature_rtol: float = 1e-7) -> float:
    """Return the tolerance that ``rtol=None`` stands for."""
    return quadrature_rtol if suits_quadrature(scale) else 5e-4
