"""Which rows of long data are consecutive."""

import numpy as np
import pandas as pd
import pytest

from bidag_sk.datasets import long_to_wide

pytestmark = pytest.mark.filterwarnings("error")

HOURS = pd.date_range("2024-10-25", periods=100, freq="h")
JITTER = np.random.default_rng(0).integers(-200, 200, 100)
REGULAR = {
    "hours": HOURS,
    "seconds with jitter": 1_700_000_000 + 3600 * np.arange(100) + JITTER,
    "dates with jitter": HOURS + pd.to_timedelta(JITTER, "s"),
    "hours as clocks go back": HOURS.tz_localize("UTC").tz_convert("CET"),
    "the same as text": HOURS.tz_localize("UTC").tz_convert("CET").astype(str),
    "days as clocks change": pd.date_range("2024-03-01", periods=100, tz="CET"),
    "those as text": pd.date_range("2024-03-01", periods=100, tz="CET").astype(str),
    "business days": pd.bdate_range("2024-01-05", periods=100),
    "month starts": pd.date_range("2020-01-01", periods=100, freq="MS"),
    "month ends": pd.date_range("2020-01-01", periods=100, freq="ME"),
    "business month ends": pd.date_range("2020-01-01", periods=100, freq="BME"),
    "day first": pd.date_range("2024-01-01", periods=100).strftime("%d.%m.%Y"),
    "month first": pd.date_range("2024-01-01", periods=100).strftime("%m/%d/%Y"),
    "year first": pd.date_range("2024-01-01", periods=100).strftime("%Y/%m/%d"),
    "named months": pd.date_range("2024-01-01", periods=100).strftime("%d %b %Y"),
}


def transitions(times, subjects=0, **options):
    """The pairs of row numbers that end up in consecutive slices."""
    frame = pd.DataFrame({"id": subjects, "t": times, "row": range(len(times))})
    rows = long_to_wide(frame[::-1], subject="id", time="t", **options).to_numpy(float)
    pairs = np.column_stack([rows[:, :-1].ravel(), rows[:, 1:].ravel()])
    return sorted(map(tuple, pairs[~np.isnan(pairs).any(axis=1)]))


def chain(start, stop):
    return [(row, row + 1) for row in range(start, stop - 1)]


@pytest.mark.parametrize("kind", REGULAR)
def test_regular_times_follow_each_other_except_across_a_gap(kind):
    assert transitions(REGULAR[kind]) == chain(0, 100)
    assert transitions(np.delete(REGULAR[kind], 40)) == chain(0, 40) + chain(40, 99)


@pytest.mark.parametrize(
    "kind", ["hours", "business days", "month starts", "days as clocks change"]
)
@pytest.mark.parametrize("after", [[0], [30], [30, 31], [99]])
@pytest.mark.parametrize("share", [0.05, 0.5])
def test_stray_rows_are_named_and_cost_no_transition(kind, after, share):
    times = REGULAR[kind]
    strays = times[after] + share * (times[1:] - times[:-1]).min()
    with pytest.warns(UserWarning, match="left out") as caught:
        assert transitions(times.append(strays)) == chain(0, 100)
    assert str(strays[0]) in str(caught[0].message)


def test_one_late_visit_does_not_set_the_step_of_a_panel():
    weeks = np.tile([0, 4, 8], 30)
    weeks[-1] = 9
    with pytest.warns(UserWarning, match="1 row was left out"):
        assert len(transitions(weeks, np.repeat(range(30), 3))) == 59


@pytest.mark.parametrize("own_dates", [False, True])
def test_uneven_visits_warn_and_are_all_kept_by_visit(own_dates):
    subjects, times = np.repeat(range(20), 5), np.tile([0, 1, 3, 6, 12], 20)
    if own_dates:
        times = pd.Timestamp("2020-01-01") + pd.to_timedelta(30 * times + 7 * subjects, "D")
    with pytest.warns(UserWarning, match='of the 80 transitions.*spacing="visits"'):
        transitions(times, subjects)
    expected = [pair for start in range(0, 100, 5) for pair in chain(start, start + 5)]
    assert transitions(times, subjects, spacing="visits") == expected


@pytest.mark.parametrize(
    ("times", "spacing", "message"),
    [
        ([0, 5, 5], "visits", "more than one row at time 5"),
        ([0, 1], "uneven", "spacing must be"),
        (["01/02/2024", "01/03/2024"], "regular", "the day or the month"),
    ],
)
def test_bad_times_are_explained(times, spacing, message):
    with pytest.raises(ValueError, match=message):
        transitions(times, spacing=spacing)
