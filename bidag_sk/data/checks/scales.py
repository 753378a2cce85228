"""Columns put on one scale, so that skew, holes and units do not sway a check."""

import numpy as np

# A flaw that harms a fit shows in this many rows, and more would only cost time.
MAX_ROWS = 2000


def centred_ranks(values: np.ndarray) -> np.ndarray:
    """Each column's ranks with mean 0 and variance 1. Holes and constant columns are 0."""
    return standardised(ranks_of(values))


def ranks_of(values: np.ndarray) -> np.ndarray:
    """Each cell's rank in its column, from 1. Ties share their mean, and a hole stays one."""
    columns = np.ascontiguousarray(values.T)
    holes, (n, n_rows) = np.isnan(columns), columns.shape
    keys = np.where(holes, np.inf, columns) if holes.any() else columns  # NaN slows the sort.
    order = (np.argsort(keys) + n_rows * np.arange(n)[:, None]).ravel()
    ordered, ranks = keys.ravel()[order], np.tile(np.arange(1.0, n_rows + 1), n)
    if not (is_new := (ranks == 1) | (ordered != np.roll(ordered, 1))).all():
        sizes = np.diff(starts := np.flatnonzero(is_new), append=len(ranks))
        ranks = np.repeat(ranks[starts] + (sizes - 1) / 2, sizes)
    found = np.empty(columns.shape)
    found.ravel()[order] = ranks
    found[holes] = np.nan
    return found.T


def standardised(values: np.ndarray) -> np.ndarray:
    """Each column with mean 0 and variance 1 over its values. Holes and constant columns are 0."""
    holes = np.isnan(values)
    counts = np.maximum(len(values) - holes.sum(axis=0), 1)
    centred = values - np.fmin.reduce(values).astype(float)  # Exact for a constant column.
    np.copyto(centred, 0, where=holes)
    centred -= centred.sum(axis=0) / counts
    np.copyto(centred, 0, where=holes)
    deviations = np.sqrt(np.einsum("ij,ij->j", centred, centred) / counts)
    centred /= np.where(deviations > 0, deviations, 1)
    return centred


def residuals(targets: np.ndarray, design: np.ndarray) -> np.ndarray:
    """What least squares on a constant and the columns of ``design`` leaves of each target."""
    design = np.column_stack([np.ones(len(design)), design])
    return targets - design @ np.linalg.lstsq(design, targets, rcond=None)[0]


def some_rows(n_rows: int) -> np.ndarray:
    """Up to `MAX_ROWS` positions, always the same ones."""
    if n_rows <= MAX_ROWS:
        return np.arange(n_rows)
    return np.sort(np.random.default_rng(0).choice(n_rows, MAX_ROWS, replace=False))
