"""A fit says when it has not converged, and one that has is near the exact posterior."""

import re
import warnings

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from bidag_sk import IterativeMCMC, OrderMCMC, PartitionMCMC
from bidag_sk.datasets import make_gaussian_network
from bidag_sk.report import render_report
from tests.generators.known_answers import honesty
from tests.generators.problems import chain_data


@pytest.fixture(scope="module")
def rough():
    X = make_gaussian_network(25, 100, degree=3, random_state=0)[0]
    X["apart"] = np.random.default_rng(0).normal(size=100)
    with pytest.warns(ConvergenceWarning):
        return PartitionMCMC(
            n_iter=3000, blacklist=[(x, "apart") for x in X][:-1], random_state=0
        ).fit(X), X


def test_answers_say_when_they_rest_on_unsettled_variables(rough):
    model = rough[0]
    one, two = [x for x in model.diagnostics_.unsettled if x != "apart"][:2]
    with pytest.warns(ConvergenceWarning, match=f"rests on .*{one}"):
        model.causal_effects(one, two, n_draws=5)
    with pytest.warns(ConvergenceWarning, match="rests on"):
        model.query(one, {two: 0.0}, n_draws=200)
    assert "unsettled: another run may differ" in render_report(model, title="")
    with warnings.catch_warnings(), pytest.MonkeyPatch.context() as patch:
        warnings.simplefilter("error")
        patch.setitem(model.diagnostics_, "unsettled", [one, two])
        model.query("apart", n_draws=200)


@pytest.mark.parametrize("n_chains", [1, 2])
@pytest.mark.parametrize("n_iter", [3, 100])
@pytest.mark.parametrize("kind", [OrderMCMC, PartitionMCMC, IterativeMCMC])
def test_a_run_that_is_far_too_short_says_so(kind, n_iter, n_chains):
    X, _ = make_gaussian_network(25, 100, degree=3, random_state=0)
    with pytest.warns(ConvergenceWarning, match="Raise n_iter") as caught:
        model = kind(n_iter=n_iter, n_chains=n_chains, random_state=0).fit(X)
    moved = np.ptp([dag for chain in model.samples_ for dag in chain], axis=0).any()
    assert re.search(r"edge 'x\d+' -> 'x\d+'" if moved else "any edge", str(caught[-1].message))
    assert model.converged_ is False
    assert model.n_iter_ == n_iter


def test_too_few_saved_dags_are_named_as_the_cause():
    with pytest.warns(ConvergenceWarning, match="Raise n_samples"):
        PartitionMCMC(n_samples=40, exact_draws=False, random_state=0).fit(chain_data(6))


@pytest.mark.slow
def test_no_converged_fit_is_far_from_the_exact_posterior():

    results = honesty(range(100, 130))
    assert results["converged"].sum() >= 27
    assert results["error"][results["converged"]].max() <= 0.1


@pytest.mark.filterwarnings("ignore")
def test_a_chain_that_has_barely_moved_has_not_converged():
    X, _ = make_gaussian_network(8, 5000, random_state=1)
    fits = (PartitionMCMC(n_chains=1, n_iter=10, random_state=seed).fit(X) for seed in range(10))
    assert not any(model.converged_ for model in fits)
