"""The names and kinds of a table's columns, and their check against those of a fit."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Self

from msdbfa._data.kinds import Kinds
from msdbfa._typing import Ints
from msdbfa._warnings import warn

MAX_NAMES_SHOWN = 10  # in one message


@dataclass(frozen=True)
class Header:
    """The number, names and kinds of a table's columns."""

    n_columns: int
    labels: tuple[str, ...] | None = None  # the names as text, even if they were numbers or tuples
    is_text: bool = False  # whether all the names were text, as scikit-learn's feature names are
    kinds: Kinds = field(default_factory=dict)
    # The names with their own types, unless all are text. Releases before 0.4.0 kept none.
    keys: tuple[Any, ...] | None = field(default=None, compare=False)

    @classmethod
    def from_names(cls, names: Sequence[Any]) -> Self:
        """Return the header of a frame's columns, without kinds."""
        is_text = all(isinstance(name, str) for name in names)
        keys = None if is_text else tuple(names)
        return cls(len(names), tuple(map(str, names)), is_text, keys=keys)

    @property
    def is_positional(self) -> bool:
        """Whether the columns have no names but their positions."""
        positions = tuple(map(str, range(self.n_columns)))
        return self.labels is None or (not self.is_text and self.labels == positions)

    def display_names(self) -> list[str]:
        """Return the names for tables and pictures: x0, x1 and so on if there are none."""
        if self.labels is None or self.is_positional:
            return [f"x{j}" for j in range(self.n_columns)]
        return list(self.labels)

    def name(self, j: int) -> str:
        """Return a column as messages show it: by its quoted name, or else its position."""
        if self.labels is None:
            return str(j)
        return repr(self.labels[j]) if self.is_text else self.labels[j]

    def names(self, columns: Sequence[int] | Ints) -> str:
        """Return some columns as a list for a message."""
        listed = ", ".join(self.name(j) for j in columns[:MAX_NAMES_SHOWN])
        n_more = len(columns) - MAX_NAMES_SHOWN
        return f"{listed} and {n_more} more" if n_more > 0 else listed

    def key(self, j: int) -> Any:
        """Return a column as users name it in a mapping: by its label, or else its position."""
        if self.labels is None or self.is_positional:
            return j
        if self.keys:
            return self.keys[j]
        if not self.is_text:
            with suppress(ValueError):
                return int(self.labels[j])
        return self.labels[j]

    def position(self, column: Any, parameter: str) -> int:
        """Return the position of a column that some parameter names, by label or by position."""
        labels = self.labels or ()
        is_number = isinstance(column, Integral)
        if labels.count(str(column)) > 1:
            raise ValueError(f"{parameter} names {column!r}, but several columns have that name.")
        if str(column) in labels and not (is_number and self.is_text):
            return labels.index(str(column))
        if self.keys and isinstance(column, Hashable) and column in set(self.keys):
            return self.keys.index(column)  # an equal label of another type, as 410 is to 410.0
        has_positions = self.is_text or self.is_positional
        if is_number and has_positions and 0 <= column < self.n_columns:
            return int(column)
        hint = "" if self.labels else f" X has no names, so use positions below {self.n_columns}."
        raise ValueError(f"{parameter} names {column!r}, which is not a column of X.{hint}")

    def kind_positions(self, name: str) -> list[int]:
        """Return the columns of one kind. "continuous" gives those with limits."""
        return sorted(j for j, kind in self.kinds.items() if kind.name == name)

    def check(self, new: Self, owner: str) -> None:
        """Refuse a new header that differs, in scikit-learn's words. ``owner`` is the estimator."""
        if self.labels and new.labels and self.labels != new.labels:
            reordered = sorted(self.labels) == sorted(new.labels)
            is_positional = self.is_positional or new.is_positional
            if reordered or (self.is_text == new.is_text and not is_positional):
                raise ValueError(_mismatch_message(set(self.labels), set(new.labels)))
        if self.is_text and not new.is_text:
            warn(f"X does not have valid feature names, but {owner} was fitted with feature names")
        elif new.is_text and not self.is_text and new.labels != self.labels:
            warn(f"X has feature names, but {owner} was fitted without feature names")
        if new.n_columns != self.n_columns:
            raise ValueError(
                f"X has {new.n_columns} features, but {owner} is expecting {self.n_columns} "
                "features as input."
            )


def _mismatch_message(old: set[str], new: set[str]) -> str:
    lines = ["The feature names should match those that were passed during fit."]
    for title, names in (
        ("unseen at fit time", new - old),
        ("seen at fit time, yet now missing", old - new),
    ):
        if names:
            lines.append(f"Feature names {title}:")
            lines += [f"- {name}" for name in sorted(names)[:MAX_NAMES_SHOWN]]
    if old == new:
        lines.append("Feature names must be in the same order as they were in fit.")
    return "\n".join(lines) + "\n"
