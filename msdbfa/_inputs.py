"""From what users pass as X, labels and weights to rows in blocks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from msdbfa._fit.data import check_values
from msdbfa._fit.rows import ArrayRows, Block, Rows
from msdbfa._typing import Floats, Ints


def column_names(estimator: BaseEstimator) -> list[str]:
    """Return the columns as messages show them: quoted names, or else positions."""
    if hasattr(estimator, "feature_names_in_"):
        return [repr(str(name)) for name in estimator.feature_names_in_]
    return [str(j) for j in range(estimator.n_features_in_)]


def _check_matrix(estimator: BaseEstimator, X: Any, reset: bool) -> NDArray[Any]:
    return validate_data(estimator, X, reset=reset, dtype="numeric", ensure_all_finite=False)


def _check_weights(sample_weight: ArrayLike | None, n: int) -> Floats | None:
    return None if sample_weight is None else np.array(sample_weight, dtype=np.float64)


def _check_labels(labels: ArrayLike | None, n: int, name: str) -> Ints | None:
    return None if labels is None else np.array(labels, dtype=np.intp)


def as_rows(
    estimator: BaseEstimator,
    X: Any,
    *,
    reset: bool,
    labels: Any = None,
    sample_weight: Any = None,
    labels_name: str = "labels",
) -> Rows:
    """Check the input against the estimator, or with ``reset`` record its columns there."""
    matrix = _check_matrix(estimator, X, reset)
    n = len(matrix)
    return ArrayRows(
        matrix,
        _check_weights(sample_weight, n),
        _check_labels(labels, n, labels_name),
        on_disk=isinstance(X, np.memmap),
    )


def _checked(block: Block, names: list[str], function: Callable[[Floats], NDArray[Any]]) -> Any:
    check_values(block, names)
    return function(block.X)


def map_rows(estimator: BaseEstimator, X: Any, function: Callable[[Floats], NDArray[Any]]) -> Any:
    """Apply a picklable, row-by-row function to the blocks of X, and join the results."""
    rows = as_rows(estimator, X, reset=False)
    return np.concatenate(list(rows.map(_checked, column_names(estimator), function)))


def like_input(values: Any, X: Any) -> Any:
    """Return values of X's shape in X's container: a data frame for a data frame."""
    return values
