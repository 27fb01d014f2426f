"""Migrations of an estimator's stored state, from every older format to the present one."""

from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np

from msdbfa._core.optimise.guard import min_df
from msdbfa._data.column_stats import RELATIVE_FLOOR
from msdbfa._fit import bounds
from msdbfa._fit.diagnostics import shapes_at_bounds
from msdbfa._fit.fitted_model import FittedMixture
from msdbfa._fit.report import FitReport
from msdbfa._io.archive import Tree
from msdbfa._io.json_parameters import encode, public_class
from msdbfa._io.state import columns_state

# The keys that the state of a column's kind gained in version 4, with values that change nothing.
_ADDED_TO_KINDS: Tree = {
    "valid_range": [None, None],
    "stand_ins": [None, None],
    "missing_codes": [],
    "limit_columns": [-1, -1],
    "dummies": [],
}


def nested_file(tree: Tree) -> Tree:
    """Return a file's tree with one branch for each estimator.

    In version 1, the file of a search was that of its winner, with a few more keys.
    """
    if tree["format_version"] > 1 or "search" not in tree:
        return tree
    winner = {key: value for key, value in tree.items() if not key.startswith("results_")}
    results = {name: tree[f"results_{name}"] for name in tree["results"]}
    return {"estimator": tree["search"], "best_estimator_": winner, "results_": results}


def unversioned_pickle(attributes: Tree) -> Tree:
    """Return a pickled state of version 1, given the plain ``__dict__`` that 0.1.0 pickled."""
    fit = None
    if "best_estimator_" in attributes:
        fit = {name: attributes[name] for name in ("best_estimator_", "results_")}
    elif "_fitted_model" in attributes:
        model = vars(attributes.pop("_fitted_model")).copy()
        model["n_skew"] = getattr(model.pop("family"), "n_skew", 1)
        fit = columns_state(attributes.pop("_columns")) | {"totals": attributes.pop("_totals")}
        fit |= attributes | {"feature_names": list(attributes.get("feature_names_in_", []))}
        fit["model"] = {name: encode(value) for name, value in model.items()}
    return {"format_version": 1, "attributes": attributes, "fit": fit}


def _upgraded_mixture(estimator: Any, state: Tree) -> Tree:
    """Add the keys that a mixture's state gained in versions 2 to 4."""
    parameters = signature(public_class(estimator)).parameters
    added = {
        "other_names": [],
        "typed_names": [],
        "classes": [],
        "fit_report_": FitReport(state["n_iter_"], "unknown")._as_plain(),
        "lazy_labels": False,
        "n_samples_seen_": state["totals"][1],
        "noise_floor": np.full(np.count_nonzero(state["column_used"]), RELATIVE_FLOOR),
        "noise_shares": 1.0,
        "kinds": [],
        "thresholds": [],
        "level_probabilities": [],
    }
    model = {name: value for name, value in state["model"].items() if name in parameters}
    return added | state | {"model": model}


def _report_with_bounds(mixture: FittedMixture) -> FitReport:
    """Return the report of a fit of version 1, with any bound that its df have reached."""
    model, shapes = mixture.model, mixture.parameters.shapes
    sizes = mixture.parameters.weights * mixture.totals[1]
    p = int(mixture.columns.used.sum())
    lowest_df = np.minimum(
        min_df(sizes, p, bounds.flats(model, p)), shapes.min(initial=np.inf, axis=1)
    )
    reached = shapes_at_bounds(model, shapes, bounds.shape_bounds(model, p, lowest_df))
    return replace(mixture.report, bounds=tuple(reached))


def _upgraded_classifier(state: Tree) -> Tree:
    """Add the keys that a classifier gained later. Only an empty row's probabilities change."""
    n_classes = len(state["classes_"])
    added = {
        "_log_shares": np.zeros(n_classes),
        "_share_powers": 1 / np.asarray(state["temperatures_"]),
        "_level_sums": np.empty((n_classes, 0)),
        "_doubt": 0.0,
        "_min_observed": 1,
    }
    return added | state


def _lowest_values(state: Tree) -> Any:
    """Return each column's least value, as far as the state of an ``AutoCluster`` shows it."""
    if "moments" in state:
        return state["moments"]["lowest"]
    lowest = np.full((state["view"] or state["mixture"]).n_features_in_, np.nan)
    if state["view"] and (powers := state["view"]._transform.powers) is not None:
        used = state["view"]._transform.columns.used
        lowest[used] = np.where(powers.positive, powers.lowest * powers.unit, -1)
    return lowest


def _upgraded_auto_cluster(state: Tree) -> Tree:
    """Bring the state of an ``AutoCluster`` of version 2 or 3 to version 4."""
    added = {
        "agreement": state["agreement_"],
        "exact_profiles": True,
        "lowest": _lowest_values(state),
        "noise_columns": np.empty(0, dtype=np.intp),
        "noise_quantiles": np.empty((0, 0)),
    }
    absent = dict.fromkeys(("hierarchy", "moments", "importances", "histograms", "voters"))
    state = added | absent | state
    tree, no_integers = dict(state["hierarchy"] or {}), np.empty(0, dtype=np.intp)
    state |= {
        "origin": "search",
        "names": list(map(str, getattr(state["mixture"], "classes_", []))),
        "component_clusters": np.arange(len(state["sizes"])),
        "sample_components": no_integers,
        "best_counts": tree.pop("counts", no_integers),
        "best_clusterings": tree.pop("consensus", no_integers),
    }
    state["hierarchy"] = tree | {"means": np.empty((0, 0))} if tree else None
    if state["moments"]:
        state["moments"] = {k: v for k, v in state["moments"].items() if k != "lowest"}
    unknown = np.full(state["profiles"]["higher"].shape, np.nan)
    later_fields = dict.fromkeys(("levels", "inside_mean", "outside_mean"), unknown)
    return state | {"profiles": later_fields | state["profiles"]}


def restore_old_fit(estimator: Any, state: Tree, version: int) -> None:
    """Set an estimator's fitted attributes from a state in an older version of the format.

    An old release could load a still older model and save it without the keys that it lacked. So
    keys are added wherever they are absent, whatever the version says.
    """
    if "kinds" in state:
        state = state | {"kinds": [_ADDED_TO_KINDS | kind for kind in state["kinds"]]}
    match public_class(estimator).__name__:
        case "AutoCluster":
            estimator._restore(_upgraded_auto_cluster(state))
        case "MixtureClassifier":
            estimator._restore(_upgraded_classifier(state))
        case "View":
            estimator._restore({"kinds": [], "mask": None, "typed_names": []} | state)
        case "ModelSearch":
            screened = np.zeros(len(state["results_"]["rank"]), dtype=bool)
            state["results_"].setdefault("screened", screened)
            estimator._restore({"leaders": None} | state)
        case _:
            estimator._restore(_upgraded_mixture(estimator, state))
            if version == 1:
                estimator.fit_report_ = _report_with_bounds(estimator._fitted_model())
