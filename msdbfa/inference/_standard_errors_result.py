"""Standard errors with their intervals, as users get them."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from scipy.special import expit, logit, ndtri

from msdbfa import _options
from msdbfa._data.header import Header
from msdbfa._fit.report import WIDTH
from msdbfa._report.text import Text, short_name, table
from msdbfa._typing import Floats

_MAX_ROWS = 400  # of a printed table
_POSITIVE = ("df_", "noise_variance_")
_LEVELS = "level_probabilities_"
_MIXING = ("lambda", "chi", "psi")


def _side_by_side(value: Any) -> Any:
    """Undo ``StandardErrors._shaped``."""
    return np.hstack(list(value.values())) if isinstance(value, dict) else value


class StandardErrors(Mapping[str, Any]):
    """Maps attribute names, such as ``"means_"``, to errors of the same shape. Print it to read it.

    Like the attribute, ``"level_probabilities_"`` gives a dict with an array for each column.

    Attributes
    ----------
    method : str
        How the errors were found.
    estimates : dict of ndarray
        The model's own values.
    reasons : dict of ndarray of str
        Why an error is NaN, and "" where it is not.
    note : str
        For an ``AutoCluster``, what the errors take as known.
    """

    # A result that release 0.2.0 pickled has neither of these.
    note = ""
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

    def _with_levels_of(self, header: Header) -> Self:
        """Split the arrays of levels, which came side by side, into one for each column."""
        self._levels = {
            header.key(j): [f"{self._names[j]}: {level}" for level in kind.level_names()]
            for j, kind in header.kinds.items()
            if kind.has_levels
        }
        self.estimates = {name: self._shaped(name, own) for name, own in self.estimates.items()}
        self.reasons = {name: self._shaped(name, own) for name, own in self.reasons.items()}
        return self

    def _shaped(self, name: str, array: Any) -> Any:
        """Return an array as the model has it. The levels of all columns are held side by side."""
        if name != _LEVELS:
            return array
        ends = np.cumsum([len(titles) for titles in self._levels.values()])
        return dict(zip(self._levels, np.split(array, ends[:-1], axis=1), strict=True))

    def __getitem__(self, name: str) -> Any:
        return self._shaped(name, self._errors[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._errors)

    def __len__(self) -> int:
        return len(self._errors)

    def _interval(self, name: str, level: float) -> Floats:
        _options.check_level(level)
        value, error = _side_by_side(self.estimates[name]), self._errors[name]
        tails = np.array([1 - level, 1 + level]) / 2
        if self._resamples is not None:
            ends = np.quantile(self._resamples[name], tails, axis=0, method="nearest")
            return np.where(np.isnan(error), np.nan, ends)
        reach = np.multiply.outer(ndtri(tails), error)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if name in ("weights_", _LEVELS):
                ends = expit(logit(value) + reach / (value * (1 - value)))
                return np.where(value < 1, ends, value + reach)
            return value * np.exp(reach / value) if name in _POSITIVE else value + reach

    def confidence_intervals(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """Return the lower and the upper ends for each attribute.

        The bootstrap gives percentiles. The other methods give normal intervals: of the logit for
        a probability, and of the logarithm for a noise variance or a df.

        Parameters
        ----------
        level : float, default=0.95
            The share of such intervals that should hold the true value.
        """
        ends = {name: self._interval(name, level) for name in self}
        return {
            name: (self._shaped(name, low), self._shaped(name, high))
            for name, (low, high) in ends.items()
        }

    def _entries(self, name: str) -> list[str]:
        """Return the title of each of one component's values, in the order of its array."""
        if name == "mixing_":
            return list(_MIXING)
        if name == _LEVELS:
            return [title for titles in self._levels.values() for title in titles]
        n_named = 2 if name == "scales_" else 1
        return [
            ", ".join([*(self._names[j] for j in index[:n_named]), *map(str, index[n_named:])])
            for index in np.ndindex(self._errors[name].shape[1:])
        ]

    def table(self, level: float = 0.95) -> dict[str, list[Any]]:
        """Return one row for each value, as columns that are ready for ``pandas.DataFrame``."""
        rows = []
        for name, errors in self._errors.items():
            arrays = (_side_by_side(self.estimates[name]), errors, *self._interval(name, level))
            reasons = _side_by_side(self.reasons[name])
            entries = self._entries(name) * len(errors)
            for index, entry in zip(np.ndindex(errors.shape), entries, strict=True):
                numbers = [float(a[index]) for a in arrays]
                rows.append((name, index[0], entry, *numbers, reasons[index]))
        titles = (
            "attribute",
            "component",
            "entry",
            "estimate",
            "error",
            "lower",
            "upper",
            "reason",
        )
        return dict(zip(titles, map(list, zip(*rows, strict=True)), strict=True))

    def summary(self, level: float = 0.95) -> str:
        """Return the table as text to print."""
        rows = list(zip(*self.table(level).values(), strict=True))
        cells, reasons, title = [["", "estimate", "error", "lower", "upper"]], [""], ""
        for name, g, entry, *numbers, reason in rows[:_MAX_ROWS]:
            heading = f"{name}[{g}]" if entry else name
            if heading != title:
                cells.append([title := heading, *[""] * len(numbers)])
            if reason not in reasons:
                reasons.append(reason)
            texts = [f"{numbers[0]:.5g}", f"{numbers[1]:.3g}", *(f"{x:.5g}" for x in numbers[2:])]
            texts[1:] = [f"({reasons.index(reason)})", "", ""] if reason else texts[1:]
            cells.append([f"  {short_name(entry) or g}", *texts])
        lines = [
            f"Standard errors by the {self.method} method, with {100 * level:g}% intervals",
            *textwrap.wrap(self.note, WIDTH),
            "",
        ]
        lines += [line.rstrip() for line in table(cells)]
        lines += [f"({k}) {reason}" for k, reason in enumerate(reasons) if k]
        if len(rows) > _MAX_ROWS:
            lines.append(f"{len(rows) - _MAX_ROWS:,} more values are in table().")
        return Text("\n".join(lines).rstrip())

    def __repr__(self) -> str:
        return str(self.summary())
