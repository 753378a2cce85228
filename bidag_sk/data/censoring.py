"""Cells that are known only to lie below or above a limit: their *side* is -1 or 1."""

import re
from collections.abc import Hashable, Sequence

import numpy as np

_BOUND = re.compile(r"\s*(<=?|>=?|≤|≥)\s*(\S.*)").fullmatch
_DECIMAL_COMMA = re.compile(r"(0,\d+|\d+,(\d{1,2}|\d{4,}))").fullmatch
_ROUNDS = 10  # With limits on both sides, each side is shared out given the other.


def split_bounds(labels: Sequence[Hashable]) -> tuple[list[Hashable], np.ndarray]:
    """Labels such as ``<0.05`` without their sign, and the side of each."""
    bare, sides = list(labels), np.zeros(len(labels), np.int8)
    for i, label in enumerate(labels):
        if isinstance(label, str) and (found := _BOUND(label)):
            sign, limit = found.groups()
            bare[i] = limit.replace(",", ".") if _DECIMAL_COMMA(limit) else limit
            sides[i] = -1 if sign[0] in "<≤" else 1
    return bare, sides


def shared_out(
    x: np.ndarray, weights: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Distinct values, the weight seen at each, and that with its share of the censored cells.

    This is the estimate of Kaplan and Meier (1958). What lies beyond all that was seen stays at the
    furthest limit, so no mean reaches past the follow-up.
    """
    below, above = x[sides < 0], x[sides > 0]
    values = np.unique(np.concatenate([x[sides == 0], np.sort(below)[:1], np.sort(above)[-1:]]))

    def tally(places: np.ndarray, side: int) -> np.ndarray:
        return np.bincount(places, weights[sides == side], len(values))

    seen = tally(np.searchsorted(values, x[sides == 0]), 0)
    at_most, at_least = tally(last_below(values, below), -1), tally(first_above(values, above), 1)
    downwards = upwards = np.zeros(len(values))
    for _ in range(_ROUNDS):
        upwards = _moved_up(seen + downwards, at_least)
        downwards = _moved_up((seen + upwards)[::-1], at_most[::-1])[::-1]
    counts = seen + upwards + downwards
    kept = counts > 1e-9 * counts.mean()
    return values[kept], seen[kept], counts[kept]


def first_above(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    return np.minimum(np.searchsorted(values, limits, side="right"), len(values) - 1)


def last_below(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    return np.maximum(np.searchsorted(values, limits) - 1, 0)


def _moved_up(seen: np.ndarray, at_least: np.ndarray) -> np.ndarray:
    """Where the cells go that are known to be at some place or above it."""
    at_risk = np.cumsum((seen + at_least)[::-1])[::-1] - at_least
    hazard = np.append(seen[:-1] / np.maximum(at_risk[:-1], 1e-300), 1)
    mass = hazard * np.append(1, np.cumprod(1 - hazard[:-1]))
    return np.maximum(mass * (seen.sum() + at_least.sum()) - seen, 0)
