"""Equivalence classes of DAGs."""

from typing import Any

import numpy as np
import pandas as pd

from bidag_sk.graphs.batch import DagBatch, Sorted, sort_dag
from bidag_sk.graphs.convert import like_input, read_graph
from bidag_sk.graphs.dag import check_acyclic
from bidag_sk.kernels.compiled import kernel, step

_ABSENT, _UNDIRECTED, _DIRECTED = range(3)  # The marks of a DAG's own edges.


def to_cpdag(graph: Any) -> np.ndarray | pd.DataFrame:
    """The completed partially directed graph (CPDAG) of a DAG's equivalence class.

    An edge stays directed if it points the same way in every DAG with the same conditional
    independencies. The other edges are set both ways.

    Parameters
    ----------
    graph : graph
        A DAG.

    Returns
    -------
    ndarray or DataFrame of shape (n, n)
        A 0/1 matrix ``[parent, child]``, labelled if ``graph`` has names.

    Examples
    --------
    >>> to_cpdag([("a", "b"), ("b", "c")])
       a  b  c
    a  0  1  0
    b  1  0  1
    c  0  1  0
    """
    adjacency, names = read_graph(graph)
    check_acyclic(adjacency, names, "graph")
    return like_input(cpdag_of(adjacency), names)


def cpdag_of(
    dag: np.ndarray, tier: np.ndarray | None = None, one_way: np.ndarray | None = None
) -> np.ndarray:
    """The boolean CPDAG of a matrix that is known to be acyclic."""
    batch = DagBatch.from_matrices([dag])
    free = reversible_edges(batch, tier, one_way)
    cpdag = dag.astype(bool)
    cpdag[batch.children[free], batch.parents[free]] = True
    return cpdag


def reversible_edges(
    batch: DagBatch, tier: np.ndarray | None = None, one_way: np.ndarray | None = None
) -> np.ndarray:
    """Which edges point the other way in some equivalent DAG that keeps the fixed directions.

    Those are the edges between tiers, and the edges of ``one_way``.
    """
    tiers = np.zeros(batch.n, np.int64) if tier is None else tier.astype(np.int64)
    reversible = np.zeros(len(batch.parents), dtype=bool)
    _label_edges(batch, tiers, Sorted.empty(batch.n), np.full(batch.n, -1), reversible)
    if one_way is not None and np.any(fixed := reversible & one_way[batch.parents, batch.children]):
        reversible &= ~fixed
        marks = np.zeros((batch.n, batch.n), np.int8)
        _apply_meeks_rules(batch, Sorted.empty(batch.n), marks, reversible)
    return reversible


@kernel
def _label_edges(
    batch: DagBatch, tier: np.ndarray, dag: Sorted, edge_from: np.ndarray, reversible: np.ndarray
) -> None:
    """Chickering (1995): a node's edges follow from those of its latest parent."""
    for k in range(len(batch.starts) - 1):
        sort_dag(batch, k, dag)
        for node in dag.order:
            begin, end = dag.first[node], dag.first[node + 1]
            latest = -1
            for edge in range(begin, end):
                parent = batch.parents[edge]
                edge_from[parent] = edge
                reversible[edge] = tier[parent] == tier[node]
                if reversible[edge] and (latest < 0 or dag.position[parent] > dag.position[latest]):
                    latest = parent
            if latest < 0:
                continue
            shared, all_compelled = 0, False
            for above in range(dag.first[latest], dag.first[latest + 1]):
                edge = edge_from[batch.parents[above]]
                if begin <= edge < end:
                    shared += 1
                    reversible[edge] &= reversible[above]
                elif not reversible[above]:
                    all_compelled = True
            if all_compelled or shared < end - begin - 1:  # The latter is a v-structure.
                for edge in range(begin, end):
                    reversible[edge] = False


@kernel
def _apply_meeks_rules(
    batch: DagBatch, dag: Sorted, marks: np.ndarray, reversible: np.ndarray
) -> None:
    """Meek (1995): direct all that follows from the known directions. Each agrees with the DAG."""
    for k in range(len(batch.starts) - 1):
        sort_dag(batch, k, dag)
        edges, changed = range(batch.starts[k], batch.starts[k + 1]), True
        for edge in edges:
            marks[batch.parents[edge], batch.children[edge]] = _DIRECTED - reversible[edge]
        while changed:
            changed = False
            for edge in edges:
                a, b = batch.parents[edge], batch.children[edge]
                if reversible[edge] and _is_implied(batch.parents, dag.first, marks, a, b):
                    reversible[edge], marks[a, b], changed = False, _DIRECTED, True
        for edge in edges:
            marks[batch.parents[edge], batch.children[edge]] = _ABSENT


@step
def _is_implied(parents: np.ndarray, first: np.ndarray, marks: np.ndarray, a: int, b: int) -> bool:
    """Rules 1, 2 and 4 for a -> b. Rule 3 starts from a v-structure, so the CPDAG has used it."""
    for c in parents[first[a] : first[a + 1]]:
        if marks[c, a] == _DIRECTED and marks[c, b] == _ABSENT:
            return True
    for c in parents[first[b] : first[b + 1]]:
        if marks[c, b] == _DIRECTED and (marks[a, c] or marks[c, a]):
            if marks[a, c] == _DIRECTED:
                return True
            for d in parents[first[c] : first[c + 1]]:
                if marks[d, c] == _DIRECTED and (marks[a, d] or marks[d, a]) and not marks[d, b]:
                    return True
    return False
