"""Find the step between consecutive times, in spite of gaps, jitter and stray rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

# A distance within this share of a step counts as one. It admits a logger's jitter and months of
# 28 to 31 days, and leaves a time halfway between two steps clearly outside.
_JITTER = 0.25
# Where the step is only the smallest distance, no more than rounding is admitted, for each step:
# months written as 2020.083 and 2020.167.
_ROUNDING = 0.02
# Up to this share of the rows, or of the distances, may be exceptions to a step. More are a design.
_EXCEPTIONS = 0.1


class Step(NamedTuple):
    """What one step adds to a time, and which neighbours among the times are further apart."""

    size: Any
    is_gap: np.ndarray
    is_even: bool = True


def stray_times(times: pd.Index, earlier: np.ndarray, later: np.ndarray, rows: np.ndarray) -> Any:
    """Which of the sorted times lie between the steps of a longer run, if only few rows do.

    ``earlier`` and ``later`` are the positions of each pair of a subject's successive times, and
    ``rows`` counts the rows at each time.
    """
    ticks = _ticks(times)
    ticks = (ticks - ticks[0]).astype(float)
    if not len(earlier):
        return np.zeros(len(times), dtype=bool)
    step = _commonest(ticks[later] - ticks[earlier])
    run = _runs(ticks, step)
    weight = np.bincount(run, rows)[run] - run / len(run)  # Of equal runs, the earlier one wins.
    reach = (1 - _JITTER) * step
    first, end = np.searchsorted(ticks, ticks - reach, "right"), ticks.searchsorted(ticks + reach)
    heaviest = np.maximum.reduceat(np.append(weight, 0), np.column_stack([first, end]).ravel())[::2]
    is_stray = heaviest > weight
    return is_stray & (rows[is_stray].sum() <= _EXCEPTIONS * rows.sum())


def on_the_calendar(times: pd.Index) -> pd.Index:
    """Dates that all have one time of day, without their time zone."""
    if isinstance(times, pd.DatetimeIndex):
        local = times.tz_localize(None)
        if local.is_unique and _has_one_time_of_day(local):
            return local
    return times


def find_step(times: pd.Index) -> Step:
    """The step of two or more sorted times: the commonest distance, if nearly all fit it."""
    ticks, unit = _clock(times)
    distances = np.diff(ticks)
    step = _commonest(distances).item()
    multiples = np.round(distances / step)
    fits = (multiples > 0) & (np.abs(distances / step - multiples) <= _JITTER)
    if np.mean(~fits) <= _EXCEPTIONS:
        return Step(unit * step, multiples > 1)
    step = (np.gcd.reduce(distances) if times.dtype.kind == "i" else distances.min()).item()
    multiples = np.round(distances / step)
    if (np.abs(distances / step - multiples) > np.minimum(_ROUNDING * multiples, _JITTER)).any():
        return Step(unit * step, np.zeros(len(distances), dtype=bool), is_even=False)
    return Step(unit * step, multiples > 1)


def _commonest(distances: np.ndarray) -> Any:
    """The middle of the largest group of like distances. Of two such groups, the smaller one's."""
    ordered = np.sort(distances)
    ends = np.searchsorted(ordered, ordered * (1 + _JITTER), "right")
    start = np.argmax(ends - np.arange(len(ordered)))
    return ordered[(start + ends[start] - 1) // 2]


def _runs(ticks: np.ndarray, step: float) -> np.ndarray:
    """For each time, the number of its run: the times that are linked to it by single steps."""
    middles, every = (ticks[1:] + ticks[:-1]) / 2, np.arange(len(ticks))
    following, preceding = (np.searchsorted(middles, ticks + shift) for shift in (step, -step))
    linked = (preceding[following] == every) & (
        np.abs(ticks[following] - ticks - step) <= _JITTER * step
    )
    links = coo_array((linked[linked], (every[linked], following[linked])), (len(ticks),) * 2)
    return connected_components(links, directed=False)[1]


def _clock(times: pd.Index) -> tuple[np.ndarray, Any]:
    """The times on an even scale, and what one unit of it adds to a time."""
    if isinstance(times, pd.DatetimeIndex) and times.tz is None and _has_one_time_of_day(times):
        months = np.asarray(times.year * 12 + times.month)
        if times.is_month_end.all():
            return months, pd.offsets.MonthEnd()
        if times.day.nunique() == 1:
            return months, pd.DateOffset(months=1)
        days = times.to_numpy().astype("datetime64[D]")
        if np.is_busday(days).all() and np.diff(days).min() == np.timedelta64(1, "D"):
            return np.busday_count(days[0], days), pd.offsets.BusinessDay()
    has_unit = isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex)
    return _ticks(times), pd.Timedelta(1, times.unit) if has_unit else 1


def _ticks(times: pd.Index) -> np.ndarray:
    return times.to_numpy() if times.dtype.kind in "if" else times.asi8


def _has_one_time_of_day(times: pd.DatetimeIndex) -> bool:
    return (times - times.normalize()).nunique() == 1
