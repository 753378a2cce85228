"""The flags that use a network: a given DAG, strengths, and BIF files."""

import io
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bidag_sk.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    a, b, c = np.random.default_rng(0).normal(size=(3, 300))
    table = pd.DataFrame({"a": a, "b": b - a, "c": c + 2 * a})
    table.to_csv("numbers.csv", index=False)
    (table > 0).map({True: "high", False: "low"}.get).to_csv("levels.csv", index=False)
    Path("dag.csv").write_text("parent,child\na,b\n")
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def test_a_given_dag_is_fitted_and_questioned(run):
    status, out, err = run("numbers.csv --dag dag.csv --strength --report report.html")
    assert status == 0, err
    ((_, edge),) = pd.read_csv(io.StringIO(out)).iterrows()
    assert (edge["parent"], edge["child"], edge["p_edge"]) == ("a", "b", 1)
    assert edge["strength_low"] < -np.sqrt(0.5) < edge["strength_high"]
    assert "above all to add" in err


def test_a_discrete_network_is_written_as_bif(run):
    readwrite = pytest.importorskip("pgmpy.readwrite")
    assert run("levels.csv --dag dag.csv --graph network.bif")[0] == 0
    assert list(readwrite.BIFReader("network.bif").get_model().edges) == [("a", "b")]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method partition", "--method does not apply to --dag"),
        ("--max-parents 2", "--max-parents does not apply to --dag"),
        ("--output dag.csv", "same file as --dag"),
        ("--graph a.bif --cpdag", "does not apply to a .bif file"),
        ("--graph a.bif", "'a' is modelled as a number"),
    ],
)
def test_flags_that_cannot_apply_are_refused(run, flags, message):
    status, _, err = run(f"numbers.csv --dag dag.csv {flags}")
    assert status == 2
    assert message in " ".join(err.split())
