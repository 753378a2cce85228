"""Wide names that show a layout are never read against it."""

import numpy as np
import pandas as pd
import pytest

from bidag_sk import DBN

pytestmark = pytest.mark.filterwarnings("error")


def fit(names, n_slices, n_static=0):
    names = names.split() if isinstance(names, str) else names
    X = pd.DataFrame(
        np.random.default_rng(0).normal(size=(30, len(names))), columns=pd.Index(names)
    )
    return DBN(n_slices=n_slices, n_static=n_static).fit(X)


@pytest.mark.parametrize(
    ("names", "n_slices", "n_static", "remedy"),
    [
        ("a_0 a_1 b_0 b_1", 2, 0, "order a_0, b_0, a_1, b_1"),
        ("s a1 a2 a3 b1 b2 b3", 3, 1, "order s, a1, b1, a2"),
        ("a[x] a[y] b[x] b[y]", 2, 0, r"order a\[x\], b\[x\]"),
        ("a_pre a_post b_pre b_post", 2, 0, "order a_pre, b_pre"),
        ("t0_a t1_a t0_b t1_b", 2, 0, "order t0_a, t0_b"),
        ([("a", 0), ("a", 1), ("b", 0), ("b", 1)], 2, 0, r"order \('a', 0\), \('b', 0\)"),
        ([(0, "a"), (1, "a"), (0, "b"), (1, "b")], 2, 0, r"order \(0, 'a'\), \(0, 'b'\)"),
        ("a_0 b_0 b_1 a_1", 2, 0, "order a_0, b_0, a_1, b_1"),
        ("a.1 b.1 a.10 b.10 a.2 b.2", 3, 0, "order a.1, b.1, a.2"),
        ("a_lag0 b_lag0 a_lag1 b_lag1", 2, 0, "order a_lag1, b_lag1"),
        ("a_0 b_0 a_1 b_1 age", 2, 1, "order age, a_0"),
        ("a_0 b_0 a_1 b_1 a_2 b_2", 2, 0, r"set n_slices=3\."),
        ("age sex a_0 b_0 a_1 b_1", 2, 0, r"set n_static=2\."),
        ([f"{v}_{t}" for v in "ab" for t in range(300)], 300, 0, "order a_0, b_0"),
    ],
)
def test_names_against_the_layout_are_refused_with_the_remedy(names, n_slices, n_static, remedy):
    with pytest.raises(ValueError, match=remedy):
        fit(names, n_slices, n_static)


@pytest.mark.parametrize(
    ("names", "n_slices", "n_static"),
    [
        ("s0 s1 a0 b0 a1 b1", 2, 2),
        ("x0 x1 x2 x3 x4 x5", 3, 0),
        (range(6), 3, 0),
        ("s1 v1 v2 v1.2 v2.2 v1.3 v2.3 v1.4 v2.4", 4, 1),
        ("x1 x2 y1 y2 x1_next x2_next y1_next y2_next", 2, 0),
        ("x1_1 x2_1 x1_2 x2_2", 2, 0),
        ("t0_x1 t0_x2 t1_x1 t1_x2", 2, 0),
        ("pre_1 pre_2 post_1 post_2", 2, 0),
        ("a_lag1 b_lag1 a_lag0 b_lag0", 2, 0),
        ("a(t-2) b(t-2) a(t-1) b(t-1)", 2, 0),
        ("a_-2 b_-2 a_-1 b_-1", 2, 0),
        ("a_2020-01 b_2020-01 a_2020-07 b_2020-07 a_2021-01 b_2021-01 a_2021-07 b_2021-07", 4, 0),
        ([(0, "a"), (0, "b"), (1, "a"), (1, "b")], 2, 0),
        ([("a", 0), ("b", 0), ("a", 1), ("b", 1)], 2, 0),
    ],
)
def test_names_that_agree_or_say_nothing_are_read_by_position(names, n_slices, n_static):
    assert fit(names, n_slices, n_static).n_pairs_ == 30 * (n_slices - 1)


def test_names_with_two_readings_give_a_warning():
    with pytest.warns(UserWarning, match="read by position.*n_slices=3"):
        fit("vor1 vor2 vor3 nach1 nach2 nach3", 2)
