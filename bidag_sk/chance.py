"""Random choices, for Python and for kernels."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator
from sklearn.utils import check_random_state

from bidag_sk.compiled import step

NEGLIGIBLE = -40.0  # A log weight this far below the largest is lost in rounding.


def as_generator(random_state: Any) -> Generator:
    """A new generator from None, a seed, a RandomState or a Generator."""
    if isinstance(random_state, Generator):
        return np.random.default_rng(random_state.integers(2**32, size=4))
    if isinstance(random_state, int | np.integer):
        return np.random.default_rng(random_state)
    return np.random.default_rng(check_random_state(random_state).randint(2**31 - 1, size=4))


@step
def uniform_below(n: int, rng: Generator) -> int:
    return int(rng.random() * n)


@step
def accept(log_ratio: float, rng: Generator) -> bool:
    """The Metropolis rule. It rejects NaN."""
    return log_ratio >= 0 or (log_ratio > NEGLIGIBLE and rng.random() < math.exp(log_ratio))


@step
def draw_index(
    scores: np.ndarray, low: int, high: int, power: float, sums: np.ndarray, rng: Generator
) -> int:
    """An index in ``low:high``, with probability as ``exp(power * scores)``."""
    top = -math.inf
    for i in range(low, high):
        top = max(top, scores[i])
    total, weight, last = 0.0, 0.0, math.nan
    for i in range(low, high):
        if scores[i] != last:  # Long runs of positions score the same.
            last = scores[i]
            gap = power * (last - top)
            weight = math.exp(gap) if gap > NEGLIGIBLE else 0.0
        total += weight
        sums[i] = total
    target = rng.random() * total
    for i in range(low, high):
        if sums[i] > target:
            return i
    return high - 1


@step
def choose(probabilities: np.ndarray, rng: Generator) -> int:
    """An index with the given probabilities, and never one whose probability is 0."""
    target, chosen = rng.random(), 0
    for i in range(len(probabilities)):
        if probabilities[i] > 0 and target >= 0:
            chosen, target = i, target - probabilities[i]
    return chosen
