"""Numbers such as -999 that stand for "not measured"."""

import numpy as np

from bidag_sk.data.dataset import Dataset

# What surveys, laboratories and statistics packages write for a missing number.
_USUAL = [
    *(10**digits - below for digits in range(2, 10) for below in (1, 2, 3)),
    *(int(digit * length) for digit in "78" for length in range(2, 7)),
    *(99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99),
]
SENTINELS = np.sort([-9.0, *_USUAL, *(-value for value in _USUAL)])
# A sentinel lies this many times the range of the other values beyond them. A skewed count can be
# 99 by chance, but seldom twice, so a repeated one may be nearer.
GAP_IF_ALONE = 3.0
GAP_IF_REPEATED = 1.0
_PRECISION = 1e-7  # 999.9 may have been stored in 32 bits.


def sentinel_cells(data: Dataset) -> np.ndarray:
    """Which cells hold a usual code for a missing value, far from the rest of their column."""
    found, counted = np.zeros_like(data.values, bool), data.weights > 0
    rows = data if counted.all() else data.rows(counted)
    for column in np.flatnonzero(_is_usual(rows.extremes).any(axis=0)):
        if data.levels[column] is None:
            codes = _far_codes(rows.values[:, column], rows.weights)
            found[:, column] = np.isin(data.values[:, column], codes) & counted
    return found


def codes_beyond(column: np.ndarray, low: float, high: float) -> np.ndarray:
    """The usual codes in new rows that lie far from the range of a fit."""
    outside = np.unique(column[(column < low) | (column > high)])
    codes = outside[_is_usual(outside)]
    return codes[_are_far(codes, low, high, GAP_IF_ALONE)] if low < high else codes[:0]


def _are_far(codes: np.ndarray, low: float, high: float, gap: float | np.ndarray) -> np.ndarray:
    only_negative = (codes < 0) & (low >= 0)
    return only_negative | (np.maximum(low - codes, codes - high) >= gap * (high - low))


def _is_usual(numbers: np.ndarray) -> np.ndarray:
    margin = _PRECISION * np.abs(numbers) * (numbers != np.round(numbers))
    below = np.searchsorted(SENTINELS, numbers - margin)
    return np.searchsorted(SENTINELS, numbers + margin, side="right") > below


def _far_codes(column: np.ndarray, weights: np.ndarray) -> np.ndarray:
    seen = ~np.isnan(column)
    distinct, which = np.unique(column[seen], return_inverse=True)
    usual = _is_usual(distinct)
    codes, rest = distinct[usual], distinct[~usual]
    if len(rest) < 2:  # Two values are a yes and a no, whatever they are.
        return codes[:0]
    repeated = np.maximum(np.bincount(which), np.bincount(which, weights[seen]))[usual] >= 2
    gap = np.where(repeated, GAP_IF_REPEATED, GAP_IF_ALONE)
    return codes[_are_far(codes, rest[0], rest[-1], gap)]
