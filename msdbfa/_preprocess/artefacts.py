"""Marks of how a table was kept, which make false groups: codes, identifiers and repeated rows."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from msdbfa._data.column_stats import FEW_VALUES, OUTLYING_SPANS, TAIL_SHARE
from msdbfa._data.dataset import Dataset
from msdbfa._data.header import MAX_NAMES_SHOWN, Header
from msdbfa._data.rows import Block
from msdbfa._typing import Bools, Floats

# Codes for "no answer"

# Such as 9, -999, 98, 9997, 999.9, 77, 888 and -1.
_CODE_PATTERN = re.compile(r"-?(9+[5-8]?(\.9+)?|88+|77+)|-[1-9]")
MIN_CODED = 3  # rows; the fit sets a lone far value aside anyway
MAX_CODES = 4  # at one end of a column, as in 96, 97, 98 and 99
CODE_GAP = 0.5  # of the span of the other values: such a gap is no part of their tail
# A nearer code must stand out from the values next to it, in its count and in its distance.
NEXT_VALUES, PILE_RATIO, GAP_RATIO = 5, 3.0, 4.0

# Identifiers

MIN_SERIAL = 20  # values; fewer can be evenly spread by chance
# Independent draws as dense as these would have this many ties, so having none is no chance.
EXPECTED_TIES = 10.0
EQUAL_COUNTS = 0.95  # the share of an identifier's values that occur equally often
MAX_READ = 20_000  # values of one column, from the middle of a large table's range

# Repeated rows

REPEATED_SHARE = 0.2  # of the distinct rows; fewer repeats add little false evidence
# Rows that would tie with another this seldom, if the columns were independent, do not tie by
# chance. It is small because real columns are correlated.
CHANCE_OF_TIE = 0.01
HEAVY_QUANTILE, HEAVY_RATIO = 0.9, 3.0  # one much repeated row says nothing of the others


def _end_codes(values: Floats, counts: Floats, sign: int, known: set[float]) -> list[float]:
    """Return the codes at the upper end of a column's sorted distinct values.

    Parameters
    ----------
    values : ndarray
        The column's distinct values times ``sign``, in rising order.
    counts : ndarray
        The number of distinct rows that have each.
    sign : int
        1 for the column's upper end, and -1 for its lower end.
    known : set of float
        Codes of other columns, for which a single cell is enough.
    """
    for n_codes in range(min(MAX_CODES, len(values) - 2), 0, -1):
        codes, others = (sign * values[-n_codes:]).tolist(), values[:-n_codes]
        n_coded, gap = counts[-n_codes:].sum(), values[-n_codes] - others[-1]
        if n_coded < MIN_CODED and not known.issuperset(codes):
            continue
        trimmed = int(TAIL_SHARE * len(others))
        span, is_rich = others[-1 - trimmed] - others[trimmed], len(others) > FEW_VALUES
        if not all(_CODE_PATTERN.fullmatch(f"{code:.7g}") for code in codes):
            # One value far beyond all others, such as 65535, is a code too. But 0 is a value.
            if n_codes == 1 and codes != [0] and is_rich and gap > OUTLYING_SPANS * span:
                return codes
            continue
        if gap > CODE_GAP * span and gap > 2 * np.median(np.diff(others)):
            return codes
        is_pile = counts[-n_codes:].max() >= PILE_RATIO * np.median(
            counts[:-n_codes][-NEXT_VALUES:]
        )
        is_apart = gap > GAP_RATIO * np.median(np.diff(others[-NEXT_VALUES - 1 :]))
        is_only_negative = sign < 0 and codes[0] < 0 and others[-1] <= 0
        if is_rich and is_pile and (is_apart or is_only_negative):
            return codes
    return []


def _column_codes(column: Floats, known: set[float]) -> list[float]:
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    low = _end_codes(-values[::-1], counts[::-1].astype(float), -1, known)
    values, counts = values[len(low) :], counts[len(low) :]
    return sorted(low + _end_codes(values, counts.astype(float), 1, known))


def _find_codes(X: Floats) -> dict[int, list[float]]:
    """Return the codes of each column of some distinct rows that has any."""
    ends = np.array([np.fmin.reduce(X, axis=0), np.fmax.reduce(X, axis=0)])
    is_piled = ((ends[:, None] == X).sum(axis=1) >= MIN_CODED) & (ends != 0)
    is_round = np.isin(ends, [-9, 9, 98, 99, 999, 9999])  # the last of several codes may be rare
    found = {
        j: _column_codes(X[:, j], set()) for j in np.flatnonzero((is_piled | is_round).any(axis=0))
    }
    known = {code for codes in found.values() for code in codes}
    for j in np.flatnonzero(np.isin(ends, list(known)).any(axis=0)):
        found[j] = _column_codes(X[:, j], known)
    return {int(j): codes for j, codes in sorted(found.items()) if codes}


def _is_serial(values: Floats) -> bool:
    """Tell whether some integers are far more evenly spread than measurements could be."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < MIN_SERIAL or np.bincount(counts).max() < EQUAL_COUNTS * len(counts):
        return False
    gaps = np.diff(distinct)
    if counts.max() > 1:  # several rows for each subject, or a measurement with a few ties
        return bool(counts.min() > 1 and np.median(gaps) == 1)
    return bool((gaps == gaps[0]).all() or len(gaps) / (2 * np.median(gaps)) > EXPECTED_TIES)


def _values_between(block: Block, j: int, low: float, high: float) -> Floats:
    column = block.X[block.row_weights > 0, j]
    return column[(low <= column) & (column <= high)]


def _find_identifiers(data: Dataset) -> list[int]:
    """Return the columns of serial numbers. Where most columns look so, they hold ranks."""
    X, found = data.raw_subsample.X, []
    is_whole = ~(np.floor(X) < X).any(axis=0) & (data.columns.scale > 0)
    is_whole[list(data.columns.kinds)] = False
    for j in np.flatnonzero(is_whole).tolist():
        values = np.sort(X[~np.isnan(X[:, j]), j])
        # A subsample thins the values, so all the rows are read, within a part of the range.
        if not data.is_small and len(np.unique(values)) > len(values) / 2:
            middle = len(values) // 2
            reach = min(middle - 1, MAX_READ * len(values) // (2 * data.table.rows.count()) + 1)
            window = values[middle - reach], values[middle + reach]
            values = data.table.rows.joined(_values_between, j, *window)
        if _is_serial(values):
            found.append(j)
    return found if 2 * len(found) <= np.count_nonzero(data.columns.scale) else []


def rows_tie_by_chance(block: Block) -> bool:
    """Tell whether a table has so few different values that independent rows can be equal."""
    log_chance = np.log(len(block.X))
    for column in block.X.T:
        counts = np.unique(column, return_counts=True)[1]
        log_chance += np.log(np.sum((counts / len(column)) ** 2))
        if log_chance < np.log(CHANCE_OF_TIE):
            return False
    return True


def capped_weights(weights: Floats) -> Floats:
    """Return row weights with the heaviest cut down to a few times the typical."""
    return np.minimum(weights, HEAVY_RATIO * np.quantile(weights, HEAVY_QUANTILE))


def evidence_per_weight(block: Block) -> float:
    """Return how many independent rows one unit of a block's weights is worth.

    Where rows cannot tie by chance, a weight or a repeat is no new evidence. They then count as
    Kish's effective sample size.
    """
    weights = block.row_weights
    if (weights == 1).all() or rows_tie_by_chance(block):
        return 1.0
    weights = capped_weights(weights)
    return float(weights.sum() / np.sum(weights**2))


def _has_weights(block: Block) -> bool:
    return block.weights is not None


def _repeated_share(data: Dataset) -> float:
    """Return the share of the distinct rows that stand more than once, if that is a fault."""
    share = float(np.mean(data.raw_subsample.row_weights > 1))
    if share < REPEATED_SHARE or data.is_discrete or data.table.rows.reduce(max, _has_weights):
        return 0.0
    return 0.0 if rows_tie_by_chance(data.raw_subsample) else share


class CellMask(NamedTuple):
    """The cells that are taken as missing: (k, p) codes padded with NaN, and whole columns."""

    codes: Floats
    ignored: Bools

    def apply(self, X: Floats) -> Floats:
        """Return a copy of some rows with NaN in those cells."""
        X = np.where(self.ignored, np.nan, X)
        for codes in self.codes:
            X[codes == X] = np.nan
        return X

    @property
    def codes_alone(self) -> "CellMask":
        """The mask with the same codes, which ignores no column."""
        return self._replace(ignored=np.zeros_like(self.ignored))

    def of_block(self, block: Block) -> Block:
        """Apply it to a block."""
        return block._replace(X=self.apply(block.X))


@dataclass(frozen=True)
class Artefacts:
    """What was found in one table."""

    header: Header
    codes: dict[int, list[float]]  # by column
    identifiers: list[int]
    repeated_share: float  # of the distinct rows, or 0

    @classmethod
    def of(cls, data: Dataset) -> Self:
        """Search a table. The cells of a matrix are not columns, so only its repeats count."""
        if data.table.shape:
            return cls(data.table.header, {}, [], _repeated_share(data))
        codes = _find_codes(data.raw_subsample.X)
        for j, kind in data.columns.kinds.items():
            # A level can have any number, and a pile at or beyond a limit has been explained.
            own = [code for code in codes.pop(j, []) if kind.limits[0] < code < kind.limits[1]]
            if own and not (kind.texts or kind.name == "nominal"):
                codes[j] = own
        return cls(data.table.header, codes, _find_identifiers(data), _repeated_share(data))

    def mask(self) -> CellMask | None:
        """Return what takes the codes and the identifiers as missing, if there are any."""
        if not self.codes and not self.identifiers:
            return None
        p = self.header.n_columns
        codes = np.full((max(map(len, self.codes.values()), default=0), p), np.nan)
        for j, own in self.codes.items():
            codes[: len(own), j] = own
        return CellMask(codes, np.isin(np.arange(p), self.identifiers))

    def cautions(self, were_mended: bool) -> list[str]:
        """Return a message for each finding, with what was done or what the user can do."""
        texts = []
        if self.codes:
            values = sorted({code for codes in self.codes.values() for code in codes})
            listed = ", ".join(f"{code:.10g}" for code in values[:MAX_NAMES_SHOWN])
            text = (
                f"Column {self.header.names(list(self.codes))} has cells of {listed}, apart from "
                "its other values, which looks like a code for a missing value. "
            )
            if were_mended:
                texts.append(text + "They were taken as missing. To confirm that, make them NaN.")
            else:
                texts.append(text + "Such cells make false groups: replace them by NaN.")
        if self.identifiers:
            text = f"Column {self.header.names(self.identifiers)} looks like a serial number. "
            if were_mended:
                texts.append(text + "It was left out. Drop it from X to confirm that.")
            else:
                texts.append(text + "An identifier makes false groups: leave it out.")
        if self.repeated_share:
            text = (
                f"{self.repeated_share:.0%} of the distinct rows are repeated, as after a join, "
                "though their values are too varied to tie by chance. "
            )
            if were_mended:
                text += "The copies were not taken as more evidence, but they count in the sizes: "
            else:
                text += "Copies count as evidence, which makes false groups and small errors: "
            texts.append(text + "use drop_duplicates() first.")
        return texts


def with_artefact_warnings(data: Dataset) -> Dataset:
    """Add the cautions for an estimator that fits the table as it is."""
    return replace(data, cautions=(*data.cautions, *Artefacts.of(data).cautions(were_mended=False)))
