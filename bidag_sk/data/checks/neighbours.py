"""Rows that resemble the row before, as in a time series or in repeated visits."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import ndtri

from bidag_sk.data.checks.scales import MAX_ROWS, centred_ranks, residuals, standardised
from bidag_sk.data.dataset import Dataset, take_rows
from bidag_sk.data.findings import Finding, named

# Two columns with this autocorrelation have a chance correlation of 1.4 times the usual variance.
# One such column alone does no harm.
HARMFUL = 0.4
FALSE_ALARMS = 0.002  # The chance that some column of independent rows passes the test.
MOST_BLOCKS = 20  # A column that changes less often than this labels blocks of rows.
_ROWS_PER_LEVEL = 50  # With fewer, some numbering of the levels is autocorrelated by chance.
_DEGREE = 3  # Of the curve by which the columns may follow a number that the rows are sorted by.


def dependent_rows(data: Dataset) -> Iterator[Finding]:
    """Two or more autocorrelated columns, unless sorting the rows explains that."""
    values = data.values[:MAX_ROWS]
    filled = np.fmin(values, np.inf)
    is_new = np.append(True, (filled[1:] != filled[:-1]).any(axis=1))
    values = take_rows(np.asfortranarray(values), is_new)  # Copies are weights.
    needed = max(HARMFUL, -ndtri(FALSE_ALARMS / data.n) / np.sqrt(len(values)))
    ranks = centred_ranks(values)
    for i, levels in enumerate(data.levels):
        if levels and 2 < len(levels) <= len(values) / _ROWS_PER_LEVEL:
            ranks[:, i] = _most_persistent(values[:, i], len(levels))
    names_rows = np.array([len(levels or ()) > MOST_BLOCKS for levels in data.levels])
    suspects = np.flatnonzero((_autocorrelation(ranks) > needed) & ~names_rows)
    if len(suspects) < 2:
        return
    keys = _sort_keys(values)
    blocks = suspects[(np.diff(ranks[:, suspects], axis=0) != 0).sum(axis=0) < MOST_BLOCKS]
    if len(suspects := np.setdiff1d(suspects, keys := np.union1d(keys, blocks))) < 2:
        return
    design = np.hstack([np.empty((len(ranks), 0)), *(_curves(ranks[:, key]) for key in keys)])
    left = residuals(ranks[:, suspects], design).round(9)  # Rounding errors follow the key too.
    strength = _autocorrelation(standardised(np.where(np.isnan(values[:, suspects]), np.nan, left)))
    if len(columns := tuple(data.names[i] for i in suspects[strength > needed])) >= 2:
        yield Finding(
            "dependent rows",
            columns,
            f"Rows resemble the row before in {named(columns)} (autocorrelation up to "
            f"{strength.max():.2f}). The fit takes rows as independent, so unrelated columns may "
            "get sure edges. If the rows follow each other in time, use DBN with long_to_wide. "
            "If they come in groups, pass each row's group as row_groups.",
        )


def _most_persistent(codes: np.ndarray, n_levels: int) -> np.ndarray:
    """Labels as the numbers that give them the most autocorrelation, whatever they are called."""
    indicators = (codes[:, None] == np.arange(n_levels)).astype(float)
    shares = np.maximum(indicators.sum(axis=0), 1) / max(indicators.sum(), 1)
    indicators = (indicators - shares * ~np.isnan(codes)[:, None]) / np.sqrt(shares)
    lagged = indicators[1:].T @ indicators[:-1]
    return indicators @ np.linalg.eigh(lagged + lagged.T)[1][:, -1]


def _autocorrelation(centred: np.ndarray) -> np.ndarray:
    later, earlier = centred[1:], centred[:-1]
    sums = partial(np.einsum, "ij,ij->j")
    both = (later != 0) & (earlier != 0)  # A hole is 0.
    squares = sums(later * both, later) + sums(earlier * both, earlier)
    return 2 * sums(later, earlier) / np.maximum(squares, 1e-9)


def _sort_keys(values: np.ndarray) -> np.ndarray:
    """The columns that the rows are sorted by, each within the ties of those before."""
    steps, keys = np.nan_to_num(np.diff(values, axis=0)), []
    while 2 * len(steps) > len(values):  # Among few ties, any column may be in order by chance.
        rises, falls = (steps > 0).any(axis=0), (steps < 0).any(axis=0)
        if not len(ordered := np.flatnonzero(rises != falls)):
            break
        keys.append(ordered[np.count_nonzero(steps[:, ordered], axis=0).argmin()])
        steps = steps[steps[:, keys[-1]] == 0]
    return np.array(keys, int)


def _curves(key: np.ndarray) -> np.ndarray:
    """Columns that span the ways in which others may depend on a key."""
    if len(levels := np.unique(key)) <= MOST_BLOCKS:
        return key[:, None] == levels[1:]
    return key[:, None] ** np.arange(1, _DEGREE + 1)
