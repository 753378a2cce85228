"""Refuse labelled input that would give one answer by label and another by position."""

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from bidag_sk.graphs.variables import are_numbered


def check_same_rows(X: Any, values: Any, what: str) -> None:
    """Raise if a value per row carries the row labels of ``X`` in another order."""
    if not (isinstance(X, pd.DataFrame) and isinstance(values, pd.Series | pd.DataFrame)):
        return
    ours, theirs = X.index, values.index
    if len(ours) == len(theirs) and not ours.equals(theirs) and set(ours) == set(theirs):
        raise ValueError(
            f"{what} has the index of X in another order, so its rows could be matched by label "
            f"or by position. Give {what}.loc[X.index] for the first, or {what}.to_numpy() for "
            "the second."
        )


def check_same_columns(given: Sequence[Hashable], fitted: Sequence[Hashable]) -> None:
    """Raise if the names of new rows contradict those of the fit, whatever their type."""
    if len(given) != len(fitted):
        return  # scikit-learn has the message for that.
    if (are_numbered(given) or are_numbered(fitted)) and set(given).isdisjoint(fitted):
        return  # One side has no names, as an array has none.
    for position, (new, old) in enumerate(zip(given, fitted, strict=True)):
        # A year comes back from a text file as text.
        if str(new) != str(old) and new not in {old}:
            raise ValueError(
                "The feature names should match those that were passed during fit, in the same "
                f"order. Column {position} of X is {new!r}, but it was {old!r}. Give the columns "
                "of the fit in their order, or an array to go by position."
            )
