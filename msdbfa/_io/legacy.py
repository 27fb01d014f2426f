"""Files of format version 1, and pickles of release 0.1.0, which name classes that have moved."""

import sys
from collections import namedtuple
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from msdbfa._data.column_stats import RELATIVE_FLOOR
from msdbfa._data.containers import open_table
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._data.rows import ArrayRows, Block
from msdbfa._io.archive import FORMAT_VERSION, Tree
from msdbfa._io.json_parameters import encode
from msdbfa._io.state import columns_state, restored_columns
from msdbfa._model.laws.full_sdb import FullSdb
from msdbfa._model.laws.fundamental import Fundamental
from msdbfa._model.laws.hyperbolic import Hyperbolic
from msdbfa._model.laws.sdb import Sdb
from msdbfa._model.laws.symmetric import Symmetric
from msdbfa._model.layout import Dimensions
from msdbfa._model.parameters import Parameters
from msdbfa._model.prediction import Predictor
from msdbfa._report.text import Text


def _completed(mixture: Tree) -> Tree:
    """Add what version 1 did not store."""
    return mixture | {
        "other_names": [],
        "classes": [],
        "fit_report_": None,
        "lazy_labels": False,
        "n_samples_seen_": mixture["totals"][1],
        "noise_floor": np.full(np.count_nonzero(mixture["column_used"]), RELATIVE_FLOOR),
    }


def upgrade_file(tree: Tree) -> Tree:
    """Return a file's tree in today's format. A search's file was its winner's, with additions."""
    mixture = _completed({k: v for k, v in tree.items() if not k.startswith("results_")})
    if "search" not in tree:
        return mixture
    results = {name: tree[f"results_{name}"] for name in tree["results"]}
    return {"estimator": tree["search"], "best_estimator_": mixture, "results_": results}


def upgrade_pickle(old: Tree) -> Tree:
    """Return today's state for a pickled ``__dict__``."""
    fit = None
    if "best_estimator_" in old:
        fit = {name: old[name] for name in ("best_estimator_", "results_")}
    elif "_fitted_model" in old:
        model = vars(old.pop("_fitted_model")).copy()
        model["n_skew"] = getattr(model.pop("family"), "n_skew", 1)
        fit = _completed(old | columns_state(old["_columns"]) | {"totals": old["_totals"]})
        fit |= {"model": {name: encode(value) for name, value in model.items()}}
        fit |= {"feature_names": list(old.get("feature_names_in_", []))}
    return {"format_version": FORMAT_VERSION, "attributes": old, "fit": fit}


class _Record:
    """Holds the attributes of an old object."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name)


# After a fit to Dask input, labels_ held the graph that computes them. These three run it.


class _Call(_Record):
    def __call__(self, part: ArrayRows) -> Any:
        return getattr(part, self.method)(*self.args)


class _Fitted(_Record):
    def assess(self, block: Block) -> Any:
        law = _LAWS[type(self.family).__name__]("free", **vars(self.family))
        parameters = Parameters(self.parameters.table, Dimensions(*self.parameters.dimensions, s=1))  # type: ignore[misc]
        return Predictor(law, parameters, restored_columns(columns_state(self.columns)), 1).assess(
            block
        )


def _part(table: Any, weights: Any, labels: Any, labels_name: str, first: int) -> ArrayRows:
    return ArrayRows(RowMetadata(weights, labels).block(open_table(table).numbers(), [], first))


_LAWS = {law.__name__: law for law in (Symmetric, Sdb, FullSdb, Fundamental, Hyperbolic)}


def register_old_modules(estimators: Mapping[str, type]) -> None:
    """Give pickle something to find under each old name."""
    contents: dict[str, Tree] = {
        "_full_scale": {"SDBMixture": estimators["SDBMixture"]},
        "_search": {"ModelSearch": estimators["ModelSearch"]},
        "_summary": {"Report": Text},
        "_io.summary": {"Text": Text},
        "_fit.model": {"Model": _Record},
        "_fit.data": {"Columns": _Record},
        "_fit.redundancy": {
            "Relation": namedtuple("Relation", "column sources coefficients intercept spread")
        },
        "_fit.dask_rows": {"_Call": _Call},
        "_fitted": {"Fitted": _Fitted},
        "_parameters": {"Parameters": _Record, "Dimensions": namedtuple("Dimensions", "G p q r")},
        "_inputs": {},
        "_inputs.lazy": {"_part": _part},
        "_families": {},
    }
    for name, law in _LAWS.items():
        contents[f"_families.{law.__module__.rpartition('.')[2]}"] = {
            name: type(name, (_Record,), {})
        }
    for name, members in contents.items():
        sys.modules[f"msdbfa.{name}"] = module = ModuleType(f"msdbfa.{name}")
        vars(module).update(members)
