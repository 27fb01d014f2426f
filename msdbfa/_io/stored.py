"""Saving and pickling, through one versioned state that names no private class."""

from collections.abc import Mapping
from inspect import signature
from os import PathLike
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np

from msdbfa._config import __version__
from msdbfa._io import archive
from msdbfa._io.archive import FORMAT_VERSION, Tree
from msdbfa._io.json_parameters import decode, encode, public_class

# The ends of the paths that may hold NaN. No prediction depends on the first group.
_MAY_HOLD_ANY_NUMBER = ("/results_", "/profiles", "/moments", "/fit_report_", "file/lowest")
_MAY_HOLD_NAN = ("/column_centre", "/codes")  # a column may be empty, or have no missing-value code
# Normal tails have infinite degrees of freedom, and a prior of 0 has an infinite logarithm.
_MAY_HOLD_INFINITY = ("/df_", "/_shift")


@runtime_checkable
class Storable(Protocol):
    """What storage needs of an estimator. ``TableEstimator`` describes each method."""

    def __sklearn_is_fitted__(self) -> bool: ...
    def _unfitted_copy(self) -> Self: ...
    def _fit_state(self) -> Tree: ...
    def _restore(self, state: Tree) -> None: ...
    def _check_consistent(self) -> None: ...


def _restore_fit(estimator: Storable, state: Tree, version: int) -> None:
    """Set an estimator's fitted attributes from a state in any version of the format."""
    if version == FORMAT_VERSION:
        estimator._restore(state)
    else:
        from msdbfa._io.legacy.states import restore_old_fit

        restore_old_fit(estimator, state, version)


def pickled_state(estimator: Storable) -> Tree:
    """Return what a pickle holds: the parameters, whatever the user added, and any fit."""
    fit = estimator._fit_state() if estimator.__sklearn_is_fitted__() else None
    attributes = vars(estimator._unfitted_copy())
    return {"format_version": FORMAT_VERSION, "attributes": attributes, "fit": fit}


def restore_pickled(estimator: Storable, state: Tree) -> None:
    """Undo ``pickled_state``, as this or any earlier release wrote it."""
    if "format_version" not in state:
        from msdbfa._io.legacy.states import unversioned_pickle

        state = unversioned_pickle(state)
    archive.refuse_newer(state["format_version"], "This pickle")
    # A parameter that is newer than the pickle gets its default.
    parameters = signature(public_class(estimator)).parameters
    defaults = {name: parameter.default for name, parameter in parameters.items()}
    vars(estimator).update(defaults | state["attributes"])
    if state["fit"] is not None:
        _restore_fit(estimator, state["fit"], state["format_version"])


def _flatten(value: Any) -> Any:
    """Replace the fitted estimators in a tree by their parameters and their states."""
    if isinstance(value, dict):
        tree = {key: _flatten(item) for key, item in value.items()}
        if "lazy_labels" in tree:  # labels always come back from a file as a NumPy array
            tree["lazy_labels"] = False
        return tree
    if isinstance(value, Storable):
        value._check_consistent()
        return {"estimator": encode(value)} | _flatten(value._fit_state())
    return value


def save(estimator: Storable, path: str | PathLike[str]) -> None:
    """Write a fitted estimator to a file."""
    archive.write(path, {"written_by": __version__} | _flatten(estimator))


def _check_numbers(value: Any, path: str = "file") -> None:
    """Refuse NaN and infinity anywhere in a tree, except at the paths that may hold them."""
    if path.endswith(_MAY_HOLD_ANY_NUMBER):
        return
    if isinstance(value, dict):
        for key, item in value.items():
            _check_numbers(item, f"{path}/{key}")
    elif isinstance(value, list):
        for item in value:
            _check_numbers(item, path)
    elif isinstance(value, float) or (isinstance(value, np.ndarray) and value.dtype.kind == "f"):
        if np.isnan(value).any() and not path.endswith(_MAY_HOLD_NAN):
            raise ValueError(f"{path} holds NaN")
        if np.isinf(value).any() and not path.endswith(_MAY_HOLD_INFINITY):
            raise ValueError(f"{path} holds infinity")


def _rebuild(value: Any, classes: Mapping[str, type], version: int) -> Any:
    """Undo ``_flatten``, from the innermost estimators outward."""
    if not isinstance(value, dict):
        return value
    if not isinstance(value.get("estimator"), dict):
        return {key: _rebuild(item, classes, version) for key, item in value.items()}
    estimator = decode(value["estimator"], classes)
    state = {k: _rebuild(v, classes, version) for k, v in value.items() if k != "estimator"}
    _restore_fit(estimator, state, version)
    estimator._check_consistent()
    return estimator


def load_from(path: str | PathLike[str], classes: Mapping[str, type]) -> Any:
    """Return a saved estimator. ``classes`` holds the only classes that may be made."""
    tree = archive.read(path)
    with archive.reported_as_damage(path):
        if not isinstance(tree["estimator"], dict):
            raise ValueError("it names no estimator")
        version = tree["format_version"]
        state = tree
        if version < FORMAT_VERSION:
            from msdbfa._io.legacy.shapes import check_shapes
            from msdbfa._io.legacy.states import nested_file

            state = nested_file(tree)
            check_shapes(state)
        _check_numbers(state)
        archive.verify_checksum(tree)
        return _rebuild(state, classes, version)
