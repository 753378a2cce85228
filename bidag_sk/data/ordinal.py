"""Whether a column's levels behave as cuts of one Gaussian variable.

With each of its closest columns, the model of cuts is compared with one that gives each level its
own effect: polychoric against the full table, or polyserial against the analysis of variance.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, xlogy

from bidag_sk.data.margins import Margin, cut_gaussian

_PARTNERS = 3
_BATCH = 500  # Cells of cross tables, or columns of indicators, that are taken at a time.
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
    closeness, seen = _closeness(values, weights, sizes, judged), ~np.isnan(values)
    pairs: dict[int, list[Misfit]] = {column: [] for column in judged}
    tables: dict[tuple[int, ...], list[tuple[int, np.ndarray]]] = {}
    for column, own in zip(judged, closeness, strict=True):
        closest = np.argsort(-own, kind="stable")[:_PARTNERS]
        for other in closest[own[closest] > _NOTABLE].tolist():
            both = seen[:, column] & seen[:, other]
            codes, partner = values[:, column][both], values[:, other][both]
            if other in sizes:
                counts = _cross_table(codes, partner, weights[both], sizes[column], sizes[other])
                if min(counts.shape) > 1:
                    tables.setdefault(counts.shape, []).append((column, counts))
            elif both.any() and np.ptp(codes) > 0 < np.ptp(partner):
                pairs[column].append(_against_means(codes, partner, weights[both]))
    for alike in tables.values():
        step = max(_BATCH // alike[0][1].size, 1)
        for first in range(0, len(alike), step):
            columns, stack = zip(*alike[first : first + step], strict=True)
            for column, misfit in zip(columns, _against_tables(np.array(stack)), strict=True):
                pairs[column].append(misfit)
    return {column: Misfit.pooled(own) for column, own in pairs.items()}


def _closeness(
    values: np.ndarray, weights: np.ndarray, sizes: dict[int, int], judged: list[int]
) -> np.ndarray:
    """Pearson's chi-square of each judged column with each other, in standard deviations."""
    blocks, root, total = [], np.sqrt(weights), weights.sum()
    for i, column in enumerate(values.T):
        seen = ~np.isnan(column)
        block = column == np.arange(sizes[i])[:, None] if i in sizes else np.nan_to_num([column])
        mean = block @ weights / max(seen @ weights, 1e-300)
        block = (block - mean[:, None]) * (seen * root)
        norm = mean * total if i in sizes else (block**2).sum(axis=1)
        blocks.append((block / np.sqrt(np.maximum(norm, 1e-300))[:, None]).astype(np.float32))
    widths = np.array([len(block) for block in blocks])
    everything, first = np.vstack(blocks), np.cumsum(widths) - widths
    squares: list[np.ndarray] = []
    for some in np.array_split(judged, 1 + widths[judged].sum() // _BATCH):
        if len(some):
            products = np.vstack([blocks[i] for i in some]) @ everything.T
            by_level = np.add.reduceat(products**2, first, axis=1)
            squares += [*np.add.reduceat(by_level, np.cumsum(widths[some]) - widths[some])]
    free = np.maximum(widths - 1, 1)
    degrees = free[judged, None] * free
    closeness = (total * np.array(squares) - degrees) / np.sqrt(2 * degrees)
    closeness[np.arange(len(judged)), judged] = -np.inf
    return closeness


def _cross_table(
    codes: np.ndarray, partner: np.ndarray, weights: np.ndarray, height: int, width: int
) -> np.ndarray:
    """The weight of each pair of codes, without the levels that have none."""
    cells = (codes * width + partner).astype(int)
    counts = np.bincount(cells, weights, height * width).reshape(height, width)
    return counts[counts.any(axis=1)][:, counts.any(axis=0)]


def _against_tables(counts: np.ndarray) -> list[Misfit]:
    """For a stack of cross tables, in each of which the judged column has the rows."""
    totals, (height, width) = counts.sum(axis=(1, 2)), counts.shape[1:]
    rows, columns = (counts.sum(axis=axis) / totals[:, None] for axis in (2, 1))
    (_, one), (edges, two) = cut_gaussian(rows), cut_gaussian(columns)
    covariance = np.einsum("ti,tij,tj->t", one, counts, two) / totals
    rho = _correlations(covariance / (rows * one**2).sum(axis=1) / (columns * two**2).sum(axis=1))
    starts = np.cumsum(rows, axis=1) - rows
    z = ndtri(np.clip(starts[..., None] + rows[..., None] * _NODES, 1e-12, 1 - 1e-12))
    rho = rho[..., None, None, None]  # The axes are table, correlation, row, cut and node.
    beyond = edges[:, None, None, 1:-1, None] - rho * z[:, None, :, None]
    shares = np.diff(ndtr(beyond / np.sqrt(1 - rho**2)).mean(axis=-1), prepend=0, append=1)
    cut = xlogy(counts[:, None], np.maximum(shares, 1e-9)).sum(axis=(2, 3)).max(axis=1)
    full = xlogy(counts, counts / counts.sum(axis=2, keepdims=True)).sum(axis=(1, 2))
    independent, degrees = totals * xlogy(columns, columns).sum(axis=1), (height - 1) * (width - 1)
    return [_misfit(a, b, c, degrees) for a, b, c in zip(full, cut, independent, strict=True)]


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


def _correlations(guess: np.ndarray) -> np.ndarray:
    """Correlations to try around each guess, which is too large when it is near 1."""
    near = np.tanh(np.arctanh(np.clip(guess, -0.98, 0.98))[..., None] * _NUDGES)
    return np.append(near, np.clip(guess, -1, 1)[..., None] * np.linspace(0.6, 0.99, 14), axis=-1)


def _misfit(full: float, cut: float, independent: float, degrees: int) -> Misfit:
    return Misfit(2 * (full - independent) - degrees, 2 * (full - cut) - (degrees - 1), degrees)
