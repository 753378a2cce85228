"""What a fit did about gates, groups, censoring, hidden causes and weights, where it has any."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from bidag_sk.posterior.units import Units
from bidag_sk.scores.fitted import FittedScore


class Gate(NamedTuple):
    """Where ``node`` holds one of ``values``, another does not apply and counts as ``constant``."""

    node: int
    values: tuple[Hashable, ...]
    bounds: np.ndarray  # For each value, the model values between which the node then lies.
    constant: float

    def is_closed(self, column: np.ndarray) -> np.ndarray:
        low, high = self.bounds.T[:, :, None]
        return ((low <= column) & (column <= high)).any(axis=0)


def gates_of(score: FittedScore) -> dict[int, Gate]:
    """By the node that may not apply. In a dynamic network, its gate is static or in its slice."""
    layout, gates, found = score.layout, getattr(score.encoding, "gates", {}), {}
    for node in range(layout.n):
        if (gate := gates.get(variable := layout.variable(node))) is not None:
            own = gate.column + (node - variable) * (gate.column >= layout.n_static)
            bounds = np.array([Units(score, own).bounds(x, "The gate") for x in gate.values])
            found[node] = Gate(own, tuple(gate.values), bounds, float(gate.constant))
    return found


def censored_of(score: FittedScore) -> Mapping[int, int]:
    """The event of each censored time, as positions among the variables."""
    return getattr(score.encoding, "censored", {})


def range_of(score: FittedScore, variable: int) -> tuple[float, float] | None:
    """A number's lowest and highest training value. Old files lack them."""
    ranges = getattr(score.encoding, "ranges", None)
    if ranges is None or not np.isfinite(ranges[variable]).all():
        return None
    return float(ranges[variable][0]), float(ranges[variable][1])


def n_groups_of(score: FittedScore) -> int:
    return getattr(score, "n_groups", 0)


def n_hidden_of(score: FittedScore) -> int:
    return getattr(score, "n_hidden", 0)


def weighted_of(score: FittedScore) -> tuple[int, float] | None:
    """The number of rows and the sum of their weights, if they had any."""
    return getattr(score, "weighted", None)
