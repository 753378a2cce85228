"""The rows on which computed columns are sought, and what the search needs of each column."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bidag_sk.data.checks.scales import some_rows
from bidag_sk.data.dataset import (
    MAX_AUTO_LEVELS,
    Dataset,
    Levels,
    count_values,
    merge_rows,
    take_rows,
)

FEWEST_ROWS = 30  # That bear on a formula. In fewer, chance satisfies some.
_NEGLIGIBLE = 1e-6  # Of the largest weight, as in the other components of a mixture.
_STEPS = 10.0 ** np.arange(3, -8, -1)


class Formula(NamedTuple):
    """Columns that are tied by definition, the computed one first, and a clause that says how."""

    columns: tuple[int, ...]
    text: str
    kind: str = "computed"  # Or "dummies", "dummies of" the last column, or "parts".


@dataclass(frozen=True)
class Sample:
    names: tuple[Hashable, ...]
    levels: tuple[Levels, ...]
    values: np.ndarray

    @classmethod
    def of(cls, data: Dataset) -> "Sample":
        """Each row counts once, since a copy or a weight adds no evidence of a formula.

        But rows of categories alone are bound to repeat, and may be given with their counts.
        """
        rows = weighty_rows(data)
        rows = rows[some_rows(len(rows))]
        sample, weights = (
            cls(data.names, data.levels, take_rows(data.values, rows)),
            data.weights[rows],
        )
        if np.any((sample.n_values > MAX_AUTO_LEVELS) & sample.is_number):
            kept = merge_rows(sample.values, weights)[0]
        elif weights.max(initial=0) > 1 and not np.any(weights % 1):
            ends = np.cumsum(weights)
            kept = np.searchsorted(ends, some_rows(int(min(ends[-1], 2**62))), side="right")
        else:
            kept = np.arange(len(rows))
        # Whatever the rows are sorted by would be bins of their number.
        counts_up = np.flatnonzero((sample.values[1:] > sample.values[:-1]).all(axis=0))
        sample.values[:, counts_up[~(sample.values[:, counts_up] % 1).any(axis=0)]] = np.nan
        # Shuffled, so that the first rows stand for all.
        kept = np.random.default_rng(0).permutation(kept)
        return cls(data.names, data.levels, take_rows(sample.values, kept))

    @cached_property
    def is_number(self) -> np.ndarray:
        return np.array([levels is None for levels in self.levels])

    @cached_property
    def n_values(self) -> np.ndarray:
        return count_values(self.values)

    @cached_property
    def rounding(self) -> np.ndarray:
        """Half of the last decimal place. A few whole numbers are codes or counts, and exact."""
        sizes = np.fmax(np.abs(self.values), 0)
        telling = np.argsort(sizes == 0, axis=0, kind="stable")[:50]
        scaled = np.take_along_axis(sizes, telling, axis=0)[..., None] / _STEPS
        slack = np.minimum(2e-7 * scaled, 0.01)  # Single precision.
        steps = (_STEPS * (np.abs(scaled - scaled.round()) <= slack).all(axis=0)).max(axis=1)
        return np.where((steps >= 1) & (self.n_values <= MAX_AUTO_LEVELS), 0, steps / 2)

    def name(self, column: int) -> str:
        return repr(self.names[column])


def weighty_rows(data: Dataset) -> np.ndarray:
    return np.flatnonzero(data.weights > _NEGLIGIBLE * data.weights.max())
