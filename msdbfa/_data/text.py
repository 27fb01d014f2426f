"""What a column of text is: categories, something to leave out, or numbers that were misread."""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple, Self

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import get_pandas

from msdbfa._data import containers
from msdbfa._data.containers import NUMERIC, as_array, is_absent, is_pandas, reads_as_number
from msdbfa._data.kinds import MAX_LEVELS
from msdbfa._data.value_labels import is_number
from msdbfa._typing import Ints

MAX_COUNTED_TEXTS = 4 * MAX_LEVELS  # this many distinct texts are enough to tell a column's kind
# More than FEW_NAMES texts, with fewer than ROWS_PER_LEVEL rows each, are names or free text.
ROWS_PER_LEVEL, FEW_NAMES = 3, 10
FEW_NUMBERS = 6  # this few distinct numbers beside words are categories, as in "2", "4", "more"
MAX_SCALE_POINTS = 12  # more numbers than this are no rating scale, on which every label matters
REGULAR_FRACTION = 0.9  # a column is dates, or unsplit lines, if this much of its text looks so

_PLAIN = r"[-+−(]?\s*[$€£¥]?\s*[-+−]?(?:\d[\d.,'\u2019\s]*|[.,]\d+)(?:[eE][-+]?\d+)?\s*[-)%$€£*]?"
_NUMBER = re.compile(
    rf"(?P<bound>[<>≤≥]=?)?\s*(?P<plain>{_PLAIN})(?P<unit>(?:[^\W\d]|[°/])[\w/°%.]{{0,7}})?"
)
_ORDINAL_SUFFIXES = ("st", "nd", "rd", "th")  # as in "2nd", which is no unit
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:[ap]m|z|utc|[-+]\d\d:?\d\d)?"
_DAY = (
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d\d){{1,2}}|(?:19|20)\d\d-[01]\d|"
    rf"(?:\d\d?[-/ ])?{_MONTH}[-/ ]+(?:\d\d?,? )?(?:\d\d){{1,2}}"
)
_DATE = re.compile(rf"(?:{_DAY})(?:[t, ]+{_TIME})?|{_TIME}")
_MISSING_MARKER = re.compile(r"#.*|\W+|n/?[ad]|n\.[ad]\.?|nan|null|none|missing|-?inf")


def level_key(cell: Any) -> str:
    """Return what the spellings of one level have in common. A blank cell gives ""."""
    key = " ".join(unicodedata.normalize("NFKC", _as_text(cell)).split()).casefold()
    return key[:-1] if key.endswith(".") and key[:-1].replace(" ", "").isalpha() else key


def level_codes(cells: Sequence[Any], levels: Sequence[Any]) -> list[int | None]:
    """Return each cell's index among some levels, or None if it is none of them.

    A cell that is spelt as no level is may still have the ``level_key`` of just one.
    """
    by_text = {_as_text(level): k for k, level in enumerate(levels)}
    keys = list(map(level_key, levels))
    n_levels = Counter(keys)
    by_key = {key: k for k, key in enumerate(keys) if n_levels[key] == 1}
    return [by_text.get(_as_text(cell), by_key.get(level_key(cell))) for cell in cells]


def _as_text(cell: Any) -> str:
    """Return a cell as text. A whole number has no decimals, whatever its type."""
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def distinct_cells(column: Any) -> tuple[list[Any], Ints]:
    """Return a column's distinct values in order of appearance, and each row's index or -1."""
    if is_pandas(column):
        indices, values = column.factorize()
        return list(values), indices
    seen: dict[Any, int] = {}
    cells = as_array(column).tolist()
    indices = np.fromiter((seen.setdefault(c, len(seen)) for c in cells), np.intp, len(cells))
    is_present = np.array([not is_absent(cell) for cell in seen], dtype=bool)
    renumbered = np.where(is_present, np.cumsum(is_present) - 1, -1)
    return [cell for cell in seen if not is_absent(cell)], renumbered[indices]


def _dictionaries(arrow: Any) -> list[list[Any]]:
    """Return the categories of each chunk of a dictionary-encoded Arrow array."""
    return [chunk.dictionary.to_pylist() for chunk in getattr(arrow, "chunks", [arrow])]


def categories_of(column: Any) -> tuple[list[Any], bool] | None:
    """Return a categorical column's categories and whether they are ordered, or else None."""
    if (arrow := containers.as_arrow_dictionary(column)) is not None:
        return list(dict.fromkeys(chain(*_dictionaries(arrow)))), bool(arrow.type.ordered)
    if is_pandas(column):
        is_categorical = hasattr(getattr(column, "dtype", None), "categories")
        return (list(column.cat.categories), bool(column.cat.ordered)) if is_categorical else None
    dtype = getattr(nw.from_native(column, series_only=True, pass_through=True), "dtype", None)
    if isinstance(dtype, nw.Enum):
        return list(dtype.categories), True
    return ([], False) if isinstance(dtype, nw.Categorical) else None


def _is_date(cell: Any) -> bool:
    is_period = (pd := get_pandas()) is not None and isinstance(cell, pd.Period)
    return is_period or isinstance(cell, datetime.date | datetime.time | np.datetime64)


class TextCounts(NamedTuple):
    """How often a column's first distinct texts occur. A column of dates has no counts."""

    counts: dict[str, int]
    first_rows: dict[str, int]  # the row in which each text first appears
    is_categorical: bool = False  # whether the column's type is a categorical one
    # If the categories are ordered: those of each part of the column, such as a Dask partition.
    orders: tuple[tuple[str, ...], ...] = ()
    numbers: dict[str, Any] = {}  # the categories that are numbers, by their text  # noqa: RUF012

    @classmethod
    def of(cls, column: Any) -> Self | None:
        """Count the texts of a column. Return None unless it holds text, categories or dates."""
        arrow = containers.as_arrow_dictionary(column)
        kind = column.dtype.kind if is_pandas(column) else as_array(column[:1]).dtype.kind
        if kind in "cmM" or (kind in NUMERIC and arrow is None):
            return cls({}, {}) if kind == "M" else None
        try:
            values, indices = distinct_cells(column)
        except TypeError:  # such as lists, which the conversion to numbers refuses
            return None
        if values and all(map(_is_date, values)):
            return cls({}, {})
        categories, is_ordered = categories_of(column) or (None, False)
        holds_intervals = categories is not None and any(hasattr(v, "closed") for v in values[:1])
        numbers = {_as_text(value): value for value in categories or () if is_number(value)}
        if not (
            holds_intervals or numbers or any(isinstance(value, str | bytes) for value in values)
        ):
            return None
        # An error must be able to show the first text that is no number, however late it comes.
        later = enumerate(map(_as_text, values[MAX_COUNTED_TEXTS:]), MAX_COUNTED_TEXTS)
        first_word = next((k for k, t in later if t.strip() and not reads_as_number(t)), 0)
        is_counted = (indices >= 0) & (indices < MAX_COUNTED_TEXTS)
        rows = np.flatnonzero(is_counted | (indices == first_word))
        counted, firsts, sizes = np.unique(indices[rows], return_index=True, return_counts=True)
        counts, first_rows = Counter[str](), dict[str, int]()
        for k, size, row in zip(counted.tolist(), sizes.tolist(), rows[firsts], strict=True):
            text = _as_text(values[k])
            if text.strip():
                counts[text] += size
                first_rows.setdefault(text, int(row))
        parts = [categories or ()] if arrow is None else _dictionaries(arrow)
        orders = tuple(tuple(map(_as_text, part)) for part in parts) if is_ordered else ()
        return cls(counts, first_rows, categories is not None, orders, numbers) if counts else None

    @property
    def reads_as_numbers(self) -> bool:
        """Whether every text is a plain number."""
        return all(map(reads_as_number, self.counts))

    @property
    def labels(self) -> list[str]:
        """The texts that were not numbers in the column."""
        return [text for text in self.counts if text not in self.numbers]

    @property
    def is_labelled_measurement(self) -> bool:
        """Whether a categorical holds many numbers, of which a few were replaced by labels."""
        return len(self.counts) > max(MAX_SCALE_POINTS, 2 * len(self.labels)) and bool(self.labels)

    @property
    def is_varied(self) -> bool:
        """Whether there are too many different texts for the rows, as there are of names."""
        n_texts, n_rows = len(self.counts), sum(self.counts.values())
        return n_texts > FEW_NAMES and ROWS_PER_LEVEL * n_texts > n_rows

    def plus(self, later: Self, first_row: int) -> Self:
        """Add the counts of a later part of the column, which starts at ``first_row``."""
        counts = Counter(self.counts) + Counter(later.counts)
        rows = {text: first_row + row for text, row in later.first_rows.items()} | self.first_rows
        orders = tuple(dict.fromkeys(self.orders + later.orders))
        return type(self)(counts, rows, later.is_categorical, orders, self.numbers | later.numbers)

    def error(self, title: str, advice: str) -> ValueError:
        """Return the error for text in a numeric column. It shows a text that is no number."""
        text = min(self.counts, key=lambda text: (reads_as_number(text), self.first_rows[text]))
        return containers.text_error(title, text, self.first_rows[text], advice)


TextColumns = dict[int, TextCounts]  # by the column's position


def count_texts(table: containers.RawTable) -> TextColumns:
    """Return the counts for a table's columns of text, categories or dates."""
    all_counts = enumerate(map(TextCounts.of, table.columns))
    return {j: counts for j, counts in all_counts if counts is not None}


def _match_numbers(keys: list[str]) -> list[re.Match[str]]:
    """Match the texts that are numbers. A rare unit after an integer, as in "3b", is a code."""
    matches = [m for m in map(_NUMBER.fullmatch, keys) if m and m["unit"] not in _ORDINAL_SUFFIXES]
    units = Counter(match["unit"] for match in matches)
    return [
        match
        for match in matches
        if not (match["unit"] and match["plain"].isdigit()) or 2 * units[match["unit"]] > len(keys)
    ]


def _holds_numbers(counts: Counter[str], is_categorical: bool) -> bool:
    """Tell whether texts, counted by ``level_key``, are numbers that a few odd cells made text."""
    numbers = _match_numbers(list(counts))
    are_integers = all(match["plain"].strip(" -").isdigit() for match in numbers)
    is_level = reads_as_number if len(counts) <= FEW_NAMES else str.isdigit
    if is_categorical and all(map(is_level, counts)):
        return False
    if len(numbers) > FEW_NUMBERS or counts.total() < ROWS_PER_LEVEL * len(counts):
        return 2 * len(numbers) > len(counts)
    plain = {match[0] for match in numbers if not (match["bound"] or match["unit"])}
    if not plain or 2 * sum(counts[match[0]] for match in numbers) <= counts.total():
        return False
    others = [key for key in counts if key not in plain]
    return not are_integers or all(
        counts[key] == 1 or _MISSING_MARKER.fullmatch(key) for key in others
    )


def _holds_lines(texts: list[str], column_name: str) -> bool:
    """Tell whether the texts are whole lines of a file that was read with the wrong separator."""
    for separator in (";", "\t", "|", ",", " "):
        lines = [text.split(separator) for text in texts]
        width, n_regular = Counter(map(len, lines)).most_common(1)[0]
        if width < 2 or n_regular < REGULAR_FRACTION * len(lines):
            continue
        n_numbers = [sum(bool(re.fullmatch(_PLAIN, field)) for field in line) for line in lines]
        name_splits_too = separator != " " and len(column_name.split(separator)) == width
        if name_splits_too or (np.median(n_numbers) >= 2 and len(lines) > FEW_NAMES):
            return True
    return False


def _advice_on_numbers(keys: list[str], column: Any) -> str:
    """Return advice on ``limits`` if some text is like "<0.5", or else on ``column_kinds``."""
    for match in _match_numbers(keys):
        if match["bound"] and reads_as_number(limit := match["plain"].strip().replace(",", ".")):
            pair = f"({limit}, None)" if match["bound"][0] in "<≤" else f"(None, {limit})"
            return (
                f"A value such as {match[0]!r} is censored: put the limit in its place, and pass "
                f"limits={{{column!r}: {pair}}}."
            )
    return f"If it holds categories, pass column_kinds={{{column!r}: 'nominal'}}."


def reason_to_ignore(texts: TextCounts, title: str, column: Any) -> str:
    """Return why a column of undeclared kind is no category, or "". Misread numbers are refused.

    ``title`` names the column in an error, and ``column`` is its key in ``column_kinds``.
    """
    if not texts.counts:
        return "dates"
    if texts.orders or (texts.numbers and len(texts.counts) <= MAX_SCALE_POINTS):
        return ""
    counts = Counter[str]()
    for text, count in texts.counts.items():
        counts[level_key(text)] += count
    are_dates = sum(bool(_DATE.fullmatch(key)) for key in counts) >= REGULAR_FRACTION * len(counts)
    if are_dates and not (texts.is_categorical and len(counts) <= MAX_SCALE_POINTS):
        return "dates"
    if _holds_numbers(counts, texts.is_categorical):
        raise texts.error(title, _advice_on_numbers(list(counts), column))
    if _holds_lines(list(texts.counts), str(column)):
        raise texts.error(title, "It looks like whole lines: check the separator of the file.")
    is_varied = texts._replace(counts=counts).is_varied
    return "names or free text" if is_varied or len(counts) == counts.total() > 2 else ""


def too_many_levels_error(title: str, column: Any) -> ValueError:
    """Return the error for a column with too many levels."""
    return ValueError(
        f"{title} has more levels than the limit of {MAX_LEVELS}. Join its rare levels, or leave "
        f"it out with column_kinds={{{column!r}: 'ignore'}}."
    )
