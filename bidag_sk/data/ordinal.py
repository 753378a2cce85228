"""Whether a column's levels behave as cuts of one Gaussian variable.

With each of its closest columns, the model of cuts is compared with one that gives each level its
own effect: polychoric against the full table, or polyserial against the analysis of variance.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, xlogy

from bidag_sk.data.margins import Margin

_PARTNERS = 3
_NOTABLE = 4.0  # Standard deviations of a chi-square, beyond which chance is no explanation.
# The deviance of which cuts must explain nearly all. Three means often rise by chance; four seldom.
_CLEAR, _NEARLY_NONE = {3: 30.0, 4: 12.0}, 0.15
_NODES = (np.arange(24) + 0.5) / 24  # For integrals over one level.
_NUDGES = np.array([0.8, 0.88, 0.94, 1, 1.06, 1.13, 1.22, 1.35, 1.55])  # Of a first correlation.


class Misfit(NamedTuple):
    """Deviances beyond their degrees of freedom: of independence, and of the model of cuts."""

    dependence: float = 0.0
    left: float = 0.0
    degrees: float = 0.0

    @classmethod
    def pooled(cls, misfits: Iterable["Misfit"]) -> "Misfit":
        return cls(*map(sum, zip(cls(), *misfits, strict=True)))

    def shows_order(self, n_levels: int) -> bool:
        """Few levels cost little as a category, and are often labels. So they need evidence."""
        if n_levels not in _CLEAR:
            return True
        return self.dependence >= _CLEAR[n_levels] and self.left <= _NEARLY_NONE * self.dependence

    def exceeds(self, share: float) -> bool:
        """Whether cuts leave more than ``share`` of the dependence, and more than chance would."""
        return self.left > max(share * self.dependence, _NOTABLE * np.sqrt(2 * self.degrees))


def misfits(
    values: np.ndarray, weights: np.ndarray, sizes: dict[int, int], judged: list[int]
) -> dict[int, Misfit]:
    """``values`` holds codes in the columns of ``sizes``, and Gaussian-like numbers elsewhere."""
    closeness = _closeness(values, weights, sizes, judged)
    found = {}
    for column, own in zip(judged, closeness, strict=True):
        pairs = []
        for other in np.argsort(-own, kind="stable")[:_PARTNERS].tolist():
            both = ~np.isnan(values[:, [column, other]]).any(axis=1)
            codes, partner = values[both, column], values[both, other]
            if own[other] > _NOTABLE and both.any() and np.ptp(codes) > 0 < np.ptp(partner):
                compare = _against_table if other in sizes else _against_means
                pairs.append(compare(codes, partner, weights[both]))
        found[column] = Misfit.pooled(pairs)
    return found


def _closeness(
    values: np.ndarray, weights: np.ndarray, sizes: dict[int, int], judged: list[int]
) -> np.ndarray:
    """Pearson's chi-square of each judged column with each other, in standard deviations."""
    blocks, root = [], np.sqrt(weights)[:, None]
    for i, column in enumerate(values.T):
        seen = ~np.isnan(column)[:, None]
        block = (
            column[:, None] == np.arange(sizes[i]) if i in sizes else np.nan_to_num(column)[:, None]
        )
        mean = weights @ block / max((weights @ seen)[0], 1e-300)
        block = (block - mean) * seen * root
        norm = mean * weights.sum() if i in sizes else (block**2).sum(axis=0)
        blocks.append((block / np.sqrt(np.maximum(norm, 1e-300))).astype(np.float32))
    widths = np.array([block.shape[1] for block in blocks])
    everything, first = np.hstack(blocks), np.cumsum(widths) - widths
    squares = [
        np.add.reduceat(((blocks[i].T @ everything) ** 2).sum(axis=0), first) for i in judged
    ]
    free = np.maximum(widths - 1, 1)
    degrees = free[judged, None] * free
    closeness = (weights.sum() * np.array(squares) - degrees) / np.sqrt(2 * degrees)
    closeness[np.arange(len(judged)), judged] = -np.inf
    return closeness


def _against_table(codes: np.ndarray, partner: np.ndarray, weights: np.ndarray) -> Misfit:
    one, two = Margin.learn(codes, weights, ()), Margin.learn(partner, weights, ())
    counts = np.zeros((len(one.values), len(two.values)))
    np.add.at(
        counts, (np.searchsorted(one.values, codes), np.searchsorted(two.values, partner)), weights
    )
    total = counts.sum()
    rows, columns = counts.sum(axis=1) / total, counts.sum(axis=0) / total
    covariance = one.centers @ counts @ two.centers / total
    rho = _correlations(covariance / (rows @ one.centers**2 * (columns @ two.centers**2)))
    z = ndtri(np.clip((np.cumsum(rows) - rows)[:, None] + rows[:, None] * _NODES, 1e-12, 1 - 1e-12))
    rho = rho[:, None, None, None]
    below = ndtr((two.edges - rho * z[..., None]) / np.sqrt(1 - rho**2))
    cut = xlogy(counts, np.maximum(np.diff(below).mean(axis=2), 1e-9)).sum(axis=(1, 2)).max()
    full = xlogy(counts, counts / counts.sum(axis=1, keepdims=True)).sum()
    degrees = (len(rows) - 1) * (len(columns) - 1)
    return _misfit(full, cut, total * xlogy(columns, columns).sum(), degrees)


def _against_means(codes: np.ndarray, partner: np.ndarray, weights: np.ndarray) -> Misfit:
    margin, total = Margin.learn(codes, weights, ()), weights.sum()
    level, y = np.searchsorted(margin.values, codes), partner - weights @ partner / total
    y /= np.sqrt(weights @ y**2 / total)
    shares = np.bincount(level, weights) / total
    means = np.bincount(level, weights * y) / total / shares
    full = -total / 2 * np.log(max(1 - shares @ means**2, 1e-12))
    rho = _correlations(shares @ (means * margin.centers) / (shares @ margin.centers**2))[:, None]
    low, high = (
        ndtr((margin.edges[k] - rho * y) / np.sqrt(1 - rho**2)) for k in (level, level + 1)
    )
    cut = (np.log(np.maximum(high - low, 1e-9) / shares[level]) @ weights).max()
    # Cuts cannot explain more of a partner than of their own Gaussian. Then the level itself acts,
    # as a dose does, and the model of cuts would overstate its effect.
    if cut < full and shares @ means**2 > shares @ margin.centers**2:
        cut = 0.0
    return _misfit(full, cut, 0.0, len(shares) - 1)


def _correlations(guess: float) -> np.ndarray:
    """Correlations to try around a guess, which is too large when it is near 1."""
    near = np.tanh(np.arctanh(np.clip(guess, -0.98, 0.98)) * _NUDGES)
    return np.append(near, np.clip(guess, -1, 1) * np.linspace(0.6, 0.99, 14))


def _misfit(full: float, cut: float, independent: float, degrees: int) -> Misfit:
    return Misfit(2 * (full - independent) - degrees, 2 * (full - cut) - (degrees - 1), degrees)
