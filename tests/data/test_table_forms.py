"""Every form of a table gives the answer of its plainest equivalent."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bidag_sk import ExactPosterior

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)

COLUMNS = {
    "real": lambda rng, n: rng.normal(size=n),
    "count": lambda rng, n: rng.integers(-500, 500, n),
    "code": lambda rng, n: rng.integers(3, size=n),
    "flag": lambda rng, n: rng.random(n) < 0.5,
    "text": lambda rng, n: rng.choice(["b", "é", "None", "a"], n),
    "digits": lambda rng, n: rng.choice(["10", "2", "01"], n),
    "percent": lambda rng, n: [f"{x}%" for x in rng.integers(100, size=n)],
    "category": lambda rng, n: pd.Categorical(rng.choice(["z", "a"], n), ["z", "m", "a"], True),
}


def arrow_backed(X):
    return pa.Table.from_pandas(X, preserve_index=False).to_pandas(types_mapper=pd.ArrowDtype)


def as_polars(X):
    enums = {name: pl.Enum(X[name].cat.categories) for name in X.select_dtypes("category")}
    return pl.from_pandas(X).cast(enums)


def string_views(X):
    table = pl.from_pandas(X).to_arrow(compat_level=pl.CompatLevel.newest())
    plain = [name for name in X if X[name].dtype != "category"]
    return X.assign(**table.select(plain).to_pandas(types_mapper=pd.ArrowDtype))


TYPED = {
    "nullable": lambda X: X.convert_dtypes(),
    "arrow-backed": arrow_backed,
    "string views": string_views,
    "polars": as_polars,
    "arrow": pa.Table.from_pandas,
    "record batch": lambda X: pa.Table.from_pandas(X).combine_chunks().to_batches()[0],
    "odd index": lambda X: X.set_axis(["row"] * len(X)),
}
UNTYPED = {
    "objects": lambda X: X.astype(object),
    "array": lambda X: X.astype(object).to_numpy(),
    "lists": lambda X: X.astype(object).to_numpy().tolist(),
    "tuples": lambda X: list(X.itertuples(index=False)),
}


@st.composite
def tables(draw):
    kinds = draw(st.lists(st.sampled_from(list(COLUMNS)), min_size=1, max_size=4))
    rng, n = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(1, 40))
    X = pd.DataFrame({f"{kind}{i}": COLUMNS[kind](rng, n) for i, kind in enumerate(kinds)})
    return X, np.r_[1, rng.integers(3, size=n - 1)]


def answer(X, weights):
    model = ExactPosterior().fit(X, sample_weight=weights)
    rows = model.sample(5, random_state=0).to_numpy().tolist()
    return [*model.edge_posteriors_.flat, model.score(X, None, weights)], rows


@pytest.mark.slow
@pytest.mark.parametrize("form", TYPED | UNTYPED)
@quick
@given(tables())
def test_the_form_changes_no_answer(form, table):
    X, weights = table
    if form in UNTYPED:
        X = X.astype(dict.fromkeys(X.select_dtypes("category"), str))
    numbers, rows = answer((TYPED | UNTYPED)[form](X), weights)
    expected, expected_rows = answer(X, weights)
    np.testing.assert_allclose(numbers, expected, atol=1e-9)
    assert rows == expected_rows


@pytest.mark.slow
@pytest.mark.parametrize("form", TYPED | UNTYPED)
@quick
@given(tables())
def test_a_missing_cell_is_missing_in_every_form(form, table):
    X = pd.concat([table[0][:1], table[0]], ignore_index=True).convert_dtypes()
    X.iloc[0, 0] = None
    model = ExactPosterior().fit((TYPED | UNTYPED)[form](X))
    assert model.column_types_["n_missing"].tolist() == X.isna().sum().tolist()


@pytest.mark.parametrize(
    "X",
    [
        pl.Series([1.0, 2.0]),
        pa.array([1, 2]),
        pd.Series([1, 2]),
        {"a": 1},
    ],
)
def test_what_is_no_table_is_refused(X):
    with pytest.raises(ValueError, match="2D table"):
        ExactPosterior().fit(X)


@pytest.mark.parametrize("convert", [lambda X: X, arrow_backed, pl.from_pandas])
@pytest.mark.parametrize("cell", [[1, 2], {"a": 1}])
def test_nested_cells_are_refused(convert, cell):
    with pytest.raises(TypeError, match="'a' holds lists"):
        ExactPosterior().fit(convert(pd.DataFrame({"a": [cell, cell]})))
