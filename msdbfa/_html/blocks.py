"""The parts that a page is made of. All their text is plain, and the template escapes it."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from msdbfa.plot._style import pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 150  # sharp in print, once a picture is scaled to the page
_CSS_PIXELS_PER_INCH = 90


@dataclass(frozen=True)
class Paragraph:
    """Some sentences."""

    text: str
    kind = "paragraph"


@dataclass(frozen=True)
class Bullets:
    """A list."""

    items: Sequence[str]
    kind = "bullets"


@dataclass(frozen=True)
class Names:
    """A long list of names, which stays folded until the reader opens it."""

    title: str
    names: Sequence[str]
    kind = "names"


@dataclass(frozen=True)
class Printout:
    """Text that is laid out for a terminal, which stays folded until the reader opens it."""

    title: str
    text: str
    kind = "printout"


@dataclass(frozen=True)
class Table:
    """A table of text. The first cell of a row is its title, and a row of one cell is a heading."""

    caption: str
    titles: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: Sequence[int] = ()  # these hold words, so they wrap and are aligned to the left
    kind = "table"


@dataclass(frozen=True)
class Picture:
    """A figure, which the page holds as a PNG."""

    caption: str
    png: str  # in base 64
    width: int  # in CSS pixels
    kind = "picture"

    @classmethod
    def from_figure(cls, caption: str, drawn: Axes | Figure) -> Picture:
        """Render a new figure, and close it."""
        figure, file = cast("Figure", drawn.figure), io.BytesIO()
        try:
            figure.savefig(file, format="png", dpi=_DOTS_PER_INCH, facecolor="white")
        finally:
            pyplot().close(figure)
        width = round(_CSS_PIXELS_PER_INCH * figure.get_figwidth())
        return cls(caption, base64.b64encode(file.getvalue()).decode(), width)


Block = Paragraph | Bullets | Names | Printout | Table | Picture


class Section(NamedTuple):
    """Some blocks under a heading."""

    heading: str
    blocks: list[Block]


def cluster_title(names: list[str], g: int) -> str:
    """Return a cluster's name, or else its number after the word."""
    return f"Cluster {g}" if names[g] == str(g) else names[g]


def number(value: float, scale: float | None = None) -> str:
    """Return a value to the third digit of a scale, which by default is its own size."""
    if not np.isfinite(value):
        return "–" if np.isnan(value) else "∞" if value > 0 else "−∞"
    scale = abs(value) if scale is None else scale
    decimals = 2 - int(np.floor(np.log10(scale))) if 0 < scale < np.inf else 0
    is_plain = decimals <= 6 and abs(value) < 1e9
    text = f"{value:z,.{max(decimals, 0)}f}" if is_plain else f"{value:z.3g}"
    return text.replace("-", "−")


def percentage(proportion: float) -> str:
    """Return a proportion as a percentage."""
    return f"{100 * proportion:z.1f}%".replace("-", "−") if np.isfinite(proportion) else "–"


def pvalue(value: float) -> str:
    """Return a p-value as journals print it."""
    return "< 0.001" if value < 0.001 else f"{value:.3f}"


def stated_pvalue(value: float) -> str:
    """Return a p-value as it stands in a sentence."""
    return f"p {pvalue(value)}" if value < 0.001 else f"p = {pvalue(value)}"
