"""Turn one row per subject and time point into one row per subject."""

import warnings
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from bidag_sk.data.frames import to_pandas
from bidag_sk.datasets.time_slices import STRAY, regular_slices, visit_slices
from bidag_sk.graphs.foreign import is_table
from bidag_sk.graphs.variables import positions_of, selected_by

_SPACINGS = {"regular": regular_slices, "visits": visit_slices}


def long_to_wide(
    frame: Any,
    *,
    subject: Hashable,
    time: Hashable,
    static: Iterable[Hashable] = (),
    spacing: str = "regular",
) -> pd.DataFrame:
    """Turn a table with one row per subject and time point into the layout that `DBN` reads.

    Parameters
    ----------
    frame : pandas or polars DataFrame
        Rows may come in any order. Every column not named below is a dynamic variable.
    subject : name, position or None
        The column that says whose row it is. None makes all rows one series.
    time : name or position
        The column of time points: numbers, dates, durations, periods or an ordered categorical.
    static : list of names or positions, default=()
        Variables that do not change within a subject. One row with the value is enough.
    spacing : {"regular", "visits"}, default="regular"
        With ``"regular"``, all subjects share the time points, and rows are consecutive if they
        are one step apart. With ``"visits"``, each row follows its subject's last, however long ago
        that was, and the slices are numbered from 0.

    Returns
    -------
    DataFrame of shape (n_subjects, n_static + n * n_slices)
        Indexed by subject, sorted. The static columns come first, then one block for each time
        point, with names such as ``x[0]``. Cells are missing where a subject has no row; integers
        then become floats and booleans pandas' nullable ``boolean``. Other types are kept.
        ``attrs`` holds ``n_slices`` and ``n_static``.

    Notes
    -----
    A dynamic network pairs each slice with the next. So with regular spacing, where no subject has
    a time point, one empty slice keeps its neighbours apart, however long the gap is. If gaps cost
    over a quarter of the transitions, a warning gives the counts. The step is

    - for an ordered categorical, one category;
    - the commonest difference, if nine in ten differences are its multiples to within a quarter of
      it. Months, days and business days are counted on the calendar. Up to a tenth of the rows
      may lie between the steps. They are left out, with a warning;
    - otherwise, for whole numbers, the greatest common divisor of their differences;
    - otherwise the smallest difference. If another is not a multiple of it, each time is taken to
      follow the one before it, with a warning.

    Examples
    --------
    >>> visits = pd.DataFrame(
    ...     {"id": ["a", "a", "b"], "week": [0, 1, 0], "age": [61, 61, 47], "x": [0.5, 0.7, 0.2]}
    ... )
    >>> wide = long_to_wide(visits, subject="id", time="week", static=["age"])
    >>> wide.reset_index()
      id  age  x[0]  x[1]
    0  a   61   0.5   0.7
    1  b   47   0.2   NaN
    >>> wide.attrs
    {'n_slices': 2, 'n_static': 1}
    """
    if not isinstance(spacing, str) or spacing not in _SPACINGS:
        raise ValueError(f"spacing must be 'regular' or 'visits', not {spacing!r}.")
    frame = _as_pandas(frame)
    keys, fixed, dynamic = _roles(list(frame.columns), subject, time, static)
    for key in keys:
        if len(missing := np.flatnonzero(frame[key].isna())):
            raise ValueError(
                f"Column {key!r} has {len(missing)} missing values (first in row {missing[0]}). "
                "Every row needs a subject and a time: fill them in, or drop those rows."
            )
    if subject is None:
        owners, subjects = np.zeros(len(frame), dtype=np.int64), pd.RangeIndex(1)
    else:
        owners, subjects = pd.factorize(frame[keys[1]], sort=True)
        subjects = subjects.rename(keys[1])
    slices = _SPACINGS[spacing](frame[keys[0]], owners)
    labels, used = slices.labels, np.flatnonzero(slices.of_row != STRAY)
    rows = np.full((len(labels), len(subjects)), -1)  # The long table's row for each cell, or -1.
    cells = slices.of_row[used], owners[used]
    rows[cells] = used
    for row in used[rows[cells] != used]:
        raise _repeated_time(frame[keys], row)
    for doubt in slices.doubts:
        warnings.warn(doubt, stacklevel=2)

    blocks = [_static_column(frame[name], owners, subjects) for name in fixed]
    blocks += [_spread(frame[name], rows) for name in dynamic]
    by_time = np.arange(len(dynamic) * len(labels)).reshape(len(dynamic), -1).T.ravel()
    wide = pd.concat(blocks, axis=1, ignore_index=True)
    wide = wide.take(np.r_[: len(fixed), len(fixed) + by_time], axis=1)
    wide.index = subjects
    wide.columns = fixed + [f"{name}[{label}]" for label in labels for name in dynamic]
    _check_unique(wide.columns, "The wide table would have")
    wide.attrs = {"n_slices": len(labels), "n_static": len(fixed)}
    return wide


def _as_pandas(frame: Any) -> pd.DataFrame:
    """The frame, with its rows numbered from 0."""
    if not isinstance(frame, pd.DataFrame):
        if not (is_table(frame) and hasattr(frame, "columns")):
            raise ValueError(
                f"frame must be a pandas or polars DataFrame, not {type(frame).__name__}."
            )
        frame = to_pandas(frame)
    if not len(frame):
        raise ValueError("frame has no rows. Give one row for each subject and time point.")
    _check_unique(frame.columns, "frame has")
    return frame.reset_index(drop=True)


def _check_unique(columns: pd.Index, start: str) -> None:
    """Raise if two columns have one name."""
    if not columns.is_unique:
        name = columns[columns.duplicated()].tolist()[0]
        raise ValueError(f"{start} two columns named {name!r}. Rename one of them.")


def _roles(
    names: list[Hashable], subject: Hashable, time: Hashable, static: Any
) -> tuple[list[Hashable], list[Hashable], list[Hashable]]:
    """The names of the keys (time, then subject), of the static and of the dynamic columns."""

    def named(variables: Iterable[Hashable], what: str) -> list[Hashable]:
        return [names[i] for i in positions_of(variables, names, what)]

    keys = named([time], "time") + named([] if subject is None else [subject], "subject")
    fixed = [names[i] for i in selected_by(static, names, "static")]
    taken = keys + fixed
    for name in taken:
        if taken.count(name) > 1:
            raise ValueError(
                f"Column {name!r} is given twice among subject, time and static. Give it once."
            )
    dynamic = [name for name in names if name not in taken]
    if not dynamic:
        raise ValueError(
            "frame has no dynamic variable. It needs a column besides subject, time and static."
        )
    return keys, fixed, dynamic


def _repeated_time(keys: pd.DataFrame, row: int) -> ValueError:
    """The error for a row that shares its time, and any subject, with another."""
    times = keys.iloc[:, 0]
    if keys.shape[1] == 1:
        return ValueError(
            f"The times in column {times.name!r} repeat: {times[row]} is in several rows. Give "
            "subject if the rows are several series, or one full time column, such as the date "
            "with the hour, and with the UTC offset if clocks go back. Delete rows that are "
            "duplicates."
        )
    return ValueError(
        f"Subject {keys.iloc[:, 1].tolist()[row]!r} has more than one row at time {times[row]}. "
        "Keep one of them, or combine them. If the times start again, as hours do each day, give "
        "one full time column."
    )


def _static_column(column: pd.Series, owners: np.ndarray, subjects: pd.Index) -> pd.Series:
    """Each subject's one value."""
    groups = column.groupby(owners)
    if len(changing := np.flatnonzero(groups.nunique() > 1)):
        first, second = column[owners == changing[0]].dropna().drop_duplicates().tolist()[:2]
        raise ValueError(
            f"Static variable {column.name!r} changes within subject "
            f"{subjects.tolist()[changing[0]]!r}: it is {first!r} and {second!r}. Correct that, or "
            "leave the variable out of static."
        )
    return groups.first()


def _spread(column: pd.Series, rows: np.ndarray) -> pd.DataFrame:
    """One variable, with a row for each subject and a column for each slice, all of one type."""
    if column.dtype == bool and (rows < 0).any():
        column = column.astype("boolean")
    cells = column.reindex(rows.ravel())
    if isinstance(cells.dtype, np.dtype):
        return pd.DataFrame(cells.to_numpy().reshape(rows.shape).T, dtype=cells.dtype)
    # pandas has no two-dimensional categorical, text or nullable arrays.
    values, size = cells.array, rows.shape[1]
    return pd.DataFrame(
        {k: values[k * size : (k + 1) * size] for k in range(len(rows))}, copy=False
    )
