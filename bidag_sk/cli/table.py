"""From the data file and the flags to the rows and columns that are fitted."""

import os
import warnings
from argparse import Namespace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bidag_sk.cli.combinations import READING
from bidag_sk.cli.covariance import number_of_cases, refuse_covariance
from bidag_sk.cli.names import listed_names, one_name
from bidag_sk.cli.node_names import Aliases
from bidag_sk.cli.series import widen
from bidag_sk.cli.side_files import read_weights
from bidag_sk.data.validate import LARGEST_VALUE
from bidag_sk.datasets.covariance import covariance_matrix, rows_from_covariance
from bidag_sk.files.read import read_table
from bidag_sk.files.spelling import listed

_DEMO = "Demo data: 13 chemical measurements of 178 Italian wines, bundled with scikit-learn."
# A few incomplete rows are what the user expects to lose. This share of them changes the result.
_HEAVY_LOSS = 0.25


class Table(NamedTuple):
    """The training data, and what to tell the user of them. One slice means no time."""

    title: str
    X: pd.DataFrame
    weights: np.ndarray | None
    n_slices: int
    n_static: int
    notes: list[str]
    n_transitions: int = 0  # All that the file holds, whether or not they can be used.
    aliases: Aliases | None = None


def load_table(options: Namespace) -> Table:
    """Read the data, and apply the flags on columns, rows and time."""
    title, frame = _read(options)
    if options.covariance is not None:
        return _from_covariance(options, title, frame)
    refuse_covariance(frame)
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))  # As messages count the rows.
    n_read, weights = len(frame), _weights(options, frame)
    keys = [
        one_name(name, frame, flag)
        for flag, name in (("--time", options.time), ("--subject", options.subject))
        if name is not None
    ]
    if keys[1:] and keys[0] == keys[1]:
        raise ValueError(f"--time and --subject both name {keys[0]!r}. Give each its own column.")
    schedule, static = frame[keys], listed_names(options.static, frame, "--static")
    frame = frame[_columns(options, frame, keys, static)]
    # In wide data, an empty slice stands for a gap in time.
    if options.slices is None and (empty := [repr(x) for x in frame.columns[frame.isna().all()]]):
        raise ValueError(
            f"Columns {listed(empty)} have no values. Leave them out with --drop."
            if empty[1:]
            else f"Column {empty[0]} has no values. Leave it out with --drop."
        )

    # In long data, one row of a subject is enough to give a static value.
    gaps = frame.drop(columns=static).isna()
    complete = ~gaps.any(axis="columns")
    if complete.any() and (options.drop_incomplete or keys):  # Long data lose them in any case.
        _warn_of_lost_rows(gaps)
    if weights is not None:
        complete &= weights.notna()
    if options.drop_incomplete:
        if not complete.any():
            raise ValueError(
                "Every row has a missing value, so --drop-incomplete leaves none. Column "
                f"{frame.isna().sum().idxmax()!r} has most; leave it out with --drop."
            )
        frame, weights = frame[complete], None if weights is None else weights[complete]
    categorical = listed_names(options.categorical, frame, "--categorical")
    frame = frame.astype({name: "category" for name in categorical if name not in keys})
    if weights is not None:
        weights = _checked(weights)

    notes = [_DEMO] * options.demo + [_count(n_read, frame, weights, len(keys))]
    n_slices, n_static = options.slices or 1, options.static_count or 0
    n_transitions, aliases = n_read * (n_slices - 1), None
    if keys:
        series = widen(frame, weights, schedule, static, options.spacing)
        frame, weights, n_transitions, aliases, more_notes = series
        n_slices, n_static, notes = frame.attrs["n_slices"], len(static), notes + more_notes
    values = None if weights is None else weights.to_numpy()
    return Table(title, frame, values, n_slices, n_static, notes, n_transitions, aliases)


def _read(options: Namespace) -> tuple[str, pd.DataFrame]:
    """The data's title and table."""
    if options.demo:
        from sklearn.datasets import load_wine

        title, frame = "Wine measurements", load_wine(as_frame=True).data
    else:
        title = "Standard input" if options.data == "-" else os.path.basename(options.data)
        frame = read_table(options.data, **{name: getattr(options, name) for name in READING})
    return title, frame.set_axis([str(name) for name in frame.columns], axis="columns")


def _from_covariance(options: Namespace, title: str, frame: pd.DataFrame) -> Table:
    """Rows that have the covariance of the chosen variables."""
    matrix = covariance_matrix(frame)
    n_rows, names = number_of_cases(options, frame), _columns(options, matrix, [], [])
    note = f"Using the covariances of {len(names):,} variables, from {n_rows:,} cases."
    return Table(title, rows_from_covariance(matrix.loc[names, names], n_rows), None, 1, 0, [note])


def _warn_of_lost_rows(gaps: pd.DataFrame) -> None:
    """Name the columns whose missing values cost a large share of the rows."""
    n_rows, n_lost = len(gaps), int(gaps.any(axis="columns").sum())
    if n_lost < _HEAVY_LOSS * n_rows:
        return
    counts = gaps.sum().sort_values(ascending=False, kind="stable")
    worst = counts[2 * counts >= counts.iloc[0]]  # Those on a par with the emptiest.
    named = listed([f"{name!r} ({count:,} missing)" for name, count in worst.items()])
    message = (
        f"Missing values cost {n_lost:,} of the {n_rows:,} rows, which leaves {n_rows - n_lost:,}. "
        f"Most are in column{'s' * (len(worst) > 1)} {named}."
    )
    if 2 * len(worst) <= len(counts):
        n_kept = int((~gaps.drop(columns=worst.index).any(axis="columns")).sum())
        them = "them" if len(worst) > 1 else "it"
        message += f" Leave {them} out with --drop to keep {n_kept:,} rows."
    else:
        message += " Fill them in, or leave out the emptiest columns with --drop."
    warnings.warn(message, stacklevel=2)


def _weights(options: Namespace, frame: pd.DataFrame) -> pd.Series | None:
    """The weights as they were written, named for messages."""
    if options.weights is not None:
        return frame[one_name(options.weights, frame, "--weights")]
    if options.weights_file is None:
        return None
    column = read_weights(options.weights_file, len(frame), options.decimal)
    return column.set_axis(frame.index).rename(options.weights_file)


def _checked(weights: pd.Series) -> pd.Series:
    """The weights as numbers."""
    numbers = pd.to_numeric(weights.astype(object), errors="coerce").astype(float)
    for row, value in weights[~numbers.between(0, LARGEST_VALUE)].items():
        found = "is missing" if pd.isna(value) else f"is {str(value)!r}"
        raise ValueError(
            f"The weight in row {row} of {weights.name!r} {found}, not counting the header. "
            "Weights are frequencies: give each row a finite number, 0 or more."
        )
    if not numbers.any():
        raise ValueError(f"All weights in {weights.name!r} are 0. Make at least one positive.")
    return numbers


def _columns(
    options: Namespace, frame: pd.DataFrame, keys: list[str], static: list[str]
) -> list[str]:
    """The variables, and the columns that arrange long data."""
    dropped = listed_names(options.drop, frame, "--drop")
    for name in dropped:
        if name in keys + static:
            raise ValueError(f"--drop names {name!r}, which the long data need. Leave it in.")
    chosen = listed_names(options.columns, frame, "--columns") if options.columns else list(frame)
    variables = [name for name in chosen if name not in {*dropped, options.weights}]
    if not variables:
        raise ValueError("No column is left to learn from. Check --columns, --drop and --weights.")
    return list(dict.fromkeys(keys + variables + static))


def _count(n_read: int, frame: pd.DataFrame, weights: pd.Series | None, n_keys: int) -> str:
    """How much of the file is used."""
    n_zero = 0 if weights is None else int((weights == 0).sum())
    left_out = {"incomplete": n_read - len(frame), "with weight 0": n_zero}
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in left_out.items() if count)
    rows = (
        f"{len(frame) - n_zero:,} of {n_read:,} rows ({reasons})" if reasons else f"{n_read:,} rows"
    )
    total = "" if weights is None else f" The weights sum to {weights.sum():,.10g}."
    return f"Using {rows} and {frame.shape[1] - n_keys:,} columns.{total}"
