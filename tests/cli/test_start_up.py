"""The command uses all cores, also for compiling."""

import os
import subprocess
import sys
from contextlib import suppress
from unittest.mock import Mock

import numba
import pytest
from numba.core import event

import bidag_sk as b
from bidag_sk.cli import compiling
from bidag_sk.cli.rehearsal import rehearse
from bidag_sk.kernels.compiled import kernel


def start_to_compile(decorator=kernel):
    dispatcher = decorator(b.metrics.compare_graphs)  # Never called.
    with event.trigger_event("numba:compile", {"dispatcher": dispatcher}):
        pass


@pytest.fixture
def popen(monkeypatch):
    monkeypatch.setattr(subprocess, "Popen", mock := Mock())
    return mock


def test_all_cores_are_the_default_and_change_no_result(fitted):
    line = "--demo --columns hue,ash,proline --iterations 2000 --seed 0 --quiet"
    usual, alone = fitted(line), fitted(f"{line} --jobs 1")
    assert (usual.n_jobs, alone.n_jobs) == (-1, 1)
    assert (usual.edge_posteriors_ == alone.edge_posteriors_).all()


def test_the_rehearsal_draws_exactly():
    assert rehearse().diagnostics_.method == "exact"


def test_one_rehearsal_starts_with_the_compiler_and_ends_with_the_fit(popen):
    with suppress(KeyboardInterrupt), compiling.compiling_ahead(b.PartitionMCMC(n_jobs=2), 5):
        popen.assert_not_called()
        start_to_compile()
        start_to_compile()
        popen.return_value.kill.assert_not_called()
        raise KeyboardInterrupt
    popen.assert_called_once()
    popen.return_value.kill.assert_called_once()


@pytest.mark.parametrize(
    ("model", "n_columns", "decorator"),
    [
        (b.PartitionMCMC(n_jobs=1), 5, kernel),
        (b.PartitionMCMC(n_jobs=2), 50, kernel),
        (b.PartitionMCMC(n_jobs=2), 5, numba.njit),  # No cache could carry its work over.
        (b.OrderMCMC(mode="map", n_jobs=2), 5, kernel),
        (b.FixedNetwork([]), 5, kernel),
    ],
)
def test_no_rehearsal_starts_in_vain(model, n_columns, decorator, popen):
    with compiling.compiling_ahead(model, n_columns):
        start_to_compile(decorator)
    popen.assert_not_called()


def test_the_fit_goes_on_if_no_process_can_start(popen):
    popen.side_effect = OSError
    with compiling.compiling_ahead(b.PartitionMCMC(n_jobs=2), 5):
        start_to_compile()
    popen.assert_called_once()


@pytest.mark.slow
def test_the_rehearsal_imports_nothing_from_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [each for each in sys.path if os.path.isabs(each)])
    (tmp_path / "numpy.py").write_text("raise SystemExit(1)")
    assert compiling._start_rehearsal().wait() == 0
