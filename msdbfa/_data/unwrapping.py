"""Inputs that are not tables themselves: sparse matrices, AnnData objects and paths."""

import io
import os
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

MAX_EXPANDED_CELLS = 100_000_000  # of a matrix that is made dense, which then takes up to 800 MB


def refuse_file(X: Any) -> None:
    """Refuse a path or an open file that was passed in place of its contents."""
    if isinstance(X, str | bytes | os.PathLike | io.IOBase):
        what = "an open file" if isinstance(X, io.IOBase) else f"the path or text {X!r:.100}"
        raise ValueError(
            f"X is {what}, and not a table. Read the file first, as with pandas.read_csv, and pass "
            "the result."
        )


def is_anndata(X: Any) -> bool:
    """Tell whether X is an AnnData, without importing that package."""
    return all(hasattr(type(X), name) for name in ("X", "obs_names", "var_names"))


def _check_size(shape: tuple[int, ...], what: str, example: str) -> None:
    if prod(shape) > MAX_EXPANDED_CELLS:
        raise ValueError(
            f"X is {what} of the shape {shape}, and as a dense array it would have more cells than "
            f"the limit of {MAX_EXPANDED_CELLS:,}. Pass its leading principal components, such as "
            f"{example}."
        )


def unwrapped(X: Any) -> Any:
    """Return the values of a sparse matrix or an AnnData as an array, and anything else as it is.

    The cells that a sparse matrix does not store are zeros, and not missing values.
    """
    if sparse.issparse(X):
        _check_size(X.shape, "a sparse matrix", "sklearn.decomposition.TruncatedSVD(50) gives")
        return X.toarray()
    if not is_anndata(X):
        return X
    if (matrix := X.X) is None:
        raise ValueError("X is an AnnData that has no X. Pass one of its layers or obsm arrays.")
    if isinstance(matrix, np.ndarray):
        return matrix
    _check_size(X.shape, "an AnnData with a sparse or stored matrix", 'adata.obsm["X_pca"]')
    matrix = matrix.compute() if hasattr(matrix, "compute") else matrix[:]  # reads it from disk
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)
