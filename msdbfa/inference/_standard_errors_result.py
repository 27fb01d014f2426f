"""Standard errors with their intervals, as users get them."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from scipy.special import expit, logit, ndtri

from msdbfa import _options
from msdbfa._data.header import Header
from msdbfa._fit.report import WIDTH
from msdbfa._report.result_table import ResultTable, cluster_columns
from msdbfa._report.text import Text, short_name, table
from msdbfa._typing import Floats
from msdbfa.inference._result import Result

_MAX_PRINTED_ROWS = 400
_LEVELS = "level_probabilities_"
_COLUMNS = "attribute component entry estimate standard_error lower upper reason"


def join_levels(attribute: Any) -> Any:
    """Return an attribute as one array. A dict's arrays of levels come to stand side by side."""
    return np.hstack(list(attribute.values())) if isinstance(attribute, dict) else attribute


class StandardErrors(Result, Mapping[str, Any]):
    """Maps attribute names, such as ``"means_"``, to errors of the same shape. Print it to read it.

    Like the attribute, ``"level_probabilities_"`` gives a dict with an array for each column.

    Attributes
    ----------
    method : str
        How the errors were found.
    estimate, standard_error : dict of ndarray
        The model's own values, which are also in ``estimates``, and their errors.
    reasons : dict of ndarray of str
        Why an error is NaN, and "" where it is not.
    note : str
        For an ``AutoCluster``, what the errors take as known.
    """

    note = ""
    _cluster_names: Sequence[str] = ()
    _levels: Mapping[Any, list[str]] = MappingProxyType({})  # the titles of each column's levels

    def __init__(
        self,
        method: str,
        estimates: dict[str, Floats],
        errors: dict[str, Floats],
        reasons: dict[str, Any],
        names: list[str],
        resamples: dict[str, Floats] | None,
    ) -> None:
        self.method, self.estimates, self.reasons = method, estimates, reasons
        self._errors, self._names, self._resamples = errors, names, resamples

    def _split_levels(self, header: Header) -> Self:
        """Split the arrays of levels, which came side by side, into one for each column."""
        self._levels = {
            header.key(j): [f"{self._names[j]}: {level}" for level in kind.level_names()]
            for j, kind in header.kinds.items()
            if kind.has_levels
        }
        self.estimates = {name: self._by_column(name, self.estimates[name]) for name in self}
        self.reasons = {name: self._by_column(name, self.reasons[name]) for name in self}
        return self

    def _by_column(self, name: str, array: Any) -> Any:
        """Return an attribute's array as the model has it, which undoes ``join_levels``."""
        if name != _LEVELS:
            return array
        ends = np.cumsum([len(titles) for titles in self._levels.values()])
        return dict(zip(self._levels, np.split(array, ends[:-1], axis=1), strict=True))

    def __getitem__(self, name: str) -> Any:
        return self._by_column(name, self._errors[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._errors)

    def __len__(self) -> int:
        return len(self._errors)

    @property
    def estimate(self) -> dict[str, Any]:
        """The model's own values of the attributes."""
        return self.estimates

    @property
    def standard_error(self) -> dict[str, Any]:
        """The standard errors of the attributes."""
        return dict(self)

    def _interval(self, name: str, level: float) -> Floats:
        """Return the lower and the upper ends for one attribute, stacked on a new first axis."""
        _options.check_level(level)
        value, error = join_levels(self.estimates[name]), self._errors[name]
        tails = np.array([1 - level, 1 + level]) / 2
        if self._resamples is not None:
            ends = np.quantile(self._resamples[name], tails, axis=0, method="nearest")
            return np.where(np.isnan(error), np.nan, ends)
        margin = np.multiply.outer(ndtri(tails), error)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if name in ("weights_", _LEVELS):
                ends = expit(logit(value) + margin / (value * (1 - value)))
                return np.where(value < 1, ends, value + margin)
            is_positive = name in ("df_", "noise_variance_")
            return value * np.exp(margin / value) if is_positive else value + margin

    def confidence_intervals(self, level: float = 0.95) -> dict[str, tuple[Any, ...]]:
        """Return the lower and the upper ends for each attribute.

        The bootstrap gives percentiles. The other methods give normal intervals: of the logit for
        a probability, and of the logarithm for a noise variance or a df.
        """
        return {
            name: tuple(self._by_column(name, end) for end in self._interval(name, level))
            for name in self
        }

    def _entry_titles(self, name: str) -> list[str]:
        """Return the title of each of one component's values, in the order of its array."""
        if name == "mixing_":
            return ["lambda", "chi", "psi"]
        if name == _LEVELS:
            return [title for titles in self._levels.values() for title in titles]
        n_named = 2 if name == "scales_" else 1  # the axes that run over the columns of X
        return [
            ", ".join([*(self._names[j] for j in index[:n_named]), *map(str, index[n_named:])])
            for index in np.ndindex(self._errors[name].shape[1:])
        ]

    def table(self, level: float = 0.95) -> ResultTable:
        """Return one row for each value, as a dict of columns that has ``to_pandas``."""
        rows = []
        for name, errors in self._errors.items():
            arrays = (join_levels(self.estimates[name]), errors, *self._interval(name, level))
            reasons = join_levels(self.reasons[name])
            entries = self._entry_titles(name) * len(errors)
            for index, entry in zip(np.ndindex(errors.shape), entries, strict=True):
                numbers = [float(a[index]) for a in arrays]
                rows.append((name, index[0], entry, *numbers, reasons[index]))
        columns = dict(zip(_COLUMNS.split(), map(list, zip(*rows, strict=True)), strict=True))
        columns["error"] = list(columns["standard_error"])  # the column's former name
        named = cluster_columns(np.array(columns["component"]), self._cluster_names)
        return ResultTable(columns | ({"name": named["name"].tolist()} if "name" in named else {}))

    def _heading(self, level: float) -> str:
        return f"Standard errors by the {self.method} method, with {100 * level:g}% intervals"

    def summary(self, level: float = 0.95) -> str:
        """Return the table as text to print, with a footnote for each error that is NaN."""
        rows = list(zip(*self.table(level).values(), strict=True))
        cells = [["", "estimate", "error", "lower", "upper"]]
        footnotes: dict[str, int] = {}
        last_heading = ""
        for name, g, entry, estimate, error, lower, upper, reason, *_ in rows[:_MAX_PRINTED_ROWS]:
            cluster = short_name(self._cluster_names[g]) if self._cluster_names else g
            if (heading := f"{name}[{cluster}]" if entry else name) != last_heading:
                cells.append([heading, "", "", "", ""])
                last_heading = heading
            texts = [f"{error:.3g}", f"{lower:.5g}", f"{upper:.5g}"]
            if reason:
                texts = [f"({footnotes.setdefault(reason, len(footnotes) + 1)})", "", ""]
            cells.append([f"  {short_name(entry) or cluster}", f"{estimate:.5g}", *texts])
        lines = [self._heading(level), *textwrap.wrap(self.note, WIDTH), ""]
        lines += [line.rstrip() for line in table(cells)]
        lines += [f"({number}) {reason}" for reason, number in footnotes.items()]
        if len(rows) > _MAX_PRINTED_ROWS:
            lines.append(f"{len(rows) - _MAX_PRINTED_ROWS:,} more values are in table().")
        return Text("\n".join(lines).rstrip())
