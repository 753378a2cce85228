"""Margins recover the Gaussian behind a column, however its groups are shifted."""

import numpy as np
import pytest

from bidag_sk import CopulaScore
from bidag_sk.data.table import Table

SIZE = 20_000  # Groups that overlap so little need many rows to fix their distance.
GROUPS = np.repeat([0, 1, 2], SIZE)


def hidden():
    z = np.random.default_rng(0).normal(size=(len(GROUPS), 2))
    return z * np.array([1, 0.7, 1.2])[GROUPS, None] + np.array([0, 2.5, -2])[GROUPS, None]


def encoded(X, kind="monotone", **given):
    score = CopulaScore(column_types={0: kind, 1: kind}).fit(X, **given)
    return score._fitted.encoding.encode(Table.read(X).variables).values[:, 0]


def test_skewed_values_become_a_straight_function_of_the_hidden_ones():
    z = hidden()
    found = encoded(np.exp(z), environments=GROUPS)
    assert (
        np.corrcoef(found, z[:, 0])[0, 1] > 0.998 > np.corrcoef(encoded(np.exp(z)), z[:, 0])[0, 1]
    )
    np.testing.assert_allclose(np.bincount(GROUPS, found) / SIZE, [0, 2.5, -2], atol=0.2)


def test_cuts_keep_their_true_spacing():
    X = np.digitize(hidden(), [-3, -1, 0, 1, 3])
    score = CopulaScore(column_types={0: "ordinal", 1: "ordinal"}).fit(X, environments=GROUPS)
    edges = score._fitted.encoding.margins[0].edges
    edges = edges[np.isfinite(edges)]
    np.testing.assert_allclose(edges / edges[-1], np.array([-3, -1, 0, 1, 3]) / 3, atol=0.05)


def test_values_that_were_set_do_not_bend_the_margin():
    z, is_set = hidden()[:1500], np.arange(1500) >= 1000
    z[is_set, 0] = -1
    found = encoded(np.exp(z), interventions=np.where(is_set, "x0", None))
    assert np.corrcoef(found, z[:, 0])[0, 1] > 0.995


def test_a_level_that_only_the_experimenter_gives_keeps_its_place():
    X, is_set = np.digitize(hidden()[:300], [-1, 0, 1]), np.arange(300) >= 200
    X[is_set, 0] = -1
    found = encoded(X, "ordinal", interventions=np.where(is_set, "x0", None))
    assert -np.inf < found[is_set].max() < found[~is_set].min()


def test_a_constant_group_stays_finite_and_in_order():
    X = np.exp(hidden())
    X[GROUPS == 1, 0] = 1e6
    found = encoded(X, environments=GROUPS)
    assert np.all(np.diff(found[np.argsort(X[:, 0])]) >= 0)
    assert found[GROUPS == 0].mean() == pytest.approx(0, abs=1e-6)
