"""Random numbers that are spread more evenly than independent ones."""

import numpy as np
from numpy.random import Generator

_EDGE = 1e-16


def inside(noise: np.ndarray) -> np.ndarray:
    """Strictly between 0 and 1, where the normal quantile is finite."""
    return np.clip(noise, _EDGE, 1 - _EDGE)


def stratified(count: int, width: int, rng: Generator) -> np.ndarray:
    """A Latin hypercube of uniform numbers in mirrored pairs, so that linear means are exact."""
    half = (count + 1) // 2
    strata = rng.permuted(np.tile(np.arange(half), (width, 1)), axis=1).T
    low = (strata + rng.random((half, width))) / (2 * half)
    first = np.where(rng.random(low.shape) < 0.5, low, 1 - low)
    return inside(np.stack([first, 1 - first], axis=1).reshape(-1, width)[:count])


def systematic(weights: np.ndarray, count: int, offset: float | np.ndarray = 0.5) -> np.ndarray:
    """``count`` indices, each as often as its weight asks, to within one."""
    sums = np.cumsum(weights)
    points = (np.arange(count) + offset) * (sums[-1] / count)
    return np.minimum(np.searchsorted(sums, points, side="right"), len(weights) - 1)


def commonest(counts: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to ``limit`` indices, with shares, that stand for a distribution."""
    if len(counts) <= limit:
        return np.arange(len(counts)), counts / counts.sum()
    order = np.argsort(-counts, kind="stable")
    kept, times = np.unique(order[systematic(counts[order], limit)], return_counts=True)
    return kept, times / limit
