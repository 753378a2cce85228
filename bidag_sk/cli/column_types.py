"""The types that flags give to columns."""

import warnings
from argparse import Namespace
from collections.abc import Hashable

import numpy as np
import pandas as pd

from bidag_sk.cli.arguments import flag
from bidag_sk.cli.combinations import TYPES
from bidag_sk.cli.names import listed_names
from bidag_sk.data.column_types import ORDINAL
from bidag_sk.data.columns import read_column
from bidag_sk.data.orders import written_order
from bidag_sk.data.table import Slicing
from bidag_sk.data.written import as_decorated, as_numbers


def flagged_types(options: Namespace, frame: pd.DataFrame, keys: list[str]) -> dict[str, str]:
    """By column of the file. The ``keys`` of long data are no variables."""
    types: dict[str, str] = {}
    for kind in TYPES:
        for name in listed_names(getattr(options, kind), frame, flag(kind)):
            if name not in keys:
                _give(types, name, kind)
            if kind == ORDINAL:
                _warn_of_alphabetical_order(frame[name])
    return types


def by_variable(types: dict[str, str], X: pd.DataFrame, slicing: Slicing) -> dict[Hashable, str]:
    """The types under the names of the static columns and the first slice."""
    if not types:
        return {}
    layout, found = slicing.layout(tuple(X.columns)), dict[Hashable, str]()
    # Long data name a variable without its time.
    firsts = X.columns[layout.n_static : layout.n_static + layout.n_dynamic]
    stems = {name.rpartition("[")[0]: name for name in firsts}
    for name, kind in types.items():
        column = stems.get(name, name) if name not in layout.names[: layout.n_static] else name
        _give(found, X.columns[layout.variable(X.columns.get_loc(column))], kind)
    return found


def _give(types: dict, name: str, kind: str) -> None:
    if (other := types.setdefault(name, kind)) != kind:
        raise ValueError(f"{flag(other)} and {flag(kind)} both name {name!r}. Give it one type.")


def _warn_of_alphabetical_order(column: pd.Series) -> None:
    """A text file cannot declare that low comes before high."""
    levels = read_column(column.name, column)[1] or ()
    if len(levels) < 3 or isinstance(column.dtype, pd.CategoricalDtype) or written_order(levels):
        return
    decorated = as_decorated(levels)
    if np.isnan(as_numbers(levels) if decorated is None else decorated.values).any():
        warnings.warn(
            f"The levels of column {column.name!r} are taken in the order "
            f"{' < '.join(map(repr, levels))}. If that is wrong, write them as numbers.",
            stacklevel=2,
        )
