"""The flag --tiers, and the warning that advises it."""

import html
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bidag_sk as b

EXACT = "data.csv --method exact"
LONG = f"{EXACT} --time t --subject id"


def write(names="abcd"):
    """The last column is the effect of the first two."""
    values = np.random.default_rng(0).normal(size=(300, len(names)))
    values[:, -1] += values[:, 0] + values[:, 1]
    pd.DataFrame(values, columns=list(names)).to_csv("data.csv", index=False)
    return pd.read_csv("data.csv")


def write_long():
    x, noise = np.random.default_rng(0).normal(size=(2, 300))
    times = np.tile(pd.date_range("2020-01-01", periods=3), 100)
    frame = pd.DataFrame({"id": np.arange(300) // 3, "t": times, "x": x, "y": x + noise})
    frame.to_csv("data.csv", index=False)


def test_tiers_give_the_fit_of_their_blacklist(fitted):
    X, banned = write(), [("a", "c"), ("a", "d"), ("b", "a"), ("b", "c"), ("b", "d")]
    model = fitted(f"{EXACT} --tiers 'd,c;a;b' --report page.html")
    assert model.blacklist == banned
    expected = b.ExactPosterior(blacklist=banned).fit(X)
    np.testing.assert_allclose(model.edge_posteriors_, expected.edge_posteriors_)
    page = html.unescape(Path("page.html").read_text(encoding="utf-8"))
    for text in ("--tiers 'd,c;a;b'", f"blacklist={banned}", "Constraints were given"):
        assert text in page


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("a", "--tiers ' a ; b '"),
        ("a", "--tiers a --tiers b"),
        ("dose, mg", "--tiers 'dose, mg; b'"),
        ("dose, mg", """--tiers '"dose, mg";b'"""),
        ("p;q", """--tiers '"p;q";b'"""),
        ("p;q", "--tiers 'p;q' --tiers b"),
        ('5" disc', """--tiers '5" disc;"b"'"""),
    ],
)
def test_names_are_written_as_in_other_flags(fitted, name, flags):
    write([name, "b", "c"])
    assert fitted(f"{EXACT} --separator , {flags}").blacklist == [("b", name)]


@pytest.mark.parametrize("graph", ["parent,child\na,d\n", "a,b,c,d\n0,0,0,1\n" + "0,0,0,0\n" * 3])
def test_tiers_join_the_other_constraints(fitted, graph):
    write()
    Path("no.csv").write_text(graph)
    Path("yes.csv").write_text("parent,child\nb,c\n")
    model = fitted(f"{EXACT} --tiers 'b;c' --blacklist no.csv --whitelist yes.csv --root-nodes a")
    assert model.blacklist == [("a", "d"), ("c", "b")]
    p = model.edge_probabilities()
    assert (p.loc["a", "d"], p.loc["b", "c"], p["a"].sum()) == pytest.approx((0, 1, 0))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--tiers 'a;bb'", "--tiers names 'bb', which is not among the columns. Did you mean 'b'"),
        ("--tiers 'a;b' --drop b", "--tiers names 'b'"),
        ("--tiers a,b", "--tiers has one tier"),
        ("--tiers 'a;;b'", "has an empty tier"),
        ("--tiers ''", "has an empty tier"),
        ("--tiers 'a,b;a'", "--tiers has 'a' in 2 tiers"),
        ("--tiers 'b;a' --whitelist edges.csv", "--whitelist has 'a' -> 'b', but --tiers puts"),
        ("--tiers 'a;b' --dag edges.csv", "--tiers does not apply to --dag"),
    ],
)
def test_bad_tiers_are_refused(refusal, flags, message):
    write()
    Path("edges.csv").write_text("parent,child\na,b\n")
    assert message in refusal(f"data.csv {flags}")


@pytest.mark.parametrize("time", ["0", "1", "2020-01-02"])
def test_tiers_in_one_slice_hold_in_all(fitted, time):
    write_long()
    p = fitted(f"{LONG} --tiers 'y[{time}];x[{time}]'").edge_probabilities()
    assert p.loc["x[0]", "y[0]"] == p.loc["x[1]", "y[1]"] == 0
    assert p.loc["y[1]", "x[1]"] > 0.99


def test_conflict_across_slices_needs_one_structure(fitted, refusal):
    write_long()
    Path("edges.csv").write_text("parent,child\nx[2020-01-02],y[2020-01-02]\n")
    line = f"{LONG} --tiers 'y[0];x[0]' --whitelist edges.csv"
    assert re.search(r"'x\[1\]' -> 'y\[1\]', but --tiers .* one structure", refusal(line))
    assert fitted(f"{line} --separate-structures").dag_[2, 3]
    assert "--tiers names 'x[2]'" in refusal(f"{LONG} --tiers 'y[0];x[2]'")


@pytest.mark.parametrize("name", ["age", "Age (years)", "age, years"])
def test_warning_of_arrows_into_a_root_gives_a_flag_that_can_be_pasted(run, name):
    write(["a", "b", name])
    err = run(f"{EXACT} --report page.html").err
    page = Path("page.html").read_text(encoding="utf-8")
    assert err.count("Arrows point into") == page.count("Arrows point into") == 1
    remedy = re.search(r"pass (--root-nodes .*), or put the variables in tiers with --tiers\.", err)
    for flags in (remedy[1], f"--tiers {shlex.quote(f'{name};a,b')}"):
        status, _, err = run(f"{EXACT} {flags}")
        assert (status, "Arrows point into" in err) == (0, False)
