"""Saving and pickling, through one versioned state that names no private class."""

from collections.abc import Mapping
from inspect import signature
from os import PathLike
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from msdbfa._config import __version__
from msdbfa._io import archive, legacy
from msdbfa._io.archive import FORMAT_VERSION, Tree
from msdbfa._io.json_parameters import decode, encode, public_class

# Reports have NaN for a model that failed or a cluster without values. They change no label.
_MAY_HOLD_ANY_NUMBER = ("results_", "profiles", "moments", "fit_report_")
_MAY_HOLD_NAN = ("column_centre", "codes")  # for an empty column, and for one without a code
_MAY_HOLD_INFINITY = ("df_", "_shift")


class Stored(BaseEstimator):
    """An estimator whose fit is a tree of plain values, arrays and other such estimators."""

    def _fit_attributes(self) -> tuple[str, ...]:
        """Return the names of all that ``fit`` may set. It always sets the first."""
        raise NotImplementedError

    def _fit_state(self) -> Tree:
        """Return all that ``_restore`` needs."""
        raise NotImplementedError

    def _restore(self, state: Tree) -> None:
        """Set the fitted attributes."""
        raise NotImplementedError

    def _check_usable(self) -> None:
        """Refuse a fit that could not be used."""
        check_is_fitted(self)

    def _draft(self) -> Self:
        """Return an unfitted copy. A fit fills one in, so that a failure changes nothing."""
        draft, fitted = object.__new__(type(self)), self._fit_attributes()
        draft.__dict__ = {name: value for name, value in vars(self).items() if name not in fitted}
        return draft

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fitted model to one ``.npz`` file, which :func:`msdbfa.load` reads.

        Parameters
        ----------
        path : str or path-like
            The file's name, used as it is. A file already there is replaced only once the new
            one is whole, and keeps its owner and permissions.
        """
        archive.write(path, {"written_by": __version__} | _flatten(self))

    def __getstate__(self) -> Tree:
        fit = self._fit_state() if self._fit_attributes()[0] in vars(self) else None
        return {"format_version": FORMAT_VERSION, "attributes": vars(self._draft()), "fit": fit}

    def __setstate__(self, state: Tree) -> None:
        if "format_version" not in state:
            state = legacy.upgrade_pickle(state)
        archive.refuse_newer(state["format_version"], "This pickle")
        # A parameter that is newer than the pickle has its default.
        defaults = {name: p.default for name, p in signature(public_class(self)).parameters.items()}
        self.__dict__.update(defaults | state["attributes"])
        if state["fit"] is not None:
            self._restore(state["fit"])


def _flatten(value: Any) -> Any:
    """Replace the fitted estimators in a tree by their parameters and their states."""
    if isinstance(value, Stored):
        value._check_usable()
        state = _flatten(value._fit_state())
        if "lazy_labels" in state:  # a file gives back a plain array
            state["lazy_labels"] = False
        return {"estimator": encode(value)} | state
    return {k: _flatten(v) for k, v in value.items()} if isinstance(value, dict) else value


def _check_numbers(value: Any, name: str = "") -> None:
    """Refuse NaN and infinity anywhere in a tree, except under the names that may hold them."""
    if name in _MAY_HOLD_ANY_NUMBER:
        return
    if isinstance(value, dict):
        for key, item in value.items():
            _check_numbers(item, key)
    elif isinstance(value, list):
        for item in value:
            _check_numbers(item, name)
    elif isinstance(value, float) or (isinstance(value, np.ndarray) and value.dtype.kind == "f"):
        if np.isnan(value).any() and name not in _MAY_HOLD_NAN:
            raise ValueError(f"{name} holds NaN")
        if np.isinf(value).any() and name not in _MAY_HOLD_INFINITY:
            raise ValueError(f"{name} holds infinity")


def _rebuild(value: Any, classes: Mapping[str, type]) -> Any:
    if not isinstance(value, dict):
        return value
    if not isinstance(value.get("estimator"), dict):
        return {key: _rebuild(item, classes) for key, item in value.items()}
    estimator = decode(value["estimator"], classes)
    estimator._restore({k: _rebuild(v, classes) for k, v in value.items() if k != "estimator"})
    estimator._check_usable()
    return estimator


def load_from(path: str | PathLike[str], classes: Mapping[str, type]) -> Any:
    """Return a saved estimator. ``classes`` holds the only ones that may be made."""
    tree = archive.read(path)
    with archive.blaming(path):
        if not isinstance(tree["estimator"], dict):
            raise ValueError("it names no estimator")
        if tree["format_version"] == 1:
            tree = legacy.upgrade_file(tree)
        _check_numbers(tree)
        return _rebuild(tree, classes)


def groups_state(groups: Any) -> Tree:
    """Return the state of ``labels_``, which is a Dask array after a fit to Dask input."""
    try:
        values = np.asarray(groups, np.int64)
    except Exception as error:
        if isinstance(error, MemoryError) or not hasattr(groups, "dask"):
            raise
        raise RuntimeError(
            "labels_ is a lazy Dask array that can no longer be computed; perhaps its cluster has "
            "closed. To store the model without it, set labels_ to an empty array."
        ) from error
    return {"labels_": values, "lazy_labels": hasattr(groups, "dask")}


def restored_groups(state: Tree) -> Any:
    """Undo ``groups_state``."""
    if not isinstance(state["labels_"], np.ndarray):  # as an old pickle held them
        return state["labels_"]
    groups = state["labels_"].astype(np.intp, casting="same_kind")
    if state["lazy_labels"]:
        try:
            import dask.array as da
        except ImportError:
            return groups
        return da.from_array(groups)
    return groups
