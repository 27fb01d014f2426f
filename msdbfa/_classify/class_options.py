"""Checks of a classifier's classes, and of its parameters that have one value for each class."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from msdbfa import _options
from msdbfa._data.containers import is_pandas
from msdbfa._data.dataset import Dataset
from msdbfa._typing import Floats, Ints

PRIORS_TOL = 1e-6  # how far from 1 the priors may sum
MAX_COMPARED_ROWS = 500  # with a class, and as many without; the search for neighbours is quadratic
# Unlabelled rows usually lie among the others. They look like a class if their nearest neighbours
# are unlabelled more often than by chance, by this kappa and by this many standard errors.
MIN_KAPPA, MIN_STANDARD_ERRORS = 0.25, 4.0


def _values_by_class(parameter: str, value: Any, classes: list[Any]) -> dict[Any, Any] | None:
    """Return a dict's or a series' values under their classes, or None if they have no names."""
    if is_pandas(value) and value.ndim == 1:
        has_default_index = list(value.index) == list(range(len(value)))
        if has_default_index and not set(value.index) <= set(classes):
            return None
    elif not isinstance(value, Mapping):
        return None
    # Release 0.2.0 saved a dict's integer keys as text.
    class_by_key = {str(name): name for name in classes} | {name: name for name in classes}
    for key, _ in value.items():
        if key not in class_by_key:
            raise ValueError(f"{parameter} names {key!r}, which is not a class of y.")
    return {class_by_key[key]: item for key, item in value.items()}


def component_counts(n_components: Any, classes: list[Any], n_rows: Ints) -> list[int] | None:
    """Return each class's number of components, or None for "auto", if its ``n_rows`` suffice."""
    if isinstance(n_components, str):
        _options.check_choice("n_components", n_components, ["auto"])
        counts = None
    else:
        by_class = _values_by_class("n_components", n_components, classes)
        if by_class is not None:
            n_components = [by_class.get(name, 1) for name in classes]
        elif np.ndim(n_components) == 0:
            n_components = [n_components] * len(classes)
        listed = _options.check_list("n_components", n_components)
        counts = [_options.check_integer("n_components", k, 1) for k in listed]
        if len(counts) != len(classes):
            raise ValueError(f"n_components has {len(counts)} numbers for {len(classes)} classes.")
    for name, k, n in zip(classes, counts or [1] * len(classes), n_rows, strict=True):
        if k > n:
            raise ValueError(f"Class {name!r} has {n} distinct rows, too few for n_components={k}.")
    return counts


def checked_priors(priors: Any, classes: list[Any]) -> Floats | None:
    """Return the user's priors in the order of the classes, or None if there are none."""
    if priors is None:
        return None
    values = priors
    if (by_class := _values_by_class("priors", priors, classes)) is not None:
        if absent := [name for name in classes if name not in by_class]:
            raise ValueError(f"priors has no probability for the class {absent[0]!r}.")
        values = [by_class[name] for name in classes]
    with suppress(TypeError, ValueError):
        array = np.asarray(values, dtype=float)
        is_distribution = (array >= 0).all() and abs(array.sum() - 1) < PRIORS_TOL
        if array.shape == (len(classes),) and is_distribution:
            return array
    raise ValueError(f"priors must be {len(classes)} probabilities that sum to 1; got {priors!r}.")


def _lie_apart(X: Floats, others: Floats) -> bool:
    """Tell whether the nearest neighbours of the rows of X are in X far more than by chance."""
    distances = cdist(X, np.vstack([X, others]), "sqeuclidean")
    np.fill_diagonal(distances, np.inf)
    observed = np.mean(distances.argmin(axis=1) < len(X))
    expected = len(X) / (len(X) + len(others))
    error = np.sqrt(expected * (1 - expected) / len(X))
    return bool(observed - expected > max(MIN_KAPPA * (1 - expected), MIN_STANDARD_ERRORS * error))


def caution_about_minus_one(data: Dataset, classes: list[Any]) -> str:
    """Return a caution if the -1 in y, which was taken as unknown, may be a class."""
    block = data.subsample
    # Sampled at random, since evenly spaced rows of a sorted subsample would avoid each other.
    unlabelled, labelled = (
        np.nan_to_num(np.random.default_rng(0).permutation(X)[:MAX_COMPARED_ROWS])
        for X in (block.X[block.row_labels < 0], block.X[block.row_labels >= 0])
    )
    if classes[0] < 0:
        reason = "y has other negative classes"
    elif len(unlabelled) and _lie_apart(unlabelled, labelled):
        reason = "those rows lie apart from the others"
    else:
        return ""
    return (
        f"-1 in y marks a row whose class is unknown, but {reason}, so -1 looks like a class. If "
        "it is one, give it another name, such as 99. To mark unknown rows without this "
        "warning, use NaN or None."
    )
