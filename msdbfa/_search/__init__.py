"""Choosing a model from a grid by an information criterion, as ``ModelSearch`` does."""

from pkgutil import resolve_name


def __getattr__(name: str) -> type:
    """Find ``ModelSearch``, which pickles of release 0.1.0 seek in a module of this name."""
    if name != "ModelSearch":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return resolve_name("msdbfa:ModelSearch")
