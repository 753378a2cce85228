"""From long data, with one row per subject and time, to the wide table that is fitted."""

import warnings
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
    """One row per subject, and how many transitions the file holds."""

    X: pd.DataFrame
    n_transitions: int
    aliases: Aliases | None
    notes: list[str]
    whose: pd.Series  # The subject of each row of the file.
    keys: pd.DataFrame  # The time, and any subject, of the rows that were arranged.
    spacing: str

    def by_subject(self, column: pd.Series, what: str) -> pd.Series:
        """The one value of each subject."""
        groups = column.groupby(np.asarray(self.whose[column.index]))
        for name in groups.nunique().loc[lambda count: count > 1].index.tolist():
            where = f"subject {name!r}" if self.keys.shape[1] > 1 else "the series"
            raise ValueError(
                f"The {what} changes within {where}. Give all of its rows the same {what}."
            )
        return groups.first().reindex(self.X.index)

    def by_cell(self, marks: pd.DataFrame) -> np.ndarray:
        """Marks on the dynamic cells of the file, in the shape of ``X``."""
        positions = marks.index.get_indexer(self.keys.index)
        long = self.keys.set_axis(range(self.keys.shape[1]), axis="columns").assign(row=positions)
        subject = 1 if self.keys.shape[1] > 1 else None
        with warnings.catch_warnings(action="ignore"):  # It has warned of these times before.
            rows = long_to_wide(long, subject=subject, time=0, spacing=self.spacing)
        padded = np.pad(marks.to_numpy(), ((0, 1), (0, 0)))  # Row -1 stands for no row.
        dynamic = padded[np.nan_to_num(rows.to_numpy(float), nan=-1).astype(int)]
        return np.pad(dynamic.reshape(len(rows), -1), ((0, 0), (self.X.attrs["n_static"], 0)))


def widen(
    frame: pd.DataFrame, schedule: pd.DataFrame, static: list[str], spacing: str | None, n_lags: int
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
    spacing = spacing or "regular"
    wide = long_to_wide(frame, subject=subject, time=time, static=static, spacing=spacing)
    if (n_slices := wide.attrs["n_slices"]) < 2:
        each = " for each subject" * (spacing == "visits" and subject is not None)
        raise ValueError(
            f"Column {time!r} has one time point{each}. A dynamic network needs two or more."
        )
    notes.insert(0, f"They make {len(wide):,} series over {n_slices:,} time slices.")
    wide, aliases = with_short_names(wide, times)
    n_transitions = int((whose.value_counts() - n_lags).clip(lower=0).sum())
    # After a gap, the third time of the data need not be the third slice.
    known = aliases if n_lags == 1 else None
    return Series(wide, n_transitions, known, notes, whose, frame[schedule.columns], spacing)


def _check_keys(keys: pd.DataFrame) -> None:
    """Raise an error for a row without a time or a subject."""
    for name in keys.columns[keys.isna().any()]:
        rows = keys.index[keys[name].isna()]
        raise ValueError(
            f"Column {name!r} has {len(rows):,} missing value{'s' * (len(rows) > 1)} (first in row "
            f"{rows[0]}). Fill them in, or leave those rows out with --drop-incomplete."
        )
