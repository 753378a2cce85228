"""Edge penalties and blacklists from prior knowledge."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from bidag_sk.priors import blacklist_from_tiers, interaction_matrix
from tests import shared

NAMES = ["a", "b", "c"]


def known_pairs(names, interactions, mapping=None):
    matrix = interaction_matrix(names, interactions, mapping, kind="interactions")
    assert matrix.equals(matrix.T)
    return {(i, j) for i, j in np.argwhere(np.triu(matrix)).tolist()}


def test_string_interactions_of_the_kidney_genes_match_r():
    tables = shared.table("string_interactions.csv"), shared.table("string_mapping.csv")
    expected = {tuple(pair) for pair in shared.reference("bidag_r")["kirc_string_known_pairs"]}
    assert len(expected) == 648
    assert known_pairs(shared.table("kirc.csv").columns, *tables) == expected


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("penalty", [[1, 1, 2.5], [1, 1, 2.5], [2.5, 2.5, 1]]),
        ("blacklist", [[0, 0, 1], [0, 0, 1], [1, 1, 0]]),
        ("interactions", [[0, 1, 0], [1, 0, 0], [0, 0, 0]]),
    ],
)
def test_each_kind_of_matrix(kind, expected):
    pairs = [("b", "a"), ("c", "c"), ("c", "unmeasured")]
    matrix = interaction_matrix(NAMES, pairs, kind=kind, penalty=2.5)
    pd.testing.assert_frame_equal(matrix, pd.DataFrame(expected, NAMES, NAMES))


@pytest.mark.parametrize(
    "interactions",
    [
        {("a", "c")},
        np.array([["a", "c"]]),
        pd.DataFrame({"from": ["a"], "to": ["c"], "score": [0.9]}),
        pd.DataFrame({"score": [0.9], "#node1": ["a"], "node2": ["c"]}),
        pl.DataFrame({"from": ["a"], "to": ["c"]}),
    ],
)
def test_forms_of_interactions(interactions):
    assert known_pairs(NAMES, interactions) == {(0, 2)}


@pytest.mark.parametrize(
    "mapping",
    [
        {"a": "A", "c": None},
        pd.Series({"a": "A"}),
        pd.DataFrame({"ours": ["a"], "theirs": ["A"]}),
        pd.DataFrame({"#queryIndex": [1], "queryItem": ["a"], "preferredName": ["A"]}),
    ],
)
def test_forms_of_mapping(mapping):
    assert known_pairs(NAMES, [("A", "c")], mapping) == {(0, 2)}


def test_two_variables_may_measure_one_protein():
    assert known_pairs(NAMES, [("P", "c")], {"a": "P", "b": "P"}) == {(0, 2), (1, 2)}


def test_interactions_that_match_no_names_give_a_warning():
    with pytest.warns(UserWarning, match="mapping"):
        interaction_matrix(NAMES, [("A", "B")])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("kind", "pf"),
        ("penalty", 0),
        ("penalty", np.inf),
        ("names", "abc"),
        ("names", ["a", "b", "a"]),
        ("interactions", "string.tsv"),
        ("interactions", ["ab"]),
        ("mapping", pd.DataFrame({"only": ["a"]})),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} "):
        interaction_matrix(**{"names": NAMES, "interactions": [("a", "b")], name: value})


def test_tiers_forbid_exactly_the_edges_that_point_back():
    blacklist = blacklist_from_tiers([["age", "sex"], [], "dose", [4]])
    assert blacklist == [("dose", "age"), ("dose", "sex"), (4, "age"), (4, "sex"), (4, "dose")]


@pytest.mark.parametrize("tiers", [[["a", "b"], ["a"]], "ab", {"a": 1}, {"a", "b"}, None])
def test_bad_tiers_are_refused(tiers):
    with pytest.raises(ValueError, match=r"^tiers "):
        blacklist_from_tiers(tiers)
