"""Draw a row's unknown numbers from a linear Gaussian network, given its other cells.

The precision matrix of the holes is factorised as a band, so that a long series costs in
proportion to its length. Intervals are handled by the GHK simulator (Geweke, Hajivassiliou and
Keane): each cell in turn is drawn within its bounds, and the row is weighted by their mass.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.special import ndtr, ndtri

from bidag_sk.posterior.cells import Cells
from bidag_sk.posterior.networks import Family, Network

SHORT_ROW = 100  # With up to this many holes, looking for a band gains nothing.
DENSE_COLUMNS = 1000  # Up to here, the whole precision matrix is small.
_TINY = np.finfo(float).tiny


class GaussianSystem:
    """The standardised residuals of the numeric columns are ``matrix @ row``, plus an offset."""

    def __init__(self, network: Network) -> None:
        self.network, self.numeric = network, network.modelled & (network.sizes == 0)
        n, entries = len(network.sizes), []
        self.log_deviation = np.zeros(n)
        for column, parents, family in network.steps:
            if self.numeric[column]:
                linear = family.parameters
                self.log_deviation[column] = np.log(linear.deviation)
                entries.append((column, column, 1 / linear.deviation))
                entries += [
                    (column, parent, -slope / linear.deviation)
                    for parent, slope in zip(parents, linear.parent_slopes, strict=True)
                    if not network.sizes[parent]
                ]
        children, columns, slopes = zip(*entries, strict=True)
        self.matrix: Any = sparse.csr_array((slopes, (children, columns)), shape=(n, n))
        if n <= DENSE_COLUMNS:
            self.matrix = self.matrix.toarray()
        self.precision = self.matrix.T @ self.matrix
        if n > DENSE_COLUMNS:
            self.precision = self.precision.tocsr()

    def fill(
        self, cells: Cells, counts: np.ndarray, values: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """Draw the unknown numbers in ``values``, which has ``counts`` particles for each row.

        Returns, for each particle, the log density of those cells given their parents, less the
        log density with which they were drawn.
        """
        holes, starts = ~cells.known & self.numeric, np.cumsum(counts) - counts
        n_holes, is_hole = holes.sum(axis=1), holes.repeat(counts, axis=0)
        values[is_hole] = 0
        residuals = self.network.evaluate(_residual, values, self.numeric)
        pull, change = -residuals @ self.matrix, np.zeros(values.shape)
        log_weights = np.zeros(len(values))
        for size, count in set(zip(n_holes.tolist(), counts.tolist(), strict=True)):
            if size:
                rows = np.flatnonzero((n_holes == size) & (counts == count))
                columns = self._ordered(holes[rows], cells.bounded[rows])
                particles = starts[rows, None] + np.arange(count)
                index = particles[:, None, :], columns[:, :, None]
                low, high = (end[rows[:, None], columns] for end in (cells.low, cells.high))
                change[index], log_weights[particles] = _draw(
                    self._factor(columns), pull[index], low, high, noise[index]
                )
        values += change
        residuals += change @ self.matrix.T
        return log_weights - np.sum(residuals**2 / 2 + self.log_deviation, axis=1, where=is_hole)

    @staticmethod
    def _ordered(holes: np.ndarray, bounded: np.ndarray) -> np.ndarray:
        """Each row's holes. The last is drawn first, so intervals come last where they can."""
        columns = np.nonzero(holes)[1].reshape(len(holes), -1)
        if columns.shape[1] > SHORT_ROW:
            return columns
        order = np.argsort(np.take_along_axis(bounded, columns, 1), axis=1, kind="stable")
        return np.take_along_axis(columns, order, 1)

    def _factor(self, columns: np.ndarray) -> np.ndarray:
        """The Cholesky factor ``L`` of each row's holes, as ``[row, i, k] = L[i + k, i]``."""
        size = columns.shape[1]
        width = size if size <= SHORT_ROW else self._bandwidth(columns)
        below = np.arange(size)[:, None] + np.arange(width)
        others = columns[:, np.minimum(below, size - 1)]
        band = self.precision[columns.repeat(width), others.ravel()].reshape(others.shape)
        band *= below < size  # The rows then make one block-diagonal matrix.
        factor = cholesky_banded(band.reshape(-1, width).T, lower=True, check_finite=False)
        return factor.T.reshape(band.shape)

    def _bandwidth(self, columns: np.ndarray) -> int:
        reach = np.arange(len(self.numeric))
        np.maximum.at(reach, *self.precision.nonzero())
        own = np.arange(columns.shape[1])
        return max(int(np.max(np.searchsorted(row, reach[row], "right") - own)) for row in columns)


def _residual(family: Family, values: np.ndarray) -> np.ndarray:
    linear = family.parameters
    return (values[:, family.node] - linear.predict(values)) / linear.deviation


def _draw(
    factor: np.ndarray, pull: np.ndarray, low: np.ndarray, high: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Cells by row, hole and particle, and minus the log density of drawing them.

    The constant ``log(2 pi) / 2`` is left out, as it is from the density that the caller adds.
    """
    n_rows, size, width = factor.shape
    band, right = factor.reshape(-1, width).T, pull.reshape(n_rows * size, -1)
    mean = cho_solve_banded((band, True), right, check_finite=False).reshape(pull.shape)
    away, log_weights = np.zeros(mean.shape), np.zeros((n_rows, mean.shape[2]))
    is_bounded = (np.isfinite(low) | np.isfinite(high)).any(axis=0)
    for i in reversed(range(size)):
        drawn, root = away[:, i + 1 : i + width], factor[:, i, :1]
        shift = -(factor[:, i, None, 1 : 1 + drawn.shape[1]] @ drawn)[:, 0] / root
        if is_bounded[i]:
            lower, upper = ((end[:, i, None] - mean[:, i] - shift) * root for end in (low, high))
            standard, log_mass = truncated_normal(lower, upper, noise[:, i])
            log_weights += log_mass
        else:
            standard = ndtri(noise[:, i])
        away[:, i] = shift + standard / root
        log_weights += standard**2 / 2 - np.log(root)
    return mean + away, log_weights


def truncated_normal(
    low: np.ndarray, high: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles of a standard normal between bounds, and the log mass between them."""
    mirrored = low > -high  # The lower tail keeps its digits.
    low, high = np.where(mirrored, -high, low), np.where(mirrored, -low, high)
    below = ndtr(low)
    mass = np.maximum(ndtr(high) - below, _TINY)
    drawn = ndtri(np.maximum(below + np.where(mirrored, 1 - noise, noise) * mass, _TINY))
    drawn = np.clip(drawn, low, high)
    return np.where(mirrored, -drawn, drawn), np.log(mass)
