"""A classifier's y: any labels, with -1 for a row that has none."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import assert_all_finite, column_or_1d

from msdbfa._data.tables import is_absent
from msdbfa._data.vectors import as_weights
from msdbfa._typing import Ints


def encode_targets(y: Any, sample_weight: Any) -> tuple[NDArray[Any], Ints]:
    """Return the sorted classes that have any weight, and each row's place among them or -1."""
    if y is None:
        raise ValueError("MixtureClassifier requires y to be passed, but the target y is None.")
    y = column_or_1d(y.compute() if hasattr(y, "dask") else y, warn=True)
    unknown = np.zeros(len(y), dtype=bool)
    if y.dtype.kind in "OUT":
        unknown[:] = [is_absent(label) or label in (-1, "-1") for label in y.tolist()]
        if y.dtype.kind == "O" and not all(isinstance(label, str) for label in y[~unknown]):
            y = np.array(np.where(unknown, -1, y).tolist()) if unknown.any() else y
    elif y.dtype.kind in "if" and len(np.unique(y)) > 2:  # or else these are the classes -1 and 1
        unknown = y == -1
    if y.dtype.kind == "f":
        assert_all_finite(y, input_name="y")
    check_classification_targets(y[~unknown])
    weights = as_weights(
        np.asarray(sample_weight) if hasattr(sample_weight, "dask") else sample_weight, len(y), 0
    )
    counts = ~unknown if weights is None else ~unknown & (weights > 0)
    classes, codes = np.unique(y[counts], return_inverse=True)
    if len(classes) < 2:
        raise ValueError(
            f"y needs at least 2 classes with a weight above zero, but has {len(classes)} class."
        )
    labels = np.full(len(y), -1, dtype=np.intp)
    labels[counts] = codes
    return classes, labels
