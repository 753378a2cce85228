"""Adjustment sets, against networkx's d-separation."""

from itertools import permutations

import networkx as nx
import numpy as np
import pytest

from bidag_sk.graphs import adjustment_set


@pytest.mark.parametrize("seed", range(30))
def test_set_meets_the_back_door_criterion_and_is_minimal(seed):
    rng = np.random.default_rng(seed)
    order = rng.permutation(8)
    dag = np.triu(rng.random((8, 8)) < rng.uniform(0.15, 0.6), 1)[np.ix_(order, order)]
    graph = nx.DiGraph(dag)
    for cause, effect in permutations(range(8), 2):
        if dag[effect, cause]:
            continue
        found = set(adjustment_set(dag, cause, effect))
        back_doors = nx.restricted_view(graph, [], list(graph.out_edges(cause)))
        assert found.isdisjoint(nx.descendants(graph, cause))
        assert nx.is_d_separator(back_doors, cause, effect, found)
        assert not any(nx.is_d_separator(back_doors, cause, effect, found - {z}) for z in found)


def test_set_lies_nearest_to_the_effect():
    dag = [("u", "a"), ("a", "x"), ("u", "b"), ("b", "y"), ("x", "y")]
    assert adjustment_set(dag, "x", "y") == ["b"]


def test_collider_is_left_alone():
    dag = [("a", "x"), ("a", "m"), ("b", "m"), ("b", "y"), ("x", "y")]
    assert adjustment_set(dag, "x", "y") == []


@pytest.mark.parametrize(
    ("dag", "effect", "message"),
    [
        ([("y", "x")], "y", "'y' -> 'x'"),
        ([("x", "y")], "x", "both 'x'"),
        ([("x", "y")], "z", "effect names the unknown variable 'z'"),
        ([("x", "y"), ("y", "x")], "y", "cycle among 'x', 'y'"),
    ],
)
def test_question_without_an_answer_is_refused(dag, effect, message):
    with pytest.raises(ValueError, match=message):
        adjustment_set(dag, "x", effect)
