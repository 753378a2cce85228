"""Hidden causes of many columns."""

import numpy as np
import pytest
from scipy import stats

import bidag_sk as b
from bidag_sk.cli import main
from bidag_sk.estimators.base import result_of
from tests.generators.studies import as_items, true_and_false, with_hidden_causes

X, DAG, LOADINGS = with_hidden_causes(20, 800, 2, seed=0)
TWO = b.AutoScore(n_hidden=2)


def search(score, **options):
    return b.IterativeMCMC(score, mode="map", random_state=0, **options)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("hidden") / "model"
    b.PartitionMCMC(b.AutoScore(n_hidden="auto"), random_state=0).fit(X).save(path)
    return b.load(path)


def test_a_family_scores_as_if_the_hidden_causes_were_its_parents():
    mixed = X.iloc[:, :8].assign(v1=np.digitize(X.v1, [-1, 1]).astype(str))
    likelihood = result_of(
        b.FixedNetwork([], b.AutoScore(n_hidden=2, prior_rows=9)).fit(mixed)
    ).score.likelihood
    for child, parents in ((0, []), (0, [1, 5]), (1, [2])):
        expected = likelihood.whole.family(child, np.array([*parents, 8, 9]))
        assert likelihood.family(child, np.array(parents, int)) == pytest.approx(expected)


def test_their_number_and_the_network_are_found(model):
    true, false = true_and_false(model, DAG)
    assert (model.hidden_loadings().shape, model.edge_posteriors_.shape) == ((2, 20), (20, 20))
    assert true >= 0.9 * DAG.sum()
    assert false <= 2
    assert model.converged_
    assert "Hidden causes: 2" in model.summary()


@pytest.mark.slow
def test_several_causes_among_few_columns_are_not_taken_for_edges():
    tables = (with_hidden_causes(20, 1000, 4, seed)[0] for seed in range(10))
    models = (search(b.AutoScore(n_hidden="auto")).fit(table) for table in tables)
    assert sum(len(model.hidden_loadings()) == 4 for model in models) >= 8


def test_the_loadings_are_a_rotation_of_the_true_ones(model):
    found, true = model.hidden_loadings().to_numpy(), LOADINGS / X.std().to_numpy()
    assert np.abs(found.T @ found - true.T @ true).mean() < 0.02


def test_predictions_include_them(model):
    normal = stats.multivariate_normal(X.mean(), X.cov())
    assert model.score(X[:100]) == pytest.approx(normal.logpdf(X[:100]).mean(), abs=0.3)
    assert np.abs(model.sample(3000, random_state=0).corr() - X.corr()).max(axis=None) < 0.15
    best = X.corr()["v0"].drop("v0").abs().idxmax()
    slope = X.v0.cov(X[best]) / X[best].var()
    assert model.query("v0", {best: 2}).mean() == pytest.approx(2 * slope, abs=0.25)
    assert model.impute(X[:200].assign(v0=np.nan)).v0.corr(X.v0[:200]) > 0.5


def test_columns_that_only_share_a_hidden_cause_have_no_effect(model):
    joined = np.linalg.inv(np.eye(20) - DAG) > 0
    close = np.where(joined | joined.T, 0, X.corr().abs())
    cause, effect = np.unravel_index(close.argmax(), close.shape)
    assert close.max() > 0.4
    assert abs(model.causal_effects(int(cause), int(effect), n_draws=100).mean()) < 0.05


def test_a_default_fit_says_that_it_lacks_one():
    with pytest.warns(b.DataWarning, match='n_hidden="auto"'):
        fitted = search("auto").fit(X)
    assert true_and_false(fitted, DAG)[1] > 15


@pytest.mark.parametrize("hub", [False, True])
def test_none_is_found_where_there_is_none(hub):
    table, *_ = with_hidden_causes(20, 800, 0, seed=0, hub=hub)
    assert search(b.AutoScore(n_hidden="auto")).fit(table).hidden_loadings().empty
    assert search("auto").fit(table).data_checks_.empty


@pytest.mark.parametrize(
    "estimator",
    [search(TWO), pytest.param(b.PartitionMCMC(TWO, random_state=0), marks=pytest.mark.slow)],
    ids=["search", "chains"],
)
@pytest.mark.parametrize(
    "change",
    [as_items, np.exp, lambda X: X.mask(np.random.default_rng(0).random(X.shape) < 0.1)],
    ids=["ordinal", "skewed", "holes"],
)
def test_untidy_columns(estimator, change):
    true, false = true_and_false(estimator.fit(change(X / X.std())), DAG)
    assert DAG.sum() - true + false <= 5
    assert np.isfinite(estimator.score(change(X / X.std())[:5]))


def test_weights_and_constraints():
    parent, child = np.argwhere(DAG)[0].tolist()
    weights, banned = np.arange(800) % 3, [(parent, child), (child, parent)]
    weighted = search(TWO, blacklist=banned).fit(X, sample_weight=weights)
    repeated = search(TWO, blacklist=banned).fit(X.loc[X.index.repeat(weights)])
    np.testing.assert_allclose(weighted.hidden_loadings(), repeated.hidden_loadings(), atol=1e-6)
    assert weighted.dag_[parent, child] == weighted.dag_[child, parent] == 0


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda: search(TWO).fit(X.iloc[:, :4]), "at most 1"),
        (lambda: search(b.DBN(TWO)).fit(X), "dynamic network"),
        (lambda: search(TWO).fit(X, row_groups=X.index // 4), "row_groups"),
        (lambda: search(TWO).fit(X, environments=X.index % 2), "environments"),
        (lambda: search(TWO).fit(X, interventions=["v0", None] * 400), "interventions"),
        (lambda: b.BayesianNetworkMixture(2, search(TWO)).fit(X), "mixture"),
        (lambda: b.FixedNetwork([], TWO).fit(X).to_bif("unwritten.bif"), "no columns"),
    ],
)
def test_what_is_not_supported_is_refused(fit, message):
    with pytest.raises(ValueError, match=message):
        fit()


def test_the_command_names_its_flag_and_takes_it(tmp_path, capsys):
    X.to_csv(path := tmp_path / "table.csv", index=False)
    words = [str(path), "--method", "iterative", "--mode", "map"]
    assert main(words) == 0
    assert "--hidden auto" in capsys.readouterr().err
    assert main([*words, "--hidden", "auto"]) == 0
    assert "Hidden causes: 2" in capsys.readouterr().err
