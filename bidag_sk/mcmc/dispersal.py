"""Where the chains over all DAGs start: at the ends of independent searches."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import sparse

from bidag_sk.mcmc.starts import random_order
from bidag_sk.parallel import Workers
from bidag_sk.scores.prior.climber import Climber
from bidag_sk.search.greedy import greedy_dag
from bidag_sk.search_space.space import Problem

EFFORT = 0.5  # Of a thorough greedy search, for each chain's start and for the best DAG.
_DENSE = 3  # A DAG with an edge in so many triangles is likely to have rivals.
_RIVALS, _SEARCHES, _SEARCH_SECONDS = 12, 64, 0.5  # Kept; tried, unless they cost more than this.


def search_ends(
    problem: Problem, orders: list[np.ndarray | None], count: int, workers: Workers, rng: Generator
) -> list[np.ndarray]:
    """The DAGs of ``count`` greedy searches: from ``orders``, and then from random ones."""
    orders = orders + [random_order(problem.constraints, rng) for _ in range(count - len(orders))]
    score = replace(problem.score, unknowns=None)  # The table need not travel to a worker.
    tasks = [(score, problem.constraints, *rng.spawn(1), workers, EFFORT, x) for x in orders]
    with workers.bar("Independent starts", None):
        return workers.map(greedy_dag, tasks)


def rival_modes(problem: Problem, workers: Workers, rng: Generator) -> list[np.ndarray]:
    """The best DAGs that differ in several pairs, among the ends of many short searches."""
    climber, found = Climber(problem.score, problem.constraints, rng), {}
    for tries in range(_SEARCHES):
        if workers.is_late or (tries >= _RIVALS and climber.seconds > _SEARCH_SECONDS):
            break
        climber.forget()
        climber.descend(random_order(problem.constraints, rng))
        for _ in range(2):
            climber.force_reversals(10)
            found[round(climber.score, 3)] = np.packbits(climber.dag, axis=1)
    kept: list[np.ndarray] = []
    for score in sorted(found, reverse=True):
        dag = np.unpackbits(found[score], axis=1, count=problem.n).astype(bool)
        if len(kept) < _RIVALS and all(np.sum((dag | dag.T) != (x | x.T)) > 2 for x in kept):
            kept.append(dag)
    return kept


def is_dense(dag: np.ndarray) -> bool:
    links = sparse.csr_array(dag | dag.T, dtype=np.int32)
    return bool((links @ links * links).max() >= _DENSE)
