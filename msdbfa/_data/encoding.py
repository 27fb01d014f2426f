"""From the user's cells to numbers, for a table whose kinds are known."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msdbfa._data.containers import RawTable
from msdbfa._data.header import MAX_NAMES_SHOWN, Header
from msdbfa._data.rows import Block
from msdbfa._data.text import distinct_cells, level_key
from msdbfa._typing import Floats
from msdbfa._warnings import warn


def _all_missing(column: Any) -> Floats:
    return np.full(len(column), np.nan)


@dataclass(frozen=True)
class Encoder:
    """Converts cells to numbers by a header's kinds, and notes levels that the header lacks."""

    header: Header
    unseen: dict[int, Any] = field(default_factory=dict)  # by column: the first unknown level

    def _codes(self, j: int, column: Any) -> Floats:
        """Return the codes of text column j, with NaN for a missing value or an unknown level."""
        kind = self.header.kinds[j]
        values, indices = distinct_cells(column)
        levels = kind.levels if kind.shares else range(len(kind.texts))
        code_by_key = {level_key(kind.texts[int(level)]): float(level) for level in levels}
        keys = list(map(level_key, values))
        for key, value in zip(keys, values, strict=True):
            if key and key not in code_by_key:
                self.unseen.setdefault(j, value)
        return np.array([*(code_by_key.get(key, np.nan) for key in keys), np.nan])[indices]

    def matrix(self, table: RawTable) -> NDArray[Any]:
        """Return the table as numbers, with text as its codes. Pass the result to ``cleaned``."""
        kinds = self.header.kinds.items()
        readers: dict[int, Any] = {j: partial(self._codes, j) for j, kind in kinds if kind.texts}
        if table.matrix is None:
            readers |= dict.fromkeys(self.header.kind_positions("ignore"), _all_missing)
        return table.numbers(readers)

    def cleaned(self, X: Floats) -> Floats:
        """Return rows of numbers with NaN in the ignored columns and for unknown levels."""
        original = X
        for j, kind in self.header.kinds.items():
            if kind.name == "ignore":
                is_unknown = ~np.isnan(X[:, j])
            elif kind.has_levels and kind.shares and not kind.is_inferred:
                is_unknown = ~(np.isnan(X[:, j]) | np.isin(X[:, j], kind.levels))
            else:
                continue
            if is_unknown.any():
                if kind.has_levels:
                    value = X[is_unknown.argmax(), j].item()
                    self.unseen.setdefault(j, kind.texts[int(value)] if kind.texts else value)
                X = X.copy() if X is original else X
                X[is_unknown, j] = np.nan
        return X

    def cleaned_block(self, block: Block) -> Block:
        return block._replace(X=self.cleaned(block.X))

    def warn_of_unseen(self) -> None:
        """Give one warning for all the unknown levels that were met."""
        if self.unseen:
            shown = sorted(self.unseen.items())[:MAX_NAMES_SHOWN]
            listed = ", ".join(f"{value!r} in column {self.header.name(j)}" for j, value in shown)
            warn(f"X has levels that the fit never saw, such as {listed}. They count as missing.")
