"""The interface that all the results of ``inference`` share."""

import textwrap
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.special import ndtri

from msdbfa import _options
from msdbfa._fit.report import WIDTH
from msdbfa._report.text import Text, short_name, table
from msdbfa._typing import Floats


class Result(ABC):
    """Estimates with their standard errors and confidence intervals."""

    estimate: Any  # an array or a number, or a dict of arrays
    standard_error: Any  # in the shape of ``estimate``
    note: str  # what the standard errors take as known

    @abstractmethod
    def _heading(self, level: float) -> str:
        """Return the first line of the summary."""

    @abstractmethod
    def table(self, level: float = 0.95) -> dict[str, list[Any]]:
        """Return a row for each estimate, as columns that are ready for ``pandas.DataFrame``."""

    def confidence_intervals(self, level: float = 0.95) -> Any:
        """Return the lower and the upper ends of the intervals, in the shape of ``estimate``."""
        _options.check_level(level)
        margin = ndtri((1 + level) / 2) * self.standard_error
        return self.estimate - margin, self.estimate + margin

    def _estimate_columns(self, level: float) -> dict[str, Floats]:
        """Return the columns that every table has, in the shape of ``estimate``."""
        lower, upper = self.confidence_intervals(level)
        columns = {"estimate": self.estimate, "standard_error": self.standard_error}
        return {k: np.asarray(v) for k, v in (columns | {"lower": lower, "upper": upper}).items()}

    def summary(self, level: float = 0.95) -> str:
        """Return the table with a heading and the ``note``, as text to print."""
        columns = self.table(level)
        cells = [
            [f"{cell:.4g}" if isinstance(cell, float) else short_name(str(cell)) for cell in row]
            for row in zip(*columns.values(), strict=True)
        ]
        lines = [self._heading(level), "", *table([list(columns), *cells])]
        return Text("\n".join(lines + textwrap.wrap(self.note, WIDTH)))

    def __repr__(self) -> str:
        return str(self.summary())
