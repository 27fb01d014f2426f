"""The kinds of column besides plain continuous ones, and the parameters that name them."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from msdbfa import _options

KINDS = ("continuous", "nominal", "ordinal", "count", "ignore")
MAX_LEVELS = 256  # in one column: enough for all countries, and more are seldom categories
NO_LIMITS = (-np.inf, np.inf)
MIXED_MODELS = "MFA, MTFA, MSDBFA, AutoCluster and MixtureClassifier"


class Kind(NamedTuple):
    """How one column is modelled. A continuous column has a Kind only if it has limits."""

    name: str  # one of ``KINDS``
    limits: tuple[float, float] = NO_LIMITS  # a value at or beyond either limit is censored
    texts: tuple[str, ...] = ()  # what the codes 0, 1, ... stand for, if the column holds text
    levels: tuple[float, ...] = ()  # the sorted values or codes of a nominal or ordinal column
    # The proportion of each level, or the proportions below, between and above the limits.
    shares: tuple[float, ...] = ()
    # Whether the kind was guessed from numbers. A new number then counts as the nearest level or
    # count, since the user never said that there can be no others.
    is_inferred: bool = False

    @property
    def has_levels(self) -> bool:
        """Whether the column is nominal or ordinal."""
        return self.name in ("nominal", "ordinal")

    @property
    def holds_numbers(self) -> bool:
        """Whether the values are quantities with a mean, and not text or nominal codes."""
        return not self.texts and self.name != "nominal"

    @property
    def is_discrete(self) -> bool:
        """Whether the column is nominal, ordinal or a count."""
        return self.has_levels or self.name == "count"

    @property
    def word(self) -> str:
        """The kind, as a message names it."""
        return "censored" if self.name == "continuous" else self.name

    def level_names(self) -> list[Any]:
        """Return the levels as the user knows them: as text, whole numbers or other numbers."""
        if self.texts:
            return [self.texts[int(level)] for level in self.levels]
        are_integers = all(level.is_integer() for level in self.levels)
        return [int(level) if are_integers else level for level in self.levels]


Kinds = Mapping[int, Kind]  # by the column's position; a plain continuous column is absent


class VariableKinds(NamedTuple):
    """The kinds of a model's variables, which are numbered among the used columns."""

    censored: tuple[int, ...] = ()
    counts: tuple[int, ...] = ()
    ordinal: tuple[int, ...] = ()
    ordinal_shares: tuple[tuple[float, ...], ...] = ()  # each ordinal variable's level proportions
    nominal_shares: tuple[tuple[float, ...], ...] = ()  # each nominal column's level proportions
    n_thresholds: int = 0  # of all the ordinal variables
    n_levels: int = 0  # of all the nominal columns

    @property
    def with_intervals(self) -> list[int]:
        """The variables whose cells may be intervals, in the order of a block's ``ends``."""
        return [*self.censored, *self.counts, *self.ordinal]

    @property
    def discrete(self) -> list[int]:
        """The variables that have no exact values, and no skewness."""
        return [*self.counts, *self.ordinal]

    @property
    def binary(self) -> list[int]:
        """The ordinal variables with two levels."""
        pairs = zip(self.ordinal, self.ordinal_shares, strict=True)
        return [j for j, proportions in pairs if len(proportions) == 2]

    def without_discrete(self) -> "VariableKinds":
        """Return the kinds of a model that takes ordinal and count variables as continuous."""
        return self._replace(counts=(), ordinal=(), ordinal_shares=(), n_thresholds=0)


ALL_CONTINUOUS = VariableKinds()


def checked_kinds(column_kinds: Any) -> dict[Any, str]:
    """Check an estimator's ``column_kinds``, whose keys are left as they are."""
    if isinstance(column_kinds, str) and column_kinds == "auto":
        return {}
    if not hasattr(column_kinds, "items"):
        raise ValueError(
            "column_kinds must be 'auto' or a mapping from columns to kinds, such as "
            f"{{'pain': 'ordinal'}}; got {column_kinds!r}."
        )
    return {
        column: _options.check_choice(f"column_kinds[{column!r}]", name, KINDS)
        for column, name in column_kinds.items()
    }


def _checked_limit_pair(column: Any, pair: Any) -> tuple[float, float]:
    ends = list(pair) if isinstance(pair, tuple | list | np.ndarray) else []
    if len(ends) == 2 and all(end is None or isinstance(end, Real) for end in ends):
        low = -np.inf if ends[0] is None else ends[0]
        high = np.inf if ends[1] is None else ends[1]
        if low < high:
            return float(low), float(high)
    raise ValueError(
        f"limits[{column!r}] must be (low, high), with low below high and None for an open end; "
        f"got {pair!r}."
    )


def checked_limits(limits: Any) -> dict[Any, tuple[float, float]]:
    """Check an estimator's ``limits``. An open end becomes infinite."""
    if limits is None:
        return {}
    if not hasattr(limits, "items"):
        raise ValueError(
            "limits must be None or a mapping from columns to (low, high), such as "
            f"{{'lead': (0.5, None)}}; got {limits!r}."
        )
    return {column: _checked_limit_pair(column, pair) for column, pair in limits.items()}
