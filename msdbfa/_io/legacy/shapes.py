"""The arrays that a file of version 1, 2 or 3 must have, and their shapes.

Those versions have no checksum, so a lost or shortened array shows only beside the others. In a
shape, axes of one name must be equally long. What a mixture checks as it is restored is left out.
"""

from functools import reduce
from operator import getitem
from typing import Any

import numpy as np

from msdbfa._io.archive import Tree

Shapes = dict[str, str]  # by an array's path, the names of its axes
Lengths = dict[str, int]  # by the name of an axis

NOISE_QUANTILES = 41  # of each column of noise, as release 0.3.0 kept them


def _same_shape(branch: str, names: str, axes: str) -> Shapes:
    return {f"{branch}/{name}": axes for name in names.split()}


_SEARCH = _same_shape(
    "results_",
    "estimator n_components n_factors constraints bic icl aic log_likelihood objective "
    "n_parameters n_iter converged spurious fit_time error rank",
    "models",
)
_AUTO_CLUSTER = {
    **_same_shape("results_", "n_clusters support agreement icl_share n_candidates view", "tried"),
    **_same_shape("profiles", "columns higher inside outside", "G profiled"),
    "votes": "sampled G",
    "rival_counts": "rivals",
    "rival_support": "rivals",
}
_AUTO_CLUSTER_3 = {
    **_same_shape("profiles", "levels inside_mean outside_mean", "G profiled"),
    **_same_shape("hierarchy", "clusters sizes", "subclusters"),
    "hierarchy/counts": "counts",
    "moments/weights": "G",
    "moments/means": "G p",
    "moments/covariances": "G paired paired",
    "moments/level_sums": "G levels",
    "moments/lowest": "p",
    "importances": "p",
    "noise_columns": "noise",
    "noise_quantiles": "quantiles noise",
}
_CLASSIFIER_3 = {
    "_log_shares": "classes",
    "_share_powers": "members",
    "_level_sums": "classes levels",
}
_VIEW_PARTS = {
    "powers": _same_shape("powers", "power positive origin unit lowest", "used"),
    "axes": {"axes/centre": "used", "axes/scale": "used", "axes/vectors": "used axes"},
    "mask": {"mask/codes": "codes p", "mask/ignored": "p"},
}


def _check(state: Tree, shapes: Shapes, lengths: Lengths) -> None:
    """Refuse an array that is absent, or whose axes disagree with known or earlier lengths."""
    for path, axes in shapes.items():
        try:
            array: Any = reduce(getitem, path.split("/"), state)
        except KeyError:
            raise ValueError(f"it lacks the array {path}") from None
        shape = np.shape(array)
        if shape != tuple(map(lengths.setdefault, axes.split(), shape)):
            raise ValueError(f"{path} has the shape {shape}, which disagrees with the other arrays")


def _table_lengths(step: Tree) -> Lengths:
    """Return the lengths that follow from the columns of a view or of a mixture."""
    return {
        "p": len(step["column_used"]),
        "used": int(step["column_used"].sum()),
        "levels": sum(len(kind["levels"]) for kind in step.get("kinds", ())),
    }


def _check_view(view: Tree) -> int:
    """Check a view, and return how many columns it gives besides the nominal ones."""
    lengths = _table_lengths(view)
    for part, shapes in _VIEW_PARTS.items():
        if view.get(part) is not None:
            _check(view, shapes, lengths)
    return lengths.get("axes", lengths["used"])


def _check_pipeline(view: Tree | None, mixture: Tree) -> None:
    """Check a mixture, and any view before it."""
    check_shapes(mixture)
    n_nominal = sum(kind["name"] == "nominal" for kind in mixture.get("kinds", ()))
    if view is not None and _check_view(view) + n_nominal != len(mixture["column_used"]):
        raise ValueError("the view and its mixture disagree about the columns")


def _check_auto_cluster(state: Tree) -> None:
    mixture = state["mixture"]
    _check_pipeline(state["view"], mixture)
    lengths = _table_lengths(state["view"] or mixture)
    lengths |= {"G": len(state["sizes"]), "quantiles": NOISE_QUANTILES}
    shapes = dict(_AUTO_CLUSTER)
    if len(mixture["labels_"]):  # users may drop the labels before they save
        shapes |= {"mixture/labels_": "n", "nearest/labels_": "n"}
    if len(state["rival_counts"]):
        shapes["rival_groups"] = "rivals looked_up"
    if "hierarchy" in state:
        shapes |= _AUTO_CLUSTER_3
        if len(state["hierarchy"]["counts"]):
            shapes["hierarchy/consensus"] = "counts looked_up"
    _check(state, shapes, lengths)
    # The votes end with an entry for each cluster, which the other clusterings may not have.
    if lengths.get("looked_up", np.inf) < lengths["sampled"] - lengths["G"]:
        raise ValueError("the other clusterings have fewer rows than the votes")


def check_shapes(state: Tree) -> None:
    """Refuse an estimator's state in an old file if an array is absent or has the wrong shape.

    A model that an old release loaded and saved again lacks what its first release did not keep.
    So the keys in the header show which arrays there must be, and the version does not.
    """
    match state["estimator"]["estimator"][0]:
        case "AutoCluster":
            _check_auto_cluster(state)
        case "MixtureClassifier":
            members = list(state["members"].values())
            for member in members:
                _check_pipeline(member["view"], member["mixture"])
            lengths = _table_lengths(members[0]["view"] or members[0]["mixture"])
            lengths |= {"classes": len(state["classes_"]), "members": len(members)}
            _check(state, _CLASSIFIER_3 if "_doubt" in state else {}, lengths)
        case "ModelSearch":
            screened = {"results_/screened": "models"} if "screened" in state["results_"] else {}
            _check(state, _SEARCH | screened, {})
            check_shapes(state["best_estimator_"])
        case "View":
            _check_view(state)
        case name:
            shapes = {"weights_": "G", "history_": "steps"}
            if "other_names" in state:
                shapes["noise_floor"] = "used"
            if "kinds" in state:
                shapes |= {"thresholds": "thresholds", "level_probabilities": "G nominal_levels"}
            if "other_names" in state and name == "SDBMixture":
                shapes["noise_shares"] = "G used"
            _check(state, shapes, _table_lengths(state) | {"steps": state["n_iter_"]})
