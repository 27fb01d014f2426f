"""Numbers that stand for a missing value, such as 99 or -1, at the ends of a column."""

import re

import numpy as np

from msdbfa._data.column_stats import FEW_VALUES, OUTLYING_SPANS, TAIL_SHARE
from msdbfa._typing import Floats

# Such as 9, -999, 98, 9997, 999.9, 77, 888 and -1.
_CODE_PATTERN = re.compile(r"-?(9+[5-8]?(\.9+)?|88+|77+)|-[1-9]")
MIN_CODED_ROWS = 3  # the fit sets a lone far value aside anyway
MAX_CODES = 4  # at one end of a column, as in 96, 97, 98 and 99
CODE_GAP = 0.5  # of the span of the other values: a code this far away is no part of their tail
# A nearer code must stand out from the N_ADJACENT values next to it, in its count and its distance.
N_ADJACENT, COUNT_RATIO, GAP_RATIO = 5, 3.0, 4.0


def _end_codes(values: Floats, counts: Floats, sign: int, known_codes: set[float]) -> list[float]:
    """Return the codes at a column's upper end if ``sign`` is 1, or at its lower end if -1.

    ``values`` are the distinct values times ``sign``, in rising order, and ``counts`` their numbers
    of rows. A single cell is enough for one of the ``known_codes`` of other columns.
    """
    for n_codes in range(min(MAX_CODES, len(values) - 2), 0, -1):
        codes, others = (sign * values[-n_codes:]).tolist(), values[:-n_codes]
        if counts[-n_codes:].sum() < MIN_CODED_ROWS and not known_codes.issuperset(codes):
            continue
        gap = values[-n_codes] - others[-1]
        n_trimmed = int(TAIL_SHARE * len(others))
        span = others[-1 - n_trimmed] - others[n_trimmed]
        has_many_values = len(others) > FEW_VALUES
        if not all(_CODE_PATTERN.fullmatch(f"{code:.7g}") for code in codes):
            # One value far beyond all others, such as 65535, is a code too. But 0 is a value.
            if n_codes == 1 and codes != [0] and has_many_values and gap > OUTLYING_SPANS * span:
                return codes
            continue
        if gap > CODE_GAP * span and gap > 2 * np.median(np.diff(others)):
            return codes
        usual_count = np.median(counts[:-n_codes][-N_ADJACENT:])
        is_frequent = counts[-n_codes:].max() >= COUNT_RATIO * usual_count
        # Codes are chosen a whole number beyond the range. A nearer tie is a bound, as -1 often is.
        is_apart = gap >= 1 and gap > GAP_RATIO * np.median(np.diff(others[-N_ADJACENT - 1 :]))
        is_only_negative = sign < 0 and codes[0] < 0 and others[-1] <= 0
        if has_many_values and is_frequent and (is_apart or is_only_negative):
            return codes
    return []


def _column_codes(column: Floats, known_codes: set[float]) -> list[float]:
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    low = _end_codes(-values[::-1], counts[::-1].astype(float), -1, known_codes)
    high = _end_codes(values[len(low) :], counts[len(low) :].astype(float), 1, known_codes)
    return sorted(low + high)


def find_codes(X: Floats, expected: frozenset[float] = frozenset()) -> dict[int, list[float]]:
    """Return the missing-value codes of each column that has any, given distinct rows.

    A single cell is enough for an ``expected`` code, or for one that another column has.
    """
    ends = np.array([np.fmin.reduce(X, axis=0), np.fmax.reduce(X, axis=0)])
    is_tied = ((ends[:, None] == X).sum(axis=1) >= MIN_CODED_ROWS) & (ends != 0)
    is_usual = np.isin(ends, [-9, 9, 98, 99, 999, 9999])  # the last of several codes may be rare
    suspects = np.flatnonzero((is_tied | is_usual).any(axis=0))
    by_column = {j: _column_codes(X[:, j], set()) for j in suspects}
    known_codes = {code for codes in by_column.values() for code in codes} | expected
    for j in np.flatnonzero(np.isin(ends, list(known_codes)).any(axis=0)):
        by_column[j] = _column_codes(X[:, j], known_codes)
    return {int(j): codes for j, codes in sorted(by_column.items()) if codes}
