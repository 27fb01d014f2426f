"""Numbers of which a few have been replaced by labels, as pandas reads Stata and SPSS files."""

import re
from numbers import Real
from typing import Any

import numpy as np

_NUMBER = re.compile(r"(?:(?<!\w)-)?\d+(?:[.,]\d+)*")


def is_number(value: Any) -> bool:
    return isinstance(value, Real | np.bool_)


def labelled_number(label: str) -> float:
    """Return the one number that a label such as "89 and over" holds, or else NaN."""
    numbers = _NUMBER.findall(label)
    is_plain = len(numbers) == 1 and "," not in numbers[0] and numbers[0].count(".") <= 1
    return float(numbers[0]) if is_plain else np.nan


def caution_about_labels(title: str, labels: list[str]) -> str:
    """Say how the labels among a column's numbers were read. ``title`` names the column."""
    numbers = map(labelled_number, labels)
    readings = [
        f"{label!r} as {'missing' if np.isnan(number) else f'{number:g}'}"
        for label, number in zip(labels, numbers, strict=True)
    ]
    return (
        f"{title} holds numbers and some labels, and was read with {', '.join(readings)}. To keep "
        "the numbers behind the labels, read the file with convert_categoricals=False."
    )
