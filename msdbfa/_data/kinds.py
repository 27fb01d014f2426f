"""The kinds of column besides plain continuous ones, and the parameters that name them."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from msdbfa import _options

KINDS = ("continuous", "nominal", "ordinal", "count", "ignore")
MAX_LEVELS = 256  # in one column: enough for all countries, and more are seldom categories
MAX_SCORES = 7  # distinct values, as on a rating scale; with more, rounding does little harm
ROWS_PER_SCORE = 3  # with fewer, a column has few values only because the table has few rows
NO_LIMITS = (-np.inf, np.inf)
UNKNOWN_CODE = -1.0  # stands for a cell of text that is none of its column's levels
MIXED_MODELS = "MFA, MTFA, MSDBFA, AutoCluster and MixtureClassifier"


class Kind(NamedTuple):
    """How one column is modelled. A continuous column has a Kind only if it has limits."""

    name: str  # one of ``KINDS``
    limits: tuple[float, float] = NO_LIMITS  # a value at or beyond either limit is censored
    # What the codes 0, 1, ... stand for, if the column holds text, or numbers in another order.
    texts: tuple[Any, ...] = ()
    levels: tuple[float, ...] = ()  # the sorted values or codes of a nominal or ordinal column
    # The proportion of each level, or the proportions below, between and above the limits.
    shares: tuple[float, ...] = ()
    # Whether the kind was guessed. A new number in ``valid_range`` then counts as the nearest score
    # or count, or as censored, since the user never said that there can be no others.
    is_inferred: bool = False
    valid_range: tuple[float, float] = NO_LIMITS  # a guess says nothing of the numbers outside it
    missing_codes: tuple[float, ...] = ()  # the numbers that stand for a missing value
    # What the table records for a value beyond each limit, such as 0, or infinity for the limit.
    stand_ins: tuple[float, float] = NO_LIMITS
    limit_columns: tuple[int, int] = (-1, -1)  # the columns that hold each row's limits, or -1
    dummies: tuple[int, ...] = ()  # the columns of 0 and 1 that hold the levels, from this one on

    @property
    def recorded_limits(self) -> tuple[float, float]:
        """The values that the table records for cells beyond the lower and the upper limit."""
        low, high = np.where(np.isfinite(self.stand_ins), self.stand_ins, self.limits).tolist()
        return low, high

    @property
    def has_levels(self) -> bool:
        """Whether the column is nominal or ordinal."""
        return self.name in ("nominal", "ordinal")

    @property
    def holds_numbers(self) -> bool:
        """Whether the values have a mean. Text has none, nor have codes declared nominal."""
        return not self.texts and (self.name != "nominal" or self.is_inferred)

    @property
    def alone(self) -> "Kind":
        """The kind in a table that lacks the columns of its limits, and its other dummies."""
        return self._replace(limit_columns=(-1, -1), dummies=())

    @property
    def is_discrete(self) -> bool:
        """Whether the column is nominal, ordinal or a count."""
        return self.has_levels or self.name == "count"

    @property
    def is_wholly_censored(self) -> bool:
        """Whether all the fitted cells were beyond the same one of the column's limits."""
        return self.name == "continuous" and 1.0 in self.shares[::2]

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


def limit_columns(kinds: Kinds) -> set[int]:
    """Return the columns that hold the limits of other columns. Their kind is "ignore"."""
    return {j for kind in kinds.values() for j in kind.limit_columns if j >= 0}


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


def _checked_kind(column: Any, kind: Any) -> str | tuple[Any, ...]:
    """Return the name of a kind, or the levels of an ordinal column."""
    if not isinstance(kind, list | tuple):
        return _options.check_choice(f"column_kinds[{column!r}]", kind, KINDS)
    levels = tuple(level.item() if isinstance(level, np.generic) else level for level in kind)
    if all(isinstance(level, str | Real) for level in levels) and len(set(levels)) == len(kind) > 1:
        return levels
    raise ValueError(
        f"column_kinds[{column!r}] must list two or more different levels, as text or numbers; got "
        f"{kind!r}."
    )


def checked_kinds(column_kinds: Any) -> dict[Any, Any]:
    """Check an estimator's ``column_kinds``. One kind for all columns gets the key ``...``."""
    if isinstance(column_kinds, str) and column_kinds in ("auto", *KINDS):
        return {} if column_kinds == "auto" else {...: column_kinds}
    if not hasattr(column_kinds, "items"):
        raise ValueError(
            "column_kinds must be 'auto', one kind for all columns, such as 'ordinal', or a "
            f"mapping from columns to kinds, such as {{'pain': 'ordinal'}}; got {column_kinds!r}."
        )
    return {column: _checked_kind(column, kind) for column, kind in column_kinds.items()}


def _checked_limit_pair(column: Any, pair: Any) -> tuple[float | str, float | str]:
    ends = list(pair) if isinstance(pair, tuple | list | np.ndarray) else []
    if len(ends) == 2 and all(end is None or isinstance(end, Real | str) for end in ends):
        numbers = [
            float(end) if isinstance(end, Real) else infinity
            for end, infinity in zip(ends, NO_LIMITS, strict=True)
        ]
        if numbers[0] < numbers[1]:
            low, high = (
                end if isinstance(end, str) else number
                for end, number in zip(ends, numbers, strict=True)
            )
            return low, high
    raise ValueError(
        f"limits[{column!r}] must be (low, high), with low below high. An end is a number, None if "
        f"it is open, or the name of a column that holds each row's limit; got {pair!r}."
    )


def checked_limits(limits: Any) -> dict[Any, tuple[float | str, float | str]]:
    """Check an estimator's ``limits``. An open end becomes infinite."""
    if limits is None:
        return {}
    if not hasattr(limits, "items"):
        raise ValueError(
            "limits must be None or a mapping from columns to (low, high), such as "
            f"{{'lead': (0.5, None)}}; got {limits!r}."
        )
    return {column: _checked_limit_pair(column, pair) for column, pair in limits.items()}
