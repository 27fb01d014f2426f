"""The parameters and the attributes of an estimator that takes every kind of column."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted

from msdbfa._data.column_spec import ColumnSpec
from msdbfa._data.header import Header
from msdbfa._estimators.shared.table_estimator import TableEstimator
from msdbfa._typing import Floats

KIND_PARAMETERS = {
    "column_kinds": """"auto" or mapping, default="auto"
    Takes some columns to "continuous", "nominal", "ordinal", "count" or "ignore". Of the others,
    text is nominal, an ordered categorical of text is ordinal, and numbers are continuous. Names,
    free text and dates are left out with a warning. A column is named by its label in a frame, or
    by its position.""",
    "limits": """mapping, optional
    Takes some continuous columns to ``(low, high)``, with None for an open end. A value at or
    beyond a limit is censored: it is known only to lie there.""",
}


def limits_of(header: Header) -> dict[Any, tuple[float | None, float | None]]:
    """Return the limits of a header's columns, as users give them."""
    pairs = {header.key(j): header.kinds[j].limits for j in header.of_kind("continuous")}
    return {
        column: (low if low > -np.inf else None, high if high < np.inf else None)
        for column, (low, high) in pairs.items()
    }


def kind_parameters(header: Header, by_position: bool = False) -> dict[str, Any]:
    """Return the ``column_kinds`` and the ``limits`` that would give a header's kinds again."""
    header = replace(header, labels=None) if by_position else header
    named = {header.key(j): k.name for j, k in header.kinds.items() if k.name != "continuous"}
    return {"column_kinds": named or "auto", "limits": limits_of(header) or None}


class ReportsKinds(TableEstimator):
    """It tells how it took each column."""

    @property
    def column_kinds_(self) -> dict[Any, str]:
        """The kind that each column was given. One with limits is "continuous"."""
        check_is_fitted(self)
        header = self._header
        names = {j: kind.name for j, kind in header.kinds.items()}
        names |= dict.fromkeys(self._left_out(), "ignore")
        return {header.key(j): names.get(j, "continuous") for j in range(header.n_columns)}

    @property
    def limits_(self) -> dict[Any, tuple[float | None, float | None]]:
        """The limits of each censored column."""
        check_is_fitted(self)
        return limits_of(self._header)

    @property
    def levels_(self) -> dict[Any, NDArray[Any]]:
        """The levels of each nominal or ordinal column, in their order."""
        check_is_fitted(self)
        header = self._header
        return {
            header.key(j): np.array(kind.level_names(), dtype=object if kind.texts else None)
            for j, kind in header.kinds.items()
            if kind.has_levels
        }

    @property
    def level_probabilities_(self) -> dict[Any, Floats]:
        """For each of those columns, the (groups, levels) probabilities of its ``levels_``."""
        check_is_fitted(self)
        return {self._header.key(j): own for j, own in self._level_probabilities().items()}

    def _level_probabilities(self) -> dict[int, Floats]:
        raise NotImplementedError

    def _left_out(self) -> list[int]:
        """Return the columns that were read, and then ignored."""
        return []


class TakesKinds(ReportsKinds):
    """It also has the parameters that name the kinds."""

    column_kinds: Any
    limits: Any

    def _column_spec(self) -> ColumnSpec:
        return ColumnSpec(self.column_kinds, self.limits)
