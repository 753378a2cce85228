"""Columns put on one scale, so that skew, holes and units do not sway a check."""

import numpy as np
import pandas as pd

# A flaw that harms a fit shows in this many rows, and more would only cost time.
MAX_ROWS = 2000


def centred_ranks(values: np.ndarray) -> np.ndarray:
    """Each column's ranks with mean 0 and variance 1. Holes and constant columns are 0."""
    return standardised(pd.DataFrame(values).rank().to_numpy())


def standardised(values: np.ndarray) -> np.ndarray:
    """Each column with mean 0 and variance 1 over its values. Holes and constant columns are 0."""
    seen = ~np.isnan(values)
    counts = np.maximum(seen.sum(axis=0), 1)
    shifted = np.where(seen, values - np.fmin.reduce(values), 0)  # Exact for a constant column.
    centred = np.where(seen, shifted - shifted.sum(axis=0) / counts, 0)
    deviations = np.sqrt((centred**2).sum(axis=0) / counts)
    return centred / np.where(deviations > 0, deviations, 1)


def residuals(targets: np.ndarray, design: np.ndarray) -> np.ndarray:
    """What least squares on a constant and the columns of ``design`` leaves of each target."""
    design = np.column_stack([np.ones(len(design)), design])
    return targets - design @ np.linalg.lstsq(design, targets, rcond=None)[0]


def some_rows(n_rows: int) -> np.ndarray:
    """Up to `MAX_ROWS` positions, always the same ones."""
    if n_rows <= MAX_ROWS:
        return np.arange(n_rows)
    return np.sort(np.random.default_rng(0).choice(n_rows, MAX_ROWS, replace=False))
