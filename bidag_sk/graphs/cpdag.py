"""Equivalence classes of DAGs."""

from typing import Any

import numpy as np
import pandas as pd

from bidag_sk.compiled import kernel
from bidag_sk.graphs.batch import DagBatch, Sorted, sort_dag
from bidag_sk.graphs.convert import like_input, read_graph
from bidag_sk.graphs.dag import check_acyclic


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


def cpdag_of(dag: np.ndarray, tier: np.ndarray | None = None) -> np.ndarray:
    """The boolean CPDAG of a matrix that is known to be acyclic."""
    batch = DagBatch.from_matrices([dag])
    free = reversible_edges(batch, tier)
    cpdag = dag.astype(bool)
    cpdag[batch.children[free], batch.parents[free]] = True
    return cpdag


def reversible_edges(batch: DagBatch, tier: np.ndarray | None = None) -> np.ndarray:
    """Which edges are undirected in their DAG's CPDAG. An edge between tiers never is."""
    tiers = np.zeros(batch.n, np.int64) if tier is None else tier.astype(np.int64)
    reversible = np.zeros(len(batch.parents), dtype=bool)
    _label_edges(batch, tiers, Sorted.empty(batch.n), np.full(batch.n, -1), reversible)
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
