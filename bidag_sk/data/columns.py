"""Tell numbers from labels in one column, and speak up about columns that are probably mistakes."""

import datetime
import re
import warnings
from collections.abc import Container, Hashable

import numpy as np
import pandas as pd
from pandas.api import types
from sklearn.exceptions import DataConversionWarning

from bidag_sk.data.dataset import MAX_AUTO_LEVELS, Dataset, Levels, as_numbers, sort_labels

_DATE = re.compile(
    r"(\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/.]\d{1,2}[-/.]\d{2}(\d{2})?"
    r"|\d{1,2}[- ][A-Za-z]{3,9}[- ]\d{2,4}|[A-Za-z]{3,9} \d{1,2}, \d{4})([T ]\d.*)?"
)
_KEEP = "If these really are categories, give the column the type 'category'."


def read_column(name: Hashable, column: pd.Series) -> tuple[np.ndarray, Levels]:
    """A column's numbers, or its codes and levels. A missing value becomes NaN."""
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if column.dtype == object:
        kind = types.infer_dtype(column, skipna=True)
        if kind in ("floating", "integer", "mixed-integer-float", "decimal", "empty"):
            return column.astype(object).where(column.notna(), np.nan).to_numpy(float), None
    if types.is_complex_dtype(column):
        raise ValueError(f"Complex data not supported: split column {name!r} into real columns.")
    if types.is_numeric_dtype(column) and not types.is_bool_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan), None
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:
        raise TypeError(
            f"Column {name!r} holds lists or other objects. Each cell of the argument must be a "
            "string, a boolean or a number."
        ) from None
    labels = [x.item() if isinstance(x, np.generic) else x for x in distinct.tolist()]
    if not declared and isinstance(next(iter(labels), 0), datetime.date | datetime.timedelta):
        raise ValueError(
            f"Column {name!r} holds dates or durations. Drop it, or convert it to a number such "
            "as days since the start."
        )
    if not declared and not isinstance(next(iter(labels), 0), bool):
        numbers = as_numbers(labels)
        if not np.isnan(numbers).any() and _are_measurements(numbers):
            return np.append(numbers, np.nan)[codes], None
    levels = sort_labels(set(labels))
    position = {level: i for i, level in enumerate(levels)}
    return np.array([*(position[label] for label in labels), np.nan])[codes], levels


def check_columns(data: Dataset, dtypes: pd.Series, declared: Container[int]) -> None:
    """Refuse, or warn about, dates, identifiers, stray words and near-equal labels.

    Columns that the user ``declared`` categorical, or gave that type, are taken as they are.
    """
    for column, dtype in enumerate(dtypes.iloc[: data.n]):
        if column not in declared and not isinstance(dtype, pd.CategoricalDtype):
            _check_column(data, column)


def _check_column(data: Dataset, column: int) -> None:
    name, levels = data.names[column], data.levels[column]
    values = data.values[:, column]
    if levels is None:
        _check_row_counter(name, values)
        return
    if not any(isinstance(level, str) for level in levels):
        return
    present = ~np.isnan(values)
    rows = np.bincount(values[present].astype(int), minlength=len(levels))
    _check_stray_words(name, levels, rows)
    if all(_DATE.fullmatch(str(level)) for level in levels):
        _report(f"Column {name!r} holds dates such as {levels[0]!r}.", len(levels))
    elif 5 < len(levels) > 0.7 * max(rows.sum(), data.weights[present].sum()):
        found = f"Column {name!r} has {len(levels)} labels in {rows.sum()} rows, like identifiers."
        _report(found, len(levels))
    spellings: dict[str, Hashable] = {}
    for level in levels:
        twin = spellings.setdefault("".join(str(level).split()).casefold(), level)
        if twin != level:
            _warn(
                f"Column {name!r} has the levels {twin!r} and {level!r}, which differ only in case "
                "or spacing. They were kept apart. If they mean the same, spell them alike."
            )
            break


def _are_measurements(numbers: np.ndarray) -> bool:
    return len(numbers) > MAX_AUTO_LEVELS or bool(np.any(numbers != np.round(numbers)))


def _check_stray_words(name: Hashable, levels: tuple[Hashable, ...], rows: np.ndarray) -> None:
    numbers = as_numbers(levels)
    words = np.isnan(numbers)
    if not 0 < rows[words].sum() < rows[~words].sum():
        return
    found = (
        f"Column {name!r} holds numbers, but {rows[words].sum()} of its {rows.sum()} values are "
        f"words such as {levels[words.argmax()]!r}."
    )
    if _are_measurements(numbers[~words]):
        raise ValueError(f"{found} Replace them with numbers, or drop those rows. {_KEEP}")
    if rows[words].sum() < 0.1 * rows.sum():
        _warn(f"{found} They were kept as a level. If they mark missing values, drop those rows.")


def _check_row_counter(name: Hashable, values: np.ndarray) -> None:
    if len(values) >= 20 and values[1] - values[0] == 1 and np.all(np.diff(values) == 1):
        _warn(
            f"Column {name!r} counts the rows, like an identifier. It was modelled as a number. "
            "Drop it unless it is a measurement."
        )


def _report(found: str, n_levels: int) -> None:
    if n_levels > MAX_AUTO_LEVELS:
        raise ValueError(f"{found} Drop the column, or convert it to numbers. {_KEEP}")
    _warn(f"{found} They were modelled as categories. Drop the column unless you mean that.")


def _warn(message: str) -> None:
    warnings.warn(message, DataConversionWarning, stacklevel=2)
