"""The dict of columns in which every table of results is returned."""

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msdbfa._report.text import short_name, table
from msdbfa._typing import Ints

MAX_SHOWN_ROWS = 60  # a longer table shows its first and its last rows


def format_cell(value: Any) -> str:
    """Return a number with about four digits, or any other value as text."""
    if not isinstance(value, float | np.floating):
        return "" if value is None else str(value)
    if 100 <= abs(float(value)) < 1e12:  # log-likelihoods differ in their last digits
        return f"{value:.0f}" if value % 1 == 0 else f"{value:.1f}"
    return f"{value:.4g}"


def cluster_columns(
    clusters: Ints, names: Sequence[str], titles: tuple[str, str] = ("cluster", "name")
) -> dict[str, NDArray[Any]]:
    """Return a table's column of clusters and, if any cluster has a name, one of their names."""
    if all(name == str(g) for g, name in enumerate(names)):
        return {titles[0]: clusters}
    return {titles[0]: clusters, titles[1]: np.array(names, dtype=object)[clusters]}


class ResultTable(dict[str, Any]):
    """A dict of columns of equal length, which prints as a table and shows as one in a notebook."""

    __module__ = "msdbfa"  # the name that pickles record, which must never change

    def to_pandas(self) -> Any:
        """Return the table as a ``pandas.DataFrame``."""
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError("to_pandas needs pandas: pip install pandas") from error
        return pd.DataFrame(dict(self))

    def copy(self) -> "ResultTable":
        """Return a table that has the same columns."""
        return ResultTable(self)

    @property
    def _is_rectangular(self) -> bool:
        """Whether the values are still columns of one length. Users may have changed the dict."""
        lengths = {len(c) if isinstance(c, list | np.ndarray) else -1 for c in self.values()}
        return len(lengths) == 1 and -1 not in lengths

    def _shown_cells(self) -> tuple[list[list[str]], str]:
        """Return the titles and the numbered rows as text, and a remark on any rows left out."""
        n_rows, half = len(next(iter(self.values()))), MAX_SHOWN_ROWS // 2
        is_cut = n_rows > MAX_SHOWN_ROWS
        shown = [*range(half), *range(n_rows - half, n_rows)] if is_cut else range(n_rows)
        rows = [[str(i), *(format_cell(column[i]) for column in self.values())] for i in shown]
        if is_cut:
            rows.insert(half, ["..."] * (1 + len(self)))
        remark = f"{n_rows:,} rows in all; to_pandas() has every one." if is_cut else ""
        return [["", *map(str, self)], *rows], remark

    def __repr__(self) -> str:
        if not self._is_rectangular:
            return super().__repr__()
        rows, remark = self._shown_cells()
        cells = [list(map(short_name, row)) for row in rows]
        return "\n".join([*(line.rstrip() for line in table(cells)), remark]).rstrip()

    def _repr_html_(self) -> str | None:
        if not self._is_rectangular:
            return None
        (titles, *rows), remark = self._shown_cells()
        head = "".join(f"<th>{escape(title)}</th>" for title in titles)
        body = "".join(f"<tr>{''.join(f'<td>{escape(c)}</td>' for c in row)}</tr>" for row in rows)
        # The two classes keep a notebook from reading the user's text as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore"><table class="dataframe">'
            f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table><p>{remark}</p></div>"
        )
