"""One column as regressors: a line or a dummy for each level, and what a curve adds to the line."""

from functools import cached_property

import numpy as np

from bidag_sk.effects.question import quantiles

_KNOTS = ((3000, 7), (500, 5), (100, 4), (0, 3))  # From so many rows up, so many knots.
_OUTER_KNOT = 0.01  # Beyond this share of the rows, a curve goes on straight.


class Basis:
    """A cell that is empty gets a constant, and an indicator of its own."""

    def __init__(self, values: np.ndarray, weights: np.ndarray, ordered: bool) -> None:
        self.values, self.weights, self.ordered = values, weights, ordered
        self.known = ~np.isnan(values)
        self.center, self.scale = 0.0, 1.0
        if ordered and self.known.any():
            own, shares = values[self.known], weights[self.known] / weights[self.known].sum()
            self.center = own[0] + shares @ (own - own[0])
            self.scale = np.sqrt(shares @ (own - self.center) ** 2) or 1.0

    def line(self, values: np.ndarray) -> np.ndarray:
        return np.nan_to_num((values - self.center) / self.scale)

    @cached_property
    def filled(self) -> np.ndarray:
        """`plain`, without the indicator."""
        if self.ordered:
            return self.line(self.values)[:, None]
        levels, which = np.unique(self.values[self.known], return_inverse=True)
        rarer = np.argsort(-np.bincount(which, self.weights[self.known]), kind="stable")[1:]
        return (self.values[:, None] == levels[rarer]).astype(float)

    @cached_property
    def plain(self) -> np.ndarray:
        return self.filled if self.known.all() else np.column_stack([self.filled, ~self.known])

    @cached_property
    def curve(self) -> np.ndarray:
        return self.bend(self.line(self.values))

    def bend(self, line: np.ndarray) -> np.ndarray:
        """The natural cubic spline's terms beyond the line (Harrell 2015, section 2.4.5)."""
        knots = self._knots
        if len(knots) < 3:
            return np.zeros((len(line), 0))
        rises = np.maximum(line[:, None] - knots, 0)
        cubes = rises * rises * rises
        each = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
        return (each[:, :-1] - each[:, -1:]) / (knots[-1] - knots[0])

    @cached_property
    def _knots(self) -> np.ndarray:
        if not self.ordered or not self.known.any():
            return np.zeros(0)
        line, weights = self.line(self.values[self.known]), self.weights[self.known]
        count = next(count for rows, count in _KNOTS if weights.sum() >= rows)
        shares = np.linspace(_OUTER_KNOT, 1 - _OUTER_KNOT, count)
        knots = np.unique(quantiles(line, weights, shares))
        inner = (line > knots[0]) & (line < knots[-1])
        if len(knots) < count and inner.any():  # A floor took some of them.
            more = quantiles(line[inner], weights[inner], shares[1:-1])
            knots = np.unique([knots[0], *more, knots[-1]])
        return knots
