"""The further spellings of a missing cell that a user names."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import pandas as pd
from pandas.api import types

from bidag_sk.files.spelling import NUMBER, as_float


class MissingCodes(NamedTuple):
    """Cells that are missing if they are spelled so, or have that value however it is spelled."""

    spellings: frozenset[str]
    numbers: frozenset[float]


NO_CODES = MissingCodes(frozenset(), frozenset())


def missing_codes(na_values: Any, decimal: str | None) -> MissingCodes:
    """The codes in the argument ``na_values``."""
    several = isinstance(na_values, Iterable) and not isinstance(na_values, str | bytes | Mapping)
    spellings, numbers = set(), set()
    for value in na_values if several else [] if na_values is None else [na_values]:
        if isinstance(value, str):
            spellings.add(text := value.strip())
            marks = [mark for mark in decimal or ".," if NUMBER[mark].match(text)]
            # 1.000 has two readings, and the wrong one would blank real values.
            if len(readings := {as_float(text, mark) for mark in marks}) == 1:
                numbers |= readings
        elif isinstance(value, Real) and not isinstance(value, bool):
            spellings.add(str(value).removesuffix(".0"))
            numbers.add(float(value))
        else:
            raise ValueError(
                f"na_values must be text, a number, or a list of those, but has {value!r}."
            )
    return MissingCodes(frozenset(spellings), frozenset(numbers))


def blank_codes(frame: pd.DataFrame, codes: MissingCodes) -> pd.DataFrame:
    """The frame, changed in place to have missing values for these codes."""
    if not codes.spellings:
        return frame
    for position, (_, column) in enumerate(frame.items()):
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = column.cat.categories
            frame.isetitem(position, column.cat.remove_categories(levels[_is_code(levels, codes)]))
        elif (found := _is_code(column, codes)).any():
            frame.isetitem(position, column.mask(found))
    return frame


def _is_code(values: Any, codes: MissingCodes) -> Any:
    """Which values of a column or an index are among the codes."""
    if types.is_float_dtype(values):  # In single precision, 99.9 is another number.
        return values.isin(pd.array(list(codes.numbers), dtype=values.dtype))
    if types.is_integer_dtype(values):
        return values.isin(codes.numbers)
    return values.astype(str).isin(codes.spellings) & values.notna()
