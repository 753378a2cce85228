"""Random choices, for Python and for kernels."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator
from sklearn.utils import check_random_state

from bidag_sk.kernels.compiled import step, unsigned

# The state of a kernel's random numbers. numba calls back into Python to take a Generator, and
# crashes if Ctrl-C arrives just then.
Stream = np.ndarray

NEGLIGIBLE = -40.0  # A log weight this far below the largest is lost in rounding.
_GOLDEN = -7046029254386353131  # 2**64 divided by the golden ratio, as a signed integer.


def as_generator(random_state: Any) -> Generator:
    """A new generator from None, a seed, a RandomState or a Generator."""
    if isinstance(random_state, Generator):
        return np.random.default_rng(random_state.integers(2**32, size=4))
    if isinstance(random_state, int | np.integer):
        return np.random.default_rng(random_state)
    return np.random.default_rng(check_random_state(random_state).randint(2**31 - 1, size=4))


def new_stream(rng: Generator) -> Stream:
    return np.random.SFC64(rng.integers(2**32, size=4)).state["state"]["state"]


def draw_levels(probabilities: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """One code per row of probabilities, by inverting its distribution function at ``noise``."""
    return (np.cumsum(probabilities[:, :-1], axis=1) <= noise[:, None]).sum(axis=1)


@step
def scramble(key: int) -> int:
    """A hash whose low 32 bits depend on all bits of the key."""
    return (key * _GOLDEN) >> 32


@step
def uniform(rng: Stream) -> float:
    """A number in [0, 1), as NumPy's SFC64 would give from the same state."""
    a, b, c, counter = rng[0], rng[1], rng[2], rng[3]
    bits = a + b + counter
    rng[0], rng[1] = b ^ (b >> unsigned(11)), c + (c << unsigned(3))
    rng[2], rng[3] = (c << unsigned(24) | c >> unsigned(40)) + bits, counter + unsigned(1)
    return (bits >> unsigned(11)) * 2.0**-53


@step
def uniform_below(n: int, rng: Stream) -> int:
    return int(uniform(rng) * n)


@step
def accept(log_ratio: float, rng: Stream) -> bool:
    """The Metropolis rule. It rejects NaN. Bounds on either side mostly save the exponential."""
    if log_ratio >= 0 or not log_ratio > NEGLIGIBLE:
        return log_ratio >= 0
    chance = uniform(rng)
    return chance < 1 + log_ratio or (chance * (1 - log_ratio) < 1 and chance < math.exp(log_ratio))


@step
def draw_index(
    scores: np.ndarray, low: int, high: int, power: float, sums: np.ndarray, rng: Stream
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
    target = uniform(rng) * total
    for i in range(low, high):
        if sums[i] > target:
            return i
    return high - 1


@step
def choose(probabilities: np.ndarray, rng: Stream) -> int:
    """An index with the given probabilities, and never one whose probability is 0."""
    target, chosen = uniform(rng), 0
    for i in range(len(probabilities)):
        if probabilities[i] > 0 and target >= 0:
            chosen, target = i, target - probabilities[i]
    return chosen


@step
def normal(rng: Stream) -> float:
    """Marsaglia's polar method."""
    while True:
        x, y = 2 * uniform(rng) - 1, 2 * uniform(rng) - 1
        square = x * x + y * y
        if 0 < square < 1:
            return x * math.sqrt(-2 * math.log(square) / square)


@step
def truncated_normal(low: float, high: float, rng: Stream) -> float:
    """By rejection from a normal, a uniform or an exponential, whichever fits (Robert 1995)."""
    sign = 1.0
    if low + high < 0:
        sign, low, high = -1.0, -high, -low
    nearest = max(low, 0.0)
    rate = (nearest + math.sqrt(nearest * nearest + 4)) / 2 if low > 0 else 1.0
    for _ in range(1000):  # Only bounds that are not numbers get to the end.
        if (high - nearest) * rate < 1.6:
            x = low + (high - low) * uniform(rng)
            kept = accept((nearest - x) * (nearest + x) / 2, rng)
        elif low < 0:
            x = normal(rng)
            kept = low <= x <= high
        else:
            x = low - math.log(1 - uniform(rng)) / rate
            kept = x <= high and accept(-((x - rate) ** 2) / 2, rng)
        if kept:
            return sign * x
    return sign * nearest


@step
def chi_square(degrees: float, rng: Stream) -> float:
    """For at least two degrees of freedom (Marsaglia and Tsang 2000)."""
    d = degrees / 2 - 1 / 3
    while True:
        x = normal(rng)
        cube = (1 + x / math.sqrt(9 * d)) ** 3
        if cube > 0 and accept(x * x / 2 + d * (1 - cube + math.log(cube)), rng):
            return 2 * d * cube
