"""Read a column of time points, however it is written."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

_UTC_OFFSET = r":\d\d(?:\.\d+)? ?(Z|[+-]\d\d(?::?\d\d)?)$"


def is_ordered_category(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.cat.ordered)


def as_times(column: pd.Series) -> pd.Index:
    """Numbers (integers where all are whole), dates, durations or periods; or ordered codes."""
    if is_ordered_category(column):
        return pd.Index(column.cat.codes, dtype=np.int64)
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


def as_labels(times: pd.Index) -> list[str]:
    """Times as short text."""
    if times.dtype.kind == "f":
        return [f"{time:.15g}" for time in times]
    return list(times.astype(str))


def _parse(times: pd.Index, name: Any) -> pd.Index:
    """Read text and Python objects as numbers or as dates."""
    with suppress(TypeError, ValueError):
        return pd.to_numeric(times)
    # The offset changes with the clocks, and an index has only one.
    n_offsets = times.astype(str).str.extract(_UTC_OFFSET, expand=False).nunique(dropna=False)
    with suppress(TypeError, ValueError):
        return pd.to_datetime(times, format="ISO8601", utc=n_offsets > 1)
    readings = _local_dates(times)
    if readings and readings[0].equals(readings[-1]):
        return readings[0]
    fault = "could start with the day or the month" if readings else "have no known order"
    raise ValueError(
        f"The times in column {name!r}, such as {times[0]!r}, {fault}. Give numbers, dates (as "
        "text: 2024-01-31) or an ordered categorical."
    )


def _local_dates(times: pd.Index) -> list[pd.Index]:
    """The ways in which all of the text reads as dates, such as 31.01.2024 or 1/31/2024."""
    readings = []
    for day_first in (True, False):
        with suppress(TypeError, ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas warns if only the other order fits.
            form = guess_datetime_format(times[0], dayfirst=day_first) or ""
            if "%Y" in form and not 0 <= form.find("%Y") < form.find("%d") < form.find("%m"):
                readings.append(pd.to_datetime(times, format=form))
    return readings
