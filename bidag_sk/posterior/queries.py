"""A user's questions to the network: one variable given others, and the holes of a table."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from bidag_sk.data.table import Table
from bidag_sk.graphs.batch import DagBatch
from bidag_sk.posterior import inference
from bidag_sk.posterior.cells import Cells, widened
from bidag_sk.posterior.networks import Models, width_up_to
from bidag_sk.posterior.units import Units, column_of, settings_of
from bidag_sk.scores.fitted import FittedScore


def query(
    score: FittedScore,
    dags: DagBatch,
    target: Hashable,
    given: Any,
    do: Any,
    n_draws: int,
    rng: Generator,
) -> pd.Series:
    """The probability of each level of the target, or draws of it."""
    names = score.columns
    units = Units(score, column_of(target, names, "target"))
    seen, forced = settings_of(given, names, "given"), settings_of(do, names, "do")
    for column in seen.keys() & forced.keys():
        raise ValueError(
            f"{names[column]!r} is in both given and do. A variable is either seen or set: keep it "
            "in one of them."
        )
    name = names[units.column]
    if units.column in seen or units.column in forced:
        raise ValueError(
            f"The target {name!r} is also in {'given' if units.column in seen else 'do'}. Take it "
            "out, or ask for another variable."
        )
    models = Models(score, dags, width_up_to(score.layout, max([units.column, *seen, *forced])))
    cells = Cells.blank(1, len(models.sizes)).told(score, seen, forced)
    if units.labels:
        beliefs = inference.believe(models, cells, [units.column], rng, inference.SURPLUS * n_draws)
        levels = pd.Index(list(units.labels), tupleize_cols=False, name=name)
        return pd.Series(beliefs.expected(units.column)[0], levels, name="probability")
    draws = inference.draw(models, cells, [units.column], n_draws, rng)
    return pd.Series(units.numbers(draws[0, :, 0]), name=name)


def expected(
    score: FittedScore, dags: DagBatch, table: Table, column: int, rng: Generator
) -> np.ndarray:
    """For a column that is missing in every row: each level's probability, or the mean."""
    cells = Cells.of(score, table)
    return inference.believe(Models(score, dags), cells, [column], rng).expected(column)


def impute(
    score: FittedScore, dags: DagBatch, table: Table, X: pd.DataFrame, draw: bool, rng: Generator
) -> pd.DataFrame:
    """A copy of ``X``, from which the table was read, with its missing cells filled."""
    models, cells, filled = Models(score, dags), Cells.of(score, table), X.copy()
    is_empty = widened(np.isnan(score.encoding.read(table.variables).values), table)
    rows, columns = (np.flatnonzero(is_empty.any(axis=axis)) for axis in (1, 0))
    if not len(rows):
        return filled
    targets = columns.tolist()
    if draw:
        draws = inference.draw(models, cells[rows], targets, 1, rng)[:, 0]
        found = [Units(score, column).decode(draws[:, i]) for i, column in enumerate(targets)]
    else:
        beliefs = inference.believe(models, cells[rows], targets, rng)
        found = [Units(score, column).best_guess(beliefs.expected(column)) for column in targets]
    for column, values in zip(targets, found, strict=True):
        holes = is_empty[:, column]
        own = np.asarray(values)[holes[rows]]
        filled.isetitem(column, _with_values(X.iloc[:, column], holes, own))
    return filled


def _with_values(column: pd.Series, holes: np.ndarray, values: np.ndarray) -> pd.Series:
    """The column with values in its holes. It keeps its type if that can hold them."""
    cells = column.to_numpy(dtype=object, copy=True)
    cells[holes] = values
    filled, dtype = pd.Series(cells, column.index), column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        new = [value for value in pd.unique(cells[holes]) if value not in dtype.categories]
        return filled.astype(column.cat.add_categories(new).dtype if new else dtype)
    filled = filled.infer_objects()
    is_number = pd.api.types.is_any_real_numeric_dtype
    if is_number(dtype) and is_number(filled):
        whole = pd.api.types.is_integer_dtype(dtype)
        return filled.astype("Float64" if whole and (filled % 1 > 0).any() else dtype)
    keeps = not holes.all() and not is_number(dtype) and not pd.api.types.is_object_dtype(dtype)
    return filled.astype(dtype) if keeps else filled
