"""Merging a round's graph into the search space."""

from dataclasses import dataclass

import numpy as np

from bidag_sk.graphs.batch import DagBatch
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

    def likely_edges(self, problem: Problem, dags: DagBatch) -> tuple[np.ndarray, np.ndarray]:
        """The edges above the threshold in a sample: as parents, and in the form that is merged."""
        counts = dags.edge_counts()
        merged = {"dag": counts, "skeleton": counts + counts.T}.get(self.merge)
        if merged is None:
            merged = counts + dags.edge_counts(problem.constraints.layout.reversible(dags)).T
        needed = self.expand_threshold * dags.size
        return counts > needed, merged > needed
