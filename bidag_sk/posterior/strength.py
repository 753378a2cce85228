"""The sign and size of an edge: its standardised coefficient, given that it is there."""

from functools import cache

import numpy as np
from scipy.special import stdtrit

from bidag_sk.graphs.batch import DagBatch
from bidag_sk.posterior.noise import commonest
from bidag_sk.scores.fitted import FittedScore
from bidag_sk.scores.gaussian.moments import Moments
from bidag_sk.scores.gaussian.regression import Regression

INTERVAL = (0.05, 0.95)
MAX_PARENT_SETS = 24  # Per edge. The coefficient changes little with the rarer ones.
_GRID = (np.arange(200) + 0.5) / 200  # The quantiles that stand for one parent set's posterior.


def edge_strengths(score: FittedScore, dags: DagBatch, edges: np.ndarray) -> np.ndarray:
    """For each ``(parent, child)``, the posterior mean and the ends of the 90% interval."""
    found, parent_sets = np.full((len(edges), 3), np.nan), cache(dags.parent_sets)
    levels = [score.encoding.levels[score.layout.variable(node)] for node in range(dags.n)]

    @cache
    def regression(child: int, parents: tuple[int, ...]) -> Regression | None:
        try:
            return score.likelihood.conditional(child, np.array(parents, np.int64)).as_regression()
        except NotImplementedError:  # A user's score has no slopes.
            return None

    for i, (parent, child) in enumerate(edges.tolist()):
        if any(levels[node] and len(levels[node] or ()) != 2 for node in (parent, child)):
            continue
        sets, which = parent_sets(child)
        counts = np.bincount(which)
        if (has_edge := np.array([parent in each for each in sets])).any():
            counts = counts * has_edge  # Otherwise no saved DAG has it, and each is given it.
        held = np.flatnonzero(counts)
        kept, shares = commonest(counts[held], MAX_PARENT_SETS)
        draws = []
        for k in held[kept]:
            parents = tuple(sorted({parent, *sets[k].tolist()}))
            if (fit := regression(child, parents)) is not None:
                draws.append(_standardised(fit, parents.index(parent)))
        if draws:
            weights = np.repeat(shares, len(_GRID))
            ends = np.quantile(np.ravel(draws), INTERVAL, weights=weights, method="inverted_cdf")
            found[i] = shares @ np.mean(draws, axis=1), *ends
    return found


def _standardised(fit: Regression, position: int) -> np.ndarray:
    """Quantiles of one parent's slope, in standard deviations of the child per one of its own."""
    moments = fit.moments
    column = int(moments.widths[fit.parents[:position]].sum())
    error = fit.residual * np.linalg.norm(fit.whiten[column]) / np.sqrt(fit.degrees)
    slopes = fit.slopes[column] + error * stdtrit(fit.degrees, _GRID)
    cause, effect = (_signed_spread(moments, node) for node in (fit.parents[position], fit.child))
    return slopes * cause / effect if effect else np.full(len(_GRID), np.nan)


def _signed_spread(moments: Moments, node: int) -> float:
    """Negative if the node's contrast falls from its first level to its second."""
    column, contrasts = moments.first[node], moments.contrasts[node]
    sign = 1 if contrasts is None else np.sign(contrasts[1, 0] - contrasts[0, 0])
    return sign * np.sqrt(moments.scatter[column, column])
