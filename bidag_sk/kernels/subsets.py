"""Subsets, numbered by their bits."""

import numpy as np


def subset_sums(values: np.ndarray) -> np.ndarray:
    """For each subset of ``values``, numbered by its bits, their sum."""
    sums = np.zeros(1 << len(values), dtype=values.dtype)
    for bit, value in enumerate(values):
        np.add(sums[: 1 << bit], value, out=sums[1 << bit : 2 << bit])
    return sums
