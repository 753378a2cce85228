"""Compiling ahead of need, on all cores."""

import os
import subprocess
import sys
from contextlib import suppress
from unittest.mock import Mock

import joblib
import numba
import pytest
from numba.core import event

import bidag_sk as b
from bidag_sk import compiling, warm_up
from bidag_sk.cli import main
from bidag_sk.data.table import Table
from bidag_sk.kernels.compiled import kernel
from tests.conftest import ROOT
from tests.generators.problems import chain_data


def start_to_compile(decorator=kernel):
    dispatcher = decorator(b.metrics.compare_graphs)  # Never called.
    with event.trigger_event("numba:compile", {"dispatcher": dispatcher}):
        pass


def ahead(n_jobs=None):
    return compiling.compiling_ahead(lambda: ["chain", "search", "exact"], n_jobs)


@pytest.fixture
def popen(monkeypatch):
    monkeypatch.setattr(subprocess, "Popen", mock := Mock())
    monkeypatch.setattr(compiling, "cpu_count", lambda: 3)
    monkeypatch.setattr(compiling.threading, "main_thread", compiling.threading.current_thread)
    return mock


def test_spare_cores_start_with_the_compiler_and_end_with_the_fit(popen):
    with suppress(KeyboardInterrupt), ahead():
        popen.assert_not_called()
        start_to_compile()
        start_to_compile()
        popen.return_value.kill.assert_not_called()
        raise KeyboardInterrupt
    assert [call.args[0][4:] for call in popen.call_args_list] == [["chain", "exact"], ["search"]]
    assert popen.return_value.kill.call_count == popen.return_value.wait.call_count == 2


@pytest.mark.parametrize(("n_jobs", "decorator"), [(1, kernel), (2, numba.njit)])
def test_no_process_starts_with_one_job_or_without_a_cache(n_jobs, decorator, popen):
    with ahead(n_jobs):
        start_to_compile(decorator)
    popen.assert_not_called()


def test_no_process_starts_inside_a_parallel_loop(popen):
    def fit():
        with ahead():
            start_to_compile()

    joblib.Parallel(2, backend="threading")([joblib.delayed(fit)()])
    popen.assert_not_called()


def test_the_fit_goes_on_if_no_process_can_start(popen):
    popen.side_effect = OSError
    with ahead():
        start_to_compile()
    popen.assert_called_once()


@pytest.mark.parametrize("is_terminal", [True, False])
def test_python_speaks_of_compiling_once_and_only_to_a_person(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setattr(compiling, "_has_printed", compiling.threading.Event())
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    for _ in range(2):
        with ahead(1):
            start_to_compile()
    assert capsys.readouterr().err.count("Compiling") == is_terminal


@pytest.mark.parametrize("kind", [b.PartitionMCMC, b.OrderMCMC, b.IterativeMCMC, b.ExactPosterior])
@pytest.mark.parametrize("n", [5, 20, 40])
def test_estimators_ask_for_steps_that_exist(kind, n):
    steps = kind()._later_kernels(Table.read(chain_data(n)))
    assert steps
    assert set(steps) <= set(warm_up.STEPS)


def test_steps_that_no_process_could_run_are_run_here(popen, monkeypatch, capsys):
    popen.side_effect, ran = OSError, []
    monkeypatch.setattr(warm_up, "STEPS", {x: lambda x=x: ran.append(x) for x in "ab"})
    b.precompile(n_jobs=2)
    assert ran == ["a", "b"]
    assert "2/2" in capsys.readouterr().err


def test_the_command_does_not_precompile_and_fit_at_once(capsys):
    assert main(["--precompile", "--demo"]) == 2
    assert "Run it alone" in capsys.readouterr().err


@pytest.mark.slow
def test_a_compiler_imports_nothing_from_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [each for each in sys.path if os.path.isabs(each)])
    monkeypatch.chdir(tmp_path)
    (tmp_path / "numpy.py").write_text("raise SystemExit(1)")
    assert compiling.start_compiler(["gaussian"]).wait() == 0


AFTER_PRECOMPILE = """
import importlib, pkgutil, numba, bidag_sk
from bidag_sk.kernels.compiled import Callee
bidag_sk.precompile(n_jobs=1)
for module in pkgutil.walk_packages(bidag_sk.__path__, "bidag_sk."):
    for name, value in vars(importlib.import_module(module.name)).items():
        compiled = value.compiled if isinstance(value, Callee) else value
        if isinstance(compiled, numba.core.dispatcher.Dispatcher):
            if compiled.stats.cache_path and not compiled.signatures:
                print(name)
"""


@pytest.mark.slow
def test_precompile_reaches_every_kernel():
    command = [sys.executable, "-c", AFTER_PRECOMPILE]
    assert subprocess.check_output(command, cwd=ROOT, text=True).split() == []


SMALL_FIT = """
from sklearn.datasets import load_wine
from bidag_sk import PartitionMCMC
from bidag_sk.sampling.all_dags.chain import run_replicas
from bidag_sk.greedy.reinsertion import do_tasks
X = load_wine(as_frame=True).data
PartitionMCMC().fit(X.assign(ash=X["ash"].where(X.index % 9 > 0)))
print(len(run_replicas.signatures), len(do_tasks.signatures))
"""


@pytest.mark.slow
def test_a_small_table_needs_no_chain_and_no_greedy_search():
    command = [sys.executable, "-c", SMALL_FIT]
    assert subprocess.check_output(command, cwd=ROOT, text=True).split() == ["0", "0"]
