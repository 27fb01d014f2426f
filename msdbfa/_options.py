"""Checks of users' arguments. Each returns the value, or raises a ValueError that names it."""

from collections.abc import Collection, Iterable
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state, check_scalar

MAX_LIST_LENGTH = 100_000  # a longer list is a mistake, such as a huge range
MAX_RESAMPLES = 100_000  # more bootstrap resamples would take days


def _invalid(name: str, requirement: str, value: Any) -> ValueError:
    return ValueError(f"{name} must be {requirement}; got {value!r}.")


def _check_number(
    name: str, value: Any, requirement: str, number_type: type, **bounds: Any
) -> None:
    """Apply scikit-learn's ``check_scalar``, refuse a bool and NaN too, and raise ValueError."""
    try:
        check_scalar(value, name, number_type, **bounds)
    except (TypeError, ValueError):
        raise _invalid(name, requirement, value) from None
    if isinstance(value, bool) or value != value:
        raise _invalid(name, requirement, value)


def check_integer(name: str, value: Any, lowest: int, highest: float = np.inf) -> int:
    """Return an integer from ``lowest`` to ``highest``, both included."""
    upper = f" and at most {highest:,}" if np.isfinite(highest) else ""
    requirement = f"an integer of at least {lowest}{upper}"
    _check_number(name, value, requirement, Integral, min_val=lowest, max_val=highest)
    return int(value)


def check_non_negative(name: str, value: Any) -> float:
    """Return a finite number that is 0 or more."""
    requirement = "a finite number of at least 0"
    _check_number(
        name, value, requirement, Real, min_val=0, max_val=np.inf, include_boundaries="left"
    )
    return float(value)


def check_list(name: str, value: Any) -> list[Any]:
    """Return an iterable's items, up to MAX_LIST_LENGTH + 1 of them, or a lone value in a list."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        return [value]
    values = list(islice(value, MAX_LIST_LENGTH + 1))
    if not values:
        raise ValueError(f"{name} must not be empty.")
    return values


def check_integers(name: str, value: Any, highest: float = np.inf, *, lowest: int = 1) -> list[int]:
    """Return one or more integers within some bounds, distinct and sorted."""
    return sorted({check_integer(name, item, lowest, highest) for item in check_list(name, value)})


def check_level(level: Any) -> None:
    """Refuse a confidence level that is not strictly between 0 and 1."""
    if not 0 < check_non_negative("level", level) < 1:
        raise ValueError(f"level must be between 0 and 1; got {level!r}.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return one of the given strings."""
    if not isinstance(value, str) or value not in choices:
        raise _invalid(name, "one of " + ", ".join(map(repr, choices)), value)
    return str(value)


def is_auto(name: str, value: Any) -> bool:
    """Return whether a value is "auto", and refuse any other string."""
    return isinstance(value, str) and check_choice(name, value, ["auto"]) == "auto"


def check_flag(name: str, value: Any) -> bool:
    """Return True or False."""
    if not isinstance(value, bool | np.bool_):
        raise _invalid(name, "True or False", value)
    return bool(value)


def check_df(value: Any) -> str | float:
    """Return the degrees of freedom: "free", "shared" or a positive number."""
    if isinstance(value, str) and value in ("free", "shared"):
        return str(value)
    requirement = "'free', 'shared' or a number above 0 (np.inf included)"
    _check_number("df", value, requirement, Real, min_val=0, include_boundaries="neither")
    return float(value)


def check_verbose(value: Any) -> bool | None:
    """Return whether to show progress, or None if that depends on where the output goes."""
    if value is None:
        return None
    return value if isinstance(value, bool) else check_integer("verbose", value, 0) > 0


def check_n_jobs(value: Any) -> int | None:
    """Return None or a number of jobs; a negative number counts back from the number of cores."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Integral) or value == 0:
        raise _invalid("n_jobs", "None or an integer other than 0", value)
    return int(value)


def draw_seed(random_state: Any) -> int:
    """Return a seed from None, an integer, a RandomState or a Generator."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    try:
        return int(check_random_state(random_state).randint(2**31 - 1))
    except ValueError:
        requirement = "None, an integer in [0, 2**32), a RandomState or a Generator"
        raise _invalid("random_state", requirement, random_state) from None
