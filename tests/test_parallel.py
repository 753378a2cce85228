"""One seed gives one result on every backend; errors and Ctrl-C reach the caller."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV

from bidag_sk import IterativeMCMC, OrderMCMC, PartitionMCMC
from bidag_sk.datasets import make_gaussian_network
from bidag_sk.likelihoods.base import NO_NODES
from bidag_sk.likelihoods.discrete.counts import CellPrior, IndexedRows
from bidag_sk.likelihoods.discrete.likelihood import DiscreteLikelihood, Stack, _score_sets
from bidag_sk.likelihoods.summary import LatentTable
from bidag_sk.parallel import Workers
from bidag_sk.sampling.tabled.chains import PartitionChain
from tests.conftest import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
X = make_gaussian_network(18, 200, degree=3, random_state=0)[0]


def results(n_jobs, seed=0):
    options = {"n_chains": 3, "n_jobs": n_jobs, "random_state": seed, "n_iter": 3000}
    models = PartitionMCMC(**options), OrderMCMC(**options), IterativeMCMC(mode="map", **options)
    fits = [model.fit(X) for model in models]
    return [x for fit in fits for x in (fit.trace_, fit.dag_, fit.endspace_, fit.samples_[2][-1])]


@pytest.fixture(scope="module")
def serial():
    return results(1)


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": True}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        distributed.Client(local) as client,
    ):
        yield client


@pytest.fixture(
    params=["threading", *(pytest.param(x, marks=pytest.mark.slow) for x in ("loky", "dask"))]
)
def backend(request, serial):
    if request.param == "dask":
        request.getfixturevalue("cluster")
    with joblib.parallel_config(backend=request.param):
        yield request.param


@pytest.mark.slow
def test_one_seed_gives_identical_arrays_on_every_backend(serial, backend):
    for found, expected in zip(results(2), serial, strict=True):
        np.testing.assert_array_equal(found, expected)


def with_missing_values():
    """A chain with latent cells, for numbers and for levels, and a grid search around one."""
    table = X.iloc[:, :5].mask(np.random.default_rng(0).random((len(X), 5)) < 0.1)
    model = PartitionMCMC(latent="sample", n_iter=2000, n_samples=50, n_jobs=2, random_state=0)
    grid = GridSearchCV(model, {"structure_score__edge_penalty": [1, 50]}, cv=2, n_jobs=2)
    traces = [model.fit(each).trace_ for each in (table, np.sign(table))]
    return [*traces, grid.fit(table).cv_results_["mean_test_score"], grid.best_estimator_.trace_]


@pytest.mark.slow
def test_missing_cells_and_a_grid_search_give_one_result_on_every_backend(backend):
    with joblib.parallel_config(backend="sequential"):
        expected = with_missing_values()
    np.testing.assert_equal(with_missing_values(), expected)


@pytest.mark.slow
def test_a_table_leaves_for_dask_once_however_many_blocks_a_run_has(cluster, monkeypatch):
    def counted(table, protocol):
        journeys.append(table)
        return object.__reduce_ex__(table, protocol)

    journeys, table = [], X.iloc[:, :5].mask(X.iloc[:, :5] > 1)
    monkeypatch.setattr(LatentTable, "__reduce_ex__", counted)
    with joblib.parallel_config(backend="dask"):
        PartitionMCMC(latent="sample", n_iter=20_000, n_jobs=2, random_state=0).fit(table)
    in_the_fit = len(journeys)
    cluster.scatter([journeys[0]], hash=False)  # Dask may pickle a value twice to send it once.
    assert in_the_fit == len(journeys) - in_the_fit


def test_categorical_scores_do_not_depend_on_where_their_arrays_lie():
    """Addresses differ between runs, and the last bit of a score can decide a tie."""
    levels = np.array([2, 3, 4, 4, 5, 8, 16, 20, 40])
    codes = np.random.default_rng(0).integers(levels, size=(500, len(levels)))
    rows, width = IndexedRows.arrange(codes.T, np.ones(500), levels), 1 + levels[2:].sum()
    memory, found = np.empty(4000), set()
    counter = DiscreteLikelihood(rows, CellPrior.uniform(1.0))._counting_state()
    for start in [*range(0, 1000 - 32, 8), *range(1000 + 3 * width, 4000 - 32, 8)]:
        work = memory[1000 : 1000 + 3 * width].reshape(3, width)
        out = memory[start : start + 32].reshape(4, 8)
        stack = Stack.empty(2, 10, width, 64)._replace(work=work)
        free, outside = np.arange(2), np.arange(2, len(levels))
        _score_sets(counter, NO_NODES, free, outside, stack, out)
        found.add(out.tobytes())
    assert len(found) == 1


class FailingChain(PartitionChain):
    def run(self, tables, gaps):
        raise ArithmeticError(f"failed in process {os.getpid()}.")


class Failing(PartitionMCMC):
    _chain = FailingChain


@pytest.mark.slow
def test_an_error_in_a_chain_reaches_the_caller(backend):
    with pytest.raises(ArithmeticError, match="failed in process") as caught:
        Failing(search_space="pc", exact_draws=False, n_jobs=2).fit(X.iloc[:, :5])
    assert (f" {os.getpid()}." in str(caught.value)) == (backend == "threading")


@pytest.mark.slow
def test_two_fits_in_two_threads_do_not_disturb_each_other(serial):
    with ThreadPoolExecutor(2) as pool:
        same, other = pool.map(results, [1, 1], [0, 1])
    np.testing.assert_array_equal(same[0], serial[0])
    np.testing.assert_array_equal(other[0], results(1, seed=1)[0])
    assert not np.array_equal(other[0], same[0])


@pytest.mark.slow
def test_the_hash_seed_does_not_matter():
    code = (
        "from bidag_sk import PartitionMCMC; from tests.generators.problems import mixed_table;"
        "print(PartitionMCMC(random_state=0).fit(mixed_table()).trace_.sum().hex())"
    )
    outputs = {
        subprocess.check_output(
            [sys.executable, "-c", code], cwd=ROOT, env={**os.environ, "PYTHONHASHSEED": seed}
        )
        for seed in ("1", "2")
    }
    assert len(outputs) == 1


@pytest.fixture
def hears_ctrl_c():
    """A shell's background job starts with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("hears_ctrl_c")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_ends_a_fit_that_would_take_days_and_leaves_no_chain_running(serial, n_jobs):
    timer = threading.Timer(1.0, signal.raise_signal, [signal.SIGINT])
    model = PartitionMCMC(n_iter=10**12, n_jobs=n_jobs)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        model.fit(X)
    assert not hasattr(model, "dag_")
    for _ in range(300):
        frames = sys._current_frames().values()
        running = [frame.f_globals.get("__name__", "") for frame in frames]
        if not any(module.startswith("bidag_sk.") for module in running):
            return
        time.sleep(0.1)
    pytest.fail("a chain is still running")


def test_a_bar_works_on_a_backend_that_gives_all_results_at_the_end():
    workers = Workers(n_jobs=2, verbose=True)
    with joblib.parallel_config(backend="multiprocessing"), workers.bar("Powers", 2) as bar:
        assert workers.map(pow, [(2, 3), (3, 2)], bar) == [8, 9]


def test_shared_work_runs_where_processes_are_preferred(monkeypatch):
    monkeypatch.setattr("bidag_sk.parallel._SECONDS_BEFORE_THREADS", -1)
    done = []
    with joblib.parallel_config(prefer="processes"):
        Workers(n_jobs=2).for_each(done.append, range(5), "Items")
    assert sorted(done) == [0, 1, 2, 3, 4]
