"""The interface that all the results of ``inference`` share."""

import textwrap
from abc import ABC, abstractmethod
from html import escape
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from msdbfa import _options
from msdbfa._fit.report import WIDTH
from msdbfa._report.result_table import ResultTable, format_cell
from msdbfa._report.text import Text, short_name, table
from msdbfa._typing import Floats


def critical_value(level: float, df: Floats | float) -> Floats:
    """Return the half-width of an interval, in standard errors with some degrees of freedom."""
    _options.check_level(level)
    return np.where(np.isinf(df), ndtri((1 + level) / 2), stdtrit(df, (1 + level) / 2))


class Result(ABC):
    """Estimates with their standard errors and confidence intervals."""

    estimate: Any  # an array or a number, or a dict of arrays
    standard_error: Any  # in the shape of ``estimate``
    note: str  # what the standard errors take as known
    error_df: Any = np.inf  # the degrees of freedom of the standard errors

    @abstractmethod
    def _heading(self, level: float) -> str:
        """Return the first line of the summary."""

    @abstractmethod
    def table(self, level: float = 0.95) -> ResultTable:
        """Return a row for each estimate, as a dict of columns that has ``to_pandas``."""

    def to_pandas(self, level: float = 0.95) -> Any:
        """Return :meth:`table` as a ``pandas.DataFrame``."""
        return self.table(level).to_pandas()

    def confidence_intervals(self, level: float = 0.95) -> Any:
        """Return the lower and the upper ends of the intervals, in the shape of ``estimate``."""
        margin = critical_value(level, self.error_df) * self.standard_error
        return self.estimate - margin, self.estimate + margin

    def _estimate_columns(self, level: float) -> dict[str, Floats]:
        """Return the columns that every table has, in the shape of ``estimate``."""
        lower, upper = self.confidence_intervals(level)
        columns = {"estimate": self.estimate, "standard_error": self.standard_error}
        return {k: np.asarray(v) for k, v in (columns | {"lower": lower, "upper": upper}).items()}

    def summary(self, level: float = 0.95) -> str:
        """Return the table with a heading and the ``note``, as text to print."""
        columns = self.table(level)
        rows = zip(*columns.values(), strict=True)
        cells = [[short_name(format_cell(cell)) for cell in row] for row in rows]
        lines = [*textwrap.wrap(self._heading(level), WIDTH), "", *table([list(columns), *cells])]
        return Text("\n".join(lines + textwrap.wrap(self.note, WIDTH)))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        heading = f'<p class="tex2jax_ignore mathjax_ignore">{escape(self._heading(0.95))}</p>'
        return f"{heading}{self.table()._repr_html_()}<p>{escape(self.note)}</p>"
