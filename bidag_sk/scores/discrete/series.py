"""The log gammas of a table of whole counts, from a polynomial for each count.

A cell's pseudo-count is ``a = s t``, with the share ``s`` of its group and ``t`` from its column.
For a count ``n > 0``, ``log gamma(a + n) - log gamma(a)`` is

    log s + log t + log gamma(n) + the sum of log(1 + a / i) over 0 < i < n.

Up to ``a = 1``, that sum is within ``1e-10 a`` of a polynomial in ``a``. So each term is a product
of three factors, one each from the count, the group and the column, and no cell needs a logarithm.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from bidag_sk.kernels.compiled import signed, step, unsigned
from bidag_sk.kernels.elementary import log
from bidag_sk.kernels.lanes import LANE_BYTES, aligned, load, sum_lanes
from bidag_sk.scores.discrete.counts import Rows
from bidag_sk.scores.discrete.pseudo_counts import CellPrior

_TERMS = LANE_BYTES // 8
_POWERS = np.arange(1, _TERMS - 2)  # Three terms come before them.
_COUNTS = 2048
_TINY = 1e-20  # The powers of anything smaller, or of its inverse, would leave the range of floats.
_GROUPS = 64  # Summed together.


class Series(NamedTuple):
    """The factors of each term. Without any for counts, the series does not apply."""

    by_count: np.ndarray
    by_level: np.ndarray  # The last row is for a group's total.

    @classmethod
    def of(cls, rows: Rows, prior: CellPrior) -> "Series":
        t = prior.chi * np.append(prior.shares, 1.0)
        if not (len(prior.shares) and rows.are_whole and _TINY < t.min() <= t.max() < 1 / _TINY):
            return cls(*np.zeros((2, 0, _TERMS)))
        ones = np.ones(len(t))
        return cls(_by_count(), np.column_stack([ones, np.log(t), ones, t[:, None] ** _POWERS]))


class Pending(NamedTuple):
    """Room for the groups that wait to be summed."""

    starts: np.ndarray  # Of their counts, in the flat table.
    factors: np.ndarray

    @classmethod
    def empty(cls) -> "Pending":
        return cls(np.empty(_GROUPS, np.int64), aligned(np.empty((_GROUPS, _TERMS))))


@cache
def _by_count() -> np.ndarray:
    a = (1 + np.polynomial.chebyshev.chebpts1(len(_POWERS)))[:, None] / 2
    sums = np.cumsum(np.log1p(a / np.arange(1, _COUNTS - 1)), axis=1)
    factors = np.zeros((_COUNTS, _TERMS))
    factors[1:, :2], factors[1:, 2] = 1.0, gammaln(np.arange(1, _COUNTS))
    factors[2:, 3:] = np.linalg.solve(a ** (_POWERS - 1), sums / a).T
    return aligned(factors)


@step
def converges(series: Series, prior: CellPrior, share: float, total: float) -> bool:
    return total < len(series.by_count) and share > _TINY and share * prior.chi <= 1


@step
def add_series(
    series: Series,
    pending: Pending,
    prior: CellPrior,
    counts: np.ndarray,
    shares: np.ndarray,
    levels: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to each column of ``out`` the log gammas of the groups for which it `converges`."""
    starts, factors, size = pending.starts, pending.factors, 0
    by_count, by_level, flat = series.by_count, series.by_level, counts.reshape(counts.size)
    for group in range(len(counts)):
        if converges(series, prior, shares[group], counts[group, 0]):
            own, starts[size] = factors[size], group * counts.shape[1]
            own[0], own[1], own[2] = log(shares[group]), 1.0, 1.0
            for term in range(3, _TERMS):
                own[term] = own[term - 1] * shares[group]
            size += 1
        if size == _GROUPS or (size and group == len(counts) - 1):
            for column in range(counts.shape[1]):
                sums = load(by_count, 0)
                for i in range(size):
                    count = signed(flat[unsigned(starts[i] + column)])
                    sums = sums + load(by_count, count) * load(factors, i)
                out[column] += sum_lanes(sums * load(by_level, levels[column]))
            size = 0
