"""From what users pass as X, labels and weights to rows in blocks."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from msdbfa._fit.data import check_values
from msdbfa._fit.rows import ArrayRows, Block, Rows
from msdbfa._inputs.tables import as_matrix, is_frame, like_input
from msdbfa._inputs.vectors import as_labels, as_weights
from msdbfa._typing import Floats

RowFunction = Callable[[Floats], NDArray[Any]]


def column_names(estimator: BaseEstimator) -> list[str]:
    """Return the columns as messages show them: quoted names, or else positions."""
    if hasattr(estimator, "feature_names_in_"):
        return [repr(str(name)) for name in estimator.feature_names_in_]
    return [str(j) for j in range(estimator.n_features_in_)]


def _dask_module(X: Any) -> Any:
    """Return the module that reads Dask collections if X is one, without importing it sooner."""
    if not type(X).__module__.startswith("dask"):
        return None
    from msdbfa._inputs import lazy

    return lazy


def _checked_matrix(estimator: BaseEstimator, X: Any, reset: bool) -> NDArray[Any]:
    if is_frame(X):  # wrong columns matter more than what they hold
        validate_data(estimator, X, reset=reset, skip_check_array=True)
        return as_matrix(X)
    return validate_data(estimator, as_matrix(X), reset=reset, skip_check_array=True)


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
    if lazy := _dask_module(X):
        _checked_matrix(estimator, lazy.specimen(X), reset)
        return lazy.as_rows(X, sample_weight, labels, labels_name)
    matrix = _checked_matrix(estimator, X, reset)
    return ArrayRows(
        matrix,
        as_weights(sample_weight, len(matrix)),
        as_labels(labels, len(matrix), labels_name),
        on_disk=isinstance(X, np.memmap),
    )


def _checked(block: Block, names: list[str], function: RowFunction) -> NDArray[Any]:
    check_values(block, names)
    return function(block.X)


def _map_table(table: Any, names: list[str], function: RowFunction, keep_container: bool) -> Any:
    if len(table):
        values = ArrayRows(as_matrix(table)).joined(_checked, names, function)
    else:
        values = function(np.empty((0, len(names))))
    return like_input(values, table) if keep_container else values


def map_rows(
    estimator: BaseEstimator, X: Any, function: RowFunction, keep_container: bool = False
) -> Any:
    """Apply a picklable, row-by-row function to the blocks of X, and join the results.

    With ``keep_container`` the results have the shape of X, and a data frame gives a data frame.
    """
    apply = partial(_map_table, names=column_names(estimator), function=function)
    if lazy := _dask_module(X):
        _checked_matrix(estimator, lazy.specimen(X), False)
        return lazy.map_tables(X, partial(apply, keep_container=keep_container))
    values = apply(_checked_matrix(estimator, X, False), keep_container=False)
    return like_input(values, X) if keep_container else values
