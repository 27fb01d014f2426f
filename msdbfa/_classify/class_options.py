"""Checks of a classifier's classes, and of its parameters that have one value for each class."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from msdbfa import _options
from msdbfa._data.containers import is_pandas
from msdbfa._data.dataset import Dataset
from msdbfa._typing import Bools, Floats, Ints

PRIORS_SUM = 1e-6  # how far from 1 the priors may sum
MAX_COMPARED = 500  # rows with a class, and without; the search for neighbours is quadratic
# Rows of unknown class usually lie among the others. They look like a class if their neighbours are
# of their kind by this share of the way from chance to always, and by this many standard errors.
APART_SHARE, APART_ERRORS = 0.25, 4.0


def _by_name(parameter: str, value: Any, classes: list[Any]) -> dict[Any, Any] | None:
    """Return a dict's or a series' values under their classes, or None if they have no names."""
    if is_pandas(value) and value.ndim == 1:
        only_counts = list(value.index) == list(range(len(value)))
        if only_counts and not set(value.index) <= set(classes):
            return None
    elif not isinstance(value, Mapping):
        return None
    # Release 0.2.0 saved a dict's integer keys as text.
    known = {str(name): name for name in classes} | {name: name for name in classes}
    for name, _ in value.items():
        if name not in known:
            raise ValueError(f"{parameter} names {name!r}, which is not a class of y.")
    return {known[name]: item for name, item in value.items()}


def component_counts(asked: Any, classes: list[Any], n_rows: Ints) -> list[int] | None:
    """Check ``n_components`` against each class's distinct rows. None stands for "auto"."""
    if isinstance(asked, str):
        _options.check_choice("n_components", asked, ["auto"])
        counts = None
    else:
        named = _by_name("n_components", asked, classes)
        if named is not None:
            asked = [named.get(name, 1) for name in classes]
        elif np.ndim(asked) == 0:
            asked = [asked] * len(classes)
        listed = _options.check_list("n_components", asked)
        counts = [_options.check_integer("n_components", k, 1) for k in listed]
        if len(counts) != len(classes):
            raise ValueError(f"n_components has {len(counts)} numbers for {len(classes)} classes.")
    for name, k, n in zip(classes, counts or [1] * len(classes), n_rows, strict=True):
        if k > n:
            raise ValueError(f"Class {name!r} has {n} distinct rows, too few for n_components={k}.")
    return counts


def checked_priors(asked: Any, classes: list[Any]) -> Floats | None:
    """Return the priors in the order of the classes, or None if there are none."""
    if asked is None:
        return None
    named, values = _by_name("priors", asked, classes), asked
    if named is not None:
        absent = [name for name in classes if name not in named]
        if absent:
            raise ValueError(f"priors has no share for the class {absent[0]!r}.")
        values = [named[name] for name in classes]
    try:
        priors = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        priors = np.empty(0)
    is_shares = (priors >= 0).all() and abs(priors.sum() - 1) < PRIORS_SUM
    if priors.shape != (len(classes),) or not is_shares:
        raise ValueError(f"priors must be {len(classes)} shares that sum to 1; got {asked!r}.")
    return priors


def _lie_apart(X: Floats, is_marked: Bools) -> bool:
    """Tell whether a marked row's nearest neighbour is marked far more often than by chance."""
    distances = cdist(X[is_marked], X, "sqeuclidean")
    distances[np.arange(is_marked.sum()), np.flatnonzero(is_marked)] = np.inf
    observed, by_chance = is_marked[distances.argmin(axis=1)].mean(), is_marked.mean()
    error = np.sqrt(by_chance * (1 - by_chance) / is_marked.sum())
    return bool(observed - by_chance > max(APART_SHARE * (1 - by_chance), APART_ERRORS * error))


def caution_about_minus_one(data: Dataset, classes: list[Any]) -> str:
    """Say so if the -1 in a classifier's y, which was taken as unknown, may be a class."""
    block, parts = data.subsample, []
    for rows in (block.X[block.row_labels < 0], block.X[block.row_labels >= 0]):
        # At random, since evenly spaced rows of a sorted subsample would avoid each other.
        parts.append(np.nan_to_num(np.random.default_rng(0).permutation(rows)[:MAX_COMPARED]))
    is_marked = np.arange(len(parts[0]) + len(parts[1])) < len(parts[0])
    if classes[0] < 0:
        reason = "y has other negative classes"
    elif is_marked.any() and _lie_apart(np.vstack(parts), is_marked):
        reason = "those rows lie apart from the others"
    else:
        return ""
    return (
        f"-1 in y marks a row whose class is unknown, but {reason}, so it looks like a class. If "
        "it is one, give it another name, such as 99. To mark unknown rows without this "
        "warning, use NaN or None."
    )
