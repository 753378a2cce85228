"""The map between a table's own units and the numbers that a score models."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bidag_sk.data.dataset import Dataset, Levels
from bidag_sk.data.levels import MAX_LEVELS, covering_type, plain_labels
from bidag_sk.data.margins import Margin
from bidag_sk.data.written import Notation


@dataclass(frozen=True)
class Encoding:
    """Labels become codes, columns with a margin its z, others ``(x - center) / scale``."""

    names: tuple[Hashable, ...]
    levels: tuple[Levels, ...]
    center: np.ndarray
    scale: np.ndarray
    # As in `Dataset`. A declared type holds all of its column's levels, in their order.
    declared: Mapping[int, pd.CategoricalDtype] = field(default_factory=dict)
    notations: Mapping[int, Notation] = field(default_factory=dict)
    margins: Mapping[int, Margin] = field(default_factory=dict)

    @classmethod
    def learn(cls, data: Dataset, levels: Sequence[Levels], standardize: bool) -> "Encoding":
        center, scale = np.zeros(data.n), np.ones(data.n)
        levels = [(np.nan,) if labels == () else labels for labels in levels]  # An empty column.
        for i, labels in enumerate(levels):
            if labels is not None and len(labels) > MAX_LEVELS:
                raise ValueError(
                    f"Column {data.names[i]!r} has {len(labels)} levels, and the limit is "
                    f"{MAX_LEVELS}. Merge levels or drop it; for measurements, use BGe or "
                    "MixedScore."
                )
            if labels is None and standardize:
                center[i], scale[i] = _mean_and_deviation(data.numbers(i), data.weights)
        declared = {
            i: covering_type(dtype, labels)
            for i, dtype in data.declared.items()
            if (labels := levels[i])
        }
        return cls(data.names, tuple(levels), center, scale, declared, data.notations)

    def with_margins(self, data: Dataset, columns: Iterable[int]) -> "Encoding":
        """The encoding in which only the order of some columns' values, or levels, counts."""
        levels, margins = list(self.levels), {}
        center, scale = self.center.copy(), self.scale.copy()
        for i in columns:
            labels = levels[i]
            column = data.numbers(i) if labels is None else data.codes(i, labels)
            if np.fmin.reduce(column) < np.fmax.reduce(column):
                margins[i] = Margin.learn(column, data.weights, labels)
                levels[i], center[i], scale[i] = None, 0, 1
        return replace(self, levels=tuple(levels), center=center, scale=scale, margins=margins)

    def within(self, data: Dataset, groups: np.ndarray) -> "Encoding":
        """Standardise by the first group's mean and the spread within groups, if at all.

        A prior on the scale of the whole table would take large shifts for correlations.
        """
        center, scale, margins = self.center.copy(), self.scale.copy(), dict(self.margins)
        for i, column in enumerate(self.encode(data).values.T):
            if self.levels[i] is None and (i in margins or (center[i], scale[i]) != (0, 1)):
                weights, column = data.weights * ~np.isnan(column), np.nan_to_num(column)
                means = np.bincount(groups, weights * column) / np.maximum(
                    np.bincount(groups, weights), 1e-300
                )
                spread = np.sqrt(
                    weights @ (column - means[groups]) ** 2 / max(weights.sum(), 1e-300)
                )
                spread = spread if spread > 1e-8 else 1.0
                if i in margins:
                    margins[i] = margins[i].rescaled(means[0], spread)
                else:
                    center[i], scale[i] = center[i] + scale[i] * means[0], scale[i] * spread
        return replace(self, center=center, scale=scale, margins=margins)

    def labels(self, column: int) -> Levels:
        """The levels of a categorical or an ordinal column."""
        return self.margins[column].labels if column in self.margins else self.levels[column]

    def encode(self, data: Dataset) -> Dataset:
        """A cell that is known only to lie in an interval gets a point in it."""
        data = data.read_as_numbers(self.notations)
        values = np.empty(data.values.shape, order="F")
        for i, levels in enumerate(self.levels):
            if i in self.margins:
                values[:, i] = self.margins[i].encode(self._given(data, i))
            elif levels is None:
                values[:, i] = (data.numbers(i) - self.center[i]) / self.scale[i]
            else:
                values[:, i] = data.codes(i, levels)
        return Dataset(self.names, values, self.levels, data.weights)

    def bounds(self, data: Dataset) -> tuple[np.ndarray, np.ndarray]:
        """Each encoded cell's interval: a point if it is known, all numbers if it is missing."""
        data, low = data.read_as_numbers(self.notations), self.encode(data).values.copy(order="F")
        high = low.copy(order="F")
        for i, margin in self.margins.items():
            low[:, i], high[:, i] = margin.bounds(self._given(data, i))
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

    def log_jacobian(self, data: Dataset) -> np.ndarray:
        """For each cell, what puts its encoded log density in the column's own units."""
        data = data.read_as_numbers(self.notations)
        logs = np.where(np.isnan(data.values), 0.0, -np.log(self.scale))
        for i, margin in self.margins.items():
            logs[:, i] = margin.log_jacobian(self._given(data, i))
        return logs

    def _given(self, data: Dataset, column: int) -> np.ndarray:
        labels = self.labels(column)
        return data.numbers(column) if labels is None else data.codes(column, labels)

    def decode(self, column: int, values: np.ndarray) -> np.ndarray | pd.Categorical:
        """One encoded column in its own units or labels, and with its declared type."""
        if column in self.margins:
            values = self.margins[column].decode(values)
        if (levels := self.labels(column)) is None:
            return values * self.scale[column] + self.center[column]
        if (dtype := self.declared.get(column)) is not None:
            position = {label: i for i, label in enumerate(plain_labels(dtype.categories))}
            codes = np.array([position[level] for level in levels])
            return pd.Categorical.from_codes(codes[values.astype(int)], dtype=dtype)
        labels = pd.Series(list(levels))
        return labels.to_numpy()[values.astype(int)]

    def encode_value(self, column: int, value: Hashable, what: str) -> float:
        """One number or label that a user gave for a column."""
        name, levels = self.names[column], self.labels(column)
        if levels is not None:
            if value not in levels:
                raise ValueError(f"{what} sets {name!r} to {value!r}. Use one of {list(levels)}.")
            number = float(levels.index(value))
        elif isinstance(value, int | float | np.number) and np.isfinite(value):
            number = float((value - self.center[column]) / self.scale[column])
        else:
            raise ValueError(f"{what} sets {name!r} to {value!r}. Use a finite number.")
        margin = self.margins.get(column)
        return number if margin is None else float(margin.encode(np.array([number]))[0])


def _mean_and_deviation(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Weighted, with ``ddof=0``. A constant column keeps the scale 1."""
    present = ~np.isnan(values)
    if not present.all():
        values, weights = values[present], weights[present]
    if not len(values):
        return 0.0, 1.0
    spread = np.ptp(values)
    if spread == 0:
        return values[0], 1.0
    shares = weights / weights.sum()
    unit = (values - values[0]) / spread  # No mean or scale is then too large or small to square.
    mean = (shares * unit).sum()
    deviation = np.sqrt((shares * (unit - mean) ** 2).sum())
    return values[0] + spread * mean, spread * max(deviation, 1e-50)
