"""From the user's cells to numbers, for a table whose kinds are known."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msdbfa._data.containers import RawTable
from msdbfa._data.dummies import fold_dummies, without_dummies
from msdbfa._data.header import MAX_NAMES_SHOWN, Header
from msdbfa._data.kinds import NO_LIMITS, UNKNOWN_CODE, Kind, limit_columns
from msdbfa._data.rows import Block
from msdbfa._data.text import distinct_cells, level_codes, level_key
from msdbfa._typing import Bools, Floats
from msdbfa._warnings import warn


def _all_missing(column: Any) -> Floats:
    return np.full(len(column), np.nan)


def _is_outside_range(values: Floats, kind: Kind) -> Bools:
    """Mark the values that lie far from all those from which a column's kind was guessed."""
    is_outside = (values < kind.valid_range[0]) | (values > kind.valid_range[1])
    return is_outside & ~np.isin(values, kind.missing_codes)


def _is_unseen(values: Floats, kind: Kind) -> Bools:
    """Mark the values of one column that are observed, but that its kind does not cover."""
    has_nearest_level = kind.name == "ordinal" and kind.is_inferred and not kind.texts
    if kind.has_levels and kind.shares and not has_nearest_level:
        return ~(np.isnan(values) | np.isin(values, [*kind.levels, *kind.missing_codes]))
    return values == UNKNOWN_CODE if kind.texts else _is_outside_range(values, kind)


@dataclass(frozen=True)
class Encoder:
    """Converts cells to numbers by a header's kinds, and notes values that the header lacks."""

    header: Header
    unseen: dict[int, Any] = field(default_factory=dict)  # by column: the first unknown value

    def _codes(self, j: int, column: Any) -> Floats:
        """Return the codes of text column j, with NaN for a missing value."""
        values, indices = distinct_cells(column)
        codes = np.full(len(values) + 1, np.nan)
        for k, code in enumerate(level_codes(values, self.header.kinds[j].texts)):
            if code is not None:
                codes[k] = code
            elif level_key(values[k]):
                codes[k] = UNKNOWN_CODE
                self.unseen.setdefault(j, values[k])
        return codes[indices]

    @property
    def _ignored(self) -> set[int]:
        """The columns whose cells are not needed."""
        return set(self.header.kind_positions("ignore")) - limit_columns(self.header.kinds)

    def unfolded_matrix(self, table: RawTable) -> NDArray[Any]:
        """Return the table as numbers, with text as its codes and dummy columns as they are."""
        kinds = without_dummies(self.header.kinds)
        readers: dict[int, Any] = {j: partial(self._codes, j) for j in kinds if kinds[j].texts}
        if table.matrix is None:
            readers |= dict.fromkeys(self._ignored.intersection(kinds), _all_missing)
        return table.numbers(readers)

    def matrix(self, table: RawTable) -> NDArray[Any]:
        """Return the table as numbers, with levels as codes. Pass the result to ``cleaned``."""
        return fold_dummies(self.unfolded_matrix(table), self.header.kinds)

    def is_unseen(self, X: Floats) -> Bools:
        """Mark the cells of ``matrix`` that are observed, but that the model takes as missing."""
        mask = np.zeros(X.shape, dtype=bool)
        for j, kind in self.header.kinds.items():
            mask[:, j] = _is_unseen(X[:, j], kind)
        return mask

    def is_outside_range(self, X: Floats) -> Bools:
        """Mark the rows of ``matrix`` that have a value far beyond a guessed limit or level."""
        mask = np.zeros(len(X), dtype=bool)
        for j, kind in self.header.kinds.items():
            if kind.valid_range != NO_LIMITS:
                mask |= _is_outside_range(X[:, j], kind)
        return mask

    def _note_unseen(self, j: int, value: float) -> None:
        kind = self.header.kinds[j]
        if not kind.texts:
            self.unseen.setdefault(j, int(value) if value.is_integer() else value)
        elif value != UNKNOWN_CODE:
            self.unseen.setdefault(j, kind.texts[int(value)])
        else:
            self.unseen.setdefault(j, "(several)" if kind.dummies else "(unknown)")

    def cleaned(self, X: Floats) -> Floats:
        """Return rows with NaN for ignored columns, missing-value codes and unseen values."""
        original, ignored = X, self._ignored
        for j, kind in self.header.kinds.items():
            is_dropped = _is_unseen(X[:, j], kind)
            if is_dropped.any():
                self._note_unseen(j, float(X[is_dropped.argmax(), j]))
            is_dropped |= (
                ~np.isnan(X[:, j]) if j in ignored else np.isin(X[:, j], kind.missing_codes)
            )
            if is_dropped.any():
                X = X.copy() if X is original else X
                X[is_dropped, j] = np.nan
        return X

    def cleaned_block(self, block: Block) -> Block:
        return block._replace(X=self.cleaned(block.X))

    def warn_of_unseen(self) -> None:
        """Give one warning for all the unknown values that were met."""
        if self.unseen:
            shown = sorted(self.unseen.items())[:MAX_NAMES_SHOWN]
            listed = ", ".join(f"{value!r} in column {self.header.name(j)}" for j, value in shown)
            warn(
                f"X has levels that the fit never saw, or values far beyond any that it saw, such "
                f"as {listed}. They count as missing."
            )
