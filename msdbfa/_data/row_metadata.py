"""The arguments that hold one value for each row."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msdbfa._data.class_labels import class_numbers, distinct_classes, means_unknown
from msdbfa._data.containers import NUMERIC, as_cells, as_numbers
from msdbfa._data.rows import Block
from msdbfa._typing import Bools, Floats, Ints

MAX_WEIGHT = 1e100  # sums of such weights stay far inside the range of a double
MAX_LABEL = 2**31 - 1


class RowMetadata(NamedTuple):
    """The per-row arguments as the user gave them. A classifier gives ``y`` for ``labels``."""

    sample_weight: Any = None
    labels: Any = None
    init: Any = None
    y: Any = None

    def distinct(self, n: int, first_row: int = 0) -> NDArray[Any]:
        """Return the values that may name classes in n rows: those of y, or any text labels."""
        if self.y is not None:
            weights = as_weights(self.sample_weight, n, first_row)
            return distinct_classes(self.y, np.ones(n, bool) if weights is None else weights > 0)
        given = [values for values in (self.labels, self.init) if values is not None]
        return np.array(
            sorted({t for values in given for t in _distinct_texts(as_cells(values))}), object
        )

    def block(self, X: NDArray[Any], classes: Sequence[Any], first_row: int = 0) -> Block:
        """Check the arguments against the rows of X, and return all of them as one block."""
        if self.y is None:
            labels = _as_labels(self.labels, len(X), "labels", classes, first_row)
        else:
            labels = class_numbers(self.y, classes)
        init = _as_labels(self.init, len(X), "init", classes, first_row)
        return Block(X, as_weights(self.sample_weight, len(X), first_row), labels, init, first_row)


def check_shape(shape: tuple[int, ...], n: int, name: str) -> None:
    """Refuse any shape but (n,)."""
    if shape != (n,):
        raise ValueError(f"{name} must have one value for each of {n} rows; got shape {shape}.")


def _distinct_texts(cells: NDArray[Any]) -> set[str]:
    if cells.dtype.kind not in "OUT":
        return set()
    return {c for c in cells.ravel().tolist() if isinstance(c, str) and not means_unknown(c)}


def _check_each_row(is_valid: Bools, values: Floats, first_row: int, rule: str) -> None:
    if not is_valid.all():
        row = int(is_valid.argmin())
        raise ValueError(f"{rule}, but row {first_row + row} has {values[row]:g}.")


def as_weights(sample_weight: Any, n: int, first_row: int) -> Floats | None:
    """Check the weights of n rows. Messages number the rows from ``first_row``."""
    if sample_weight is None:
        return None
    if np.ma.isMaskedArray(sample_weight):  # a row whose weight is masked does not count
        sample_weight = sample_weight.filled(0)
    cells = np.full(n, sample_weight) if np.isscalar(sample_weight) else as_cells(sample_weight)
    check_shape(cells.shape, n, "sample_weight")
    if _distinct_texts(cells):
        raise ValueError(
            f"sample_weight must hold numbers, but holds {min(_distinct_texts(cells))!r}."
        )
    weights = as_numbers(cells, "sample_weight").astype(np.float64)
    rule = f"sample_weight must be from 0, which leaves a row out, to {MAX_WEIGHT:g}"
    _check_each_row((weights >= 0) & (weights <= MAX_WEIGHT), weights, first_row, rule)
    return weights


def _as_labels(
    labels: Any, n: int, name: str, classes: Sequence[str], first_row: int
) -> Ints | None:
    """Return component numbers, with -1 for unknown. Text is numbered by its index in classes."""
    if labels is None:
        return None
    cells = as_cells(labels)
    check_shape(cells.shape, n, name)
    if cells.dtype.kind not in NUMERIC:
        index = {text: g for g, text in enumerate(classes)}
        objects = cells.tolist()
        if _distinct_texts(cells) and not all(c in index or means_unknown(c) for c in objects):
            raise ValueError(f"{name} mixes text and numbers. Use one, with -1 for unknown.")
        cells = np.array([-1 if means_unknown(c) else index.get(c, c) for c in objects], object)
    values = as_numbers(cells, name).astype(np.float64)
    values[np.isnan(values)] = -1
    is_valid = (values >= -1) & (values <= MAX_LABEL) & (values == np.floor(values))
    rule = f"{name} must hold text or integers from 0, or -1 for unknown"
    _check_each_row(is_valid, values, first_row, rule)
    return values.astype(np.intp)
