"""A finer scale for columns that are nearly copies of each other, or that the past all but fixes.

BGe's prior adds a constant to each column's scatter, which acts as measurement error. In a chain
a - b - c with less residual scatter than that, a then seems to tell of c what b does not.
"""

from dataclasses import replace

import numpy as np

from bidag_sk.data.dataset import Dataset
from bidag_sk.data.encoding import Encoding

PRIOR_SCATTER = 0.5  # What the default prior adds.
# The squared z statistic that the prior may lend to a false edge. Chance alone gives 1 on average.
HARMLESS = 2.0
# A refined column's prior scatter is this times its residual scatter over the root of the rows,
# which leaves a squared z of about its square. Less would weaken the column's other edges.
REFINED = 0.25
# Below this share of unexplained variance, two columns are one, up to rounding.
COPY = 1e-10


def refine_scales(encoding: Encoding, data: Dataset) -> Encoding:
    """Stretch the columns of close chains. Any other table keeps its standardising ``encoding``."""
    if data.n < 3:
        return encoding
    n_rows = data.weights.sum()
    unexplained = _unexplained(encoding.encode(data))
    nearest = np.argpartition(unexplained, 1, axis=1)[:, :2]
    residual = n_rows * np.take_along_axis(unexplained, nearest, axis=1)
    false_z2 = n_rows * PRIOR_SCATTER**2 / np.prod(residual + 2 * PRIOR_SCATTER, axis=1)
    middles = np.flatnonzero(false_z2 > HARMLESS)
    close = np.union1d(middles, nearest[middles])
    return _stretched(encoding, close, residual[close, 0], n_rows)


def refine_steps(encoding: Encoding, variables: Dataset, n_static: int, n_slices: int) -> Encoding:
    """Stretch the dynamic variables that the rest of two successive slices nearly determines."""
    values = encoding.encode(variables).values.reshape(-1, n_slices, variables.n)
    steps = np.concatenate([values[:, :-1], values[:, 1:, n_static:]], axis=2)
    weights = variables.weights.reshape(-1, n_slices)[:, 1:] * ~np.isnan(steps).any(axis=2)
    steps, weights = steps[weights > 0], weights[weights > 0]
    n_rows, width = weights.sum(), steps.shape[1]
    if n_rows < 2 * width:  # Any column would look determined.
        return encoding
    steps = (steps - weights @ steps / n_rows) * np.sqrt(weights)[:, None]
    scatter = steps.T @ steps + COPY / 10 * n_rows * np.eye(width)
    residual = np.zeros(variables.n)
    residual[n_static:] = 1 / np.linalg.inv(scatter).diagonal()[variables.n :]
    false_z2 = n_rows * PRIOR_SCATTER**2 / (residual + 2 * PRIOR_SCATTER) ** 2
    is_number = [x is None and v not in encoding.margins for v, x in enumerate(encoding.levels)]
    close = np.flatnonzero((false_z2 > HARMLESS) & (residual > COPY * n_rows) & is_number)
    return _stretched(encoding, close, residual[close], n_rows)


def _stretched(
    encoding: Encoding, close: np.ndarray, residual: np.ndarray, n_rows: float
) -> Encoding:
    scatter, scale = REFINED * residual / np.sqrt(n_rows), encoding.scale.copy()
    scale[close] *= np.sqrt(np.minimum(scatter / PRIOR_SCATTER, 1))
    return replace(encoding, scale=scale)


def _unexplained(data: Dataset) -> np.ndarray:
    """One less the squared correlation of each two centred columns, on the rows that have both."""
    values = np.nan_to_num(data.values) if data.has_holes else data.values
    if np.any(data.weights != 1):
        values = values * np.sqrt(data.weights)[:, None]
    products = values.T @ values
    squares = np.diag(products)[:, None]
    if data.has_holes:
        squares = (values**2).T @ ~np.isnan(data.values)
    with np.errstate(invalid="ignore", divide="ignore"):
        unexplained = 1 - products**2 / (squares * squares.T)
    return np.where(unexplained > COPY, unexplained, 1.0)
