"""Check the arguments of the simulators."""

import math
from numbers import Real
from typing import Any

import numpy as np

from bidag_sk.arguments import is_whole

Seed = int | np.random.RandomState | np.random.Generator | None


def as_generator(random_state: Any) -> np.random.Generator:
    """The generator for a ``random_state``. One that the caller passed is advanced."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**32, size=4, dtype=np.uint32))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state)
    if not (is_whole(random_state) and random_state >= 0):
        raise ValueError(
            "random_state must be None, a whole number of at least 0, a RandomState or a "
            f"Generator, not {random_state!r}."
        )
    return np.random.default_rng(random_state)


def check_number(value: Any, name: str, *, allow_zero: bool = False) -> None:
    """Raise unless ``value`` is finite and positive."""
    if not (_is_positive(value) or (allow_zero and isinstance(value, Real) and value == 0)):
        bound = "of at least 0" if allow_zero else "above 0"
        raise ValueError(f"{name} must be a finite number {bound}, not {value!r}.")


def positive_range(value: Any, name: str) -> tuple[float, float]:
    """A checked pair ``(low, high)`` of positive numbers."""
    if not (_is_pair(value) and all(map(_is_positive, value)) and value[0] <= value[1]):
        raise ValueError(f"{name} must be a pair (low, high) with 0 < low <= high, not {value!r}.")
    return value[0], value[1]


def level_range(n_levels: Any) -> tuple[int, int]:
    """The fewest and the most levels that ``n_levels`` allows."""
    low, high = n_levels if _is_pair(n_levels) else (n_levels, n_levels)
    if not (is_whole(low) and is_whole(high) and 2 <= low <= high):
        raise ValueError(
            "n_levels must be a whole number of at least 2, or a pair (low, high) of them with "
            f"low <= high, not {n_levels!r}."
        )
    return low, high


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2
