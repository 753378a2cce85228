"""The panels of a comparison or a mixture."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex

import bidag_sk as b
from bidag_sk import compare_groups
from bidag_sk.plotting import plot_groups
from tests.plotting.figures import assert_readable, edges_by_meaning, legend, parts

GROUPS = np.repeat(["$a$ <1", "other"], 400)


def two_groups():
    """All have 0 -> 1. Only the second has 2 -> 3, and a far higher level of 4. Node 5 is idle."""
    values = np.random.default_rng(0).normal(size=(800, 6))
    values[:, 1] += values[:, 0]
    values[400:, 3] -= values[400:, 2]
    values[400:, 4] += 8
    return pd.DataFrame(values).add_prefix("v")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def comparison():
    return compare_groups(b.ExactPosterior(root_nodes=["v0"]), two_groups(), GROUPS)


def marked_pairs(ax):
    found = edges_by_meaning(ax)
    return {label: {tuple(sorted(edge)) for edge in edges} for label, edges in found.items()}


def test_a_comparison_marks_its_differences_in_one_layout(comparison):
    ax = plot_groups(comparison)
    assert_readable(ax)
    marked = marked_pairs(ax)
    assert marked["No clear difference"] == {(0, 1), (6, 7)}
    assert marked["Differs: absent here"] == {(2, 3)}
    assert marked["Differs: negative here"] == {(8, 9)}
    assert set(parts(ax, "head")) == {(0, 1), (6, 7)}
    nodes = {node: box for (node,), box in parts(ax, "node").items()}
    assert set(nodes) == {*range(5), *range(6, 11)}
    shifts = [np.subtract(nodes[v + 6].get_bbox().min, nodes[v].get_bbox().min) for v in range(5)]
    assert np.allclose(shifts, [shifts[0][0], 0])
    handles = dict(zip(legend(ax), ax.get_legend().legend_handles, strict=True))
    for node, meaning in [(4, "Lower level here"), (10, "Higher level here")]:
        assert to_hex(nodes[node].get_facecolor()) == to_hex(handles[meaning].get_facecolor())
    assert "$a$ <1 (400 rows)" in [text.get_text() for text in ax.texts]


def test_the_users_axes_all_nodes_and_no_edges(comparison):
    ax = pyplot.subplots()[1]
    assert plot_groups(comparison, hide_isolated=False, ax=ax) is ax
    assert len(parts(ax, "node")) == 12
    assert not parts(plot_groups(comparison, threshold=1), "node")


def test_a_mixture_shows_its_means_and_says_that_it_tests_nothing():
    mixture = b.BayesianNetworkMixture(n_components=2, random_state=0).fit(two_groups())
    ax = plot_groups(mixture)
    assert_readable(ax)
    means = [float(parts(ax, "label")[node,].get_text().split("= ")[1]) for node in (4, 10)]
    assert sorted(means) == pytest.approx([0, 8], abs=0.2)
    first = 6 * int(np.argmax(means))
    assert marked_pairs(ax)["Differs: negative here"] == {(first + 2, first + 3)}
    assert "evidence" in parts(ax, "notes")[()].get_text()


def test_a_mixture_keeps_a_variable_without_edges_and_gives_events_as_shares():
    X = two_groups()
    X["event"] = (np.arange(len(X)) % 4 == 0).astype(int)
    mixture = b.BayesianNetworkMixture(n_components=2, random_state=0).fit(X)
    labels = parts(plot_groups(mixture), "label")
    assert [labels[node,].get_text() for node in (6, 13)] == ["event\n= 25%"] * 2
    assert (6,) not in parts(plot_groups(mixture, hide_isolated=True), "label")


def test_anything_else_is_refused():
    with pytest.raises(ValueError, match="result of compare_groups"):
        plot_groups(b.PartitionMCMC())
    with pytest.raises(ValueError, match="not fitted"):
        plot_groups(b.BayesianNetworkMixture())
