"""When a run stops, what makes it unconverged, and what it then says."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from bidag_sk import BGe, ExactPosterior, PartitionMCMC, UserScore
from bidag_sk.datasets import make_gaussian_network
from bidag_sk.draws.diagnostics import Diagnosis
from bidag_sk.engines import job
from bidag_sk.mcmc import full_sampler, moves, sampler
from bidag_sk.mcmc.stopping import Action, Progress, next_action
from bidag_sk.report import render_report
from tests.problems import chain_data

STOP, LENGTHEN, ADAPT = Action


@pytest.mark.parametrize(
    ("run", "expected"),
    [
        (Progress(converged=True, error=0.2, spent=0.1), STOP),
        (Progress(converged=True, error=0.3, spent=0.1), LENGTHEN),
        (Progress(converged=True, error=0.3, spent=1.1), STOP),
        (Progress(converged=True, error=0.2, spent=0.01, is_cheap=True), LENGTHEN),
        (Progress(converged=True, error=0.3, spent=0.1, is_futile=True), STOP),
        (Progress(converged=False, error=3, spent=0.01, can_adapt=True), LENGTHEN),
        (Progress(converged=False, error=0.5, spent=0.3, can_adapt=True), LENGTHEN),
        (Progress(converged=False, error=1.2, spent=0.3, can_adapt=True), ADAPT),
        (Progress(converged=False, error=3.4, spent=0.2, can_adapt=True), ADAPT),
        (Progress(converged=False, error=0.5, spent=1.1, can_adapt=True), STOP),
        (Progress(converged=False, error=1.2, spent=0.1), LENGTHEN),
        (Progress(converged=False, error=1.2, spent=0.3), STOP),
        (Progress(converged=False, error=0.5, spent=0.6), LENGTHEN),
        (Progress(converged=False, error=0.28, spent=1.1), LENGTHEN),
        (Progress(converged=False, error=0.1, spent=1.6), STOP),
        (Progress(False, error=0.1, spent=0.01, missed_a_mode=True, can_adapt=True), ADAPT),
        (Progress(False, error=0.1, spent=0.01, missed_a_mode=True), STOP),
    ],
)
def test_stopping_rule(run, expected):
    assert next_action(run) is expected


def test_no_run_with_an_error_above_tol_gives_up_with_something_left_to_try():
    for error in np.geomspace(1.01, 5, 30):
        for spent in np.geomspace(0.001, 3, 30):
            assert next_action(Progress(False, error, spent, can_adapt=True)) is not STOP


@pytest.fixture(scope="module")
def good():
    model = PartitionMCMC(BGe(), random_state=0).fit(chain_data())
    return Diagnosis(model.samples_, model.trace_, 0.0, 0.1, 1000)


def test_a_ladder_must_make_round_trips(good):
    assert replace(good, round_trips=50).converged
    assert not replace(good, round_trips=2).converged
    assert "2 round trip" in replace(good, round_trips=2).reason()


def test_r_hat_sees_chains_that_differ_only_in_spread_as_arviz_does(good):
    from arviz_stats.base import array_stats

    trace = (np.random.default_rng(0).normal(size=good.trace.shape) * [[1], [3]]).round(3)
    found = replace(good, scores=trace)
    assert found.r_hat == pytest.approx(array_stats.rhat(trace, 0, 1), abs=1e-4)
    assert not found.converged


def deep_modes(X, child, parents, sample_weight):
    """Each of nodes 0 to 3 has all of those below it as parents, or all above it."""
    if child > 3:
        return -50.0 * len(parents)
    is_whole = parents in ([*range(child)], [*range(child + 1, 4)])
    return 0.0 if is_whole and parents else -1000.0 * (1 + len(parents) - is_whole)


@pytest.fixture
def no_way_across(monkeypatch):
    """Chains over all DAGs without jumps and blocks, and with little patience."""
    monkeypatch.setattr(job, "MAX_COMPLETE", 1)
    monkeypatch.setattr(sampler.Sampler, "cap", 1.0)
    table = tuple(move._replace(share=move.share * (k < 4)) for k, move in enumerate(moves.MOVES))
    monkeypatch.setattr(moves, "MOVES", table)


@pytest.mark.usefixtures("no_way_across")
def test_chains_that_agree_have_not_converged_if_a_pilot_saw_another_mode(monkeypatch):
    upwards = np.triu(np.ones((6, 6), bool), 1) & (np.arange(6) < 4)
    monkeypatch.setattr(full_sampler, "search_ends", lambda *arguments: [upwards] * 2)
    model = PartitionMCMC(UserScore(deep_modes), n_temperatures=1, random_state=0)
    monkeypatch.setattr(full_sampler, "is_dense", lambda dag: False)
    monkeypatch.setattr(full_sampler, "improved", lambda dag, *arguments: dag)
    assert model.fit(np.eye(6)).converged_
    monkeypatch.setattr(full_sampler, "is_dense", lambda dag: True)
    monkeypatch.setattr(full_sampler, "rival_modes", lambda *arguments: [upwards.T])
    with pytest.warns(ConvergenceWarning, match="never met the edge"):
        model.fit(np.eye(6))
    assert model.diagnostics_.max_disagreement == 0
    assert model.diagnostics_.unsettled == ["x0", "x1", "x2", "x3"]


@pytest.mark.usefixtures("no_way_across")
def test_modes_that_cannot_be_crossed_give_an_average_that_is_called_so(monkeypatch):
    upwards = np.triu(np.ones((6, 6), bool), 1) & (np.arange(6) < 4)
    monkeypatch.setattr(full_sampler, "search_ends", lambda *arguments: [upwards, upwards.T])
    monkeypatch.setattr(full_sampler.FullSampler, "_hottest", lambda self: 1e-4)
    monkeypatch.setattr(full_sampler, "respaced", lambda betas, *_: ([0, 1], betas[[0, -1]]))
    with pytest.warns(ConvergenceWarning, match="independent short runs.*not the posterior"):
        model = PartitionMCMC(UserScore(deep_modes), random_state=0).fit(np.eye(6))
    assert not model.converged_
    assert model.diagnostics_.method == "starts"
    assert model.trace_.shape == (2, 1000)
    exact = ExactPosterior(UserScore(deep_modes)).fit(np.eye(6)).edge_posteriors_
    assert np.abs(model.edge_posteriors_ - exact).max() < 0.25
    assert len(np.unique(model.edge_posteriors_.round(2))) > 5  # Not just 0, 0.5 and 1.
    assert "not probabilities" in render_report(model, title="")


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


def test_each_key_of_move_probs_counts_for_a_move_over_all_dags(rough):
    def rates(**move_probs):
        model = PartitionMCMC(move_probs=move_probs, tol=1, n_iter=20_000, random_state=0)
        return model.fit(rough[1]).diagnostics_.acceptance_rates

    assert "turn_edge" not in rates(redraw_parents=1)
    assert {"turn_edge", "exchange_parent"} <= set(rates(split_join=1, swap_any=1))
    keys = [key for move in moves.MOVES for key in move.stands_for]
    assert sorted(keys) == sorted(PartitionMCMC._chain.MOVES)
