"""The table follows the drawing, and the cards of the what-if follow their entries."""

import io

import numpy as np
import pandas as pd
import pytest

from bidag_sk import BGe, ExactPosterior, FixedNetwork
from bidag_sk.datasets import make_gaussian_network
from bidag_sk.report import render_report
from tests.generators.problems import cars_table, chain_table
from tests.report.browser import DESKTOP, PHONE
from tests.report.fits import with_skip_patterns

pytestmark = pytest.mark.slow

WEIGHT = ".card:nth-child(2)"


@pytest.fixture(scope="module")
def cars():
    return render_report(FixedNetwork([("weight", "mpg")], BGe()).fit(cars_table()), title="")


def test_table_and_its_download_follow_the_variable_and_the_threshold(browser):
    model = ExactPosterior(BGe(edge_penalty=1)).fit(chain_table(6, 40))
    browser.open(render_report(model, title="")).click('#network [data-node="2"]')
    counts = []
    for threshold in (0.05, 0.9):
        browser.read("set('threshold', arguments[0])", threshold)
        expected = model.edge_table(threshold).query("parent == 'x2' or child == 'x2'")
        expected = expected[["parent", "child"]].to_numpy().tolist()
        rows = browser.value("visible('.row').map((row) => texts('td', row.rows[0]).slice(0, 2))")
        saved = pd.read_csv(io.BytesIO(browser.download("#download", "edges.csv")))
        assert rows == saved[["parent", "child"]].to_numpy().tolist() == expected
        counts.append(len(rows))
    assert counts[0] > counts[1] > 0
    assert browser.texts("#listed")[0].endswith("of x2 with a probability of at least 0.90.")
    browser.click("#every-row")
    assert browser.texts("#rows") == [str(len(model.edge_table()))]


@pytest.mark.parametrize("entry", ["140-160", "high", "33,6", "<b>"])
def test_entry_that_is_no_number_gets_a_message_and_does_not_count(browser, cars, entry):
    browser.open(cars).find(f"{WEIGHT} input").send_keys(entry)
    assert browser.texts(f"{WEIGHT} .caution")[0].startswith(f"“{entry}” does not count.")
    assert browser.texts("#scenario") == [
        "Nothing is observed or set. The entry for weight is not a number."
    ]


@pytest.mark.parametrize("keeps_page", [True, False])
def test_what_shows_after_going_back_counts(browser, cars, keeps_page):
    browser.open(cars).find(f"{WEIGHT} input").send_keys("-1.5")
    assert browser.texts("#scenario")[0].startswith("If weight is observed at -1.5")
    if not keeps_page:  # A browser builds such a page anew, and may then restore its fields.
        browser.read("addEventListener('unload', () => {})")
    browser.open(cars).driver.back()
    shown = browser.find(f"{WEIGHT} input").get_property("value")
    expected = f"If weight is observed at {shown}" if shown else "Nothing is observed"
    assert browser.texts("#scenario")[0].startswith(expected)


def test_clear_gives_a_fresh_card(browser, cars):
    browser.open(cars).what_if(["mpg", "weight", "year"], do={"weight": 1})
    browser.click("#clear")
    assert browser.value(f"all('{WEIGHT} .fields > *').map((x) => x.value)") == ["observe", ""]


def test_setting_a_variable_names_its_undetermined_edge(browser):
    X = cars_table().assign(price=lambda X: X.year + np.random.default_rng(1).normal(size=len(X)))
    browser.open(render_report(ExactPosterior().fit(X), title=""))
    browser.what_if(list(X), do={"price": 1})
    (caution,) = browser.texts("#cautions")
    assert "year — price is undetermined" in caution or "price — year is undetermined" in caution
    assert "blends both directions" in caution
    for question in ({"given": {"price": 1}}, {"do": {"weight": 1}}):
        browser.what_if(list(X), **question)
        assert not browser.texts("#cautions")


def test_skip_rule_is_named_and_the_real_change_leads(browser):
    names = list(with_skip_patterns().node_names_)
    browser.open(render_report(with_skip_patterns(), title=""))
    for mode in ("given", "do"):
        question = {"given": {"sex": "male"}}
        question.setdefault(mode, {})["pregnant"] = "yes"
        browser.what_if(names, **question)
        assert browser.texts("#scenario")[0].endswith("there is no answer.")
        assert browser.texts("#rough")[0].endswith("pregnant does not apply when sex is male.")
    browser.what_if(names, do={"pregnant": "yes"})
    assert browser.texts("#cautions")[0].startswith("pregnant does not apply when sex is male, but")
    browser.what_if(names, {"smoker": "yes"})
    first, second = browser.texts("#scenario")[0].partition(": ")[2].split("; ")
    assert first.startswith("lung averages 85")
    assert second.startswith("per_day applies in 100%, was ")


def test_edge_that_holds_by_definition_has_no_strength(browser):
    browser.open(render_report(with_skip_patterns(), title=""))
    rows = browser.value("all('.row').map((row) => texts('td', row.rows[0]))")
    empty = {(parent, child) for parent, child, *numbers in rows if not any(numbers)}
    assert empty == {("smoker", "per_day"), ("sex", "pregnant")}


@pytest.fixture(scope="module")
def large():
    X, truth = make_gaussian_network(60, 100, random_state=0)
    return render_report(FixedNetwork(truth, BGe()).fit(X), title="")


@pytest.mark.parametrize("size", [DESKTOP, PHONE])
def test_card_stays_in_place_while_one_types(browser, large, size):
    field = browser.open(large, size).find(".card:nth-child(14) input")
    place = "(({x, y}) => [x, y])(arguments[0].getBoundingClientRect())"
    start, names = browser.value(place, field), browser.texts(".card h3")
    for key in "-12x":
        field.send_keys(key)
        assert browser.value(place, field) == pytest.approx(start, abs=1)
        assert browser.value("document.activeElement === arguments[0]", field)
        if key == "2":
            assert browser.texts(".card h3") != names


def test_answer_to_a_tap_on_an_edge_is_on_a_phones_screen(browser, cars):
    browser.open(cars, PHONE)
    # The edge is at the foot of the screen, and so the panel is below it.
    browser.read(
        """const edge = all(".edge")[0];
        edge.scrollIntoView({block: "end"});
        edge.dispatchEvent(new MouseEvent("click", {bubbles: true}))"""
    )
    assert browser.texts("#panel h3") == ["weight → mpg"]
    for part in ("#panel h3", "#panel p"):
        box = browser.value("all(arguments[0])[0].getBoundingClientRect().toJSON()", part)
        assert 0 <= box["top"] < box["bottom"] <= PHONE[1]
