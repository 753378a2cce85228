"""Labels that are numbers written as text, such as "01", "55%" or "(0.02)"."""

import re
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np

from bidag_sk.files.spelling import Decorated, decorated_numbers

# How a column writes its numbers: the forms of its cells, such as "$1,111", commonest first.
# A few new rows cannot show the unit or the decimal mark, so they are read beside these.
Notation = tuple[str, ...]

_ALL_BUT_LEADING_ZERO = re.compile(r"(?<![^\W\d_eE])(?:(?<=[0-9])0|[1-9])")  # Spares the 2 of m2.


def as_numbers(labels: Collection[Any]) -> np.ndarray:
    """Each label as a number, or NaN. Trying each is faster than pandas for a few labels."""
    numbers = np.full(len(labels), np.nan)
    for i, label in enumerate(labels):
        try:
            numbers[i] = np.nan if "_" in str(label) else float(label)
        except (TypeError, ValueError):
            continue
    return numbers


def as_decorated(labels: Sequence[Hashable]) -> Decorated | None:
    """The labels as numbers with a unit or an unusual sign, if most of them are."""
    return decorated_numbers([str(label) for label in labels])


def notation_of(labels: Sequence[Hashable], numbers: np.ndarray) -> Notation:
    """The notation of labels that stand for these numbers. Zero needs no unit, so it shows none."""
    cells = (str(label) for label, number in zip(labels, numbers, strict=True) if number)
    forms = Counter(_ALL_BUT_LEADING_ZERO.sub("1", cell) for cell in cells)
    return tuple(form for form, _ in forms.most_common())


def read_in_notation(name: Hashable, labels: Sequence[Hashable], notation: Notation) -> np.ndarray:
    """The numbers that labels stand for, whatever other labels come with them."""
    if not notation:  # Plain numbers.
        for stray in (x for x, y in zip(labels, as_numbers(labels), strict=True) if np.isnan(y)):
            raise ValueError(f"Column {name!r} holds numbers, but also {stray!r}. Replace that.")
        return as_numbers(labels)
    if (numbers := _beside(notation, labels)) is not None:
        return numbers
    stray = next((x for x in labels if _beside(notation, [x]) is None), labels[0])
    raise ValueError(
        f"Column {name!r} has the value {stray!r}, but was fitted on numbers of the form "
        f"{notation[0]!r}. Write it in the same way, or convert the column to numbers."
    )


def _beside(notation: Notation, labels: Sequence[Hashable]) -> np.ndarray | None:
    """The labels' numbers, unless one has none or they change how the notation is read."""
    known = (*notation[:1] * len(labels), *notation)  # They outvote the labels on the unit.
    alone, together = as_decorated(known), as_decorated((*known, *labels))
    if alone is None or together is None or np.isnan(together.values).any():
        return None
    before, numbers = np.split(together.values, [len(known)])
    return numbers if np.array_equal(before, alone.values) else None
