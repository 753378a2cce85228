"""The estimators are at home in scikit-learn."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from joblib import Parallel, delayed, effective_n_jobs
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils import estimator_html_repr
from sklearn.utils.estimator_checks import parametrize_with_checks

from bidag_sk import (
    AdditiveScore,
    AutoScore,
    BayesianNetworkMixture,
    BDeCat,
    BGe,
    CopulaScore,
    ExactPosterior,
    IterativeMCMC,
    MarkovBlanketSelector,
    MixedScore,
    OrderMCMC,
    PartitionMCMC,
)
from bidag_sk.datasets import make_categorical_network, make_gaussian_network
from bidag_sk.metrics import make_structure_scorer
from bidag_sk.parallel import Workers
from bidag_sk.search_space import PC, CausalLearnPC, GreedySearch

# The checks fit hundreds of tiny random tables, so the chains are kept short.
SHORT = {"n_iter": 200, "n_samples": 20, "max_candidates": 5}
EQUIVALENCE = "check_sample_weight_equivalence_on_dense_data"
EXPECTED_FAILURES = {
    ExactPosterior: {EQUIVALENCE: "its table has 30 variables, and the limit is 20"},
    CausalLearnPC: dict.fromkeys(
        [EQUIVALENCE, "check_sample_weights_list", "check_sample_weights_not_overwritten"],
        "causal-learn takes no weights, and the initializer says so",
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [
        BayesianNetworkMixture(estimator=IterativeMCMC(mode="map", **SHORT), max_iter=2),
        MarkovBlanketSelector(PartitionMCMC(**SHORT)),
    ]
)
def test_meta_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [
        OrderMCMC(**SHORT),
        PartitionMCMC(**SHORT),
        IterativeMCMC(mode="map", **SHORT),
        ExactPosterior(),
        PC(),
        CausalLearnPC(),
        GreedySearch(n_restarts=5),
        BGe(),
        BDeCat(),
        MixedScore(),
        AutoScore(),
        CopulaScore(),
        AdditiveScore(),
    ],
    expected_failed_checks=lambda estimator: EXPECTED_FAILURES.get(type(estimator), {}),
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def network():
    return make_gaussian_network(12, 80, degree=2.5, random_state=0)


def test_nested_parameters_clone_pickle_and_display(network):
    X, _ = network
    model = PartitionMCMC(BGe(), PC(), random_state=0)
    model.set_params(structure_score__am=3, search_space__alpha=0.2).fit(X)
    assert model.structure_score_.am == clone(model).structure_score.am == 3
    assert not hasattr(model.structure_score, "node_names_")
    assert list(model.feature_names_in_) == list(X.columns)
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(copy.score_samples(X), model.score_samples(X))
    assert "PartitionMCMC" in estimator_html_repr(model)
    with pytest.raises(ValueError, match="feature names"):
        model.score(X[X.columns[::-1]])


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.slow
def test_weights_reach_fit_and_score_through_a_pipeline_and_a_search(network, routing):
    X, _ = network
    weights = np.random.default_rng(0).integers(0, 4, len(X))
    train, test = np.arange(60), np.arange(60, 80)
    direct = ExactPosterior(BGe()).fit(X.iloc[train], sample_weight=weights[train])
    expected = direct.score(X.iloc[test], sample_weight=weights[test])
    assert expected != pytest.approx(direct.score(X.iloc[test]))
    with sklearn.config_context(enable_metadata_routing=routing):
        model = ExactPosterior(BGe())
        if routing:
            model.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        pipeline = Pipeline([("same", FunctionTransformer()), ("net", model)])
        key = "sample_weight" if routing else "net__sample_weight"
        pipeline.fit(X.iloc[train], **{key: weights[train]})
        assert pipeline.score(X.iloc[test], sample_weight=weights[test]) == pytest.approx(expected)
        searched, grid = (pipeline, "net__prior") if routing else (model, "prior")
        search = GridSearchCV(searched, {grid: ["dag"]}, cv=[(train, test)])
        assert search.fit(X, sample_weight=weights).best_score_ == pytest.approx(expected)


@pytest.mark.parametrize("by_truth", [False, True])
def test_grid_search_prefers_a_sensible_penalty_to_an_absurd_one(network, by_truth):
    X, truth = network
    search = GridSearchCV(
        IterativeMCMC(BGe(standardize=True), mode="map", random_state=0),
        {"structure_score__edge_penalty": [1e-6, 5, 1e30]},
        scoring=make_structure_scorer(truth) if by_truth else None,
        cv=3,
    )
    assert search.fit(X).best_params_ == {"structure_score__edge_penalty": 5}


def test_grid_search_covers_spaces_and_priors(network):
    X, _ = network
    grid = {"alpha": [1e-30, 0.2], "search_space": ["pc", "empty"], "structure_score__am": [1, 4]}
    model = OrderMCMC(BGe(), mode="map", plus1=False, random_state=0)
    best = GridSearchCV(model, grid, cv=2, error_score="raise").fit(X).best_params_
    assert (best["alpha"], best["search_space"]) == (0.2, "pc")
    table, _ = make_categorical_network(6, 300, n_levels=3, random_state=0)
    search = GridSearchCV(ExactPosterior(BDeCat()), {"structure_score__chi": [1, 1e6]}, cv=2)
    assert search.fit(table).best_params_ == {"structure_score__chi": 1}


def test_a_level_that_the_training_fold_lacks_scores_finitely():
    table = pd.DataFrame({"a": ["x", "y"] * 10 + ["z"], "b": ["u", "v"] * 10 + ["w"]})
    for X in (table, table.assign(c=np.linspace(0, 1, 21) ** 2)):
        assert np.isfinite(cross_val_score(PartitionMCMC(random_state=0), X, cv=KFold(3))).all()


def test_an_inner_estimator_keeps_to_its_share_of_the_cores():
    inner = Parallel(-1)(delayed(lambda: Workers(-1).jobs)() for _ in range(2))
    assert list(map(effective_n_jobs, inner)) == [1, 1]


@pytest.mark.parametrize("target", ["number", "class"])
def test_selector_keeps_the_blanket(target):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        rng.normal(size=(1500, 6)),
        columns=["grandparent", "parent", "spouse", "child", "grandchild", "noise"],
    )
    X["parent"] += X["grandparent"]
    y = 0.7 * X["parent"] + rng.normal(size=1500)
    effect = y if target == "number" else 2.0 * (y > 0)
    X["child"] += effect + X["spouse"]
    X["grandchild"] += X["child"]
    y = y.rename("outcome") if target == "number" else np.where(y > 0, "ill", "well")
    last = LinearRegression() if target == "number" else LogisticRegression()
    pipeline = make_pipeline(StandardScaler(), MarkovBlanketSelector(random_state=0), last).fit(
        X, y
    )
    assert list(pipeline[:-1].get_feature_names_out()) == ["parent", "spouse", "child"]
