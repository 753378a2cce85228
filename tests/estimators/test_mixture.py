"""Clustering with one network per cluster."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import lognorm
from sklearn.cluster import KMeans
from sklearn.datasets import load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from bidag_sk import (
    DBN,
    BayesianNetworkMixture,
    BGe,
    CopulaScore,
    ExactPosterior,
    IterativeMCMC,
    PartitionMCMC,
)
from bidag_sk.datasets import make_gaussian_network
from bidag_sk.metrics import compare_graphs


def two_networks(seed, n=10):
    options = {"degree": 3, "standardize": True, "coefficient_range": (0.5, 1.5)}
    made = [make_gaussian_network(n, 400, random_state=2 * seed + k, **options) for k in range(2)]
    return (
        pd.concat([X for X, _ in made], ignore_index=True),
        np.repeat([0, 1], 400),
        [g for _, g in made],
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_networks_with_equal_means_and_variances_are_separated(seed):
    X, labels, truths = two_networks(seed)
    model = BayesianNetworkMixture(random_state=0)
    found = model.fit_predict(X)
    assert adjusted_rand_score(labels, found) >= 0.8
    assert adjusted_rand_score(labels, KMeans(2, random_state=0).fit_predict(X)) < 0.05
    assert model.converged_
    assert (
        compare_graphs(model.estimators_[np.median(found[:400]).astype(int)], truths[0])["tpr"]
        > 0.8
    )
    np.testing.assert_allclose(model.weights_, 0.5, atol=0.05)


@pytest.mark.slow
def test_discrete_networks_with_equal_margins_are_separated():
    rng = np.random.default_rng(0)
    labels, X = np.repeat([0, 1], 400), rng.integers(2, size=(800, 10))
    for child in range(
        1, 10
    ):  # Each column copies the last in one cluster, and negates it in the other.
        X[:, child] = X[:, child - 1] ^ labels ^ (rng.random(800) < 0.1)
    assert adjusted_rand_score(labels, BayesianNetworkMixture(random_state=0).fit_predict(X)) >= 0.8


def test_bic_finds_the_number_of_clusters_and_is_near_a_gaussian_mixtures():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(900, 2)) @ [[1, 1], [0, 1]] + np.repeat([[0, 0], [9, 0]], 450, axis=0)
    bics = [BayesianNetworkMixture(k, random_state=0).fit(X).bic(X) for k in (1, 2, 3)]
    assert np.argmin(bics) == 1
    assert bics[1] == pytest.approx(GaussianMixture(2, random_state=0).fit(X).bic(X), abs=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        ExactPosterior(BGe()),
        pytest.param(PartitionMCMC(), marks=pytest.mark.slow),
        IterativeMCMC(mode="map"),
    ],
)
def test_probabilities_follow_bayes_rule_for_any_estimator_and_n_jobs(estimator):
    X = two_networks(0, n=5)[0][::4]
    model = BayesianNetworkMixture(estimator=estimator, random_state=0).fit(X)
    joint = np.exp([each.score_samples(X) for each in model.estimators_]).T * model.weights_
    np.testing.assert_allclose(model.predict_proba(X), joint / joint.sum(axis=1, keepdims=True))
    assert model.score(X) == pytest.approx(np.log(joint.sum(axis=1)).mean())
    assert model.lower_bound_ == model.set_params(n_jobs=2).fit(X).lower_bound_


def with_missing_values(X):
    return X.mask(np.random.default_rng(0).random(X.shape) < 0.15)


def as_levels(X):
    return pd.DataFrame(np.digitize(X, [-1.2, -0.4, 0.4, 1.2]), columns=X.columns)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "kind"),
    [
        (np.exp, "monotone"),
        (with_missing_values, "continuous"),
        pytest.param(as_levels, "ordinal", marks=pytest.mark.slow),
        pytest.param(lambda X: X.clip(lower=-0.5), "monotone", marks=pytest.mark.slow),
    ],
)
def test_untidy_columns_hide_neither_the_clusters_nor_their_edges(spoil, kind):
    X, labels, truths = two_networks(0)
    model = BayesianNetworkMixture(random_state=0)
    found = model.fit_predict(spoil(X))
    assert adjusted_rand_score(labels, found) >= 0.8
    assert set(model.column_types_["type"]) == {kind}
    own = model.estimators_[np.median(found[:400]).astype(int)]
    assert compare_graphs(own, truths[0])["tpr"] > 0.8


@pytest.mark.slow
@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
def test_a_row_that_is_far_from_another_cluster_gives_no_warning():
    labels = np.repeat([0, 1], 200)
    X = 0.5 * np.random.default_rng(0).normal(size=(400, 6)).cumsum(axis=1)
    X = pd.DataFrame(X + np.outer(1 - labels, [3, -3] * 3))
    X[[1, 2, 3]] = X[[1, 2, 3]].apply(lambda column: pd.qcut(column, 5, labels=False))
    assert adjusted_rand_score(labels, BayesianNetworkMixture(random_state=0).fit_predict(X)) > 0.95


def test_a_gap_between_clusters_is_not_taken_for_skew():
    labels, X = np.repeat([0, 1], [300, 100]), np.random.default_rng(0).normal(size=(400, 3))
    X[:, 0] += 10 * labels
    assert ExactPosterior().fit(X).column_types_["type"].iloc[0] == "monotone"
    model = BayesianNetworkMixture(estimator=ExactPosterior(), random_state=0).fit(X)
    assert set(model.column_types_["type"]) == {"continuous"}
    assert adjusted_rand_score(labels, model.predict(X)) == 1


@pytest.mark.slow
def test_skewed_clusters_that_lie_apart_get_their_true_density():
    rng, labels = np.random.default_rng(0), np.tile([0, 0, 1], 400)
    logs = (rng.normal(size=(1200, 3)) + 3 * labels[:, None]) / 2
    X, new = np.split(np.exp(logs), 2)
    model = BayesianNetworkMixture(estimator=ExactPosterior(CopulaScore()), random_state=0).fit(X)
    each = [lognorm(0.5, scale=np.exp(mean)).pdf(new).prod(axis=1) for mean in (0, 1.5)]
    assert model.score(new) == pytest.approx(np.log(np.dot([2 / 3, 1 / 3], each)).mean(), abs=0.1)
    assert not any(component.dag_.any() for component in model.estimators_)


@pytest.mark.slow
def test_weights_equal_repeated_rows_with_missing_values_and_skew():
    X = with_missing_values(np.exp(two_networks(0, n=3)[0][::8]))
    weights = np.random.default_rng(0).integers(3, size=len(X))
    model = BayesianNetworkMixture(estimator=ExactPosterior(), tol=0.05, random_state=0)
    expected = model.fit(X.loc[X.index.repeat(weights)]).predict_proba(X)
    np.testing.assert_allclose(model.fit(X, None, weights).predict_proba(X), expected)


@pytest.mark.slow
def test_a_small_cluster_of_rare_events_is_not_starved():
    rng, labels = np.random.default_rng(0), np.repeat([0, 1], [450, 50])
    rates = np.full((2, 40), 0.01)
    rates[0, :3] = rates[1, 3:7] = 0.4
    X = (rng.random((500, 40)) < rates[labels]).astype(int)
    joint = X @ np.log(rates).T + (1 - X) @ np.log(1 - rates).T + np.log([0.9, 0.1])
    found = BayesianNetworkMixture(random_state=0).fit_predict(X)
    assert adjusted_rand_score(joint.argmax(axis=1), found) > 0.7


def test_a_component_without_rows_is_reported():
    X = np.repeat([[0, 0], [1, 1]], 30, axis=0)
    with pytest.warns(ConvergenceWarning, match=r"No row is likeliest .* of 3 clusters"):
        BayesianNetworkMixture(3, ExactPosterior(), random_state=0).fit(X)


@pytest.mark.filterwarnings("ignore::bidag_sk.DataWarning")
@pytest.mark.slow
def test_incomplete_series_are_clustered_by_their_dynamics():
    rng, labels = np.random.default_rng(0), np.repeat([0, 1], 60)
    X = rng.normal(size=(120, 6, 2))
    for t in range(1, 6):
        X[:, t] = np.where(labels, 0.9, -0.9)[:, None] * X[:, t - 1] + 0.4 * X[:, t]
    X = with_missing_values(pd.DataFrame(X.reshape(120, -1))).to_numpy()
    model = BayesianNetworkMixture(
        estimator=IterativeMCMC(DBN(n_slices=6), mode="map"), random_state=0
    )
    assert adjusted_rand_score(labels, model.fit_predict(X)) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_no_seed_loses_the_cultivars_of_the_wines(seed):
    X, cultivar = load_wine(return_X_y=True)
    found = BayesianNetworkMixture(3, random_state=seed).fit_predict(X)
    assert adjusted_rand_score(cultivar, found) > 0.8
