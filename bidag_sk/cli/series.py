"""From long data, with one row per subject and time, to the wide table that is fitted."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bidag_sk.cli.node_names import Aliases, with_short_names
from bidag_sk.data.validate import read_rows
from bidag_sk.datasets.time_slices import regular_slices
from bidag_sk.datasets.wide import long_to_wide

# If a regular step keeps no more than this share of the transitions, the times are not a regular
# series with gaps, but a schedule of visits.
_REGULAR_SHARE = 0.5


class Series(NamedTuple):
    """One row and one weight per subject, and how many transitions the file holds."""

    X: pd.DataFrame
    weights: pd.Series | None
    n_transitions: int
    aliases: Aliases
    notes: list[str]


def widen(
    frame: pd.DataFrame,
    weights: pd.Series | None,
    schedule: pd.DataFrame,
    static: list[str],
    spacing: str | None,
) -> Series:
    """Arrange the rows. ``schedule`` has the time, and any subject, of the dropped rows too."""
    time, subject = schedule.columns[0], schedule.columns[-1] if schedule.shape[1] > 1 else None
    # Only before the rows are rearranged can a message point to one of the file's.
    _check_keys(frame[schedule.columns])
    if (numbers := frame.select_dtypes("number")).shape[1]:
        read_rows(numbers, allow_missing=True)

    schedule, times = schedule.dropna(), frame[time]
    whose = pd.Series(0, schedule.index) if subject is None else schedule[subject]
    regular = regular_slices(schedule[time], pd.factorize(whose)[0])
    n_kept, n_pairs, notes = regular.n_kept, regular.n_pairs, []
    if spacing == "regular" and n_pairs and not n_kept:
        raise ValueError(
            f"None of the {n_pairs:,} transitions is one regular step of column {time!r} long. Use "
            "--spacing visits."
        )
    if spacing is None and n_pairs and n_kept <= _REGULAR_SHARE * n_pairs:
        spacing = "visits"
        notes.append(
            f"The times in column {time!r} are uneven, so each row is taken to follow its "
            f"subject's last. --spacing regular would keep {n_kept:,} of {n_pairs:,} transitions."
        )
    if spacing == "visits":  # A visit that was dropped still keeps its neighbours apart.
        visits = schedule[whose.isin(whose[frame.index])]
        frame = visits.join(frame.drop(columns=schedule.columns))
    wide = long_to_wide(
        frame, subject=subject, time=time, static=static, spacing=spacing or "regular"
    )
    if (n_slices := wide.attrs["n_slices"]) < 2:
        each = " for each subject" * (spacing == "visits" and subject is not None)
        raise ValueError(
            f"Column {time!r} has one time point{each}. A dynamic network needs two or more."
        )
    notes.insert(0, f"They make {len(wide):,} series over {n_slices:,} time slices.")
    wide, aliases = with_short_names(wide, times)
    if weights is not None:
        weights = _by_subject(weights, whose[weights.index], subject is None).reindex(wide.index)
    return Series(wide, weights, n_pairs, aliases, notes)


def _check_keys(keys: pd.DataFrame) -> None:
    """Raise an error for a row without a time or a subject."""
    for name in keys.columns[keys.isna().any()]:
        rows = keys.index[keys[name].isna()]
        raise ValueError(
            f"Column {name!r} has {len(rows):,} missing value{'s' * (len(rows) > 1)} (first in row "
            f"{rows[0]}). Fill them in, or leave those rows out with --drop-incomplete."
        )


def _by_subject(weights: pd.Series, whose: pd.Series, is_one_series: bool) -> pd.Series:
    """The one weight of each subject."""
    groups = weights.groupby(np.asarray(whose))
    for name in groups.nunique().loc[lambda count: count > 1].index.tolist():
        where = "the series" if is_one_series else f"subject {name!r}"
        raise ValueError(
            f"The weight changes within {where}. Give all of its rows the same weight."
        )
    return groups.first()
