"""Latent values that are estimated once: what they give the score, and what its rows are worth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import bidag_sk as b
from bidag_sk.cli import main
from bidag_sk.datasets import make_gaussian_network
from tests.generators.latent_tables import latent_table, pair_errors
from tests.generators.problems import chain_data

pytestmark = pytest.mark.filterwarnings("ignore::bidag_sk.DataWarning")


def chain(n_rows, seed=0):
    """a -> b -> c, with correlations of 0.7."""
    noise = np.random.default_rng(seed).normal(size=(3, n_rows))
    middle = 0.7 * noise[0] + 0.51**0.5 * noise[1]
    return pd.DataFrame({"a": noise[0], "b": middle, "c": 0.7 * middle + 0.51**0.5 * noise[2]})


def pairs(model):
    return model.edge_probabilities("skeleton").to_numpy()


def test_a_complete_table_is_worth_its_weight():
    X = chain(200)
    assert b.PartitionMCMC().fit(X).effective_rows_ == 200
    assert b.ExactPosterior().fit(X, sample_weight=np.full(200, 1.5)).effective_rows_ == 300


def test_a_few_ties_from_rounding_are_no_latent_values():
    model = b.ExactPosterior().fit(np.exp(chain(1000)).round(2))
    assert set(model.column_types_["type"]) == {"monotone"}
    assert model.effective_rows_ == 1000
    assert "latent" not in model.summary()


@pytest.mark.parametrize("share", [0.25, 0.5])
def test_independent_columns_are_worth_the_rows_that_have_both(share):
    X = np.random.default_rng(0).normal(size=(2000, 2))
    X[: int(2000 * share), 0] = np.nan
    assert b.ExactPosterior().fit(X).effective_rows_ == pytest.approx(2000 * (1 - share), rel=0.1)


def test_the_score_gets_the_correlation_behind_levels_floors_and_missing_values():
    X, rng = chain(20_000), np.random.default_rng(1)
    seen = X.assign(b=np.digitize(X["b"], [-0.5, 1.0]), c=X["c"].clip(lower=0.3))
    seen["a"] = X["a"].mask(rng.random(len(X)) < 0.6 * (X["b"] > 1))
    model = b.ExactPosterior(b.AutoScore(column_types={"b": "ordinal"})).fit(seen)
    scatter = model._score.likelihood.moments.scatter
    found = scatter / np.sqrt(np.outer(*[scatter.diagonal()] * 2))
    np.testing.assert_allclose(found, X.corr(), atol=0.015)
    assert pairs(model)[0, 2] < 0.3


def removed(X, seed=2):
    """The middle of the chain is 40% empty. Plain imputation would then join its ends."""
    return X.assign(b=X["b"].mask(np.random.default_rng(seed).random(len(X)) < 0.4))


def with_experiment(X):
    is_set = np.arange(len(X)) % 2 == 0
    noise = np.random.default_rng(3).normal(size=(2, len(X)))
    X = X.assign(b=np.where(is_set, noise[0], X["b"]))
    X["c"] = 0.7 * X["b"] + 0.51**0.5 * noise[1]
    return removed(X), {"interventions": np.where(is_set, "b", None)}


def censored(X):
    time, end = np.exp(X["b"]), np.random.default_rng(4).uniform(0, 4, len(X))
    return X.assign(b=np.minimum(time, end), event=time <= end)


def with_label(X):
    label = pd.Series(np.where(np.random.default_rng(5).random(len(X)) < 0.5, "yes", "no"))
    shift = 1.5 * (label == "yes")
    noise = np.random.default_rng(6).normal(size=(2, len(X)))
    return removed(X.assign(a=shift + noise[0], b=label, c=shift + noise[1]))


def with_skips(X):
    X = removed(X).assign(asked=np.arange(len(X)) % 3 > 0)
    return X.assign(
        answer=pd.Series(np.random.default_rng(7).normal(size=len(X))).where(X["asked"])
    )


DESIGNS = {
    "plain": lambda X: ("auto", removed(X), {}),
    "weights": lambda X: ("auto", removed(X), {"sample_weight": 1 + np.arange(len(X)) % 2}),
    "groups": lambda X: ("auto", removed(X), {"row_groups": np.arange(len(X)) // 5}),
    "environments": lambda X: ("auto", removed(X), {"environments": np.arange(len(X)) % 2}),
    "interventions": lambda X: ("auto", *with_experiment(X)),
    "censoring": lambda X: (b.AutoScore(censored={"b": "event"}), censored(X), {}),
    "a missing category": lambda X: ("auto", with_label(X), {}),
    "a skip pattern": lambda X: ("auto", with_skips(X), {}),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_a_poorly_seen_mediator_still_parts_its_neighbours(design):
    score, X, by_row = DESIGNS[design](chain(3000))
    model = b.PartitionMCMC(score, latent="estimate", random_state=0).fit(X, **by_row)
    assert model.diagnostics_.method == "exact"
    assert model.effective_rows_ < np.sum(by_row.get("sample_weight", 3000))
    assert min(pairs(model)[0, 1], pairs(model)[1, 2]) > 0.99
    assert pairs(model)[0, 2] < 0.5


def test_a_series_with_missing_values_gets_no_false_lag():
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(1500, 4, 2))
    for t in range(1, 4):
        steps[:, t, 1] += 0.8 * steps[:, t - 1, 0]
    X = np.where(rng.random((1500, 8)) < 0.3, np.nan, steps.reshape(1500, 8))
    model = b.PartitionMCMC(b.DBN(n_slices=4), latent="estimate", random_state=0).fit(X)
    assert np.argwhere(np.triu(pairs(model)) > 0.5).tolist() == [[0, 3]]
    assert model.effective_rows_ == pytest.approx(3 * 1500 * 0.7**2, rel=0.3)


@pytest.mark.parametrize(("n_rows", "share"), [(300, 0.25), (600, 0.4)])
def test_many_holes_in_a_wide_table_leave_most_of_its_edges(n_rows, share):
    """No row is complete, so the complete DAG cannot be estimated. A sparse one can."""
    X, truth = make_gaussian_network(30, n_rows, standardize=True, random_state=0)
    X = X.mask(np.random.default_rng(0).random(X.shape) < share)
    model = b.IterativeMCMC(mode="map", random_state=0).fit(X)
    found = (model.dag_ + model.dag_.T) != 0
    true = (truth + truth.T).to_numpy() != 0
    assert model.effective_rows_ == pytest.approx(n_rows * (1 - share) ** 4, rel=0.1)
    assert found[true].mean() > 0.5
    assert true[found].mean() > 0.9


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_small_table_with_many_holes_is_sampled_also_without_the_complete_dag():
    X = make_gaussian_network(12, 100, standardize=True, random_state=0)[0]
    X = X.mask(np.random.default_rng(0).random(X.shape) < 0.4)
    model = b.PartitionMCMC(n_iter=2000, random_state=0).fit(X)
    assert model.effective_rows_ == pytest.approx(100 * X.notna().to_numpy().mean() ** 4)
    assert "sampled with the graph" in model.summary()


def test_more_columns_than_rows_count_the_pairs_that_are_seen():
    X, truth = make_gaussian_network(40, 30, degree=1, random_state=0)
    X = X.mask(np.random.default_rng(0).random(X.shape) < 0.1)
    model = b.IterativeMCMC(mode="map", random_state=0).fit(X)
    assert model.effective_rows_ == pytest.approx(30 * X.notna().to_numpy().mean() ** 2)
    found, joined = model.dag_ + model.dag_.T > 0, (truth + truth.T).to_numpy() > 0
    assert (found & joined).sum() > (found & ~joined).sum()


@pytest.mark.slow
def test_harsh_tables_get_few_false_pairs():
    errors = []
    for seed in range(8):
        X, truth, types = latent_table(3000, seed, harsh=True)
        model = b.PartitionMCMC(b.AutoScore(column_types=types), random_state=0).fit(X)
        errors.append(pair_errors(pairs(model), truth)[1])
    assert np.mean(errors) <= 0.5


def nearly_empty(n_rows):
    X = chain(n_rows)
    return X.assign(b=X["b"].mask(np.random.default_rng(0).random(n_rows) < 0.9))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("X", "how"),
    [
        (nearly_empty(300), "sampled with the graph"),
        (nearly_empty(20_000), "estimated once"),
        (chain(300).mask(np.eye(300, 3, dtype=bool)), "estimated once"),
    ],
)
def test_only_a_small_and_poorly_observed_table_is_sampled(X, how, tmp_path):
    model = b.PartitionMCMC(n_iter=2000, random_state=0).fit(X)
    model.save(tmp_path / "model")
    loaded = b.load(tmp_path / "model")
    assert loaded.effective_rows_ == model.effective_rows_
    assert f"were {how}. The rows are worth about {model.effective_rows_:,.0f}" in loaded.summary()


@pytest.mark.parametrize(
    ("options", "by_row", "name"),
    [
        ({"search_space": "pc"}, {}, "search_space"),
        ({"n_temperatures": 3}, {}, "n_temperatures"),
        ({}, {"row_groups": np.arange(300) // 3}, "row_groups"),
    ],
)
def test_sampling_is_refused_where_no_chain_can_do_it(options, by_row, name):
    with pytest.raises(ValueError, match=f'not supported with .*{name}.*latent="estimate"'):
        b.PartitionMCMC(latent="sample", **options).fit(nearly_empty(300), **by_row)


def test_a_pickle_without_the_parameter_fits_in_a_pipeline():
    model = b.PartitionMCMC(random_state=0)
    del model.latent
    pipeline = make_pipeline(pickle.loads(pickle.dumps(model))).fit(chain_data())
    assert pipeline[-1].get_params()["latent"] == "auto"


def test_the_flag_needs_partition_mcmc(capsys):
    assert main(["--demo", "--method", "order", "--latent", "sample"]) == 2
    assert "--latent needs --method partition" in capsys.readouterr().err
