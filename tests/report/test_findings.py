"""What the report tells a reader who wants the result."""

import base64
import copy
import io
import re

import numpy as np
import pandas as pd
import pytest

from bidag_sk import DBN, AutoScore, BGe, ExactPosterior, FixedNetwork, OrderMCMC, PartitionMCMC
from bidag_sk.data.findings import Finding, as_checks
from bidag_sk.report import render_report
from tests.problems import cars_table, chain_table
from tests.report.browser import elements, read_in_browser

READER = """
seen.headings = texts("h2");
seen.sentences = texts("#clearest li");
seen.edges = Object.fromEntries(visible(".edge").map((edge) => [edge.dataset.ends, {
  hasHead: edge.querySelector("polygon") !== null,
  colour: getComputedStyle(edge.querySelector("path")).stroke,
}]));
seen.key = Object.fromEntries(all(".key li").map(
  (item) => [item.textContent, getComputedStyle(item.querySelector("path")).stroke]));
seen.places = all(".node").map((node) => node.getBoundingClientRect()).map((box) => [box.x, box.y]);
seen.plots = [all("img").length, visible("img").length];
"""


@pytest.fixture(scope="module")
def cars():
    return OrderMCMC(n_iter=20_000, random_state=0).fit(cars_table())


@pytest.fixture(scope="module")
def seen(cars, tmp_path_factory):
    page = render_report(cars, title="cars")
    return read_in_browser(page, READER, tmp_path_factory.mktemp("report"))


def test_findings_lead_and_good_diagnostics_are_folded(seen):
    assert seen["headings"][:2] == ["Findings", "Network"]
    assert seen["headings"][-2:] == ["Convergence", "Settings"]
    assert seen["plots"] == [3, 0]


def test_arrows_run_down_or_right_to_the_outcome(seen):
    assert {ends for ends, edge in seen["edges"].items() if edge["hasHead"]} == {"1 0", "2 0"}
    outcome, *causes = seen["places"]
    assert (np.subtract(outcome, causes) > 0).all(axis=0).any()


def test_signs_are_said_and_coloured(seen):
    assert seen["sentences"][0].startswith("weight → mpg: higher weight goes with lower mpg")
    assert seen["edges"]["1 0"]["colour"] == seen["key"]["Negative"]
    assert seen["edges"]["2 0"]["colour"] == seen["key"]["Positive"] != seen["key"]["Negative"]


def test_chain_is_seven_undetermined_pairs(tmp_path):
    page = render_report(PartitionMCMC(random_state=0).fit(chain_table()), title="chain")
    seen = read_in_browser(page, READER, tmp_path)
    assert [edge["hasHead"] for edge in seen["edges"].values()] == [False] * 7
    assert all("undetermined" in text and "→" not in text for text in seen["sentences"])


def test_download_is_the_whole_table_and_holds_no_formula():
    model = ExactPosterior().fit(cars_table().set_axis(["=1+1", '@a,"b"', "-é"], axis=1))
    page = render_report(model, title="formulas", threshold=1)
    (link,) = (a["href"] for _, a in elements(page) if "download" in a)
    found = pd.read_csv(io.BytesIO(base64.b64decode(link.partition(",")[2])))
    expected = model.edge_table()
    for end in ("parent", "child"):
        expected[end] = "'" + expected[end]
    pd.testing.assert_frame_equal(found[expected.columns], expected)


def test_levels_are_listed_as_text():
    X = cars_table().assign(make=np.resize(["<b>a", "b&", "c"], 500))
    page = render_report(ExactPosterior().fit(X), title="levels")
    assert "<td>make</td><td>unordered categories</td><td>&lt;b&gt;a, b&amp;, c</td>" in page
    assert "<td>weight</td><td>a number" in page


def test_each_caution_is_given_once_and_announced_at_the_top(cars):
    model = copy.copy(cars)
    model.data_checks_ = as_checks(
        [Finding("odd", (x,), f"{x.upper()} is odd. Set {x}=1.") for x in "ab"]
    )
    warnings = ["A is odd. Set --a 1.", cars.diagnostics_.message]
    page = render_report(model, title="checks", warnings=warnings)
    assert re.findall(r"[AB] is odd\. Set [^.]*", page) == [
        "A is odd. Set --a 1",
        "B is odd. Set b=1",
    ]
    assert page.index("See 2 cautions") < page.index("<h2>Findings")


def test_verdict_names_unsettled_variables_and_needs_no_plots_for_exact_draws(cars):
    model = copy.deepcopy(cars)
    model.converged_, model.diagnostics_["unsettled"] = False, ["year", "mpg"]
    assert "the edges of year, mpg." in render_report(model, title="unsettled")
    model.converged_, model.diagnostics_["method"] = True, "exact"
    page = render_report(model, title="exact")
    assert "Nothing had to converge." in page
    assert "<img" not in page


def test_model_of_the_first_release_has_a_report(cars):
    model = copy.deepcopy(cars)
    for name in ("column_types_", "data_checks_"):
        vars(model).pop(name, None)
    for name in ("method", "unsettled"):
        model.diagnostics_.pop(name, None)
    page = render_report(model, title="old")
    assert all(text in page for text in ("3 as a number", "no record of checks", "run converged"))


def test_tied_slices_give_each_finding_once():
    X = pd.concat([cars_table(), cars_table()[::-1].reset_index(drop=True).add_suffix("2")], axis=1)
    page = render_report(ExactPosterior(DBN(BGe())).fit(X), title="tied")
    assert sorted(re.findall(r"<li><b>(\w+ [→—] \w+)", page)) == ["weight2 → mpg2", "year2 → mpg2"]


def test_given_network_keeps_its_arrows_and_claims_no_probability():
    page = render_report(FixedNetwork([("weight", "mpg")]).fit(cars_table()), title="given")
    assert "<b>weight → mpg</b>" in page
    assert "add year -&gt; mpg" in page
    assert not re.search("[Pp]robabilit", page.partition("<body>")[2].partition("<h2>Settings")[0])


def test_sign_of_two_levels_names_them():
    X = cars_table()
    model = ExactPosterior().fit(X.assign(weight=np.where(X.weight > 0, "heavy", "light")))
    assert "weight = light goes with higher mpg" in render_report(model, title="levels")


def test_each_column_has_its_type_missing_cells_and_reason():
    X = cars_table()
    X.loc[:6, "mpg"] = np.nan
    model = ExactPosterior(AutoScore(column_types={"mpg": "monotone"})).fit(X)
    page = render_report(model, title="types")
    assert "only the rank counts</td><td>7</td><td>given in column_types</td>" in page
    assert "Whether a cell is missing" in page
