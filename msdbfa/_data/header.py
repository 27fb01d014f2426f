"""The names and kinds of a table's columns, and their check against those of a fit."""

from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Self

from msdbfa._data.kinds import Kinds
from msdbfa._warnings import warn

MAX_NAMES_SHOWN = 10  # in one message


@dataclass(frozen=True)
class Header:
    """``labels`` are the names as text, if there are any. They may stand for numbers or tuples."""

    n_columns: int
    labels: tuple[str, ...] | None = None
    is_text: bool = False  # whether they were text to begin with, as scikit-learn's names are
    kinds: Kinds = field(default_factory=dict)

    @classmethod
    def of_names(cls, names: list[Any]) -> Self:
        """Return the header of a data frame."""
        return cls(len(names), tuple(map(str, names)), all(isinstance(n, str) for n in names))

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

    def names(self, columns: Any) -> str:
        """Return some columns as a list for a message."""
        more = (
            f" and {len(columns) - MAX_NAMES_SHOWN} more" if len(columns) > MAX_NAMES_SHOWN else ""
        )
        return ", ".join(self.name(j) for j in columns[:MAX_NAMES_SHOWN]) + more

    def key(self, j: int) -> Any:
        """Return a column as users name it in a mapping: by its label, or else its position."""
        if self.labels is None or self.is_positional:
            return j
        if not self.is_text:
            with suppress(ValueError):
                return int(self.labels[j])
        return self.labels[j]

    def position(self, column: Any, parameter: str) -> int:
        """Return the position of a column that some parameter names, by label or by position."""
        labels, is_number = self.labels or (), isinstance(column, Integral)
        if labels.count(str(column)) > 1:
            raise ValueError(f"{parameter} names {column!r}, but several columns have that name.")
        if str(column) in labels and not (is_number and self.is_text):
            return labels.index(str(column))
        has_positions = self.is_text or self.is_positional
        if is_number and has_positions and 0 <= column < self.n_columns:
            return int(column)
        hint = "" if self.labels else f" X has no names, so use positions below {self.n_columns}."
        raise ValueError(f"{parameter} names {column!r}, which is not a column of X.{hint}")

    def of_kind(self, name: str) -> list[int]:
        """Return the columns of one kind. "continuous" gives those with limits."""
        return sorted(j for j, kind in self.kinds.items() if kind.name == name)

    def check(self, new: Self, owner: str) -> None:
        """Refuse a table whose columns are not these. The words are scikit-learn's usual ones."""
        if self.labels and new.labels and self.labels != new.labels:
            reordered = sorted(self.labels) == sorted(new.labels)
            comparable = self.is_text == new.is_text and not (
                self.is_positional or new.is_positional
            )
            if reordered or comparable:
                raise ValueError(_mismatch(set(self.labels), set(new.labels)))
        if self.is_text and not new.is_text:
            message = (
                f"X does not have valid feature names, but {owner} was fitted with feature names"
            )
            warn(message)
        elif new.is_text and not self.is_text and new.labels != self.labels:
            message = f"X has feature names, but {owner} was fitted without feature names"
            warn(message)
        if new.n_columns != self.n_columns:
            raise ValueError(
                f"X has {new.n_columns} features, but {owner} is expecting {self.n_columns} "
                "features as input."
            )


def _mismatch(fitted: set[str], new: set[str]) -> str:
    lines = ["The feature names should match those that were passed during fit."]
    for title, names in (
        ("unseen at fit time", new - fitted),
        ("seen at fit time, yet now missing", fitted - new),
    ):
        if names:
            lines += [
                f"Feature names {title}:",
                *(f"- {n}" for n in sorted(names)[:MAX_NAMES_SHOWN]),
            ]
    if fitted == new:
        lines.append("Feature names must be in the same order as they were in fit.")
    return "\n".join(lines) + "\n"
