"""Windows on ARM has no wheels of pygraphviz and pyarrow, so an install there lacks both."""

import subprocess
import sys

import pytest

from tests.conftest import ROOT

pytestmark = pytest.mark.slow

WITHOUT = """
import sys
class Absent:
    def find_spec(name, *others):
        if name.partition(".")[0] in ("pygraphviz", "pyarrow"):
            raise ModuleNotFoundError(name, name=name)
sys.meta_path.insert(0, Absent)
from bidag_sk.cli import main
sys.exit(main(sys.argv[1:]))
"""


def run(*words):
    command = [sys.executable, "-c", WITHOUT, *map(str, words)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


def test_the_demo_gives_edges_a_report_and_a_dot_file(tmp_path):
    page, graph = tmp_path / "report.html", tmp_path / "graph.dot"
    done = run("--demo", "--columns", "hue,flavanoids,proline", "--report", page, "--graph", graph)
    assert done.returncode == 0, done.stderr
    assert "flavanoids" in done.stdout
    assert "<svg" in page.read_text(encoding="utf-8")
    assert "flavanoids" in graph.read_text()


def test_reading_a_table_says_what_it_needs(tmp_path):
    (tmp_path / "table.csv").write_text("a,b\n1,2\n2,1\n")
    done = run(tmp_path / "table.csv")
    assert done.returncode == 2
    assert "needs pyarrow" in done.stderr
