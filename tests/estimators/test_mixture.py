"""Clustering with one network per cluster."""

import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from bidag_sk import BayesianNetworkMixture, BGe, ExactPosterior, IterativeMCMC, PartitionMCMC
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
