"""DAGs that score the same as the best one, for a fit that sampled none."""

import numpy as np

from bidag_sk.graphs.batch import DagBatch

N_DAGS = 400
SWEEPS = 4  # Between two DAGs, each undirected edge is tried about so many times.


def equivalent_dags(dag: np.ndarray, cpdag: np.ndarray, nodes: list[int]) -> DagBatch:
    """A uniform walk over the class, in the undirected parts that hold ``nodes``.

    Turning covered edges reaches every equivalent DAG (Chickering 1995).
    """
    import networkx as nx

    graph = nx.from_numpy_array((cpdag != 0) & (cpdag.T != 0))
    near = set().union(*(nx.node_connected_component(graph, node) for node in nodes))
    pairs = sorted(graph.edges(sorted(near)))
    if not pairs:
        return DagBatch.from_matrices([dag])
    parents = {node: set(np.flatnonzero(dag[:, node]).tolist()) for node in near}
    rng, dag, found = np.random.default_rng(0), dag != 0, []
    for _ in range(N_DAGS):
        # A fixed number of turns would keep its parity.
        for pair in rng.integers(len(pairs), size=rng.poisson(SWEEPS * len(pairs))).tolist():
            a, b = pairs[pair]
            a, b = (a, b) if a in parents[b] else (b, a)
            if parents[b] == parents[a] | {a}:
                parents[b].remove(a)
                parents[a].add(b)
                dag[a, b], dag[b, a] = False, True
        found.append(DagBatch.from_matrices([dag]))
    return DagBatch.join(found)
