"""Series as they are recorded, in the files of ../shared/cases."""

import io
import shutil

import pandas as pd
import pytest

from tests import shared


def copied(name):
    return shutil.copy(shared.path(f"cases/{name}.csv"), "data.csv")


def likely(result):
    assert result.status == 0, result.err
    edges = pd.read_csv(io.StringIO(result.out)).query("p_edge > 0.5")
    return set(edges["parent"] + " > " + edges["child"])


@pytest.mark.parametrize(
    ("name", "flags", "notice"),
    [
        ("visits_by_month", "--subject id --time month", "Transitions used: 400 of 400"),
        ("visits_by_date", "--subject id --time day", "Transitions used: 400 of 400"),
        ("stray_timestamp", "--time time", "10:30"),
    ],
)
def test_uneven_times_keep_the_edge(name, flags, notice, run):
    result = run(f"{copied(name)} {flags} --method exact")
    assert "x[0] > y[1]" in likely(result)
    assert notice in result.err


def test_slices_by_variable_are_refused_with_the_order_wanted(refusal):
    assert "a_0, b_0, c_0, a_1" in refusal(f"{copied('slices_by_variable')} --slices 3")


@pytest.mark.parametrize(
    ("name", "flags", "advice"),
    [
        ("seasonal", "--time month", "cycle of about 12"),
        ("trial", "--subject id --time visit --static treated", "--separate-structures"),
    ],
)
def test_a_misleading_series_gets_its_remedy(name, flags, advice, run):
    assert advice in run(f"{copied(name)} {flags} --method exact").err
