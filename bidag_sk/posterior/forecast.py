"""Run a dynamic network on from the last slices of each series."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from bidag_sk.data.table import Slicing, Table
from bidag_sk.data.validate import read_rows
from bidag_sk.graphs.batch import DagBatch
from bidag_sk.graphs.dynamic import following_names
from bidag_sk.graphs.variables import are_numbered, default_names
from bidag_sk.posterior import inference
from bidag_sk.posterior.cells import Cells
from bidag_sk.posterior.networks import Models
from bidag_sk.posterior.units import Units, column_of
from bidag_sk.scores.fitted import FittedScore

# Where the last slices have holes or ties, this many more help to place them.
MEMORY = 8
_TIMED = re.compile(r"(.+)\[[^\[\]]+\]", re.DOTALL)


def forecast(
    score: FittedScore,
    dags: DagBatch,
    X: pd.DataFrame,
    n_steps: int,
    do: Any,
    n_draws: int | None,
    rng: Generator,
) -> pd.DataFrame:
    """The slices that follow each row: their means and likeliest levels, or draws."""
    if not score.layout.n_dynamic:
        raise ValueError(
            "forecast needs a dynamic network. Fit with structure_score=DBN(...), or use query."
        )
    given = _checked_names(score, X)
    start = _start(score, given)
    names, past = _future_names(score, given, start, n_steps), _recent_cells(score, X)
    width = past.low.shape[1]
    plan = {width + i: value for i, value in _plan(score, names, do).items()}
    cells = past.extended(len(names)).told(score, {}, plan)
    models = Models(score, dags, width + len(names), (start - width) // score.layout.n_dynamic)
    targets = [column for column in range(width, width + len(names)) if column not in plan]
    if n_draws is None:
        beliefs = inference.believe(models, cells, targets, rng, reweigh=False)
        found = {t: Units(score, t).best_guess(beliefs.expected(t)) for t in targets}
        index = X.index
    else:
        draws = inference.draw(models, cells, targets, n_draws, rng, reweigh=False)
        found = {t: Units(score, t).decode(draws[..., i].ravel()) for i, t in enumerate(targets)}
        levels = [X.index.to_flat_index().repeat(n_draws), np.tile(np.arange(n_draws), len(X))]
        index = pd.MultiIndex.from_arrays(levels, names=[X.index.name or "row", "draw"])
    found |= {t: Units(score, t).repeated(value, len(index)) for t, value in plan.items()}
    frame = pd.DataFrame(dict(sorted(found.items())), index)
    return frame.set_axis(pd.Index(names, tupleize_cols=False), axis=1)


def _checked_names(score: FittedScore, X: pd.DataFrame) -> list[Hashable]:
    """The names of the past. They may show other times than the fit's, but no other variables."""
    layout, fitted, names = score.layout, score.columns, list(X.columns)
    n_slices, left = divmod(len(names) - layout.n_static, layout.n_dynamic)
    if left or n_slices < layout.n_lags:
        raise ValueError(
            f"X has {len(names)} columns. Give the {layout.n_static} static one(s), and then at "
            f"least {layout.n_lags} whole slice(s) of {layout.n_dynamic}."
        )
    if are_numbered(names) or names == default_names(len(names)):
        return list(fitted[: len(names)]) if len(names) <= len(fitted) else names
    variable_of = {_stem(name): layout.variable(column) for column, name in enumerate(fitted)}
    for column, name in enumerate(names):
        own = layout.variable(column)
        is_named = _stem(name) != name and _stem(fitted[own]) != fitted[own]
        if variable_of.get(_stem(name), None if is_named else own) != own:
            raise ValueError(
                f"Column {column} of X is {name!r}, where the fit has {_stem(fitted[own])!r}. Give "
                "the static columns and then each slice, with the variables in the fit's order."
            )
    return names


def _stem(name: Hashable) -> Hashable:
    """The variable in a name such as ``dose[3]``."""
    return found[1] if isinstance(name, str) and (found := _TIMED.fullmatch(name)) else name


def _start(score: FittedScore, past: list[Hashable]) -> int:
    """The column of the fit at which the future begins. Times that it lacks come after its own."""
    fitted, n = score.columns, score.layout.n_dynamic
    places = {name: column for column, name in enumerate(fitted)}
    if past[-n] in places:
        return places[past[-n]] + n
    later = sum(name not in places for name in past[score.layout.n_static :: n])
    return len(fitted) + n * later


def _future_names(
    score: FittedScore, past: list[Hashable], start: int, n_steps: int
) -> list[Hashable]:
    """The fit's own names where it has them, and otherwise those that continue the past's."""
    layout, fitted, n = score.layout, score.columns, score.layout.n_dynamic
    known = past[layout.n_static :][-2 * n :]
    ahead = list(fitted[start : start + n_steps * n])
    return ahead + following_names([*known, *ahead], n, n_steps - len(ahead) // n)


def _plan(score: FittedScore, names: list[Hashable], do: Any) -> dict[int, Any]:
    """What is set, by column of the forecast. A variable's own name stands for all its steps."""
    if do is None:
        return {}
    if not isinstance(do, Mapping):
        raise ValueError(f"do is {do!r}. Give a dict from variable to value.")
    n = score.layout.n_dynamic
    plan: dict[int, Any] = {}
    first = score.columns[score.layout.n_static :][:n]
    stems = {_stem(name): i for i, name in enumerate(first) if _stem(name) != name}
    for key, value in do.items():
        if key in stems and key not in names:
            columns = range(stems[key], len(names), n)
            is_list = isinstance(value, list | np.ndarray | pd.Series)
            values = list(value) if is_list else [value] * len(columns)
            if len(values) != len(columns):
                raise ValueError(
                    f"do has {len(values)} values for {key!r}. Give one, or one for each of the "
                    f"{len(columns)} steps."
                )
            settings = dict(zip(columns, values, strict=True))
        else:
            settings = {column_of(key, tuple(names), "do"): value}
        for column in settings.keys() & plan.keys():
            raise ValueError(f"do has {names[column]!r} twice. Give each variable once.")
        plan |= settings
    return plan


def _recent_cells(score: FittedScore, X: pd.DataFrame) -> Cells:
    """The static columns, and the slices that still bear on the future of any row."""
    layout = score.layout
    static, n, n_lags = layout.n_static, layout.n_dynamic, layout.n_lags
    is_seen = X.iloc[:, static:].notna().to_numpy().reshape(len(X), -1, n).any(axis=2)
    n_slices = min(int(is_seen[:, ::-1].argmax(axis=1).max()) + n_lags + MEMORY, is_seen.shape[1])
    recent = X.iloc[:, np.r_[:static, X.shape[1] - n_slices * n : X.shape[1]]]
    cells = Cells.of(score, Table(read_rows(recent, allow_missing=True), Slicing(static, n_slices)))
    # Nothing before ``n_lags`` slices that are known matters.
    is_known = cells.known[:, static:].reshape(len(X), -1, n).all(axis=(0, 2))
    runs = np.flatnonzero(np.convolve(is_known, np.ones(n_lags), "valid") == n_lags)
    skipped = n * runs.max(initial=0) if cells.known[:, :static].all() else 0
    cells = cells[:, np.r_[:static, static + skipped : recent.shape[1]]]
    # The first slices of the fit may have had a single row, so their model is used only for holes.
    is_given = cells.known.all(axis=0) & (np.arange(cells.low.shape[1]) < static + n_lags * n)
    return Cells(cells.low, cells.high, cells.is_set | is_given)
