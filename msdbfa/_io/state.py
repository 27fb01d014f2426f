"""A fit's header, columns, labels and results as plain values and arrays, and back."""

from contextlib import suppress
from typing import Any

import numpy as np

from msdbfa._data.columns import Columns
from msdbfa._data.header import Header
from msdbfa._data.kinds import KINDS, NO_LIMITS, Kind, Kinds, limit_columns
from msdbfa._data.relations import Relation
from msdbfa._fit.fitted_model import FittedMixture
from msdbfa._fit.report import FitReport
from msdbfa._io.archive import Tree
from msdbfa._io.labels import decode_label, encode_label
from msdbfa._model.layout import Dimensions
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters

# The fields of a Kind that are pairs of a lower and an upper end, and those that list numbers.
_KIND_PAIRS = ("limits", "valid_range", "stand_ins")
_KIND_NUMBERS = ("levels", "shares", "missing_codes")


def _kind_state(j: int, kind: Kind) -> Tree:
    state = {"column": j, "name": kind.name, "is_inferred": kind.is_inferred}
    for name in _KIND_PAIRS:  # JSON has no infinity
        state[name] = [end if np.isfinite(end) else None for end in getattr(kind, name)]
    lists = (*_KIND_NUMBERS, "texts", "limit_columns", "dummies")
    return state | {name: list(getattr(kind, name)) for name in lists}


def _restored_pair(ends: list[float | None]) -> tuple[float, float]:
    pairs = zip(ends, NO_LIMITS, strict=True)
    low, high = (infinity if end is None else float(end) for end, infinity in pairs)
    return low, high


def _restored_kind(state: Tree) -> Kind:
    fields: dict[str, Any] = {name: _restored_pair(state[name]) for name in _KIND_PAIRS}
    fields |= {name: tuple(map(float, state[name])) for name in _KIND_NUMBERS}
    fields |= {name: tuple(map(int, state[name])) for name in ("limit_columns", "dummies")}
    texts = tuple(text if isinstance(text, int | float) else str(text) for text in state["texts"])
    kind = Kind(state["name"], texts=texts, is_inferred=bool(state["is_inferred"]), **fields)
    (low, high), levels, shares = kind.limits, kind.levels, kind.shares
    is_valid = kind.name in KINDS and low < high and bool((np.diff(levels) > 0).all())
    if kind.has_levels:
        is_valid &= len(shares) == len(levels) and min(shares, default=1) > 0
    if not is_valid or (texts and not set(levels) <= set(range(len(texts)))):
        raise ValueError("a column has an invalid kind, limits or levels")
    return kind


def _restored_kinds(state: Tree, n_columns: int) -> Kinds:
    kinds = {int(kind["column"]): _restored_kind(kind) for kind in state["kinds"]}
    dummies = (j for kind in kinds.values() for j in kind.dummies)
    if not {*kinds, *dummies, *limit_columns(kinds)} <= set(range(n_columns)):
        raise ValueError("a kind is given for a column that does not exist")
    return kinds


def header_state(header: Header) -> Tree:
    """Return the state of the columns' names and kinds."""
    labels = list(header.labels or ())
    return {
        "feature_names": labels if header.is_text else [],
        "other_names": [] if header.is_text else labels,
        "typed_names": [encode_label(key) for key in header.keys or ()],
        "kinds": [_kind_state(j, kind) for j, kind in header.kinds.items()],
    }


def restored_header(state: Tree, n_columns: int) -> Header:
    """Undo ``header_state``."""
    labels = tuple(map(str, state["feature_names"] or state["other_names"]))
    keys = None
    with suppress(ImportError):  # without pandas, its labels are known by their text
        keys = tuple(map(decode_label, state["typed_names"])) or None
    if len(labels) not in (0, n_columns):
        raise ValueError("the number of names is not the number of columns")
    kinds = _restored_kinds(state, n_columns)
    return Header(n_columns, labels or None, bool(state["feature_names"]), kinds, keys)


def columns_state(columns: Columns) -> Tree:
    """Return the state of the standardisation and of the columns that were left out."""
    return {
        "column_used": columns.used,
        "column_centre": columns.centre,
        "column_scale": columns.scale,
        "relations": [
            {name: np.asarray(value).tolist() for name, value in relation._asdict().items()}
            for relation in columns.relations
        ],
    }


def restored_columns(state: Tree) -> Columns:
    """Undo ``columns_state``. The state must also have the keys of ``header_state``."""
    used = state["column_used"].astype(bool)
    centre, scale = (state[f"column_{name}"].astype(np.float64) for name in ("centre", "scale"))
    relations = tuple(
        Relation(
            int(relation["column"]),
            np.array(relation["sources"], np.intp),
            np.array(relation["coefficients"], np.float64),
            float(relation["intercept"]),
            float(relation["spread"]),
        )
        for relation in state["relations"]
    )
    if not (used.shape == centre.shape == scale.shape == (len(used),) and (scale > 0).any()):
        raise ValueError("the columns' centres and scales differ in number, or all scales are 0")
    if np.isnan(centre[scale > 0]).any() or not (scale[used] > 0).all():
        raise ValueError("a column in use has no centre or no scale")
    columns = Columns(used, centre, scale, relations, _restored_kinds(state, len(used)))
    columns.fill_unused(np.full((1, len(used)), np.nan))  # fails if a relation is out of range
    return columns


def labels_state(labels: Any) -> Tree:
    """Return the state of ``labels_``, which is a Dask array after a fit to Dask input."""
    try:
        values = np.asarray(labels, np.int64)
    except Exception as error:
        if isinstance(error, MemoryError) or not hasattr(labels, "dask"):
            raise
        raise RuntimeError(
            "labels_ is a lazy Dask array that can no longer be computed; perhaps its cluster has "
            "closed. To store the model without it, set labels_ to an empty array."
        ) from error
    return {"labels_": values, "lazy_labels": hasattr(labels, "dask")}


def restored_labels(state: Tree) -> Any:
    """Undo ``labels_state``."""
    labels = state["labels_"]
    if not isinstance(labels, np.ndarray):  # a pickle of release 0.1.0 may hold a Dask array
        return labels
    labels = labels.astype(np.intp, casting="same_kind")
    if state["lazy_labels"]:
        try:
            import dask.array as da
        except ImportError:
            return labels
        return da.from_array(labels)
    return labels


def mixture_state(mixture: FittedMixture) -> Tree:
    """Return the state of a mixture, except for the parameters that are public arrays."""
    return {
        **header_state(mixture.header),
        **columns_state(mixture.columns),
        "thresholds": mixture.parameters.thresholds[0].copy(),
        "level_probabilities": mixture.parameters.levels.copy(),
        "noise_floor": mixture.noise_floor,
        "totals": mixture.totals,
        "n_samples_seen_": float(mixture.n_samples_seen),
        "n_parameters_": int(mixture.n_parameters),
        "n_iter_": int(mixture.n_iter),
        "converged_": bool(mixture.converged),
        "fit_report_": mixture.report._as_plain(),
        "classes": mixture.classes,
    }


def restored_mixture(
    state: Tree, model: Model, columns: Columns, dimensions: Dimensions
) -> FittedMixture:
    """Undo ``mixture_state``, with zeros for the parameters that are public arrays."""
    parameters = Parameters.zeros(dimensions)
    parameters.thresholds[:] = np.reshape(state["thresholds"], model.kinds.n_thresholds)
    parameters.levels[:] = np.reshape(state["level_probabilities"], parameters.levels.shape)
    if not (parameters.levels > 0).all():
        raise ValueError("the probability of a level is not positive")
    return FittedMixture(
        model=model,
        header=restored_header(state, len(columns.used)),
        columns=columns,
        parameters=parameters,
        noise_floor=state["noise_floor"].astype(float).reshape(columns.used.sum()),
        totals=state["totals"].astype(float).reshape(3),
        n_samples_seen=float(state["n_samples_seen_"]),
        n_parameters=int(state["n_parameters_"]),
        n_iter=int(state["n_iter_"]),
        converged=bool(state["converged_"]),
        report=FitReport._from_plain(state["fit_report_"]),
        classes=list(state["classes"]),
    )
