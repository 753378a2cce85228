"""Decide which time points are consecutive."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

_REMEDY = (
    "To say which time points are consecutive, number them 0, 1, 2, ..., for example with "
    "frame.groupby(subject)[time].rank()."
)


def assign_slices(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """The slice of each row, and each slice's label. One empty slice stands for each gap."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        codes, used = pd.factorize(column.cat.codes.astype(np.int64), sort=True)
        slices = used.union(used[:-1] + 1)
        return slices.get_indexer(used)[codes], _labels(column.cat.categories[slices])
    codes, times = pd.factorize(_as_times(column), sort=True)
    times, ticks, unit = _clock(times)
    if len(times) > 1:
        step, is_gap = _step_and_gaps(ticks, pd.api.types.is_integer_dtype(times), column.name)
        if is_gap.any():
            slices = times.union(times[:-1][is_gap] + unit * step)
            return slices.get_indexer(times)[codes], _labels(slices)
    return codes, _labels(times)


def _as_times(column: pd.Series) -> pd.Index:
    """Numbers (integers where all are whole), dates, durations or periods."""
    times = pd.Index(column.to_numpy())
    if pd.api.types.is_string_dtype(times.dtype):
        times = _parse(times, column.name)
    if times.dtype.kind == "f":
        if not np.isfinite(times).all():
            raise ValueError(f"Column {column.name!r} has an infinite time. Drop those rows.")
        if (times == np.round(times)).all():
            return times.astype(np.int64)
        # Otherwise 0.1 + 0.2 and 0.3 would be two time points.
        digits = np.finfo(times.dtype).precision
        return pd.Index([float(f"{time:.{digits}g}") for time in times])
    return times.astype(np.int64) if times.dtype.kind in "iub" else times


def _parse(times: pd.Index, name: Any) -> pd.Index:
    """Read text and Python objects as numbers or as dates."""
    with suppress(TypeError, ValueError):
        return pd.to_numeric(times)
    with suppress(TypeError, ValueError):
        return pd.to_datetime(times, format="ISO8601")
    raise ValueError(
        f"The times in column {name!r}, such as {times[0]!r}, have no known order. Give numbers, "
        "dates (as text: 2024-01-31) or an ordered categorical."
    )


def _clock(times: pd.Index) -> tuple[pd.Index, np.ndarray, Any]:
    """The times, their readings on an even scale, and what one unit of it adds to a time."""
    if isinstance(times, pd.DatetimeIndex):
        local = times.tz_localize(None)
        # Months differ in length, and so do days where clocks change, so count on the calendar.
        if local.is_unique and (local - local.normalize()).nunique() == 1:
            times, months = local, np.asarray(local.year * 12 + local.month)
            if local.is_month_end.all():
                return local, months, pd.offsets.MonthEnd()
            if local.day.nunique() == 1:
                return local, months, pd.DateOffset(months=1)
    if isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
        return times, times.asi8, pd.Timedelta(1, times.unit)
    return times, times.asi8 if isinstance(times, pd.PeriodIndex) else times.to_numpy(), 1


def _step_and_gaps(ticks: np.ndarray, whole: bool, name: Any) -> tuple[Any, np.ndarray]:
    """The distance between consecutive times, and which neighbours are further apart."""
    distances = np.diff(ticks)
    step = (np.gcd.reduce(distances) if whole else distances.min()).item()
    multiples = np.round(distances / step)
    if multiples.min() > 1:
        warnings.warn(
            f"The times in column {name!r} are whole numbers, but no two are {step} apart, so no "
            f"two slices are consecutive. {_REMEDY}",
            stacklevel=4,
        )
    # The tolerance admits rounded times, such as months written as 2020.083 and 2020.167.
    if (np.abs(distances / step - multiples) > np.minimum(0.02 * multiples, 0.25)).any():
        warnings.warn(
            f"The times in column {name!r} are not evenly spaced. Each is taken to follow the one "
            f"before it, however far apart they are. {_REMEDY}",
            stacklevel=4,
        )
        return step, np.zeros(len(distances), dtype=bool)
    return step, multiples > 1


def _labels(times: pd.Index) -> list[str]:
    """Times as short text."""
    if times.dtype.kind == "f":
        return [f"{time:.15g}" for time in times]
    return list(times.astype(str))
