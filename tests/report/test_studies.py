"""What the page says of each kind of study, and of a fit that has not converged."""

import copy
import io
import re

import numpy as np
import pandas as pd
import pytest

from bidag_sk import DBN, AutoScore, BDeCat, BGe, ExactPosterior, FixedNetwork, OrderMCMC
from bidag_sk.comparison.groups import compare_groups
from bidag_sk.report import render_report
from tests.generators.problems import cars_table, chain_table
from tests.generators.studies import follow_up
from tests.report.browser import PHONE
from tests.report.fits import quietly, with_censoring, with_groups

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bidag_sk.DataWarning")]


def text_of(browser, selector):
    return " ".join(browser.texts(selector))


def test_survival_study_leads_with_its_events_and_horizon(browser):
    X = follow_up(0, 400)[0]
    browser.open(render_report(with_censoring(), title=""))
    study = text_of(browser, "h1 + #study")
    events = f"{X.died.sum()} events (died) and {(~X.died).sum()} censored values"
    assert study.startswith("Survival study: 5 variables and 400 rows.")
    assert events in study
    assert f"horizon of {X.years.max():.4g}" in study
    assert events in text_of(browser, "#methods-text")
    assert all("years has a restricted mean of" in x for x in browser.texts("#clearest li"))
    browser.what_if(list(X), do={"drug": 1})
    assert "years has a restricted mean of" in text_of(browser, "#scenario")


def test_censored_time_and_its_event_are_one_node(browser):
    X = follow_up(0, 200)[0][["died", "years", "age"]]
    model = quietly(FixedNetwork([("age", "years")], AutoScore(censored={"years": "died"})), X)
    browser.open(render_report(model, title=""))
    assert browser.texts(".node") == ["yearsevent: died", "age"]
    browser.click('#network [data-node="2"]')
    assert browser.texts("#panel h3") == browser.texts(".centre") == ["age"]


@pytest.mark.parametrize("by_row", ["row_groups", "sample_weight"])
def test_events_are_counted_in_groups_and_by_weight(by_row):
    X = follow_up(0, 400)[0].assign(died=lambda X: np.where(X.died, "yes", "no"))
    given = {"row_groups": np.arange(400) // 5, "sample_weight": np.resize([1, 3], 400)}
    X.loc[:99, "age"] = np.nan
    model = FixedNetwork([("age", "years")], AutoScore(censored={"years": "died"}))
    page = render_report(quietly(model, X, **{by_row: given[by_row]}), title="")
    weights = given["sample_weight"] if by_row == "sample_weight" else np.ones(400, int)
    assert f"has {weights @ (X.died == 'yes')} events" in page


def test_groups_are_counted_in_the_first_line(browser):
    browser.open(render_report(with_groups(), title=""))
    pattern = r"Study of clustered rows: 7 variables and \d+ rows, in 60 groups\."
    assert re.fullmatch(pattern, text_of(browser, "#study"))


def experiment():
    """x0 is set to a high level in 200 of 500 rows. Row 7 is an outlier, and x2 lacks 3 cells."""
    X = chain_table(3, 500)
    is_set = np.arange(500) >= 300
    X.loc[is_set] += 3
    X.loc[7] = [60, -60, 60]
    X.loc[10:12, "x2"] = np.nan
    model = FixedNetwork([("x0", "x1"), ("x1", "x2")])
    return quietly(model, X, interventions=pd.Series(np.where(is_set, "x0", ""))), X[is_set == 0]


def test_experiment_says_what_was_set_and_counts_no_outlier_as_missing(browser):
    model, undisturbed = experiment()
    browser.open(render_report(model, title=""))
    for part in ("#study", "#methods-text"):
        assert "Interventions set x0 in 200 rows." in text_of(browser, part)
        assert "One row was left out as an outlier." in text_of(browser, part)
    assert "The table lacked 3 cells" in text_of(browser, "#methods-text")
    assert browser.texts("#variables [data-heading='Missing cells']") == ["", "", "3 (1%)"]
    # The interventions raised x1 in the table, and the page starts from rows without any.
    caution = text_of(browser, "#what-if .caution")
    simulated, in_table = re.search(r"x1 at (\S+) against about ([\d.]+)", caution).groups()
    assert float(simulated.replace("−", "-")) == pytest.approx(undisturbed.x1.median(), abs=0.2)
    assert float(in_table) == pytest.approx(3 * 200 / 500, abs=0.2)
    assert "x0 at" not in caution


def test_environments_mend_a_level_that_an_experiment_moved_besides_its_target(browser):
    X = chain_table(3, 600)
    is_set = np.arange(600) >= 400
    X.loc[is_set, "x0"] += 1
    X.loc[is_set, "x2"] -= 5
    design = {"interventions": np.where(is_set, "x0", None), "environments": is_set}
    model = FixedNetwork([("x0", "x1"), ("x1", "x2")]).fit(X, **design)
    answers = browser.open(render_report(model, title="")).what_if(list(X))
    assert answers["x2"]["mean"] == pytest.approx(X.x2[~is_set].mean(), abs=0.15)


def test_latent_values_without_missing_cells_change_no_count_of_rows_that_were_set():
    X = chain_table(3, 1000).assign(x2=lambda X: X.x2.clip(lower=0.5))
    X.loc[7] = [60, -60, 60]
    targets = pd.Series(np.where(np.arange(1000) >= 700, "x0", ""))
    model = quietly(FixedNetwork([("x0", "x1"), ("x1", "x2")]), X, interventions=targets)
    page = render_report(model, title="")
    assert "Interventions set x0 in 300 rows." in page
    assert "missing" not in re.search('id="methods-text">.*?</p>', page)[0]
    assert "Missing" not in model.summary()


@pytest.mark.parametrize("n_outliers", [2, 12])
def test_outliers_are_counted_whatever_their_rows_are_called(n_outliers):
    X = chain_table(3, 2000).rename(index="case, row {} and 3 more".format)
    X.iloc[:n_outliers] = np.random.default_rng(0).normal(size=(n_outliers, 3)) + np.array(
        [80, -80, 80]
    )
    page = render_report(quietly(FixedNetwork([]), X), title="")
    assert f"Of the rows, {n_outliers} were left out as outliers." in page
    assert "The table lacked" not in page


def test_longitudinal_study_counts_subjects_and_explains_the_next_visit(browser):
    x, y = np.random.default_rng(0).normal(size=(2, 5, 100))
    y[1:] += x[:-1]
    X = pd.DataFrame({f"{v}[{t}]": own[t] for t in range(5) for v, own in (("x", x), ("y", y))})
    browser.open(render_report(ExactPosterior(DBN(BGe(), n_slices=5)).fit(X), title=""))
    assert text_of(browser, "#study") == (
        "Longitudinal study: 2 variables, with 100 subjects and 400 transitions. "
        "x[0] is x at one visit, and x[1] is x at the next visit."
    )
    assert text_of(browser, "#clearest").startswith("x[0] → y[1]: y at the next visit averages")
    assert "100 subjects and 400 transitions" in text_of(browser, "#methods-text")


def test_sentence_names_what_is_held_fixed_and_levels_run_from_low_to_high(browser):
    scale = np.array(["ZERO", "LOW", "NORMAL", "HIGH"])
    X = cars_table(2000).apply(lambda x: scale[np.digitize(x, [-1, 0, 1])])
    model = FixedNetwork([("weight", "mpg"), ("year", "mpg")], BDeCat()).fit(X)
    browser.open(render_report(model, title="")).click("#panel .link")
    assert browser.texts("#panel p")[0].endswith(", with year held fixed.")
    in_order = scale.tolist()
    assert browser.texts("#panel .levels span") == in_order
    assert browser.texts("#panel .rows > span") == in_order
    assert browser.texts("#variables [data-heading=Levels]")[0] == ", ".join(in_order)
    assert browser.value("texts('.card:first-child .value option')") == ["any", *in_order]
    bands = browser.what_if(list(X), {"weight": "HIGH"})["mpg"]["bands"]
    assert [name for name, _ in bands] == in_order
    shares = X.mpg[X.weight == "HIGH"].value_counts(normalize=True).reindex(scale, fill_value=0)
    assert [share for _, share in bands] == pytest.approx(shares.tolist(), abs=0.03)


def test_given_network_lists_every_change_that_the_data_ask_for_as_a_caution(browser):
    model = FixedNetwork([("x0", "x1")]).fit(chain_table(5))
    page = render_report(model, title="")
    changes = model.check_edges().query("log_odds > 3")
    listed = browser.open(page).value("texts('#changes.caution li')")
    assert [text.partition(" (")[0] for text in listed] == [
        f"{row.change} {row.parent} → {row.child}" for row in changes.itertuples()
    ]
    assert f"The data ask for {len(changes)} changes" in text_of(browser, "#changes strong")
    assert not re.search("Best DAG|network is right", page)


@pytest.fixture(scope="module")
def sampled():
    return OrderMCMC(n_iter=20_000, random_state=0).fit(cars_table())


def test_unconverged_fit_determines_no_arrow(browser, sampled):
    assert len(browser.open(render_report(sampled, title="")).texts(".edge polygon")) == 2
    model = copy.copy(sampled)
    model.converged_ = False
    browser.open(render_report(model, title=""))
    assert len(browser.texts(".edge")) == 2
    assert not browser.texts(".edge polygon")
    findings = text_of(browser, "#result")
    assert "did not converge" in findings
    assert not re.search("→|support|is determined|from the data alone", findings)
    assert "Direction fixed" not in browser.texts("#edges th")
    assert text_of(browser, "#caption").endswith("The run did not converge.")


def test_page_has_one_level_for_its_intervals(browser, sampled):
    effect = sampled.estimate_effect(cars_table(), "year", "mpg")
    widths = {}
    for shown, level in ((None, "90"), (effect, "95")):
        browser.open(render_report(sampled, title="", effect=shown))
        text = browser.value("document.body.innerText")
        assert set(re.findall(r"(\d+)% interval", text)) == {level}
        assert f"{level}% interval" in browser.texts("#edges th")
        lines = browser.value("JSON.parse(document.getElementById('facts').textContent).csv")
        edges = pd.read_csv(io.StringIO("".join(lines)))
        widths[level] = (edges.strength_high - edges.strength_low)[0]
    assert widths["95"] / widths["90"] == pytest.approx(1.96 / 1.645, abs=0.04)


def test_effect_of_another_fit_gets_a_warning_and_a_caution(sampled):
    X = cars_table()
    other = ExactPosterior().fit(X[:200]).estimate_effect(X[:200], "year", "mpg")
    with pytest.warns(UserWarning, match="from another fit"):
        assert "from another fit" in render_report(sampled, title="", effect=other)
    own = sampled.estimate_effect(X, "year", "mpg")
    assert "another fit" not in render_report(sampled, title="", effect=own)


def test_methods_name_the_constraints():
    X = chain_table(4, 100)
    tiers = [("x2", "x0"), ("x2", "x1"), ("x3", "x0"), ("x3", "x1"), ("x3", "x2")]
    page = render_report(ExactPosterior(blacklist=tiers, root_nodes=["x0"]).fit(X), title="")
    assert "an earlier one of these tiers: x0, x1; x2; x3. No edge could point into x0." in page
    model = ExactPosterior(blacklist=tiers[1:3], whitelist=[("x0", "x1")]).fit(X)
    expected = "forbade x2 → x1 and x3 → x0. Prior knowledge required x0 → x1."
    assert expected in render_report(model, title="")


def test_search_alone_claims_no_probability(browser):
    model = OrderMCMC(mode="map", random_state=0).fit(cars_table())
    browser.open(render_report(model, title=""))
    assert text_of(browser, "#verdict").startswith("The search settled.")
    assert text_of(browser, "#findings").startswith("The best network found has 2 edges.")
    for part in ("#result", "#picture", "#list", "#methods"):
        assert not re.search("probab|chain", browser.find(part).text, re.I)


def test_comparison_has_a_section_that_fits_a_phone(browser):
    X = cars_table(1000)
    is_west = np.arange(1000) % 2
    X["mpg"] -= X.year * is_west
    found = compare_groups(ExactPosterior(), X, np.where(is_west, "west", "<b>east"))
    browser.open(render_report(found.estimator, title="", comparison=found), PHONE)
    assert "in 2 groups that are compared" in text_of(browser, "#study")
    assert browser.texts("#comparison tbody th")[0] in ("year - mpg", "mpg - year")
    assert "strength in <b>east" in browser.texts("#comparison thead th")
    assert browser.value("document.documentElement.scrollWidth") <= PHONE[0]
