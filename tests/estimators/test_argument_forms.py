"""Every form of an argument gives the answer of its plainest equivalent, or a ValueError."""

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from bidag_sk import BGe, ExactPosterior, MixedScore, OrderMCMC

quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)
N = 4
NAMES = st.sampled_from(
    [
        ["a", "b", "c", "d"],
        ["x3", "x2", "x1", "x0"],
        ["3", "2", "1", "0"],
        [2019, 2020, 2021, 2022],
        [0, 1, 2, 3],
        [3, 2, 1, 0],
        [1, 2, 3, 4],
        [0.5, 1.0, 2.0, 0.0],
        [("a", 0), ("a", 1), ("b", 0), ("b", 1)],
    ]
)
ORDERS = st.permutations(range(N))
MASKS = st.lists(st.booleans(), min_size=N, max_size=N).map(np.array)
DAGS = st.builds(
    lambda rows, order: np.triu(rows, 1)[np.ix_(order, order)],
    st.lists(MASKS, min_size=N, max_size=N),
    ORDERS,
)
VALUES = np.random.default_rng(0).integers(4, size=(40, N)).cumsum(axis=1) // 2


def table(names):
    return pd.DataFrame(VALUES, columns=pd.Index(names, tupleize_cols=False))


def forms_of_selection(mask, names, order):
    listed = [names[i] for i in order if mask[i]]
    index = table(names).columns
    yield from (listed, set(listed), index[mask], pd.Series(listed, dtype=object))
    yield from (mask, mask.tolist(), tuple(mask), pl.Series(mask), pd.array(mask))
    yield pd.Series(mask, index).iloc[order]
    yield {names[i]: bool(mask[i]) for i in order}
    if set(names).isdisjoint(range(N)):
        yield from (np.flatnonzero(mask), pd.Series(mask))


def forms_of_graph(dag, names, order):
    edges = [(names[a], names[b]) for a, b in np.argwhere(dag)]
    index = table(names).columns
    frame = pd.DataFrame(dag.astype(int), index, index)
    yield from (dag.astype(float), dag.astype(int).tolist(), sparse.coo_array(dag))
    yield from (edges, set(edges), [list(edge) for edge in edges], nx.DiGraph(edges))
    yield from (frame.iloc[order], frame.iloc[:, order], frame.iloc[order, order] > 0)
    yield pd.DataFrame(edges, columns=["parent", "child"], dtype=object)
    if all(isinstance(name, str) for name in names):
        yield from (pl.from_pandas(frame.iloc[order, order]), np.array(edges).reshape(-1, 2))
        yield from ([(int(a), int(b)) for a, b in np.argwhere(dag)], pd.DataFrame(dag))


def assert_same_or_refused(answer, expected, forms):
    refused = []
    for form in (forms := list(forms)):
        try:
            found = answer(form)
        except ValueError:
            refused.append(form)
        else:
            np.testing.assert_allclose(found, expected, atol=1e-9, err_msg=repr(form))
    assert len(refused) < len(forms) / 2, refused


@pytest.mark.slow
@quick
@given(MASKS, NAMES, ORDERS)
def test_forms_of_a_list_of_variables(mask, names, order):
    def answer(X, selection):
        roots = ExactPosterior(BGe(), root_nodes=selection).fit(X).edge_posteriors_
        return [*roots.ravel(), MixedScore(categorical=selection).fit(X).dag_score(np.eye(N, k=1))]

    expected = answer(VALUES, np.flatnonzero(mask).tolist())
    forms = forms_of_selection(mask, names, order)
    assert_same_or_refused(lambda form: answer(table(names), form), expected, forms)


@pytest.mark.slow
@pytest.mark.parametrize("argument", ["blacklist", "whitelist"])
@quick
@given(DAGS, NAMES, ORDERS)
def test_forms_of_a_constraint(argument, dag, names, order):
    def answer(X, graph):
        return ExactPosterior(BGe(), **{argument: graph}).fit(X).edge_posteriors_

    forms = forms_of_graph(dag, names, order)
    assert_same_or_refused(lambda form: answer(table(names), form), answer(VALUES, dag), forms)


@quick
@given(DAGS, NAMES, ORDERS)
def test_forms_of_a_dag(dag, names, order):
    expected = BGe().fit(VALUES).dag_score(dag)
    forms = forms_of_graph(dag, names, order)
    assert_same_or_refused(BGe().fit(table(names)).dag_score, expected, forms)


@pytest.mark.slow
@quick
@given(NAMES, ORDERS, st.permutations(range(len(VALUES))))
def test_forms_of_new_rows_and_their_weights(names, order, rows):
    X, weights = table(names), np.arange(len(VALUES)) % 3
    expected = ExactPosterior(BGe()).fit(VALUES).score(np.repeat(VALUES, weights, axis=0))
    model, series = ExactPosterior(BGe()).fit(X), pd.Series(weights)
    forms = [
        *((X, form) for form in (weights.tolist(), series, pl.Series(weights), series.iloc[rows])),
        (X.iloc[rows], series.iloc[rows]),
        (X.iloc[:, order], weights),
        (X.astype("Int64"), series.astype("Float64")),
    ]
    assert_same_or_refused(lambda form: model.score(form[0], None, form[1]), expected, forms)


def test_search_space_with_a_code_for_unknown_is_refused_but_weights_are_edges():
    X, space = np.random.default_rng(0).normal(size=(40, 3)), np.eye(3, k=1) - np.eye(3, k=2)
    with pytest.raises(ValueError, match=r"search_space is -1 for 'x0' -> 'x2'.*matrix == 1"):
        OrderMCMC(search_space=space).fit(X)
    model = OrderMCMC(search_space=0.7 * space, mode="map").fit(X)
    np.testing.assert_array_equal(model.startspace_, space != 0)
