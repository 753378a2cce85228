"""Between a column as its user knows it and the numbers that the network models."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bidag_sk.data.dataset import Levels
from bidag_sk.data.margins import Margin
from bidag_sk.graphs.variables import positions_of
from bidag_sk.scores.fitted import FittedScore


@dataclass(frozen=True)
class Units:
    """One column of the table, which in a dynamic network is one variable in one slice."""

    score: FittedScore
    column: int

    @property
    def variable(self) -> int:
        return self.score.layout.variable(self.column)

    @property
    def margin(self) -> Margin | None:
        """How the column follows from a Gaussian value, unless that is a line."""
        return self.score.encoding.margins.get(self.variable)

    @property
    def labels(self) -> Levels:
        """The levels of a categorical or ordinal column."""
        return self.score.encoding.labels(self.variable)

    def encode(self, value: Any, what: str) -> float:
        number = self.score.encoding.encode_value(self.variable, value, what)
        if what in ("given", "do"):
            self.score.encoding.warn_if_far(self.variable, value, what)
        return number

    def level_of(self, value: Any, what: str) -> int:
        return self.score.encoding.level_of(self.variable, value, what)

    def bounds(self, value: Any, what: str) -> tuple[float, float]:
        """Between which model values a cell lies that is seen to hold ``value``."""
        point = self.encode(value, what)
        if self.margin is None:
            return point, point
        number = self.level_of(value, what) if self.labels else value
        low, high = self.margin.bounds(np.array([number], dtype=float))
        return low[0], high[0]

    def intervals(self) -> np.ndarray:
        """The `bounds` of each level."""
        return np.array([self.bounds(label, "level") for label in self.labels or ()])

    def best_guess(self, expected: np.ndarray) -> np.ndarray | pd.Categorical:
        """The mean, or the likeliest level, from what `Beliefs` expects."""
        if not self.labels:
            return expected[:, 0]
        points = np.array([self.encode(label, "level") for label in self.labels])
        return self.decode(points[expected.argmax(axis=1)])

    def decode(self, values: np.ndarray) -> np.ndarray | pd.Categorical:
        return self.score.encoding.decode(self.variable, values)

    def repeated(self, value: Any, n_rows: int) -> np.ndarray | pd.Categorical:
        """A column that was set to one value. A number comes back free of rounding."""
        if self.labels:
            return self.decode(np.full(n_rows, self.encode(value, "do")))
        return np.full(n_rows, float(value))

    def numbers(self, values: np.ndarray) -> np.ndarray:
        """Model values in the column's own units, or as positions in `labels`."""
        if self.margin:
            return self.margin.decode(values)
        return values if self.labels else np.asarray(self.decode(values))


def column_of(variable: Hashable, names: tuple[Hashable, ...], what: str) -> int:
    return int(positions_of([variable], names, what)[0])


def settings_of(given: Any, names: tuple[Hashable, ...], what: str) -> dict[int, Any]:
    """A user's dict from variable to value, by column."""
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise ValueError(f"{what} is {given!r}. Give a dict from variable to value.")
    settings: dict[int, Any] = {}
    columns = positions_of(given.keys(), names, what).tolist()
    for column, (_, value) in zip(columns, given.items(), strict=True):
        if column in settings:
            raise ValueError(f"{what} has {names[column]!r} twice. Give each variable once.")
        settings[column] = value
    return settings
