"""The curves that a number may add to its straight line as a parent."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh, null_space
from scipy.special import ndtr, ndtri

# Beyond the outer knots a curve is straight, so that a few far rows cannot bend it.
TAIL_SHARE = 0.01
LEAST_GAP = 1e-3  # Between knots, as a share of their range. Closer ones would make steps.
# The first curve has this variance, beside the line's 1, and each wigglier one a third of the last.
# All coefficients have one prior, so that is how smooth effects are favoured.
FIRST_VARIANCE, DECAY = 1 / 12, 3.0


@dataclass(frozen=True)
class Splines:
    """Natural cubic splines. Each column of ``heights`` holds one's values at the ``knots``."""

    knots: np.ndarray
    heights: np.ndarray

    @classmethod
    def learn(cls, column: np.ndarray, weights: np.ndarray, count: int) -> "Splines | None":
        """Up to ``count`` curves, smoothest first; None if the column has too few values.

        Over the column's values they have mean 0, and are uncorrelated with it and each other
        (Demmler and Reinsch 1975).
        """
        seen = ~np.isnan(column) & (weights > 0)
        if count < 1 or not seen.any():
            return None
        x, shares = column[seen], weights[seen] / weights[seen].sum()
        if len(knots := _knots(x, shares, count + 2)) < 3:
            return None
        cardinal = cls(knots, np.eye(len(knots)))
        design = cardinal(x)
        gram = design.T * shares @ design
        line = np.column_stack([np.ones(len(knots)), (knots - knots[0]) / np.ptp(knots)])
        bent = null_space(line.T @ gram)
        # The second derivative is a broken line, so its square has a simple integral.
        bends, gaps = cardinal._inside(knots, 2) @ bent, np.diff(knots)[:, None]
        middle, rise = (bends[1:] + bends[:-1]) / 2, np.diff(bends, axis=0)
        roughness = middle.T @ (gaps * middle) + rise.T @ (gaps * rise) / 12
        heights = bent @ eigh(roughness, bent.T @ gram @ bent)[1]
        spreads = np.sqrt(FIRST_VARIANCE / DECAY ** np.arange(heights.shape[1]))
        return cls(knots, heights * np.where(heights[-1] < 0, -spreads, spreads))

    def __len__(self) -> int:
        return self.heights.shape[1]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """By value and curve."""
        within = np.clip(x, self.knots[0], self.knots[-1])
        beyond = x - within
        return self._inside(within) + beyond[:, None] * self._end_slopes[(beyond > 0).astype(int)]

    def __reduce__(self) -> tuple:
        """Without what is cached, so that equal splines have one hash."""
        return type(self), (self.knots, self.heights)

    @cached_property
    def _inside(self) -> CubicSpline:
        return CubicSpline(np.array(self.knots), np.array(self.heights), bc_type="natural")

    @cached_property
    def _end_slopes(self) -> np.ndarray:
        return self._inside(self.knots[[0, -1]], 1)


def _knots(x: np.ndarray, shares: np.ndarray, count: int) -> np.ndarray:
    """Distinct values of the column, at even steps of its normal scores."""
    # The nudge keeps a quantile off the border of two rows, where rounding would pick between them.
    levels = ndtr(np.linspace(1, -1, count) * ndtri(TAIL_SHARE)) + 1e-9
    knots = np.quantile(x, levels, weights=shares, method="inverted_cdf")
    return knots[np.diff(knots, prepend=-np.inf) > LEAST_GAP * np.ptp(knots)]
