"""Fitted edges that are far from straight, in the columns' own units and in their ranks alike."""

from collections.abc import Iterator

import numpy as np
from scipy.special import fdtrc, ndtri

from bidag_sk.data.checks.scales import centred_ranks, ranks_of, residuals, some_rows, standardised
from bidag_sk.data.dataset import Dataset
from bidag_sk.data.findings import Finding
from bidag_sk.data.table import Table
from bidag_sk.files.spelling import listed

SMALLEST_SHARE = 0.2  # Of a column's variance, that a curve must explain beyond the lines.
# A straight effect with skewed noise bends if it is read backwards, but then the size of the noise
# changes along the curve. The curve may explain this share of the ranks of that size.
MOST_UNEVEN = 0.1
FALSE_ALARMS = 1e-4  # For the whole table, and low because the F test is rough for skewed columns.
MOST_TIED = 0.1  # A value with a larger share, such as a floor, bends straight effects.
FEWEST_ROWS = 50
_SUSPECT_SHARE = SMALLEST_SHARE / 3  # Other parents and holes can hide some of the curve.
_CHANCE = 12  # Below this chi-square no test would pass.
_BATCH = 20_000  # Cells at a time, which stay in the processor's cache.
_DEGREE = 4  # Of the curve, a polynomial in the ranks. It can follow a W.


def curved_edges(
    table: Table, data: Dataset, categorical: np.ndarray, dag: np.ndarray
) -> Iterator[Finding]:
    """``data`` holds the table's variables. A straight fit may have an edge the wrong way round."""
    layout, shares = table.layout, {}
    labelled = categorical[[layout.variable(node) for node in range(layout.n)]]
    joined = (dag | dag.T) & np.outer(~labelled, ~labelled)
    for selection in table.selections(holes=True) if joined.any() else ():
        if selection.environment or len(selection.starts) < FEWEST_ROWS:
            continue
        some = selection._replace(starts=selection.starts[some_rows(len(selection.starts))])
        rows = some.take(data, layout, table.slicing.n_slices)
        suspects = _suspects(rows, joined & (layout.tier[:, None] <= layout.tier))
        for child in selection.nodes[suspects[:, selection.nodes].any(axis=0)].tolist():
            for other in np.flatnonzero(suspects[:, child]):
                nodes = [child, other, *np.setdiff1d(np.flatnonzero(dag[:, child]), other)]
                level = FALSE_ALARMS / joined.sum()
                if share := _bend(rows.values[:, nodes], rows.weights, labelled[nodes], level):
                    shares[layout.names[other], layout.names[child]] = share
    if shares:
        pairs = sorted(shares, key=shares.__getitem__, reverse=True)
        pairs = [x for i, x in enumerate(pairs) if x[::-1] not in pairs[:i]]
        yield Finding(
            "curved edges",
            tuple(dict.fromkeys(name for pair in pairs for name in pair)),
            f"Some effects are clearly curved: {listed([f'{b!r} against {a!r}' for a, b in pairs])}"
            f". A curve explains up to {max(shares.values()):.0%} more of the variance than a "
            "line. Straight lines may add false edges and miss true ones. Use AdditiveScore() "
            "(in the command, --score additive).",
        )


def _suspects(rows: Dataset, pairs: np.ndarray) -> np.ndarray:
    """The ``pairs[other, child]`` that bend a little in their ranks alone. That is quick to see."""
    found, (n_rows, n) = np.zeros_like(pairs), rows.values.shape
    seen, roots = ~np.isnan(rows.values.T), np.sqrt(rows.weights / rows.weights.mean())
    ranks = (ranks_of(rows.values).T - 0.5) / seen.sum(axis=1, keepdims=True).clip(1)
    ranks[~seen] = 0.5
    scores, step = ndtri(ranks) * roots, max(_BATCH // n_rows, 1)
    least = max(_SUSPECT_SHARE, _CHANCE / n_rows) * np.einsum("ir,ir->i", scores, scores)
    for first in range(0, n, step):
        batch = slice(first, min(first + step, n))
        others, children = np.nonzero(pairs[batch, :n])
        centred = 2 * ranks[batch] - 1
        designs = np.empty((len(centred), _DEGREE + 2, n_rows))
        designs[:, 0], designs[:, 1] = scores[batch], seen[batch] * roots
        for term in range(2, _DEGREE + 2):
            np.multiply(designs[:, term - 1], centred, out=designs[:, term])
        # The ridge is for a column with fewer values than terms.
        grams = designs @ designs.transpose(0, 2, 1) + 1e-11 * n_rows * np.eye(_DEGREE + 2)
        products = designs[others] @ scores[children, :, None]
        beyond_line = np.linalg.solve(np.linalg.cholesky(grams)[others], products)[:, 2:, 0]
        found[first + others, children] = (beyond_line**2).sum(axis=1) > least[children]
    return found


def _bend(values: np.ndarray, weights: np.ndarray, labelled: np.ndarray, level: float) -> float:
    """The share of the first column's variance that only a curve in the second explains, or 0."""
    complete = ~np.isnan(values).any(axis=1)
    values, weights = values[complete], weights[complete]
    if len(values) < FEWEST_ROWS or np.ptp(values[:, :2], axis=0).min() == 0:
        return 0.0
    if np.ptp(weights):  # Rows at even steps of the weight stand for the weighted table.
        count = int(min(weights.sum(), weights.sum() ** 2 / (weights @ weights)))
        steps = (np.arange(count) + 0.5) / max(count, 1) * weights.sum()
        values = values[np.searchsorted(np.cumsum(weights), steps)]
        return _bend(values, np.ones(count), labelled, level)
    ties = (np.unique(x, return_counts=True)[1].max() for x in values.T[:2])
    if max(ties) > MOST_TIED * len(values):
        return 0.0
    ranks = (ranks_of(values[:, ~labelled]) - 0.5) / len(values)
    curve = np.polynomial.legendre.legvander(2 * ranks[:, 1] - 1, _DEGREE)[:, 1:]
    groups = [x[:, None] == np.unique(x)[1:] for x in values.T[labelled]]
    shares = []
    for numbers in map(standardised, (ndtri(ranks), values[:, ~labelled])):
        lines = np.hstack([numbers[:, 1:], *groups])
        left = residuals(numbers[:, 0], np.hstack([lines, curve]))
        straight, curved = np.mean(residuals(numbers[:, 0], lines) ** 2), np.mean(left**2)
        freedom, share = len(values) - lines.shape[1] - _DEGREE - 1, straight - curved
        ratio = share / _DEGREE / max(curved, 1e-12) * freedom
        if share < SMALLEST_SHARE or not fdtrc(_DEGREE, freedom, ratio) < level:
            return 0.0
        shares.append(share)
    sizes = centred_ranks(np.abs(left - np.median(left))[:, None])[:, 0]
    return float(min(shares)) if 1 - np.mean(residuals(sizes, curve) ** 2) < MOST_UNEVEN else 0.0
