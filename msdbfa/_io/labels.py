"""Column labels of any type as JSON."""

import datetime
from typing import Any

import numpy as np
from narwhals.dependencies import get_pandas


def encode_label(label: Any) -> Any:
    """Return a label as JSON. A type that JSON lacks becomes ``{type's name: content}``.

    A label of an unknown type becomes its text, by which its column is still recognised.
    """
    if isinstance(label, np.number | np.bool_):
        label = label.item()
    if isinstance(label, float) and not np.isfinite(label):
        return {"float": str(label)}
    if label is None or type(label) in (str, bool, int, float):
        return label
    if isinstance(label, tuple):
        return {"tuple": [encode_label(part) for part in label]}
    if (pd := get_pandas()) is not None:
        if isinstance(label, pd.Timestamp | pd.Timedelta):
            return {type(label).__name__: label.isoformat()}
        if isinstance(label, pd.Period):
            return {"Period": [label.ordinal, label.freqstr]}
        if isinstance(label, pd.Interval):
            return {"Interval": [encode_label(label.left), encode_label(label.right), label.closed]}
    if type(label) in (datetime.date, datetime.time, datetime.datetime):
        return {type(label).__name__: label.isoformat()}
    return str(label)


def decode_label(value: Any) -> Any:
    """Undo ``encode_label``. A label of one of pandas's types needs pandas."""
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    match kind:
        case "float":
            return float(content)
        case "tuple":
            return tuple(map(decode_label, content))
        case "date" | "time" | "datetime":
            return getattr(datetime, kind).fromisoformat(content)
    import pandas as pd

    match kind:
        case "Timestamp" | "Timedelta":
            return getattr(pd, kind)(content)
        case "Period":
            return pd.Period(ordinal=content[0], freq=content[1])
        case "Interval":
            return pd.Interval(*map(decode_label, content))
    raise ValueError(f"a label has the unknown type {kind!r}")
