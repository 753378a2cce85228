"""Which parts of a posterior are drawn exactly, and when chains take over."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer

import bidag_sk as b
from bidag_sk.datasets import make_gaussian_network
from bidag_sk.sampling import choice
from bidag_sk.sampling.exact import family_scores
from bidag_sk.sampling.exact.weighted_draws import PartSampler
from tests.generators.problems import chain_data

pytestmark = pytest.mark.filterwarnings("ignore::bidag_sk.DataWarning")


@pytest.fixture
def by_orders(monkeypatch):
    """Small tables take the way of large ones."""
    monkeypatch.setattr(choice, "MAX_DRAWN", 0)


def apart(sizes):
    """A blacklist that keeps runs of columns apart."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    return labels[:, None] != labels


def test_a_blacklist_that_splits_a_wide_table_gives_exact_draws_of_each_part():
    X, score = load_breast_cancer().data, b.BGe(standardize=True, edge_penalty=3)
    model = b.PartitionMCMC(score, blacklist=apart([10] * 3), random_state=0).fit(X)
    assert (model.diagnostics_.method, model.converged_) == ("exact", True)
    for part in (slice(10), slice(10, 20), slice(20, 30)):
        exact = b.ExactPosterior(score).fit(X[:, part]).edge_posteriors_
        np.testing.assert_allclose(model.edge_posteriors_[part, part], exact, atol=0.05)


def test_a_chain_samples_only_the_tier_that_is_too_large(tmp_path):
    noise = np.random.default_rng(0).normal(size=(569, 26))
    X, score = (
        np.c_[load_breast_cancer().data[:, :9], noise],
        b.BGe(standardize=True, edge_penalty=20),
    )
    blacklist = np.zeros((35, 35), bool)
    blacklist[9:, :9] = True
    model = b.PartitionMCMC(score, blacklist=blacklist, random_state=0).fit(X)
    exact = b.ExactPosterior(score).fit(X[:, :9]).edge_posteriors_
    np.testing.assert_allclose(model.edge_posteriors_[:9, :9], exact, atol=0.05)
    assert model.edge_posteriors_[:, 9:].any()
    assert model.trace_[1, -1] == pytest.approx(
        model.structure_score_.dag_score(model.samples_[1][-1])
    )
    model.save(tmp_path / "model")
    assert "The parents of 9 variables needed no chain" in b.load(tmp_path / "model").summary()


def test_chains_run_where_the_tables_would_take_too_much_memory(monkeypatch):
    monkeypatch.setattr(family_scores, "MAX_BYTES", 1000)
    model = b.PartitionMCMC(random_state=0).fit(make_gaussian_network(19, 300, random_state=0)[0])
    assert model.diagnostics_.method == "chains"


@pytest.mark.usefixtures("by_orders")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("power", "method"), [(1.0, "chains"), (0.01, "exact")])
def test_chains_replace_draws_of_uneven_weights_only_if_the_two_agree(power, method, monkeypatch):
    def uneven(*arguments):
        return draw(*arguments)._replace(standard_error=0.04, ess=50)

    def chains(job):  # At a low power they converge, but to another distribution.
        return sample(replace(job, settings=replace(job.settings, inverse_temperature=power)))

    draw, sample, X = PartSampler.draw, choice.sample_all_dags, chain_data(5, 200)
    monkeypatch.setattr(PartSampler, "draw", uneven)
    monkeypatch.setattr(choice, "sample_all_dags", chains)
    model = b.PartitionMCMC(b.BGe(), random_state=0).fit(X)
    assert (model.diagnostics_.method, model.converged_) == (method, method == "chains")
    exact = b.ExactPosterior(b.BGe()).fit(X).edge_posteriors_
    np.testing.assert_allclose(model.edge_posteriors_, exact, atol=0.07)
