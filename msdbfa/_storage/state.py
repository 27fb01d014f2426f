"""A fitted mixture's state as a header and arrays, and back."""

from inspect import signature
from typing import Any

import numpy as np

from msdbfa._config import __version__
from msdbfa._fit.data import Columns
from msdbfa._fit.redundancy import Relation
from msdbfa._storage.archive import Arrays
from msdbfa._storage.values import decode, encode

_SCALARS = {"log_likelihood_": float, "n_parameters_": int, "n_iter_": int, "converged_": bool}


def state_of(mixture: Any) -> tuple[dict[str, Any], Arrays]:
    """Return all that ``restore`` needs. A model that could not be used is refused."""
    mixture._fitted()
    model, columns = mixture._fitted_model, mixture._columns
    header = {
        "written_by": __version__,
        "estimator": encode(mixture),
        # set_params may have changed the estimator since it was fitted.
        "model": {
            "n_components": model.n_components,
            "n_factors": model.n_factors,
            "n_skew": model.family.skew_columns,
            "constraints": model.constraints,
            "df": encode(model.df),
            "skew_penalty": model.skew_penalty,
        },
        "feature_names": list(getattr(mixture, "feature_names_in_", [])),
        "relations": [
            {name: np.asarray(value).tolist() for name, value in relation._asdict().items()}
            for relation in columns.relations
        ],
        **{name: kind(getattr(mixture, name)) for name, kind in _SCALARS.items()},
    }
    arrays = {name: np.asarray(getattr(mixture, name), np.float64) for name in mixture._arrays}
    return header, arrays | {
        "labels_": np.asarray(mixture.labels_, np.int64),
        "history_": np.asarray(mixture.history_, np.float64),
        "totals": mixture._totals,
        "column_used": columns.used,
        "column_centre": columns.centre,
        "column_scale": columns.scale,
    }


def _columns(header: dict[str, Any], arrays: Arrays) -> Columns:
    used = arrays["column_used"].astype(bool)
    centre, scale = (arrays[f"column_{name}"].astype(np.float64) for name in ("centre", "scale"))
    relations = tuple(
        Relation(
            int(r["column"]),
            np.array(r["sources"], np.intp),
            np.array(r["coefficients"], np.float64),
            float(r["intercept"]),
            float(r["spread"]),
        )
        for r in header["relations"]
    )
    if not (used.shape == centre.shape == scale.shape == (len(used),) and used.any()):
        raise ValueError("the descriptions of the columns disagree")
    columns = Columns(used, centre, scale, relations)
    columns.fill_unused(np.full((1, len(used)), np.nan))  # fails if a relation is out of range
    return columns


def restore(header: dict[str, Any], arrays: Arrays, classes: dict[str, type]) -> Any:
    """Return the fitted mixture, having checked that it can be used."""
    mixture = decode(header["estimator"], classes)
    cls, columns = type(mixture), _columns(header, arrays)
    fitted_with = decode({"dict": header["model"]}, classes)
    known = {name: fitted_with[name] for name in signature(cls).parameters if name in fitted_with}
    mixture._fitted_model, mixture._columns = cls(**known)._model(len(columns.used)), columns
    if arrays["weights_"].shape != (mixture._fitted_model.n_components,):
        raise ValueError("the header and the arrays disagree")
    mixture.n_features_in_ = len(columns.used)
    if header["feature_names"]:
        mixture.feature_names_in_ = np.array(header["feature_names"], object).reshape(
            columns.used.shape
        )
    for name in (*mixture._arrays, "history_"):
        setattr(mixture, name, arrays[name].astype(np.float64, casting="safe"))
    for name, kind in _SCALARS.items():
        setattr(mixture, name, kind(header[name]))
    mixture.labels_ = arrays["labels_"].astype(np.intp, casting="same_kind")
    mixture._totals = arrays["totals"].astype(np.float64).reshape(3)
    mixture._fitted()
    return mixture
