"""Stand-ins for the private classes and functions that old pickles name."""

from collections import namedtuple
from pkgutil import resolve_name
from typing import Any

from msdbfa._data.containers import open_table
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._data.rows import ArrayRows, Block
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


class _Record:
    """Holds an old object's attributes. With ``__getattr__``, mypy accepts any name."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name)


# After a fit to Dask input, 0.1.0 pickled the graph of labels_. _Call, _Fitted and _part run it.
class _Call(_Record):
    def __call__(self, part: ArrayRows) -> Any:
        return getattr(part, self.method)(*self.args)


class _Fitted(_Record):
    def assess(self, block: Block) -> Any:
        law = _LAWS[type(self.family).__name__]("free", **vars(self.family))
        dimensions = Dimensions(**self.parameters.dimensions._asdict(), s=1)
        parameters = Parameters(self.parameters.table, dimensions)
        columns = restored_columns(columns_state(self.columns) | {"kinds": []})
        return Predictor(law, parameters, columns, 1).assess(block)


def _part(table: Any, weights: Any, labels: Any, labels_name: str, first: int) -> ArrayRows:
    return ArrayRows(RowMetadata(weights, labels).block(open_table(table).numbers(), [], first))


_LAWS = {law.__name__: law for law in (Symmetric, Sdb, FullSdb, Fundamental, Hyperbolic)}
_RELATION_FIELDS = "column sources coefficients intercept spread"
# The contents of each old module. All but the first two are of release 0.1.0.
_CONTENTS: dict[str, dict[str, Any]] = {
    "_io.summary": {"Text": Text},
    "inference._errors": {"StandardErrors": resolve_name("msdbfa.inference:StandardErrors")},
    "_full_scale": {"SDBMixture": resolve_name("msdbfa:SDBMixture")},
    "_summary": {"Report": Text},
    "_fit.model": {"Model": _Record},
    "_fit.data": {"Columns": _Record},
    "_fit.redundancy": {"Relation": namedtuple("Relation", _RELATION_FIELDS)},
    "_fit.dask_rows": {"_Call": _Call},
    "_fitted": {"Fitted": _Fitted},
    "_parameters": {"Parameters": _Record, "Dimensions": namedtuple("Dimensions", "G p q r")},
    "_inputs": {},
    "_inputs.lazy": {"_part": _part},
    "_families": {},
    **{
        f"_families.{law.__module__.rpartition('.')[2]}": {name: type(name, (_Record,), {})}
        for name, law in _LAWS.items()
    },
}
OLD_MODULES = {f"msdbfa.{name}": contents for name, contents in _CONTENTS.items()}
