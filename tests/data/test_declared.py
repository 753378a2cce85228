"""What a user declared about a column stays declared, on every route."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from bidag_sk import (
    DBN,
    BayesianNetworkMixture,
    BDe,
    BDeCat,
    ExactPosterior,
    MarkovBlanketSelector,
    MixedScore,
    load,
)
from bidag_sk.datasets import long_to_wide
from tests import naive

DOSES = ["low", "medium", "high"]
DOSE = pd.CategoricalDtype(["none", *DOSES], ordered=True)
CODES = np.arange(600) % 3
TEXT = pd.DataFrame(
    {"dose": np.take(DOSES, CODES), "y": CODES + np.random.default_rng(0).normal(0, 0.3, 600)}
)
TRIAL = TEXT.astype({"dose": DOSE})
ARROW = pa.Table.from_pandas(TRIAL)
POLARS = pl.from_pandas(TEXT).cast({"dose": pl.Enum(["none", *DOSES])})


def effect(model, cause="dose", outcome="y"):
    return model.causal_effects(cause, outcome, n_draws=20, random_state=0).mean()


def fit(X, **options):
    return ExactPosterior(whitelist=[("dose", "y")]).fit(X, **options)


@pytest.mark.parametrize(
    "X",
    [
        TRIAL,
        TEXT.astype({"dose": pd.CategoricalDtype(DOSES)}),
        POLARS,
        POLARS.to_arrow(),
        ARROW,
        ARROW.to_pandas(types_mapper=pd.ArrowDtype),
        pa.concat_tables([ARROW[:1], ARROW[1:]]).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_an_effect_runs_from_the_first_declared_level_to_the_last(X):
    assert effect(fit(X)) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("convert", [lambda X: X, lambda X: X.to_arrow()])
def test_a_polars_categorical_is_sorted(convert):
    model = fit(convert(pl.from_pandas(TEXT).cast({"dose": pl.Categorical})))
    assert model.sample()["dose"].cat.categories.tolist() == sorted(DOSES)


def test_a_level_without_weight_is_no_level_but_stays_a_category():
    model = fit(TRIAL, sample_weight=CODES > 0)
    assert effect(model) == pytest.approx(1, abs=0.15)
    rows = model.sample(200, random_state=0)
    assert (rows["dose"].dtype, set(rows["dose"])) == (DOSE, {"medium", "high"})


def test_neither_order_nor_unused_categories_change_a_score():
    X = TRIAL.assign(y=TRIAL["y"] > 1)
    expected = naive.bdeu(np.column_stack([CODES, X["y"]]), 0, [1])
    assert BDeCat(edge_penalty=1).fit(X).local_score(0, [1]) == pytest.approx(expected, rel=1e-12)
    found, plain = (MixedScore().fit(rows).local_score(0, [1]) for rows in (TRIAL, TEXT))
    assert found == pytest.approx(plain, rel=1e-12)


@pytest.mark.parametrize(
    "categories",
    [
        pd.Index(["z", "b", "unused", "a"]),
        pd.Index(["z", "b", "unused", "a"], dtype=object),
        pd.Index([9, 3, 7, 1], dtype="int8"),
        pd.Index([9, 3, 7, 1], dtype="Int64"),
        pd.Index([2.5, 1.0, 7.0, 0.0]),
        pd.Index(["b", 2, (1, 2), 0.5], tupleize_cols=False),
        pd.interval_range(0, 4)[::-1],
        pd.period_range("2020", periods=4, freq="Q")[::-1],
        pd.date_range("2020", periods=4, freq="QS", tz="Europe/Paris")[::-1],
        pd.to_timedelta([4, 3, 2, 1], unit="h"),
    ],
    ids=lambda categories: str(categories.dtype),
)
@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.slow
def test_a_sample_has_the_declared_type_also_after_loading(categories, ordered, tmp_path):
    dose = pd.Categorical.from_codes(np.take([0, 1, 3], CODES), categories, ordered)
    model = fit(TEXT.assign(dose=dose))
    model.save(tmp_path / "model")
    for each in (model, load(tmp_path / "model")):
        rows = each.sample(300, random_state=0)
        assert rows["dose"].dtype == dose.dtype
        assert rows["dose"].cat.categories.tolist() == categories.tolist()
        means = rows.groupby(rows["dose"].cat.codes)["y"].mean()
        assert means.to_dict() == pytest.approx({0: 0, 1: 1, 3: 2}, abs=0.2)


def test_many_integer_codes_stay_a_category_when_a_sample_is_fitted():
    rng = np.random.default_rng(0)
    region = rng.integers(15, size=600)
    X = pd.DataFrame({"region": pd.Categorical(region), "y": region % 2 + rng.normal(0, 0.3, 600)})
    again = ExactPosterior().fit(ExactPosterior().fit(X).sample(600, random_state=0))
    assert again.edge_probabilities("skeleton").iloc[0, 1] > 0.99


def test_other_columns_are_sampled_plainly():
    X = TEXT.assign(y=CODES, flag=CODES > 0)
    assert ExactPosterior().fit(X).sample(5).dtypes.tolist() == X.dtypes.tolist()


@pytest.mark.parametrize(
    ("X", "score", "expected"),
    [
        (TRIAL, BDeCat(), DOSES),
        (TEXT, BDeCat(categories={"dose": DOSES}), DOSES),
        (TRIAL, BDeCat(categories={"dose": ["top", *DOSES[::-1]]}), ["top", *DOSES[::-1]]),
        (TRIAL[CODES == 1], BDe(), ["none", "medium"]),
    ],
)
def test_pgmpy_gets_the_states_in_order(X, score, expected):
    pytest.importorskip("pgmpy")
    model = ExactPosterior(score).fit(X.assign(y=X["y"] > 1))
    assert model.to_pgmpy().get_cpds("dose").state_names["dose"] == expected
    assert model.sample(3, do={"dose": expected[0]})["dose"].tolist() == expected[:1] * 3


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (DOSES, DOSES, DOSES),
        (DOSES[1:], DOSES[:2], DOSES),
        (DOSES[::2], DOSES, DOSES),
        (DOSES, DOSES[::-1], DOSES),
        (["b", "d"], ["a", "c"], ["a", "b", "c", "d"]),
    ],
)
def test_slices_share_one_order(first, second, expected):
    columns = (pd.Categorical(np.resize(each, 60), each) for each in (first, second))
    rows = ExactPosterior(DBN()).fit(pd.DataFrame(dict(enumerate(columns)))).sample(5)
    assert [rows[i].cat.categories.tolist() for i in rows] == [expected] * 2


def test_long_data_keep_their_order():
    long = TRIAL.sample(frac=1, random_state=0).assign(
        subject=np.arange(600) // 2, time=np.arange(600) % 2
    )
    wide = long_to_wide(long, subject="subject", time="time")
    model = ExactPosterior(DBN(**wide.attrs), whitelist=[("dose[1]", "y[1]")]).fit(wide)
    assert effect(model, "dose[1]", "y[1]") == pytest.approx(2, abs=0.15)


@pytest.mark.filterwarnings("ignore:A column-vector")
@pytest.mark.parametrize(
    "y",
    [
        TRIAL["dose"],
        TRIAL["dose"].array,
        pd.CategoricalIndex(TRIAL["dose"]),
        TRIAL[["dose"]],
        POLARS["dose"],
        ARROW["dose"],
        ARROW.to_pandas(types_mapper=pd.ArrowDtype)["dose"],
    ],
)
def test_the_target_of_the_selector_keeps_its_type(y):
    model = MarkovBlanketSelector(ExactPosterior()).fit(TEXT[["y"]], y).estimator_
    assert model.sample().dtypes.iloc[-1] == DOSE


def test_a_target_of_plain_codes_is_sampled_as_codes():
    model = MarkovBlanketSelector(ExactPosterior()).fit(TEXT[["y"]], CODES).estimator_
    assert model.sample().dtypes.iloc[-1] == CODES.dtype


def test_the_components_of_a_mixture_keep_the_type():
    mixture = BayesianNetworkMixture(2, ExactPosterior(), tol=1, random_state=0).fit(TRIAL[:60])
    assert [model.sample()["dose"].dtype for model in mixture.estimators_] == [DOSE] * 2


@pytest.mark.parametrize("labels", [["5 mg", "10 mg", "20 mg"], ["2", "10", "30"]])
def test_labels_that_are_numbers_go_by_value(labels):
    model = fit(TEXT.assign(dose=np.take(labels, CODES)))
    assert effect(model) == pytest.approx(2, abs=0.15)
    assert set(model.sample(100, random_state=0)["dose"]) == set(labels)
