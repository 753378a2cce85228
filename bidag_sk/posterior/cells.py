"""What is known of each cell of some rows, in the numbers that the network models."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bidag_sk.data.table import Table
from bidag_sk.posterior.units import Units
from bidag_sk.scores.fitted import FittedScore


@dataclass(frozen=True, eq=False)
class Cells:
    """Each cell lies between ``low`` and ``high``: one point, an interval, or anywhere."""

    low: np.ndarray
    high: np.ndarray
    is_set: np.ndarray  # Such a cell is known, but says nothing of its parents.

    @classmethod
    def of(cls, score: FittedScore, table: Table) -> "Cells":
        """The cells of a table. A dynamic network takes its known static columns as given."""
        encoding, data = score.encoding, table.variables
        stacked = encoding.encode(data).values, *encoding.bounds(data)
        values, low, high = (widened(each, table) for each in stacked)
        is_set = np.zeros(values.shape, bool) if table.set_cells is None else table.set_cells.copy()
        is_set[:, : score.layout.n_static] = True
        is_set |= widened(encoding.skipped(data), table)
        is_set &= ~np.isnan(values)  # What was set to an unknown value is just missing.
        return cls(np.where(is_set, values, low), np.where(is_set, values, high), is_set)

    @classmethod
    def blank(cls, n_rows: int, n_columns: int) -> "Cells":
        high = np.full((n_rows, n_columns), np.inf)
        return cls(-high, high, np.zeros(high.shape, dtype=bool))

    def extended(self, n_columns: int) -> "Cells":
        """With more columns, of which nothing is known."""
        more = Cells.blank(len(self), n_columns)
        pairs = (self.low, more.low), (self.high, more.high), (self.is_set, more.is_set)
        return Cells(*map(np.hstack, pairs))

    def told(self, score: FittedScore, given: Mapping[int, Any], do: Mapping[int, Any]) -> "Cells":
        """With some columns seen, and some set, to the same values in every row."""
        low, high, is_set = self.low.copy(), self.high.copy(), self.is_set.copy()
        for column, value in given.items():
            low[:, column], high[:, column] = Units(score, column).bounds(value, "given")
        for column, value in do.items():
            low[:, column] = high[:, column] = Units(score, column).encode(value, "do")
            is_set[:, column] = True
        return Cells(low, high, is_set)

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, index: Any) -> "Cells":
        return Cells(self.low[index], self.high[index], self.is_set[index])

    @cached_property
    def known(self) -> np.ndarray:
        return self.low == self.high

    @cached_property
    def missing(self) -> np.ndarray:
        return (self.low == -np.inf) & (self.high == np.inf)

    @cached_property
    def bounded(self) -> np.ndarray:
        return ~self.known & ~self.missing

    @cached_property
    def values(self) -> np.ndarray:
        """The known cells, and 0 for the others."""
        return np.asfortranarray(np.where(self.known, self.low, 0.0))

    def experiments(self) -> Iterator[tuple[np.ndarray, set[int]]]:
        """The rows in which the same columns are set, and those columns."""
        columns = np.flatnonzero(self.is_set.any(axis=0))
        if not len(columns):
            yield np.arange(len(self)), set()
            return
        patterns, which = np.unique(self.is_set[:, columns], axis=0, return_inverse=True)
        for i, pattern in enumerate(patterns):
            yield np.flatnonzero(which == i), set(columns[pattern].tolist())


def widened(stacked: np.ndarray, table: Table) -> np.ndarray:
    """A number for each cell of ``table.variables``, in the layout of the table itself."""
    n_rows, n_static = len(table.data.values), table.slicing.n_static
    slices = stacked.reshape(n_rows, -1, stacked.shape[1])
    return np.hstack([slices[:, 0, :n_static], slices[:, :, n_static:].reshape(n_rows, -1)])
