"""What a column of text is: categories, something to leave out, or numbers that were misread."""

import datetime
import re
import unicodedata
from collections import Counter
from typing import Any, NamedTuple, Self

import numpy as np

from msdbfa._data.containers import (
    NUMERIC,
    RawTable,
    as_array,
    is_absent,
    is_pandas,
    reads_as_number,
    refuse_text,
)
from msdbfa._data.kinds import MAX_LEVELS, Kind
from msdbfa._typing import Ints

MAX_TALLIED = 4 * MAX_LEVELS  # distinct texts; so many show what a column is
# With fewer rows for each distinct text, and more texts than this, they are names or free text.
ROWS_PER_LEVEL, FEW_NAMES = 3, 10
FEW_NUMBERS = 6  # distinct ones; so few beside words are categories, as in "2", "4" and "more"
REGULAR_SHARE = 0.9  # of the texts: so many with one form make them dates, or undivided lines

_PLAIN = r"[-+−(]?\s*[$€£¥]?\s*[-+−]?(?:\d[\d.,'\u2019\s]*|[.,]\d+)(?:[eE][-+]?\d+)?\s*[-)%$€£*]?"
_NUMBER = re.compile(
    rf"(?P<bound>[<>≤≥]=?)?\s*(?P<plain>{_PLAIN})(?P<unit>(?:[^\W\d]|[°/])[\w/°%.]{{0,7}})?"
)
_RANKS = ("st", "nd", "rd", "th")  # as in "2nd", which is no unit
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:[ap]m|z|utc|[-+]\d\d:?\d\d)?"
_DAY = (
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d\d){{1,2}}|(?:19|20)\d\d-[01]\d|"
    rf"(?:\d\d?[-/ ])?{_MONTH}[-/ ]+(?:\d\d?,? )?(?:\d\d){{1,2}}"
)
_DATE = re.compile(rf"(?:{_DAY})(?:[t, ]+{_TIME})?|{_TIME}")
_NO_VALUE = re.compile(r"#.*|\W+|n/?[ad]|n\.[ad]\.?|nan|null|none|missing|-?inf")


def key_of(cell: Any) -> str:
    """Return what the spellings of one level have in common. A blank cell gives ""."""
    key = " ".join(unicodedata.normalize("NFKC", text_of(cell)).split()).casefold()
    return key[:-1] if key.endswith(".") and key[:-1].replace(" ", "").isalpha() else key


def text_of(cell: Any) -> str:
    """Return a cell as text. A whole number has no decimals, whatever its type."""
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def distinct_cells(column: Any) -> tuple[list[Any], Ints]:
    """Return a column's distinct values as they first appear, and each row's place or -1."""
    if is_pandas(column):
        places, values = column.factorize()
        return list(values), places
    found: dict[Any, int] = {}
    cells = as_array(column).tolist()
    places = np.fromiter(
        (found.setdefault(cell, len(found)) for cell in cells), np.intp, len(cells)
    )
    is_present = np.array([not is_absent(cell) for cell in found], dtype=bool)
    numbers = np.where(is_present, np.cumsum(is_present) - 1, -1)
    return [cell for cell in found if not is_absent(cell)], numbers[places]


def _arrow_column(column: Any) -> Any:
    is_backed = is_pandas(column) and hasattr(column.dtype, "pyarrow_dtype")
    return column.array.__arrow_array__() if is_backed else None if is_pandas(column) else column


def categories_of(column: Any) -> tuple[list[Any], bool] | None:
    """Return the categories of a categorical column, and whether they are ordered."""
    dtype, arrow = getattr(column, "dtype", None), _arrow_column(column)
    if is_pandas(column) and hasattr(dtype, "categories"):
        return list(column.cat.categories), bool(column.cat.ordered)
    if type(dtype).__name__ == "Enum":  # of Polars, like the next
        return list(column.dtype.categories), True
    if type(dtype).__name__ == "Categorical":
        return [], False
    if hasattr(getattr(arrow, "type", None), "index_type"):
        chunks = getattr(arrow, "chunks", [arrow])
        values = dict.fromkeys(value for chunk in chunks for value in chunk.dictionary.to_pylist())
        return list(values), bool(arrow.type.ordered)
    return None


def _is_date(cell: Any) -> bool:
    is_period = type(cell).__name__ == "Period"
    return is_period or isinstance(cell, datetime.date | datetime.time | np.datetime64)


class TextCounts(NamedTuple):
    """The first distinct texts of a column. One without any holds dates.

    Attributes
    ----------
    counts, first_rows : dict
        By text.
    is_categorical : bool
        Whether the column's type says that it holds categories.
    order : list of str
        All its categories, if they are ordered.
    """

    counts: dict[str, int]
    first_rows: dict[str, int]
    is_categorical: bool = False
    order: list[str] = []  # noqa: RUF012

    @classmethod
    def of(cls, column: Any) -> Self | None:
        """TextCounts a column, unless it holds neither text nor dates."""
        kind = column.dtype.kind if is_pandas(column) else as_array(column[:1]).dtype.kind
        if kind in NUMERIC or kind in "cmM":
            return cls({}, {}) if kind == "M" else None
        try:
            values, places = distinct_cells(column)
        except TypeError:  # such as lists, which the conversion to numbers refuses
            return None
        if values and all(map(_is_date, values)):
            return cls({}, {})
        categories, is_ordered = categories_of(column) or (None, False)
        is_range = categories is not None and any(hasattr(value, "closed") for value in values[:1])
        if not (is_range or any(isinstance(value, str | bytes) for value in values)):
            return None
        # An error must be able to show the text that stopped a reader, however late it comes.
        later = enumerate(map(text_of, values[MAX_TALLIED:]), MAX_TALLIED)
        odd = next((k for k, text in later if text.strip() and not reads_as_number(text)), 0)
        rows = np.flatnonzero(((places >= 0) & (places < MAX_TALLIED)) | (places == odd))
        kept, firsts, sizes = np.unique(places[rows], return_index=True, return_counts=True)
        counts, first_rows = Counter[str](), dict[str, int]()
        for k, size, row in zip(kept.tolist(), sizes.tolist(), rows[firsts], strict=True):
            text = text_of(values[k])
            if text.strip():
                counts[text] += size
                first_rows.setdefault(text, int(row))
        order = list(map(text_of, categories or ())) if is_ordered else []
        return cls(counts, first_rows, categories is not None, order) if counts else None

    @property
    def reads_as_numbers(self) -> bool:
        """Whether every text is a plain number."""
        return all(map(reads_as_number, self.counts))

    def plus(self, later: Self, first_row: int) -> Self:
        """Return the tally of this part of a column and a later one, which has its first row."""
        counts = Counter(self.counts) + Counter(later.counts)
        rows = {text: first_row + row for text, row in later.first_rows.items()} | self.first_rows
        order = list(dict.fromkeys(self.order + later.order))
        return type(self)(counts, rows, later.is_categorical, order)

    def refusal(self, title: str, advice: str) -> ValueError:
        """Return the error for this text. It shows the value that made a reader give up."""
        text = min(self.counts, key=lambda text: (reads_as_number(text), self.first_rows[text]))
        return refuse_text(title, text, self.first_rows[text], advice)


def count_texts(table: RawTable) -> dict[int, TextCounts]:
    """Return the tallies of a table's columns of text or dates."""
    return {
        j: tally for j, one in enumerate(table.columns) if (tally := TextCounts.of(one)) is not None
    }


def _numbers_among(keys: list[str]) -> list[re.Match[str]]:
    """Match the texts that are numbers. A letter just after a whole one may be part of a code."""
    matches = [m for m in map(_NUMBER.fullmatch, keys) if m and m["unit"] not in _RANKS]
    units = Counter(match["unit"] for match in matches)
    return [
        match
        for match in matches
        if not (match["unit"] and match["plain"].isdigit()) or 2 * units[match["unit"]] > len(keys)
    ]


def _holds_numbers(counts: Counter[str], is_categorical: bool) -> bool:
    """Tell whether some texts, by their keys, are numbers with something that stopped a reader."""
    numbers = _numbers_among(list(counts))
    are_whole = all(match["plain"].strip(" -").isdigit() for match in numbers)
    if is_categorical and all(key.isdigit() for key in counts):
        return False
    if len(numbers) > FEW_NUMBERS or counts.total() < ROWS_PER_LEVEL * len(counts):
        return 2 * len(numbers) > len(counts)
    plain = {match[0] for match in numbers if not (match["bound"] or match["unit"])}
    if not plain or 2 * sum(counts[match[0]] for match in numbers) <= counts.total():
        return False
    others = [key for key in counts if key not in plain]
    return not are_whole or all(counts[key] == 1 or _NO_VALUE.fullmatch(key) for key in others)


def _holds_lines(texts: list[str], name: str) -> bool:
    """Tell whether the texts are whole lines of a file that was split at the wrong character."""
    for mark in (";", "\t", "|", ",", " "):
        lines = [text.split(mark) for text in texts]
        width, n_regular = Counter(map(len, lines)).most_common(1)[0]
        if width < 2 or n_regular < REGULAR_SHARE * len(lines):
            continue
        n_numbers = [sum(bool(re.fullmatch(_PLAIN, field)) for field in line) for line in lines]
        is_named_alike = mark != " " and len(name.split(mark)) == width
        if is_named_alike or (np.median(n_numbers) >= 2 and len(lines) > FEW_NAMES):
            return True
    return False


def _advice_on_numbers(keys: list[str], column: Any) -> str:
    for match in _numbers_among(keys):
        if match["bound"] and reads_as_number(limit := match["plain"].strip().replace(",", ".")):
            pair = f"({limit}, None)" if match["bound"][0] in "<≤" else f"(None, {limit})"
            return (
                f"A value such as {match[0]!r} is censored: put the limit in its place, and pass "
                f"limits={{{column!r}: {pair}}}."
            )
    return f"If it holds categories, pass column_kinds={{{column!r}: 'nominal'}}."


def reason_to_ignore(tally: TextCounts, title: str, column: Any) -> str:
    """Return why a column of undeclared kind is no category, or "". Misread numbers are refused.

    ``title`` names it in an error, and ``column`` as the user would in a mapping.
    """
    if not tally.counts:
        return "dates"
    if tally.order:
        return ""
    counts = Counter[str]()
    for text, count in tally.counts.items():
        counts[key_of(text)] += count
    if sum(bool(_DATE.fullmatch(key)) for key in counts) >= REGULAR_SHARE * len(counts):
        return "dates"
    if _holds_numbers(counts, tally.is_categorical):
        raise tally.refusal(title, _advice_on_numbers(list(counts), column))
    if _holds_lines(list(tally.counts), str(column)):
        raise tally.refusal(title, "It looks like whole lines: check the separator of the file.")
    is_varied = len(counts) > FEW_NAMES and ROWS_PER_LEVEL * len(counts) > counts.total()
    return "names or free text" if is_varied or len(counts) == counts.total() > 2 else ""


def refuse_levels(title: str, column: Any) -> ValueError:
    """Return the error for a column with too many levels."""
    return ValueError(
        f"{title} has more levels than the limit of {MAX_LEVELS}. Join its rare levels, or leave "
        f"it out with column_kinds={{{column!r}: 'ignore'}}."
    )


def kind_of_text(
    tally: TextCounts, name: str | None, title: str, column: Any
) -> tuple[Kind, list[str]]:
    """Return the kind of a column of categories, and some spellings that were made one level.

    Parameters
    ----------
    tally : TextCounts
    name : str or None
        "nominal" or "ordinal", if the user said which.
    title, column
        As for ``reason_to_ignore``.
    """
    spellings: dict[str, list[str]] = {}
    for text in sorted(tally.counts, key=lambda text: (-tally.counts[text], text)):
        spellings.setdefault(key_of(text), []).append(text)
    if len(spellings) > MAX_LEVELS:
        raise refuse_levels(title, column)
    name, keys = name or ("ordinal" if tally.order else "nominal"), sorted(spellings)
    if tally.order:
        keys = [key for key in dict.fromkeys(map(key_of, tally.order)) if key in spellings]
    elif all(map(reads_as_number, keys)):
        keys.sort(key=float)
    elif name == "ordinal" and len(keys) > 2:
        raise ValueError(
            f"{title} is to be ordinal, but its text has no order. Make it an ordered categorical, "
            "as with pandas.Categorical(values, categories, ordered=True), or give it numbers."
        )
    merged = next((texts for texts in spellings.values() if len(texts) > 1), [])
    return Kind(name, texts=tuple(spellings[key][0] for key in keys)), merged
