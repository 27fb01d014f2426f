"""The points that a law takes and draws: their labels, and their shapes."""

from collections.abc import Collection
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msdbfa._data.containers import as_cells, as_frame, as_numbers, in_memory, is_pandas
from msdbfa._data.header import Header
from msdbfa._typing import Floats


def floats_or_nan(values: Any, name: str) -> Floats:
    """Return an argument of any shape as floats, with NaN for each missing value."""
    cells = as_cells(in_memory(values))
    return as_numbers(cells.ravel(), name).astype(np.float64).reshape(cells.shape)


def _label_texts(header: Header) -> tuple[str, ...]:
    return header.labels or tuple(map(str, range(header.n_columns)))


def _places(
    labels: list[Any], header: Header, columns: list[int], given: Collection[int]
) -> list[int]:
    """Return the place among some labels of each of a law's columns."""
    texts = list(map(str, labels))
    model_texts = _label_texts(header)
    wanted = [model_texts[j] for j in columns]
    if texts == wanted:
        return list(range(len(columns)))
    if all(texts.count(text) == wanted.count(text) == 1 for text in wanted):
        if repeated := [j for j in given if model_texts[j] in texts]:
            raise ValueError(
                f"x has column {header.names(repeated)}, whose value this law is already given. "
                "Leave it out."
            )
        if set(texts) <= set(model_texts):
            return [texts.index(text) for text in wanted]
    # Only positions are left to go by if x has no names, or if it has some and the model has none.
    has_names = not all(isinstance(label, Integral) for label in labels)
    has_no_names = Header.from_names(labels).is_positional
    if len(labels) == len(columns) and (has_no_names or (has_names and header.is_positional)):
        return list(range(len(columns)))
    keys = [header.key(j) for j in columns]
    raise ValueError(
        f"x must have the columns {keys}, and none that the model lacks; got {labels}."
    )


def _is_row(series: Any, header: Header, column: int) -> bool:
    """Tell whether a series is a row of the model's table, and not some values of one column."""
    model_texts = _label_texts(header)
    if header.is_positional or not 1 < len(series) <= header.n_columns:
        return False
    texts = set(map(str, series.index))
    is_indexed_by_columns = model_texts[column] in texts and texts <= set(model_texts)
    return is_indexed_by_columns and str(series.name) != model_texts[column]


def select_by_labels(
    x: Any, header: Header, columns: list[int], given: Collection[int] = ()
) -> Any:
    """Return a frame or a series with a law's columns, in the law's order, and an array as it is.

    ``columns`` and ``given`` are the positions in ``header`` of the law's free and given columns.
    """
    x = in_memory(x)
    if (frame := as_frame(x)) is not None:
        places = _places(list(frame.columns), header, columns, given)
        return frame.iloc[:, places] if is_pandas(frame) else frame[:, places].to_native()
    if is_pandas(x) and (len(columns) > 1 or _is_row(x, header, columns[0])):
        places = _places(list(x.index), header, columns, given)
        return x.iloc[places if len(columns) > 1 else places[0]]
    return x


def shaped_draws(draws: NDArray[Any], size: Any) -> Any:
    """Return (n, k) draws in the shape that ``rvs`` promises for a checked ``size``."""
    shape = tuple(np.atleast_1d(size).tolist())
    if draws.shape[1] == 1 and np.ndim(size):
        return draws.reshape(shape)[()]
    return draws.reshape(*shape, draws.shape[1]).squeeze()[()]
