"""Decide which rows of long data are consecutive."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bidag_sk.datasets.time_step import find_step, on_the_calendar, stray_times
from bidag_sk.datasets.times import as_labels, as_times, is_ordered_category
from bidag_sk.files.spelling import listed

STRAY = -1  # The slice of a row that is left out.
# A few missed visits are what the user expects to lose. This share of them changes the result.
_HEAVY_LOSS = 0.25
_REMEDY = 'set spacing="visits"'


class Slices(NamedTuple):
    """The slice of each row, each slice's label, and what the user should know of them.

    Of the ``n_pairs`` pairs of a subject's successive rows, ``n_kept`` are in consecutive slices.
    """

    of_row: np.ndarray
    labels: list[str]
    n_kept: int
    n_pairs: int
    doubts: list[str]


def visit_slices(column: pd.Series, owners: np.ndarray) -> Slices:
    """Each subject's rows in the order of time, whatever the time between them."""
    codes, _ = pd.factorize(as_times(column), sort=True)
    visits = pd.Series(codes).groupby(owners).rank(method="dense").to_numpy(np.int64) - 1
    n_pairs = int(np.count_nonzero(visits))
    return Slices(visits, [str(visit) for visit in range(visits.max() + 1)], n_pairs, n_pairs, [])


def regular_slices(column: pd.Series, owners: np.ndarray) -> Slices:
    """Slices that all subjects share, one step apart. One empty slice stands for each gap."""
    codes, times = pd.factorize(as_times(column), sort=True)
    earlier, later = _successive(codes, owners)
    doubts, is_even = [], True
    if is_ordered_category(column):
        slices = times.union(times[:-1] + 1)
        of_row, labels = slices.get_indexer(times)[codes], as_labels(column.cat.categories[slices])
    else:
        is_stray = stray_times(times, earlier, later, np.bincount(codes))
        if is_stray.any():
            doubts.append(_strays(column[is_stray[codes]]))
        slices = kept = on_the_calendar(times[~is_stray])
        if len(kept) > 1:
            size, is_gap, is_even = find_step(kept)
            slices = kept.union(kept[:-1][is_gap] + size) if is_gap.any() else kept
        of_time = np.full(len(times), STRAY)
        of_time[~is_stray] = slices.get_indexer(kept)
        of_row, labels = of_time[codes], as_labels(slices)

    before, after = _successive(of_row[of_row != STRAY], owners[of_row != STRAY])
    n_kept, n_pairs = int(np.sum(after - before == 1)), len(earlier)
    if len(before) - n_kept > max(_HEAVY_LOSS * len(before), 1):
        doubts.append(
            f"Only {n_kept:,} of the {n_pairs:,} transitions are kept, because the times in column "
            f"{column.name!r} are mostly not one step apart. To let each row follow its subject's "
            f"last, however long ago that was, {_REMEDY}."
        )
    elif not is_even:
        doubts.append(
            f"The times in column {column.name!r} are not evenly spaced. Each is taken to follow "
            f"the one before it, however far apart they are. To confirm that, {_REMEDY}."
        )
    return Slices(of_row, labels, n_kept, n_pairs, doubts)


def _successive(positions: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The earlier and the later position of each pair of a subject's successive rows."""
    order = np.lexsort((positions, owners))
    ordered = positions[order]
    is_pair = (np.diff(owners[order]) == 0) & (np.diff(ordered) > 0)
    return ordered[:-1][is_pair], ordered[1:][is_pair]


def _strays(times: pd.Series) -> str:
    """The notice for rows between the steps."""
    rows = "1 row was" if len(times) == 1 else f"{len(times):,} rows were"
    return (
        f"{rows} left out, for lying between the regular times of column {times.name!r}: "
        f"{listed([str(time) for time in times.unique()])}. Correct the time, or {_REMEDY} to keep "
        "every row."
    )
