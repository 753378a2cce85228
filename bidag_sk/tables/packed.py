"""The tables of all nodes, in flat arrays that kernels can take."""

from typing import NamedTuple

import numpy as np

from bidag_sk.graphs.batch import DagBatch

COLUMN_BITS = 16  # A parent set, or "family", is the integer row << COLUMN_BITS | column.
COLUMN_MASK = (1 << COLUMN_BITS) - 1
HUGE = 300.0  # A log weight above this is stored as its negative, and not exponentiated.


class NodeTable(NamedTuple):
    """A row per subset of the candidates. Column 0 adds no parent, and the others an outside one.

    ``scores`` holds each parent set's log score, less ``base``. ``weights`` holds the sum, or the
    maximum, over the row's subsets, divided by ``exp(scale[row])``.
    """

    candidates: np.ndarray
    outside: np.ndarray
    scores: np.ndarray
    weights: np.ndarray
    scale: np.ndarray
    base: float


class Cells:
    """The flat arrays of scores and weights, with a place for each node's table."""

    def __init__(self, sizes: list[int]) -> None:
        self.first = np.cumsum([0, *sizes])
        self.scores, self.weights = np.empty(self.first[-1]), np.empty(self.first[-1])

    def place(self, child: int, node: NodeTable) -> NodeTable:
        """Copy a table in. The result holds views, so that no table stays in memory twice."""
        own, shape = slice(self.first[child], self.first[child + 1]), node.scores.shape
        scores, weights = self.scores[own].reshape(shape), self.weights[own].reshape(shape)
        scores[:], weights[:] = node.scores, node.weights
        return node._replace(scores=scores, weights=weights)


class Tables(NamedTuple):
    """`NodeTable` for every node. Read-only, so that threads and processes can share it."""

    candidates: np.ndarray  # [node, bit]
    n_candidates: np.ndarray
    columns: np.ndarray  # The outside parent of each column. Column 0 has the node itself.
    first_column: np.ndarray
    first_row: np.ndarray
    first_cell: np.ndarray
    slot: np.ndarray  # [node, other]: other's column, or -1 - its bit, or 0 if it is no parent.
    scores: np.ndarray
    weights: np.ndarray
    scale: np.ndarray
    tier: np.ndarray
    base: float
    maximise: bool

    @classmethod
    def pack(
        cls, nodes: list[NodeTable], cells: Cells, tier: np.ndarray, maximise: bool
    ) -> "Tables":
        """From tables that have been placed in ``cells``."""
        n, sizes = len(nodes), np.array([len(node.candidates) for node in nodes])
        candidates, slot = np.zeros((n, sizes.max()), np.uint32), np.zeros((n, n), np.int16)
        for i, node in enumerate(nodes):
            candidates[i, : sizes[i]] = node.candidates
            slot[i, node.candidates] = -1 - np.arange(sizes[i])
            slot[i, node.outside] = 1 + np.arange(len(node.outside))
        columns = [part for i, node in enumerate(nodes) for part in ([i], node.outside)]
        return cls(
            candidates,
            sizes,
            np.concatenate(columns).astype(np.uint32),
            np.cumsum([0, *(node.scores.shape[1] for node in nodes)]),
            np.cumsum([0, *(len(node.scale) for node in nodes)]),
            cells.first,
            slot,
            cells.scores,
            cells.weights,
            np.concatenate([node.scale for node in nodes]),
            tier,
            float(sum(node.base for node in nodes)),
            maximise,
        ).frozen()

    def frozen(self) -> "Tables":
        """Read-only views, which give kernels one signature however the tables travelled."""
        fields = [np.asarray(x).view() if isinstance(x, np.ndarray) else x for x in self]
        for field in fields:
            if isinstance(field, np.ndarray):
                field.flags.writeable = False
        return Tables(*fields)  # type: ignore[arg-type]

    @property
    def n(self) -> int:
        return len(self.tier)

    @property
    def has_outside(self) -> bool:
        return len(self.columns) > self.n

    def family_scores(self, families: np.ndarray) -> np.ndarray:
        """The stored score of each family in an array of shape ``(..., n)``."""
        rows, columns = families >> COLUMN_BITS, families & COLUMN_MASK
        return self.scores[self.first_cell[:-1] + rows * np.diff(self.first_column) + columns]

    def log_scores(self, families: np.ndarray) -> np.ndarray:
        return self.base + self.family_scores(families).sum(axis=-1)

    def dags(self, families: np.ndarray) -> DagBatch:
        """The DAGs in an array of families of shape ``(n_dags, n)``."""
        flat = families.ravel()
        owners = [np.flatnonzero(flat & COLUMN_MASK)]
        parents = [
            self.columns[self.first_column[owners[0] % self.n] + (flat[owners[0]] & COLUMN_MASK)]
        ]
        left = np.flatnonzero(flat >> COLUMN_BITS)
        rows = flat[left] >> COLUMN_BITS
        while len(left):
            lowest = rows & -rows
            owners.append(left)
            parents.append(self.candidates[left % self.n, np.bitwise_count(lowest - 1)])
            left, rows = left[rows > lowest], (rows - lowest)[rows > lowest]
        dags, children = np.divmod(np.concatenate(owners), self.n)
        return DagBatch.from_edges(self.n, len(families), dags, np.concatenate(parents), children)
