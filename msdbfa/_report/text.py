"""Tables, lists and names as plain text for a terminal."""

from collections.abc import Sequence

from msdbfa._fit.report import WIDTH

MAX_NAME_LENGTH = 28  # characters in one cell of a table
_MAX_NAMES_SHOWN = 6  # names in one list


class Text(str):
    """Text that an interactive session shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lay cells out in columns, the first to the left. A wide table goes on below."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines, first = [], 1
    while first < len(widths):
        end = first + 1
        while (
            end < len(widths) and widths[0] + sum(w + 2 for w in widths[first : end + 1]) <= WIDTH
        ):
            end += 1
        for row in rows:
            cells = [row[k].rjust(widths[k] + 2) for k in range(first, end)]
            lines.append(row[0].ljust(widths[0]) + "".join(cells))
        lines.append("")
        first = end
    return lines


def counted(n: float, noun: str) -> str:
    """Return a number with its noun."""
    return f"1 {noun}" if n == 1 else f"{n:,.10g} {noun}s"


def short_name(name: str) -> str:
    """Return a name that fits one cell of a table."""
    name = " ".join(name.split())
    return name if len(name) <= MAX_NAME_LENGTH else name[: MAX_NAME_LENGTH - 3] + "..."


def listed(names: Sequence[str], most: int = _MAX_NAMES_SHOWN) -> str:
    """Return the first ``most`` of some names, and how many more there are."""
    text = ", ".join(map(short_name, names[:most]))
    return f"{text} and {len(names) - most:,} more" if len(names) > most else text
