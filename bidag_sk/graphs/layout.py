"""The nodes of a network, and what time and constraints say about their edges' directions."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bidag_sk.graphs.batch import DagBatch
from bidag_sk.graphs.cpdag import cpdag_of, reversible_edges


@dataclass(frozen=True)
class Layout:
    """Node names and, for a dynamic network, its compact layout: static, first slice, later slice.

    If the slices are ``tied``, the edges into the first slice repeat the later slice's static and
    same-slice edges. Searches and chains then work on *folded* graphs, which leave the repeats out.
    """

    names: tuple[Hashable, ...]
    n_static: int = 0
    n_dynamic: int = 0
    tied: bool = False
    #: The edges that a user's constraints do not let turn round, if there are any.
    one_way: np.ndarray | None = field(default=None, compare=False, repr=False)
    n_lags: int = 1

    @property
    def n(self) -> int:
        return len(self.names)

    @cached_property
    def tier(self) -> np.ndarray:
        """No edge points to a lower tier. An ordinary network has one tier."""
        if not self.n_dynamic:
            return np.zeros(self.n, dtype=np.int32)
        sizes = [self.n_static, self.n_dynamic, self.n_dynamic]
        return np.repeat(np.arange(3, dtype=np.int32), sizes)

    def variable(self, column: int) -> int:
        """The static or first-slice node of which a node, or a column of wide data, is a copy."""
        if not self.n_dynamic or column < self.n_static:
            return column
        return self.n_static + (column - self.n_static) % self.n_dynamic

    def possible_edges(self) -> np.ndarray:
        """The edges that time allows, before folding."""
        possible = ~np.eye(self.n, dtype=bool)
        if self.n_dynamic:
            possible &= (self.tier[:, None] <= self.tier) & (self.tier > 0)
        return possible

    def fold(self, matrix: np.ndarray) -> np.ndarray:
        """Move the first slice's entries onto their twins, keeping the larger of each pair."""
        if not self.tied:
            return matrix
        first, later = self._twins()
        folded = matrix.copy()
        folded[later] = np.maximum(matrix[first], matrix[later])
        folded[first] = 0
        return folded

    def unfold(self, matrix: np.ndarray) -> np.ndarray:
        """Repeat the later slice's static and same-slice entries in the first slice."""
        if not self.tied:
            return matrix
        first, later = self._twins()
        unfolded = matrix.copy()
        unfolded[first] = matrix[later]
        return unfolded

    def unfold_batch(self, batch: DagBatch) -> DagBatch:
        """`unfold` for each of many folded DAGs."""
        if not self.tied:
            return batch
        parent_tier, owners = self.tier[batch.parents], batch.owners()
        repeated = parent_tier != 1
        parents = batch.parents - self.n_dynamic * (parent_tier == 2)
        return DagBatch.from_edges(
            self.n,
            batch.size,
            np.concatenate([owners, owners[repeated]]),
            np.concatenate([batch.parents, parents[repeated]]),
            np.concatenate([batch.children, batch.children[repeated] - self.n_dynamic]),
        )

    def cpdag(self, dag: np.ndarray) -> np.ndarray:
        """The equivalence class of a DAG, with the directions that time and constraints fix."""
        return self.unfold(cpdag_of(dag, self.tier, self.one_way))

    def reversible(self, batch: DagBatch) -> np.ndarray:
        """Which edges of many DAGs are undirected in their `cpdag`."""
        return reversible_edges(batch, self.tier, self.one_way)

    def _twins(self) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
        static, first, later = (np.flatnonzero(self.tier == tier) for tier in range(3))
        return np.ix_(np.r_[static, first], first), np.ix_(np.r_[static, later], later)
