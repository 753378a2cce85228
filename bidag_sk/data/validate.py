"""Validate ``X`` and the weights, once, into a `Dataset`."""

import warnings
from collections import Counter
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bidag_sk.data.columns import read_column
from bidag_sk.data.dataset import Dataset, Levels
from bidag_sk.data.findings import DataWarning, Refusals
from bidag_sk.data.frames import to_pandas
from bidag_sk.files.spelling import listed
from bidag_sk.graphs.convert import default_names
from bidag_sk.graphs.foreign import in_pandas, is_table

LARGEST_VALUE = 1e100  # Sums of weighted squares must stay finite.
PRECISE_TOTAL_WEIGHT = 1e13  # Above it, rounding errors in log scores approach 1.


def as_frame(X: Any) -> pd.DataFrame:
    """``X`` as a pandas frame with rows and columns. It may share memory with ``X``."""
    if sparse.issparse(X):
        raise TypeError("Sparse data are not supported. Convert X with X.toarray().")
    frame = to_pandas(X) if is_table(X) else None
    if isinstance(frame, pd.DataFrame):
        _check_distinct(frame.columns)
    else:
        array = np.asarray(X)
        if array.dtype.kind in "US" or (array.ndim == 2 and _lists_booleans(X)):
            array = np.asarray(X, dtype=object)  # Keep each cell's type in a list of mixed rows.
        if array.ndim != 2:
            raise ValueError(
                f"Expected a 2D table with one column per variable, got {array.ndim} dimension(s). "
                "Reshape your data, for example with X.reshape(-1, 1) for one variable."
            )
        frame = pd.DataFrame(array, columns=default_names(array.shape[1]), copy=False)
        if np.ma.is_masked(X):
            frame = frame.mask(X.mask)
    for size, what in zip(frame.shape, ("sample", "feature"), strict=True):
        if size == 0:
            raise ValueError(
                f"X has 0 {what}(s) (shape={frame.shape}) while a minimum of 1 is required."
            )
    return frame


def count_columns(X: Any) -> int:
    """Without converting a table that knows its shape, which takes seconds if it is very wide."""
    shape: Any = getattr(X, "shape", ())
    return (shape if len(shape) == 2 else as_frame(X).shape)[1]


def _check_distinct(columns: pd.Index) -> None:
    # A long series has millions of names. Only among objects may pandas differ on what is equal.
    if columns.dtype != object and len(columns.unique()) == len(columns):
        return
    for name, count in Counter(columns).items():
        if count > 1:
            raise ValueError(f"X has several columns named {name!r}. Give each its own name.")


def check_weights(sample_weight: Any, n_rows: int) -> np.ndarray:
    """A new array with one finite, non-negative weight per row."""
    try:
        weights = np.array(1.0 if sample_weight is None else in_pandas(sample_weight), dtype=float)
    except (TypeError, ValueError):
        raise ValueError("sample_weight must hold numbers: give one weight per row.") from None
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}, but X has {n_rows} rows. Give one weight "
            "per row."
        )
    bad = ~((weights >= 0) & (weights <= LARGEST_VALUE))
    if bad.any():
        raise ValueError(
            f"sample_weight is {weights[bad][0]} at position {bad.argmax()}. Weights are "
            f"frequencies: give each row a number from 0 to {LARGEST_VALUE:g}, none negative."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero for all rows. Give at least one a positive weight.")
    if weights.sum() > PRECISE_TOTAL_WEIGHT:
        warnings.warn(
            f"sample_weight sums to {weights.sum():.3g}. Weights count as rows, and with so many "
            "the scores are too large to compare precisely. Scale them to the true sample size.",
            DataWarning,
            stacklevel=2,
        )
    return weights


def read_rows(
    X: Any,
    sample_weight: Any = None,
    *,
    allow_missing: bool = False,
    refusals: Refusals | None = None,
) -> Dataset:
    """The rows of ``X`` that have a positive weight. A column in ``refusals`` holds zeros."""
    frame, refused = as_frame(X), refusals or Refusals()
    weights = check_weights(sample_weight, len(frame))
    if not weights.all():
        frame, weights = frame.iloc[weights > 0], weights[weights > 0]
    names = tuple(frame.columns.tolist())
    levels: list[Levels] = [None] * len(names)
    dtypes = frame.dtypes.tolist()
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiu" for dtype in dtypes):
        values = np.array(frame, dtype=float, order="F")
    else:
        values = np.zeros(frame.shape, order="F")
        for i, (name, column) in enumerate(frame.items()):
            with refused.gathering():
                values[:, i], levels[i] = read_column(name, column)
    with refused.gathering():
        _check_finite(values, names, frame.index, allow_missing)
    if refusals is None:
        refused.raise_all()
    types = enumerate(dtypes)
    declared = {i: dtype for i, dtype in types if isinstance(dtype, pd.CategoricalDtype)}
    return Dataset(names, values, tuple(levels), weights, declared)


def _lists_booleans(rows: Any) -> bool:
    return isinstance(rows, list | tuple) and any(isinstance(x, bool | np.bool_) for x in rows[0])


def _check_finite(
    values: np.ndarray, names: tuple[Hashable, ...], index: pd.Index, allow_missing: bool
) -> None:
    if values.min() >= -LARGEST_VALUE and values.max() <= LARGEST_VALUE:
        return
    impute = "The estimators take them, but this does not. Impute them, or drop those rows."
    problems = [
        (np.isnan(values) & (not allow_missing), "missing (NaN)", impute),
        (np.isinf(values), "infinite", "Replace them with finite numbers, or drop those rows."),
        (np.abs(values) > LARGEST_VALUE, "enormous", f"Rescale it to below {LARGEST_VALUE:g}."),
    ]
    for found, kind, remedy in problems:
        columns = np.flatnonzero(found.any(axis=0))
        if len(columns):
            rows = np.flatnonzero(found[:, columns[0]])
            alike = listed([repr(names[i]) for i in columns[1:]])
            others = f", as do {len(columns) - 1} other column(s): {alike}" if alike else ""
            raise ValueError(
                f"Column {names[columns[0]]!r} has {len(rows)} {kind} value"
                f"{'s' * (len(rows) > 1)} (first in row {index[rows[0]]}){others}. {remedy}"
            )
