"""Growing a search space: by a graph (Algorithm 1), or by the mass that a pilot run found outside."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from bidag_sk.search_space.greedy import rival_edges
from bidag_sk.search_space.space import Problem


@dataclass(frozen=True)
class Expansion:
    """The options of `IterativeMCMC`."""

    max_rounds: int | None = None
    merge: str = "skeleton"
    expand_by: str = "map"
    expand_threshold: float = 0.5
    accumulate: bool = True
    soft_limit: int = 9

    def merged(
        self, problem: Problem, space: np.ndarray, parents: np.ndarray, neighbours: np.ndarray
    ) -> np.ndarray:
        """The space with each node's ``parents``, and its ``neighbours`` up to the soft limit."""
        grown = space | problem.constraints.restrict(parents)
        return problem.fit_space(parents, space, problem.fill(grown, neighbours, self.soft_limit))

    def neighbours(self, problem: Problem, dag: np.ndarray) -> np.ndarray:
        if self.merge == "cpdag":
            layout = problem.constraints.layout
            return layout.fold(layout.cpdag(dag))
        return dag | dag.T if self.merge == "skeleton" else dag


def widen(problem: Problem, space: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Add the outside parents that carry mass. The dearer a node's table, the more they need."""
    # With its likely children as candidates, a node can turn several edges round at once.
    mass = np.maximum(probabilities, 0.05 * probabilities.T) * problem.constraints.allowed * ~space
    wanted = space.copy()
    for child in range(problem.n):
        for parent in np.argsort(-mass[:, child], kind="stable"):
            price = 0.1 * math.sqrt(problem.seconds(wanted, child) * problem.n)
            if mass[parent, child] < min(max(price, 0.003), 0.2):
                break
            wanted[parent, child] = True
    limits = problem.limits(wanted.sum(axis=0))
    # A full node gives up the candidates that it uses least.
    use = np.where(wanted, probabilities + 0.01 * space + 2 * problem.constraints.required, -1)
    for child in np.flatnonzero(wanted.sum(axis=0) > limits):
        wanted[np.argsort(-use[:, child], kind="stable")[limits[child] :], child] = False
    return wanted


def rival_mass(problem: Problem, dag: np.ndarray, rng: Generator) -> np.ndarray:
    """A generous guess at each edge's probability, from the best score of a DAG that has it."""
    return 0.5 * np.exp(-rival_edges(problem.score, problem.constraints, dag, rng) / 3)
