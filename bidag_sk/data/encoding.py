"""The map between a table's own units and the numbers that a score models."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bidag_sk.data.dataset import Dataset, Levels
from bidag_sk.data.levels import MAX_LEVELS, covering_type, plain_labels
from bidag_sk.data.written import Notation


@dataclass(frozen=True)
class Encoding:
    """Categorical columns become codes, and the others ``(x - center) / scale``."""

    names: tuple[Hashable, ...]
    levels: tuple[Levels, ...]
    center: np.ndarray
    scale: np.ndarray
    # As in `Dataset`. A declared type holds all of its column's levels, in their order.
    declared: Mapping[int, pd.CategoricalDtype] = field(default_factory=dict)
    notations: Mapping[int, Notation] = field(default_factory=dict)

    @classmethod
    def learn(cls, data: Dataset, levels: Sequence[Levels], standardize: bool) -> "Encoding":
        center, scale = np.zeros(data.n), np.ones(data.n)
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

    def encode(self, data: Dataset) -> Dataset:
        data = data.read_as_numbers(self.notations)
        values = np.empty(data.values.shape, order="F")
        for i, levels in enumerate(self.levels):
            if levels is None:
                values[:, i] = (data.numbers(i) - self.center[i]) / self.scale[i]
            else:
                values[:, i] = data.codes(i, levels)
        return Dataset(self.names, values, self.levels, data.weights)

    def decode(self, column: int, values: np.ndarray) -> np.ndarray | pd.Categorical:
        """One encoded column in its own units or labels, and with its declared type."""
        if (levels := self.levels[column]) is None:
            return values * self.scale[column] + self.center[column]
        if (dtype := self.declared.get(column)) is not None:
            position = {label: i for i, label in enumerate(plain_labels(dtype.categories))}
            codes = np.array([position[level] for level in levels])
            return pd.Categorical.from_codes(codes[values.astype(int)], dtype=dtype)
        labels = pd.Series(list(levels))
        return labels.to_numpy()[values.astype(int)]

    def encode_value(self, column: int, value: Hashable, what: str) -> float:
        """One number or label that a user gave for a column."""
        name, levels = self.names[column], self.levels[column]
        if levels is not None:
            if value not in levels:
                raise ValueError(f"{what} sets {name!r} to {value!r}. Use one of {list(levels)}.")
            return levels.index(value)
        if not isinstance(value, int | float | np.number) or not np.isfinite(value):
            raise ValueError(f"{what} sets {name!r} to {value!r}. Use a finite number.")
        return float((value - self.center[column]) / self.scale[column])


def _mean_and_deviation(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Weighted, with ``ddof=0``. A constant column keeps the scale 1."""
    present = ~np.isnan(values)
    if not present.all():
        values, weights = values[present], weights[present]
    spread = np.ptp(values)
    if spread == 0:
        return values[0], 1.0
    shares = weights / weights.sum()
    unit = (values - values[0]) / spread  # No mean or scale is then too large or small to square.
    mean = (shares * unit).sum()
    deviation = np.sqrt((shares * (unit - mean) ** 2).sum())
    return values[0] + spread * mean, spread * max(deviation, 1e-50)
