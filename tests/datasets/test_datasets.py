"""The simulators, and long_to_wide."""

import datetime
import tracemalloc

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

from bidag_sk.datasets import (
    long_to_wide,
    make_categorical_network,
    make_dynamic_network,
    make_gaussian_network,
)
from tests import shared

SIMULATORS = [make_gaussian_network, make_categorical_network, make_dynamic_network]


def parents_of(truth, child):
    return list(truth.index[truth[child] == 1])


def regress(X, child, parents):
    """Least-squares coefficients, their standard errors, and the residual variance."""
    design, y = X[parents].to_numpy(), X[child].to_numpy()
    inverse = np.linalg.inv(design.T @ design)
    slopes = inverse @ design.T @ y
    variance = np.mean((y - design @ slopes) ** 2)
    return slopes, np.sqrt(variance * np.diag(inverse)), variance


def independence_p_value(X, child, others, given):
    """Pearson's test that ``child`` is independent of each of ``others``; the smallest p."""
    strata = X.groupby(given).ngroup().to_numpy() if given else np.zeros(len(X), int)
    smallest = 1.0
    for other in others:
        statistic = freedom = 0
        for table in stats.contingency.crosstab(strata, X[child], X[other]).count:
            table = table[np.ix_(table.any(axis=1), table.any(axis=0))]
            if stats.contingency.expected_freq(table).min() >= 5:
                result = stats.chi2_contingency(table, correction=False)
                statistic, freedom = statistic + result.statistic, freedom + result.dof
        smallest = min(smallest, stats.chi2.sf(statistic, freedom) if freedom else 1.0)
    return smallest


@pytest.mark.parametrize("simulate", SIMULATORS)
@pytest.mark.parametrize("source", [int, np.random.RandomState, np.random.default_rng])
def test_one_seed_gives_one_result(simulate, source):
    first, again, other = (simulate(random_state=source(seed)) for seed in (0, 0, 1))
    assert first[0].equals(again[0])
    assert first[1].equals(again[1])
    assert not first[0].equals(other[0])


@pytest.mark.parametrize("simulate", SIMULATORS)
def test_truth_is_a_dag_that_does_not_depend_on_the_number_of_rows(simulate):
    X, truth = simulate(12, 30, degree=4, random_state=0)
    assert list(truth.index) == list(truth.columns) == list(X.columns[: len(truth)])
    assert nx.is_directed_acyclic_graph(nx.DiGraph(truth))
    assert truth.equals(simulate(12, 1, degree=4, random_state=0)[1])


@pytest.mark.parametrize("simulate", SIMULATORS)
def test_one_variable_and_one_row_are_enough(simulate):
    assert len(simulate(1, 1)[0]) == 1


@pytest.mark.parametrize("hubs", [False, True])
@pytest.mark.parametrize("max_parents", [None, 3])
def test_degree_is_the_average_number_of_neighbours(hubs, max_parents):
    options = {"degree": 4, "hubs": hubs, "max_parents": max_parents, "random_state": 0}
    truth = make_gaussian_network(1000, 1, **options)[1]
    assert truth.to_numpy().sum() == pytest.approx(2000, abs=4 * 2000**0.5)
    assert truth.sum().max() <= (max_parents or 1000)


def test_degree_ranges_from_the_empty_to_the_complete_graph():
    assert make_gaussian_network(5, 1, degree=0)[1].to_numpy().sum() == 0
    assert make_gaussian_network(5, 1, degree=9, hubs=True)[1].to_numpy().sum() == 10


def test_only_preferential_attachment_gives_hubs():
    def most_children(hubs):
        return make_gaussian_network(1000, 1, hubs=hubs, random_state=0)[1].sum(axis=1).max()

    # Without hubs a degree is about Poisson(2), which passes 14 once in 10^8 draws.
    assert most_children(False) < 15 < most_children(True)


@pytest.mark.parametrize("hubs", [False, True])
def test_column_order_says_nothing_about_the_causal_order(hubs):
    truth = make_gaussian_network(500, 1, hubs=hubs, random_state=0)[1].to_numpy()
    assert np.triu(truth).sum() / truth.sum() == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("standardize", [False, True])
def test_regression_recovers_the_coefficients(standardize):
    X, truth, coefficients = make_gaussian_network(
        10, 20_000, degree=3, standardize=standardize, return_coefficients=True, random_state=0
    )
    assert (coefficients != 0).equals(truth == 1)
    for child in X:
        parents = parents_of(truth, child)
        slopes, errors, _ = regress(X, child, parents)
        assert (abs(slopes - coefficients.loc[parents, child]) < 4.5 * errors).all()


def test_coefficients_and_noise_fill_their_ranges():
    ranges = {"coefficient_range": (0.5, 0.6), "noise_variance_range": (1, 4)}
    X, _, B = make_gaussian_network(200, 5000, return_coefficients=True, random_state=0, **ranges)
    values = B.to_numpy()[B != 0]
    assert 0.5 <= abs(values).min() < abs(values).max() <= 0.6
    assert stats.binomtest(int((values > 0).sum()), len(values)).pvalue > 1e-4
    assert stats.kstest((X - X @ B).var(), stats.uniform(1, 3).cdf).pvalue > 1e-4


def test_standardized_columns_have_mean_0_and_variance_1():
    X, _ = make_gaussian_network(standardize=True, random_state=0)
    np.testing.assert_allclose(X.mean(), 0, atol=1e-12)
    np.testing.assert_allclose(X.var(ddof=0), 1)


def test_levels_span_their_range():
    X, _ = make_categorical_network(60, n_levels=(2, 4), concentration=50, random_state=0)
    assert set(X.nunique()) == {2, 3, 4}
    assert X.max().equals(X.nunique() - 1)
    assert (X.dtypes == np.int64).all()


def test_distributions_follow_the_dirichlet_prior():
    X, _ = make_categorical_network(
        400, 2000, degree=0, n_levels=3, concentration=2, random_state=0
    )
    for level in range(3):
        assert stats.kstest((level == X).mean(), stats.beta(2, 4).cdf).pvalue > 1e-4


def test_a_categorical_variable_depends_on_its_parents_and_on_nothing_earlier():
    X, truth = make_categorical_network(6, 20_000, n_levels=3, concentration=2, random_state=0)
    order = list(nx.topological_sort(nx.DiGraph(truth)))
    for place, child in enumerate(order):
        parents = parents_of(truth, child)
        others = [node for node in order[:place] if node not in parents]
        assert independence_p_value(X, child, others, parents) > 1e-4
        for parent in parents:
            rest = [node for node in parents if node != parent]
            assert independence_p_value(X, child, [parent], rest) < 1e-4


@pytest.mark.parametrize("same_structure", [True, False])
def test_dynamic_truth_respects_time(same_structure):
    X, truth = make_dynamic_network(
        10, 7, n_slices=4, n_static=2, same_structure=same_structure, random_state=0
    )
    assert X.shape == (7, 42)
    assert X.attrs == {"n_slices": 4, "n_static": 2}
    dag = truth.to_numpy()
    assert not dag[:, :2].any()
    assert not dag[12:, :12].any()
    assert dag[2:12, 12:].diagonal().all()
    assert np.array_equal(dag[:12, 2:12], dag[np.r_[:2, 12:22], 12:]) == same_structure


def test_every_gaussian_transition_follows_the_truth_with_the_same_coefficients():
    X, truth = make_dynamic_network(4, 20_000, n_slices=4, n_static=2, random_state=0)
    first = X.iloc[:, :10]
    last = X.iloc[:, np.r_[:2, 10:18]].set_axis(truth.columns, axis=1)
    order = list(nx.lexicographical_topological_sort(nx.DiGraph(truth), key=truth.columns.get_loc))
    for child in truth.columns[6:]:
        earlier = order[: order.index(child)]
        (a, a_error, _), (b, b_error, _) = (regress(pair, child, earlier) for pair in (first, last))
        assert (abs(a - b) < 4.5 * np.hypot(a_error, b_error)).all()
        assert list(abs(b) > 4.5 * b_error) == list(truth.loc[earlier, child] == 1)


def test_a_categorical_transition_depends_on_no_other_past_value():
    X, truth = make_dynamic_network(3, 20_000, n_levels=2, n_static=1, random_state=0)
    last = X.iloc[:, np.r_[:1, 4:10]].set_axis(truth.columns, axis=1)
    for child in truth.columns[4:]:
        parents = parents_of(truth, child)
        others = [node for node in truth.columns[:4] if node not in parents]
        assert independence_p_value(last, child, others, parents) > 1e-4


@pytest.mark.parametrize("seed", range(5))
def test_long_series_do_not_explode(seed):
    X, _ = make_dynamic_network(6, 20, n_slices=400, degree=5, random_state=seed)
    middle, end = X.to_numpy()[:, 600:1200], X.to_numpy()[:, 1800:]
    assert end.std() == pytest.approx(middle.std(), rel=0.3)


@pytest.mark.parametrize(
    ("simulate", "name", "value"),
    [
        (make_gaussian_network, "n_nodes", 0),
        (make_gaussian_network, "n_rows", 2.5),
        (make_gaussian_network, "degree", np.nan),
        (make_gaussian_network, "degree", -1),
        (make_gaussian_network, "coefficient_range", (1, 0.5)),
        (make_gaussian_network, "noise_variance_range", 1),
        (make_gaussian_network, "random_state", "seed"),
        (make_categorical_network, "n_levels", 1),
        (make_categorical_network, "n_levels", (4, 3)),
        (make_categorical_network, "concentration", 0),
        (make_categorical_network, "max_parents", -1),
        (make_dynamic_network, "n_slices", 1),
        (make_dynamic_network, "n_static", -1),
        (make_dynamic_network, "n_dynamic", True),
    ],
)
def test_a_bad_argument_is_named(simulate, name, value):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        simulate(**{name: value})


def test_a_table_too_large_to_store_is_refused():
    with pytest.raises(ValueError, match="fewer levels"):
        make_categorical_network(2, n_levels=10_000)


@pytest.fixture
def visits():
    return pd.DataFrame(
        {
            "id": ["bo", "al", "al", "bo", "al"],
            "t": [2, 1, 0, 0, 2],
            "x": [5, 2, 1, 4, 3],
            "sex": ["m", None, "f", "m", None],
            "ill": [True, False, True, False, False],
            "mood": pd.Categorical(list("abaab"), categories=list("cba"), ordered=True),
            "note": list("vwxyz"),
        },
        index=[7] * 5,
    )


def widen(frame, **options):
    return long_to_wide(frame, **{"subject": "id", "time": "t", **options})


def series_at(times):
    return widen(pd.DataFrame({"t": times, "x": 1.0}), subject=None)


def test_static_columns_come_first_and_then_one_block_for_each_time(visits):
    before = visits.copy()
    wide = widen(visits[["id", "t", "x", "sex"]].assign(y=visits["x"] / 2), static="sex")
    expected = pd.DataFrame(
        [["f", 1, 0.5, 2, 1, 3, 1.5], ["m", 4, 2, np.nan, np.nan, 5, 2.5]],
        pd.Index(["al", "bo"], name="id"),
        ["sex", "x[0]", "y[0]", "x[1]", "y[1]", "x[2]", "y[2]"],
    )
    pd.testing.assert_frame_equal(wide, expected, check_dtype=False)
    assert wide.attrs == {"n_slices": 3, "n_static": 1}
    assert visits.equals(before)


def test_a_variable_has_one_type_in_all_slices(visits):
    wide = widen(visits, static=[3])
    types = {"x": float, "ill": "boolean", "mood": visits["mood"].dtype, "note": visits.note.dtype}
    for name, dtype in types.items():
        assert all(wide[f"{name}[{t}]"].dtype == dtype for t in range(3))
        assert list(wide[f"{name}[1]"].isna()) == [False, True]
    assert list(wide["note[2]"]) == ["z", "v"]
    complete = widen(visits[visits["id"] == "al"], static=["sex"])
    assert (complete["x[1]"].dtype, complete["ill[1]"].dtype) == (np.int64, bool)


def test_polars_frames_give_the_same_table(visits):
    visits = visits.drop(columns="mood")
    assert widen(pl.from_pandas(visits), static=["sex"]).equals(widen(visits, static=["sex"]))


def test_the_shared_series_survive_a_round_trip():
    wide = shared.table("dbn.csv").astype(float)
    columns = [*wide.columns[:15]]
    slices = [wide.iloc[:, np.r_[:3, 3 + 12 * t : 15 + 12 * t]] for t in range(5)]
    long = pd.concat(s.set_axis(columns, axis=1).assign(t=t) for t, s in enumerate(slices))
    shuffled = long.reset_index(names="id").sample(frac=1, random_state=0)
    np.testing.assert_array_equal(widen(shuffled, static=columns[:3]), wide)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("times", "gap"),
    [
        ([0, 1, 3], "2"),
        ([0, 1, 10**12], "2"),
        ([-10.0, 0.0, 30.0], "10"),
        (["9", "10", "12"], "11"),
        ([0.1, 0.2, 0.5], "0.3"),
        (np.float32([0.1, 0.2, 0.5]), "0.3"),
        (pd.Categorical([0, 1, 3]), "2"),
        (pd.array([0, 1, 3], dtype="UInt8"), "2"),
        (pd.Categorical(["z", "y", "a"], list("zyxwa"), ordered=True), "x"),
        (["2024-01-01", "2024-01-08", "2024-01-29"], "2024-01-15"),
        ([datetime.date(2024, month, 1) for month in (1, 2, 5)], "2024-03-01"),
        (pd.to_datetime(["2023-11-30", "2024-02-29", "2024-11-30"]), "2024-05-31"),
        (pd.to_datetime(["2019", "2020", "2023"]), "2021-01-01"),
        (pd.DatetimeIndex(["2024-03-30", "2024-03-31", "2024-04-02"], tz="CET"), "2024-04-01"),
        (pd.date_range("2024-01-01", periods=4, freq="h").delete(2), "2024-01-01 02:00:00"),
        (pd.PeriodIndex(["2024Q1", "2024Q2", "2025Q1"], freq="Q"), "2024Q3"),
        (pd.to_timedelta([0, 2, 6], unit="D"), "4 days"),
    ],
)
def test_a_time_that_nobody_has_is_one_empty_slice(times, gap):
    wide = series_at(times)
    assert list(wide.iloc[0].isna()) == [False, False, True, False]
    assert wide.columns[2] == f"x[{gap}]"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "times",
    [
        [5],
        [0, 10, 20],
        np.arange(50) * 0.1,
        np.round(2020 + np.arange(30) / 12, 3),
        pd.date_range("2023-01-01", periods=30, freq="MS"),
        pd.date_range("2024-10-26", periods=60, freq="h", tz="CET"),
    ],
)
def test_evenly_spaced_times_are_consecutive(times):
    assert series_at(times).shape == (1, len(times))


@pytest.mark.parametrize("times", [[0, 0.5, 1.3], ["2024-01-01", "2024-01-08", "2024-01-20"]])
def test_irregular_times_are_consecutive_with_a_warning(times):
    with pytest.warns(UserWarning, match="not evenly spaced"):
        assert series_at(times).shape == (1, 3)


def test_whole_times_without_any_pair_give_a_warning():
    with pytest.warns(UserWarning, match="Only 0 of the 2 transitions"):
        assert series_at([0, 3, 7]).shape == (1, 5)


@pytest.mark.slow
def test_one_long_series_takes_memory_in_proportion_to_its_length():
    length = 30_000
    frame = pd.DataFrame({"id": 0, "t": range(length), "x": np.arange(length), "y": 0.5})
    tracemalloc.start()
    try:
        wide = widen(frame)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1000 * length
    np.testing.assert_array_equal(wide.to_numpy().reshape(length, 2), frame[["x", "y"]])


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"t": [2, 1, 0, 2, 2]}, {}, "Subject 'bo' has more than one row at time 2"),
        ({"sex": list("mffxf")}, {"static": ["sex"]}, "'sex' changes within subject 'bo'"),
        ({"t": [2, 1, None, 0, 2]}, {}, r"'t' has 1 missing values \(first in row 2\)"),
        ({"t": [2, 1, np.inf, 0, 2]}, {}, "infinite time"),
        ({"t": ["pre", "mid", "pre", "post", "post"]}, {}, "ordered categorical"),
        ({"x[0]": 1}, {"static": ["x[0]"]}, r"two columns named 'x\[0\]'"),
        ({}, {"static": ["sexx"]}, "Did you mean 'sex'"),
        ({}, {"static": ["id"]}, "'id' is given twice"),
        ({}, {"static": ["x", "sex", "ill", "mood", "note"]}, "no dynamic variable"),
    ],
)
def test_a_bad_long_table_is_explained(visits, changes, options, message):
    with pytest.raises(ValueError, match=message):
        widen(visits.assign(**changes), **options)


def test_a_long_table_is_a_frame_with_rows(visits):
    with pytest.raises(ValueError, match="no rows"):
        widen(visits.iloc[:0])
    with pytest.raises(ValueError, match="pandas or polars"):
        widen(visits.to_numpy())
