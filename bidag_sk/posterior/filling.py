"""The holes of a table, and the column that a predictor lacks."""

import numpy as np
import pandas as pd
from numpy.random import Generator

from bidag_sk.data.gates import skipped_cells
from bidag_sk.data.table import Table
from bidag_sk.data.validate import read_rows
from bidag_sk.graphs.batch import DagBatch
from bidag_sk.posterior import inference
from bidag_sk.posterior.cases import Cases, Verdict
from bidag_sk.posterior.cells import Cells, widened
from bidag_sk.posterior.networks import Models
from bidag_sk.posterior.units import Units
from bidag_sk.scores.fitted import FittedScore


def expected(
    score: FittedScore, dags: DagBatch, table: Table, column: int, rng: Generator
) -> np.ndarray:
    """For a column that is missing in every row: each level's probability, or the mean."""
    cases = Cases.of(Cells.of(score, table)).gated(score, score.encoding.gates, are_rows=True)
    return Verdict(Models(score, dags), cases, [column], rng).expected(column)


def impute(
    score: FittedScore,
    dags: DagBatch,
    table: Table,
    X: pd.DataFrame,
    draw: bool,
    rng: Generator,
    fills_all: bool = False,
) -> pd.DataFrame:
    """A copy of ``X``, from which the table was read, with its missing cells filled.

    One that does not apply stays empty, or with ``fills_all`` gets its column's constant.
    """
    encoding, models, filled = score.encoding, Models(score, dags), X.copy()
    is_empty = widened(np.isnan(encoding.read(table.variables).values), table)
    rows, columns = (np.flatnonzero(is_empty.any(axis=axis)) for axis in (1, 0))
    if not len(rows):
        return filled
    cases = Cases.of(Cells.of(score, table)[rows]).gated(score, encoding.gates, are_rows=True)
    units = {column: Units(score, column) for column in columns.tolist()}
    if draw:
        is_settled = len(cases.owner) == len(rows)
        chosen = (
            cases if is_settled else cases[Verdict(models, cases, [], rng).chosen(1, rng)[:, 0]]
        )
        draws = inference.draw(models, chosen.cells, [*units], 1, rng)[:, 0]
        found = [each.decode(values) for each, values in zip(units.values(), draws.T, strict=True)]
    else:
        verdict = Verdict(models, cases, [*units], rng)
        found = [each.best_guess(verdict.expected(column)) for column, each in units.items()]
    for column, values in zip(units, found, strict=True):
        holes = is_empty[:, column]
        own = np.asarray(values)[holes[rows]]
        filled.isetitem(column, _with_values(X.iloc[:, column], holes, own))
    if encoding.gates:  # By the gates as they now stand.
        done = encoding.read(read_rows(filled, allow_missing=True))
        emptied = is_empty & np.isin(np.arange(done.n), [*encoding.gates])
        skipped = skipped_cells(done, encoding.gates, emptied)
        for column, gate in encoding.gates.items():
            if (own := skipped[:, column]).any():
                constant = np.asarray(units[column].decode(np.full(own.sum(), gate.constant)))
                each = filled.iloc[:, column]
                filled.isetitem(
                    column, _with_values(each, own, constant) if fills_all else each.mask(own)
                )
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
