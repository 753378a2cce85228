"""Numbers, shares and lists as a paper would print them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from bidag_sk.effects.question import is_number


def joined(words: Iterable[str], last: str = "and") -> str:
    *first, end = words
    return f"{', '.join(first)} {last} {end}" if first else end


def rounded(number: float, precision: float | None = None) -> str:
    """To the second digit of ``precision``, or to three of its own."""
    size = precision or abs(number) / 10
    digits = 1 - int(np.floor(np.log10(size))) if 0 < size < np.inf else 0
    if digits > 8 or abs(number) >= 1e12:
        return f"{number:.3g}"
    return f"{round(number, max(digits, 0)) + 0.0:,.{max(digits, 0)}f}"


def percent(share: float) -> str:
    if 0 < share < 0.0005 or 0.995 <= share < 1:
        return "under 0.1%" if share < 0.5 else "over 99%"
    return f"{share:.1%}" if 0 < share < 0.095 else f"{share:.0%}"


def value(given: Any) -> str:
    return f"{given:.10g}" if is_number(given) else str(given)


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'s' * (round(count) != 1)}"
