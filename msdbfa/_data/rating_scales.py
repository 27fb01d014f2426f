"""The usual English words of rating scales, whose order a column of text does not record."""

from collections.abc import Sequence

_BIPOLAR_WORDS = (
    ("disagree", "agree"),
    ("dissatisfied", "satisfied"),
    ("unsatisfied", "satisfied"),
    ("unlikely", "likely"),
    ("unimportant", "important"),
    ("unhappy", "happy"),
    ("oppose", "support"),
    ("negative", "positive"),
)
_STRONG_ADVERBS = ("completely", "extremely", "strongly", "very")
_WEAK_ADVERBS = ("somewhat", "slightly")


def _bipolar_scale(low: str, high: str) -> tuple[str, ...]:
    """Return the phrases from "strongly disagree" to "strongly agree", for any two opposites."""
    adverbs = (*_STRONG_ADVERBS, "", *_WEAK_ADVERBS)
    middle = ("neutral", "undecided", f"neither {high} nor {low}", f"neither {low} nor {high}")
    return (
        *(f"{adverb} {low}".strip() for adverb in adverbs),
        *middle,
        *(f"{adverb} {high}".strip() for adverb in reversed(adverbs)),
    )


_SCALES = (
    *(_bipolar_scale(low, high) for low, high in _BIPOLAR_WORDS),
    *(
        tuple(scale.split(", "))
        for scale in (
            "never, rarely, seldom, occasionally, sometimes, often, frequently, very often, always",
            "none, very low, low, medium, moderate, high, very high",
            "none, mild, moderate, severe, very severe",
            "very bad, very poor, bad, poor, fair, average, good, very good, excellent",
            "not at all, a little, slightly, somewhat, moderately, quite a bit, very, extremely",
            "very small, small, medium, large, very large",
        )
    ),
)


def rating_order(keys: Sequence[str]) -> list[int] | None:
    """Return the indices that sort some levels, or None unless all are words of one rating scale.

    The levels are given by their ``level_key``.
    """
    for scale in _SCALES:
        if len(set(keys)) == len(keys) and set(keys) <= set(scale):
            return sorted(range(len(keys)), key=lambda k: scale.index(keys[k]))
    return None
