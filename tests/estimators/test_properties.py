"""Facts that hold for any table."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bidag_sk import (
    BDeCat,
    BGe,
    ExactPosterior,
    IterativeMCMC,
    MixedScore,
    OrderMCMC,
    PartitionMCMC,
)
from tests import naive

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)
SCORES = st.sampled_from([BGe(), BGe(0.3, standardize=True), BDeCat(2), MixedScore()])


@st.composite
def problems(draw):
    """A table with weights, and a DAG on its columns."""
    n, n_rows = draw(st.integers(1, 7)), draw(st.integers(2, 40))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    X = rng.normal(size=(n_rows, n)) @ rng.normal(size=(n, n))
    X = np.where(rng.random(n) < 0.5, np.sign(X.round()), X.round(1))
    order = rng.permutation(n)
    dag = np.triu(rng.random((n, n)) < 0.5, 1)[np.ix_(order, order)]
    return pd.DataFrame(X).add_prefix("v"), rng.exponential(size=n_rows), dag, rng


@quick
@given(
    problems(),
    SCORES,
    st.sampled_from([OrderMCMC, PartitionMCMC, IterativeMCMC, ExactPosterior]),
    st.sampled_from(["auto", "pc", "empty", "greedy"]),
)
@pytest.mark.slow
def test_graphs_obey_the_constraints_and_probabilities_are_probabilities(
    problem, score, kind, space
):
    X, weights, dag, rng = problem
    required = dag & (rng.random(dag.shape) < 0.3)
    banned = ~required & (rng.random(dag.shape) < 0.3)
    limit = int(required.sum(axis=0).max() + rng.integers(3))
    options = (
        {}
        if kind is ExactPosterior
        else {"search_space": space, "n_iter": 300, "n_samples": 20, "random_state": 0}
    )
    model = kind(score, whitelist=required, blacklist=banned, max_parents=limit, **options)
    p = model.fit(X, sample_weight=weights).edge_posteriors_
    for graph in [model.dag_, *(model.samples_[1] if options else [])]:
        assert naive.is_acyclic(graph)
        assert graph[required].all()
        assert not graph[banned].any()
        assert graph.sum(axis=0).max() <= limit
    assert p.min() >= 0
    assert (p + p.T).max() <= 1 + 1e-12
    np.testing.assert_allclose(p[required], 1)


@quick
@given(problems(), SCORES)
def test_reversing_a_covered_edge_keeps_the_score(problem, score):
    X, weights, dag, _ = problem
    score.fit(X, sample_weight=weights)
    for a, b in np.argwhere(dag):
        if np.flatnonzero(dag[:, a] != dag[:, b]).tolist() == [a]:
            other = dag.copy()
            other[a, b], other[b, a] = False, True
            assert score.dag_score(other) == pytest.approx(score.dag_score(dag), rel=1e-9)


@quick
@given(problems(), SCORES)
def test_permuting_rows_and_columns_only_permutes_the_results(problem, score):
    X, weights, _, rng = problem
    rows, columns = rng.permutation(len(X)), rng.permutation(X.shape[1])
    plain = ExactPosterior(score).fit(X, sample_weight=weights)
    shuffled = ExactPosterior(score).fit(X.iloc[rows, columns], sample_weight=weights[rows])
    assert shuffled.log_score_ == pytest.approx(plain.log_score_, rel=1e-9)
    np.testing.assert_allclose(
        shuffled.edge_posteriors_, plain.edge_posteriors_[np.ix_(columns, columns)], atol=1e-7
    )
