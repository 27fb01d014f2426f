"""The kind and the levels of a column of text or of a categorical type."""

from typing import Any

import numpy as np

from msdbfa._data.containers import reads_as_number
from msdbfa._data.kinds import MAX_LEVELS, MAX_SCORES, Kind
from msdbfa._data.rating_scales import rating_order
from msdbfa._data.text import TextCounts, level_key, too_many_levels_error


def ordinal_kind(levels: list[Any]) -> Kind:
    """Return the kind of an ordinal column whose levels, text or numbers, are in a given order."""
    are_numbers = not any(isinstance(level, str) for level in levels)
    if are_numbers and levels == sorted(levels):
        return Kind("ordinal")
    return Kind("ordinal", texts=tuple(levels))


def _declared_order(texts: TextCounts, title: str) -> list[str]:
    """Return the texts of an ordered categorical in their order, on which its parts must agree."""
    longest = max(texts.orders, key=len)
    every_text = sorted({text for order in texts.orders for text in order})
    if set(every_text) <= set(texts.numbers):
        every_text.sort(key=texts.numbers.__getitem__)
    # A part that made its own categories from its cells has sorted them.
    for order in (longest, every_text):
        if all([text for text in order if text in part] == list(part) for part in texts.orders):
            return [text for text in order if text in texts.counts]
    raise ValueError(
        f"{title} is an ordered categorical whose categories differ from part to part. Give all "
        "its parts one type, such as pandas.CategoricalDtype(categories, ordered=True)."
    )


def kind_of_number_categories(texts: TextCounts, declared: str | None, title: str) -> Kind | None:
    """Return the kind that the type of a categorical of numbers gives it, if it gives any.

    Many numbers that rise with their order stay numbers, which keep that order at far less cost. So
    do numbers that are too many to be unordered levels. ``declared`` is "ordinal" or None.
    """
    if not texts.orders:
        has_levels = len(texts.counts) <= MAX_LEVELS and not texts.is_varied
        return Kind(declared or "nominal") if declared or has_levels else None
    numbers = np.array([texts.numbers[text] for text in _declared_order(texts, title)]).tolist()
    kind = ordinal_kind(numbers)
    return kind if declared or kind.texts or len(numbers) <= MAX_SCORES else None


def _spellings(texts: TextCounts) -> list[list[str]]:
    """Return the texts in groups that have one ``level_key``, each with its commonest first."""
    by_key: dict[str, list[str]] = {}
    for text in sorted(texts.counts, key=lambda text: (-texts.counts[text], text)):
        by_key.setdefault(level_key(text), []).append(text)
    return list(by_key.values())


def _caution_about_spellings(
    spellings: list[list[str]], are_merged: bool, title: str, column: Any
) -> str:
    """Name two spellings that were made one level, or two levels that hardly differ."""
    for group in spellings:
        if are_merged and len(group) > 1:
            return (
                f"{title} has levels that differ only in case, spaces or typography, such as "
                f"{group[0]!r} and {group[1]!r}. They are taken as one. To keep them apart, pass "
                f"column_kinds={{{column!r}: 'nominal'}}."
            )
        # Case alone can carry meaning, as in the genotypes "AA" and "Aa".
        if others := [text for text in group if text.casefold() != group[0].casefold()]:
            return (
                f"{title} has the separate levels {group[0]!r} and {others[0]!r}. If they mean the "
                "same, spell them alike."
            )
    return ""


def kind_of_text(
    texts: TextCounts, declared: str | None, title: str, column: Any
) -> tuple[Kind, str]:
    """Return the kind of a column of categories, and any caution about its spellings.

    Spellings of one word become one level only in plain text whose kind is not ``declared``, and
    only if the column then still varies. ``title`` names the column in a message, and ``column`` is
    its key in ``column_kinds``.
    """
    spellings = _spellings(texts)
    are_merged = not (declared or texts.is_categorical) and len(spellings) > 1
    levels = [group[0] for group in spellings] if are_merged else list(texts.counts)
    if len(levels) > MAX_LEVELS:
        raise too_many_levels_error(title, column)
    levels.sort(key=lambda text: (level_key(text), text))
    keys = list(map(level_key, levels))
    if texts.orders:
        levels = _declared_order(texts, title)
    elif all(map(reads_as_number, keys)):
        levels.sort(key=lambda text: float(level_key(text)))
    elif declared == "ordinal" and (order := rating_order(keys)):
        levels = [levels[k] for k in order]
    elif declared == "ordinal" and len(levels) > 2:
        raise ValueError(
            f"{title} is declared ordinal, but its text has no order. List its levels from the "
            f"lowest, as in column_kinds={{{column!r}: [{levels[0]!r}, ...]}}, or make it an "
            "ordered categorical."
        )
    kind = Kind(declared or ("ordinal" if texts.orders else "nominal"), texts=tuple(levels))
    return kind, _caution_about_spellings(spellings, are_merged, title, column)
