"""Look for the modes that rival the best known DAG.

Turning one edge round can take several new parents at once, which no chain in a plus-one space can
find. Such a rival mode may hold much of the posterior.
"""

import numpy as np
from numpy.random import Generator

from bidag_sk.scores.fitted import FittedScore
from bidag_sk.search.climber import Climber
from bidag_sk.search.greedy import GreedySearch
from bidag_sk.search_space.constraints import Constraints

_MAX_SEARCHES = 6
_SEARCHED_NODES = 400  # Over all new searches. A large network's modes differ in local patches.
_CONFIRMATIONS = 2  # New searches end once so many have come near the best score.
_NEAR, _HOPELESS = 2.0, 10.0  # Log units below the best score.
_TEMPERATURE = 2.0


def find_rivals(
    score: FittedScore, constraints: Constraints, dag: np.ndarray, rng: Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The best DAG found, and for each edge how far below it the best DAG with that edge scores."""
    modes = _modes(score, constraints, dag, rng)
    margins = [
        gap + _margins_near(score, constraints, mode, 0.25 if gap else 1.0, rng)
        for gap, mode in modes
    ]
    return modes[0][1], np.min(margins, axis=0)


def _modes(
    score: FittedScore, constraints: Constraints, dag: np.ndarray, rng: Generator
) -> list[tuple[float, np.ndarray]]:
    """The good ones of ``dag`` and of new searches, best first, with their gaps to the best."""
    layout, dags, gaps = constraints.layout, [dag], np.zeros(1)
    scores = [score.total(layout.unfold(dag))]
    for _ in range(min(_MAX_SEARCHES, _SEARCHED_NODES // layout.n)):
        dags.append(GreedySearch()._search(score, constraints, rng))
        scores.append(score.total(layout.unfold(dags[-1])))
        gaps = (max(scores) - np.array(scores)).round(3)
        if np.sum(gaps < _NEAR) > _CONFIRMATIONS:
            break
    distinct = np.unique(gaps, return_index=True)[1]
    return [(gaps[k], dags[k]) for k in distinct if gaps[k] < _HOPELESS]


def _margins_near(
    score: FittedScore, constraints: Constraints, dag: np.ndarray, effort: float, rng: Generator
) -> np.ndarray:
    """Each edge's margin among the DAGs near ``dag``, from a walk by forced reversals."""
    climber, n = Climber(score, constraints, rng), constraints.layout.n
    climber.start_at(dag)
    margins = np.where(dag.T, 0, np.inf)
    for _ in range(int(effort * max(6 * n, 1000))):
        if climber.seconds > effort * (1 + 0.02 * n):
            break
        for stage in (climber.force_reversal, climber.repair):
            gain = stage()
            for child in climber.changed():
                row = margins[child]
                np.minimum(row, max(-gain, 0), out=row, where=climber.walk.is_parent[child])
            if keep := gain > -_TEMPERATURE * rng.exponential():
                break
        climber.settle(keep)
    return margins.T
