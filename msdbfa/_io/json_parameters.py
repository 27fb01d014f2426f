"""Estimators' parameters as JSON."""

from collections.abc import Iterable, Mapping
from inspect import signature
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from msdbfa._data.containers import is_pandas
from msdbfa._io.labels import decode_label, encode_label

_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")


def public_class(estimator: BaseEstimator) -> type:
    """Return the estimator's class, or the msdbfa class that a user's subclass extends."""
    return next(cls for cls in type(estimator).__mro__ if cls.__module__ == "msdbfa")


def encode(value: Any) -> Any:
    """Return a value as JSON. A type that JSON lacks becomes ``{type's name: content}``."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, BaseEstimator):
        cls = public_class(value)
        parameters = {name: encode(getattr(value, name)) for name in signature(cls).parameters}
        return {"estimator": [cls.__name__, parameters]}
    if isinstance(value, np.random.RandomState):
        return {"RandomState": encode(value.get_state(legacy=False))}
    if isinstance(value, np.random.Generator):
        return {"Generator": encode(value.bit_generator.state)}
    if isinstance(value, range):
        return {"range": [value.start, value.stop, value.step]}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) for key in value):
            return {"dict": {key: encode(item) for key, item in value.items()}}
        return {"items": [[encode_label(key), encode(item)] for key, item in value.items()]}
    if is_pandas(value) and value.ndim == 1:  # its index may name classes
        return {"series": [encode(value.index.tolist()), encode(value.to_numpy())]}
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return {"array": [array.dtype.str, encode(array.tolist())]}
    if isinstance(value, Iterable):
        items = [encode(item) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    raise TypeError(f"Cannot save a parameter whose value is {value!r}.")


def decode(value: Any, classes: Mapping[str, type]) -> Any:
    """Undo ``encode``. ``classes`` holds the only estimators that may be made."""
    if isinstance(value, list):
        return [decode(item, classes) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    match kind:
        case "float":
            return float(content)
        case "range":
            return range(*content)
        case "tuple":
            return tuple(decode(content, classes))
        case "dict":
            return {key: decode(item, classes) for key, item in content.items()}
        case "items":
            return {decode_label(key): decode(item, classes) for key, item in content}
        case "series":
            return _series(*decode(content, classes))
        case "array":
            return np.array(decode(content[1], classes), dtype=content[0])
        case "estimator":
            return classes[content[0]](**decode({"dict": content[1]}, classes))
        case "RandomState" | "Generator":
            return _random_source(kind, decode(content, classes))
    raise ValueError(f"a parameter has the unknown type {kind!r}")


def _series(index: list[Any], values: Any) -> Any:
    """Return a pandas series or, without pandas, a dict if it has names and else an array."""
    try:
        import pandas as pd
    except ImportError:
        is_named = index != list(range(len(index)))
        return dict(zip(index, values.tolist(), strict=True)) if is_named else values
    return pd.Series(values, index)


def _random_source(kind: str, state: dict[str, Any]) -> Any:
    """Return a NumPy RandomState or Generator, as ``kind`` says, in the given state."""
    if state["bit_generator"] not in _BIT_GENERATORS:
        raise ValueError(f"the bit generator {state['bit_generator']!r} is unknown")
    source = getattr(np.random, kind)(getattr(np.random, state["bit_generator"])())
    if kind == "RandomState":
        source.set_state(state)
    else:
        source.bit_generator.state = state
    return source
