"""What ``"auto"`` decided about a table's cells. Every later row is read in the same way."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bidag_sk.data.dataset import Dataset
from bidag_sk.data.findings import DataWarning
from bidag_sk.data.gates import Gate
from bidag_sk.data.sentinels import codes_beyond


@dataclass(frozen=True)
class Reading:
    """By variable. A named score has none, and takes every number as it is."""

    codes: Mapping[int, tuple[float, ...]] = field(default_factory=dict)  # For "not measured".
    # Where the logarithm of a column begins, if that takes the place of its ranks.
    origins: Mapping[int, float] = field(default_factory=dict)
    gates: Mapping[int, Gate] = field(default_factory=dict)

    def without_codes(self, data: Dataset, ranges: np.ndarray) -> Dataset:
        """A fold may lack the code that its test rows have, so one far from ``ranges`` counts."""
        lowest, highest = data.extremes
        beyond = np.flatnonzero((lowest < ranges[:, 0]) | (highest > ranges[:, 1])).tolist()
        if not (columns := [i for i in beyond if data.levels[i] is None]):
            return data
        values = data.values.copy(order="F")
        for i in columns:
            column = values[:, i]
            column[np.isin(column, self.codes.get(i, ()))] = np.nan
            if len(new := codes_beyond(column, *ranges[i])):
                column[np.isin(column, new)] = np.nan
                warnings.warn(
                    f"Column {data.names[i]!r} holds {new[0]:.10g}, far from all values of the "
                    'fit. It was taken as "not measured". Replace it with NaN to confirm that.',
                    DataWarning,
                    stacklevel=2,
                )
        return replace(data, values=values)
