"""Run the command in an empty folder."""

import shlex
from typing import NamedTuple

import pytest

import bidag_sk as b
from bidag_sk.cli import main


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    return lambda line: Result(main(shlex.split(line)), *capsys.readouterr())


@pytest.fixture
def fitted(run):
    def fit(line):
        result = run(f"{line} --save model")
        assert result.status == 0, result.err
        return b.load("model")

    return fit


@pytest.fixture
def refusal(run):
    def refuse(line):
        status, out, err = run(f"{line} --quiet")
        assert (status, out, err.count("\n")) == (2, "", 1), err
        assert err.startswith("bidag-sk: error: ")
        return err

    return refuse
