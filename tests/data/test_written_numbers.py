"""Text such as "55%" in a frame gives the answers of the numbers that it spells."""

import numpy as np
import pandas as pd
import pytest

from bidag_sk import DBN, BDeCat, ExactPosterior, MarkovBlanketSelector, MixedScore, load

pytestmark = pytest.mark.filterwarnings("ignore:.*read as numbers")

RNG = np.random.default_rng(0)
VALUES = np.r_[0, -1, 1, 1200, RNG.integers(-2000, 2000, 56)].astype(float)
NUMBERS = pd.DataFrame({"x": VALUES, "y": VALUES / 1000 + RNG.normal(size=60)})
SWAP = str.maketrans(",.", ".,")
STYLES = {
    "percent": lambda x: f"{x:.0f}%",
    "unit": lambda x: f"{x:.1f} kg/m2" if x else "0",
    "plural": lambda x: f"{x:.0f} day{'s' * (x != 1)}",
    "dollars": lambda x: f"{'-' * (x < 0)}${abs(x):,.0f}",
    "euros": lambda x: f"{x:,.{0 if x == 1200 else 2}f} €".translate(SWAP),
    "brackets": lambda x: f"({-x:.0f})" if x < 0 else f"{x:.0f}",
    "trailing minus": lambda x: f"{abs(x):.2f}{'-' * (x < 0)}",
}


def written(style):
    return NUMBERS.assign(x=[STYLES[style](x) for x in VALUES.tolist()])


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.slow
def test_text_scores_as_its_numbers_in_any_batch_and_after_loading(style, tmp_path):
    X, plain = written(style), ExactPosterior().fit(NUMBERS)
    with pytest.warns(UserWarning, match=r"'x' holds numbers written as text.*read as numbers"):
        model = ExactPosterior().fit(X)
    assert model.log_score_ == pytest.approx(plain.log_score_)
    model.save(tmp_path / "model")
    expected = plain.score_samples(NUMBERS)
    for each in (model, load(tmp_path / "model")):
        np.testing.assert_allclose(each.score_samples(X), expected)
        np.testing.assert_allclose(each.score_samples(NUMBERS), expected)
        np.testing.assert_allclose([each.score(X[i : i + 1]) for i in range(6)], expected[:6])


@pytest.mark.parametrize("cell", ["12 lb", "n.d.", "1,5%"])
def test_new_rows_in_another_notation_are_refused(cell):
    model = ExactPosterior().fit(NUMBERS.assign(x=[f"{x:,.0f}%" for x in VALUES]))
    with pytest.raises(ValueError, match=f"'x' has the value '{cell}'.*same way"):
        model.score(NUMBERS.assign(x=cell))


@pytest.mark.parametrize("style", ["percent", "brackets"])
def test_a_word_among_them_is_named(style):
    X = written(style)
    X.loc[7, "x"] = "n.d."
    with pytest.raises(ValueError, match=r"'x' holds numbers with.*but also 'n\.d\.'"):
        MixedScore().fit(X)


def test_a_few_fractions_with_brackets_are_numbers():
    X = pd.DataFrame({"x": ["0.5", "(0.25)", "1.5"] * 5})
    expected = MixedScore().fit(pd.DataFrame({"x": [0.5, -0.25, 1.5] * 5})).dag_score([])
    assert MixedScore().fit(X).dag_score([]) == pytest.approx(expected)


def test_slices_are_read_together():
    numbers = pd.DataFrame({"a": VALUES.clip(0, 1), "b": VALUES, "c": np.r_[np.nan, VALUES[1:]]})
    X = numbers.map(STYLES["brackets"], na_action="ignore")
    found, expected = (ExactPosterior(DBN(n_slices=3)).fit(rows) for rows in (X, numbers))
    assert found.log_score_ == pytest.approx(expected.log_score_)
    assert found.score(X[:3]) == pytest.approx(expected.score(numbers[:3]))


def test_the_target_of_the_selector_is_read_alike():
    found, expected = (
        MarkovBlanketSelector(ExactPosterior()).fit(X[["y"]], X["x"]).estimator_.log_score_
        for X in (written("percent"), NUMBERS)
    )
    assert found == pytest.approx(expected)


@pytest.mark.filterwarnings("error")
def test_declared_labels_stay_labels():
    labels = [f"{5 * k} mg" for k in range(1, 13)]
    X = pd.DataFrame({"dose": labels * 5})
    for score, rows in [
        ("auto", X.astype("category")),
        (MixedScore(categorical=["dose"]), X),
        (BDeCat(categories=[labels]), X),
    ]:
        assert set(ExactPosterior(score).fit(rows).sample(20)["dose"]) <= set(labels)
