"""A classifier's y: any labels, with -1 or a missing value for a row that has none."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import assert_all_finite, column_or_1d

from msdbfa._data.containers import NUMERIC, as_cells, is_absent
from msdbfa._typing import Bools, Ints


def means_unknown(cell: Any) -> bool:
    """Tell whether a label is one of the spellings of "unknown"."""
    return is_absent(cell) or cell in (-1, "-1", "")


def _given_values(y: Any) -> tuple[NDArray[Any], Bools]:
    """Return the values of y that are not missing, all of one type, and which rows have them."""
    cells = as_cells(y)
    if cells.ndim != 1:
        cells = column_or_1d(cells, warn=True)
    if cells.dtype.kind in NUMERIC:
        is_given = cells == cells
        values = cells[is_given]
    else:
        is_given = np.array([not is_absent(cell) for cell in cells.tolist()], dtype=bool)
        is_text = np.array([isinstance(cell, str) for cell in cells.tolist()], dtype=bool)
        if is_text.any():
            is_given &= [not means_unknown(cell) for cell in cells.tolist()]
            if (is_given & ~is_text).any():
                raise ValueError("y mixes text and numbers. Use one, with -1 for unknown.")
        values = cells[is_given]
        if not is_text.any() and not is_given.all():  # perhaps objects only for the missing values
            values = np.array(values.tolist())
    return values, is_given


def distinct_classes(y: Any, has_weight: Bools) -> NDArray[Any]:
    """Return the distinct values of y in the rows with a positive weight, including any -1."""
    values, is_given = _given_values(y)
    if len(is_given) != len(has_weight):
        raise ValueError(
            f"y must have one value for each of {len(has_weight)} rows; got {len(is_given)}."
        )
    if values.dtype.kind == "f":
        assert_all_finite(values, input_name="y")
    if len(values):
        check_classification_targets(values)
    return np.unique(values[has_weight[is_given]])


def choose_classes(values: NDArray[Any]) -> NDArray[Any]:
    """Return the classes among the distinct values of all the rows.

    The number -1 is a class only where there is just one other, as in -1 and 1.
    """
    if values.dtype.kind in "if" and len(values) > 2:
        return values[values != -1]
    return values


def class_numbers(y: Any, classes: Sequence[Any]) -> Ints:
    """Return the index of each row's class, or -1 if its label is missing or not a class."""
    values, is_given = _given_values(y)
    class_index = {name: k for k, name in enumerate(classes)}
    distinct, inverse = np.unique(values, return_inverse=True)
    indices = [class_index.get(value, -1) for value in distinct.tolist()]
    numbers = np.full(len(is_given), -1, dtype=np.intp)
    numbers[is_given] = np.array(indices, dtype=np.intp)[inverse]
    return numbers
