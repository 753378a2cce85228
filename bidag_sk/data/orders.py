"""The order that people write into labels: ranges of numbers, and the usual words of a scale."""

import math
import re
from collections.abc import Collection, Hashable
from functools import cache
from itertools import pairwise
from typing import Any

_MOST_LEVELS = 50
_NUMBER = r"(?<![\d.])(?:(?<![\w%)])(?<![\w%] )[-−])?(?:\d{1,3}(?:,\d{3})+(?!\d)|\d+)(?:\.\d+)?k?"
_BELOW = (
    r"<=?|≤|\b(?:under|below|up to|(?:less|fewer|younger) than|(?:or|and) (?:less|fewer|under))\b"
)
_ABOVE = (
    r">=?|≥|\+|\b(?:(?:or|and) (?:more|over|older|above|up)|over|above|at least"
    r"|(?:more|greater|older) than)\b"
)
_NOTHING = ("none", "never", "no", "zero")

# From lowest to highest. Words of one rank are parted by a bar.
_SCALES = (
    "never, almost never|hardly ever, rarely|seldom, occasionally, sometimes|some of the time, "
    "often|frequently|fairly often, very often, usually|mostly|most of the time, almost always, "
    "always|all of the time",
    "never, yearly|annually, quarterly, monthly, weekly, daily|every day, hourly",
    "none|no|absent|normal, minimal|trace, mild|slight|light|minor, moderate, marked, "
    "severe|heavy|major, very severe|very heavy, critical|extreme|profound",
    "very poor|very bad, poor|bad, fair|average|ok, good, very good, excellent",
    "not at all|none, a little|slightly|few, some|somewhat|moderately, quite a bit|quite|many, "
    "a lot|very|very much|most, extremely|all",
    "underweight, normal|normal weight|healthy weight, overweight, obese",
)
_POLES = (
    ("disagree", "agree"),
    ("dissatisfied|unsatisfied", "satisfied"),
    ("unlikely", "likely"),
    ("unimportant", "important"),
    ("unhappy", "happy"),
    ("oppose", "support|favor|favour"),
    ("worse", "better"),
    ("negative", "positive"),
    ("low|lo|lower", "high|hi|higher|upper"),
    ("small", "large|big"),
    ("weak", "strong"),
)
_DEGREES = (
    "slightly |mildly ",
    "somewhat |moderately |fairly |medium |tend to ",
    "",
    "very |strongly |much |extra ",
    "extremely |completely |totally ",
)
_MIDDLE = (
    "neutral|neither|undecided|medium|med|moderate|mid|middle|intermediate|average|same|normal"
)


def written_order(labels: Collection[Any]) -> tuple[Hashable, ...] | None:
    """The labels from lowest to highest, if they spell an order."""
    if not 1 < len(labels) <= _MOST_LEVELS or not all(isinstance(x, str) for x in labels):
        return None
    ranks = _ranks_of_words(labels) or _ranks_of_ranges(labels)
    if ranks is None or len(set(ranks)) < len(labels):
        return None
    return tuple(label for _, label in sorted(zip(ranks, labels, strict=True)))


def _ranks_of_words(labels: Collection[str]) -> list[Any] | None:
    spaced = (re.sub(r"(?<=[a-z])(?=[A-Z])|[\s_.-]+", " ", x).strip().lower() for x in labels)
    words = [re.sub(r"^neither .* n?or .*", "neither", x) for x in spaced]
    fitting = (scale for scale in _scales() if all(word in scale for word in words))
    return next(([scale[word] for word in words] for scale in fitting), None)


@cache
def _scales() -> list[dict[str, int]]:
    scales = [
        {word: rank for rank, words in enumerate(scale.split(", ")) for word in words.split("|")}
        for scale in _SCALES
    ]
    for poles in _POLES:
        scale = dict.fromkeys(_MIDDLE.split("|"), 0) | {"none": -len(_DEGREES) - 1}
        for sign, pole in zip((-1, 1), poles, strict=True):
            for rank, degree in enumerate(_DEGREES, start=1):
                scale |= {a + b: sign * rank for a in degree.split("|") for b in pole.split("|")}
        scales.append(scale)
    return scales


def _ranks_of_ranges(labels: Collection[str]) -> list[Any] | None:
    """They must have one unit and may only touch, which dates and scores such as 2-1 do not."""
    spans, units = [], set()
    for text in (label.strip().lower() for label in labels):
        if text in _NOTHING:
            spans.append((-math.inf, -math.inf))
            continue
        found = re.findall(_NUMBER, text)
        ends = [float(x.replace(",", "").replace("−", "-").replace("k", "e3")) for x in found]
        if len(ends) == 1:
            low = -math.inf if re.search(_BELOW, text) else ends[0]
            ends = [low, math.inf if re.search(_ABOVE, text) else ends[0]]
        if len(ends) != 2 or ends[0] > ends[1]:
            return None
        spans.append((ends[0], ends[1]))
        rest = re.sub(rf"{_NUMBER}|{_BELOW}|{_ABOVE}|\b(?:to|and|from|between)\b", " ", text)
        units |= {word.removesuffix("s") for word in re.findall(r"[^\W\d_]+", rest)}
    touch = all(one[1] <= two[0] or one[1] == -math.inf for one, two in pairwise(sorted(spans)))
    return spans if touch and len(units) < 2 and any(low < high for low, high in spans) else None
