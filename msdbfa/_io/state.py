"""What a mixture knows of its table, as plain values and arrays, and back."""

import numpy as np

from msdbfa._data.columns import Columns
from msdbfa._data.header import Header
from msdbfa._data.relations import Relation
from msdbfa._io.archive import Tree


def header_state(header: Header) -> Tree:
    """Return the state of the column names."""
    labels = list(header.labels or ())
    return {
        "feature_names": labels if header.is_text else [],
        "other_names": [] if header.is_text else labels,
    }


def restored_header(state: Tree, n_columns: int) -> Header:
    """Undo ``header_state``."""
    labels = tuple(map(str, state["feature_names"] or state["other_names"]))
    if len(labels) not in (0, n_columns):
        raise ValueError("the names and the columns disagree")
    return Header(n_columns, labels or None, bool(state["feature_names"]))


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
    """Undo ``columns_state``."""
    used = state["column_used"].astype(bool)
    centre, scale = (state[f"column_{name}"].astype(np.float64) for name in ("centre", "scale"))
    relations = tuple(
        Relation(
            int(r["column"]),
            np.array(r["sources"], np.intp),
            np.array(r["coefficients"], np.float64),
            float(r["intercept"]),
            float(r["spread"]),
        )
        for r in state["relations"]
    )
    if not (used.shape == centre.shape == scale.shape == (len(used),) and used.any()):
        raise ValueError("the descriptions of the columns disagree")
    if np.isnan(centre[scale > 0]).any() or not (scale[used] > 0).all():
        raise ValueError("a column in use has no centre or no scale")
    columns = Columns(used, centre, scale, relations)
    columns.fill_unused(np.full((1, len(used)), np.nan))  # fails if a relation is out of range
    return columns
