"""Choose among the DAGs that no data can tell apart."""

import heapq
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bidag_sk.graphs.layout import Layout
from bidag_sk.scores.fitted import FittedScore

Edges = frozenset[tuple[int, int]]

_MAX_VISITS = 1000  # Of one component's orientations. That is all, up to a clique of six nodes.
_TIE, _RELATIVE_TIE = 1e-6, 1e-12  # Equivalent families' log scores differ by rounding alone.


def agreeing_dag(
    score: FittedScore, layout: Layout, dag: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """The equivalent folded DAG, of the same score, with most edges in their likelier direction."""
    cpdag, dag = layout.fold(layout.cpdag(dag)), dag.copy()
    free = dag & cpdag.T
    edges, merit = np.argwhere(free), {}
    for a, b in edges.tolist():
        lead = round(probabilities[a, b] - probabilities[b, a], 9)
        merit[a, b] = np.sign(lead) + lead / (2 * len(edges) + 1)  # The lead only breaks ties.
        merit[b, a] = -merit[a, b]
    component = connected_components(sparse.csr_array(free), directed=False)[1]

    @cache
    def local(child: int, parents: frozenset[int]) -> float:
        nodes = np.array(sorted(parents), dtype=np.int64)
        return score.likelihood.family(child, nodes) - score.log_penalty[nodes, child].sum()

    for label in {component[b] for a, b in edges.tolist() if merit[a, b] < 0}:
        inside, nodes = edges[component[edges[:, 1]] == label], np.flatnonzero(component == label)
        dag[tuple(inside.T)] = False
        fixed = {v: frozenset(np.flatnonzero(dag[:, v]).tolist()) for v in nodes.tolist()}
        start = frozenset((a, b) for a, b in inside.tolist())
        for edge in _best_orientation(start, fixed, merit, local):
            dag[edge] = True
    return dag


def _best_orientation(
    start: Edges,
    fixed: dict[int, frozenset[int]],
    merit: dict[tuple[int, int], float],
    local: Callable[[int, frozenset[int]], float],
) -> Edges:
    """Best first through reversals of covered edges, which join a class (Chickering 1995)."""
    seen, waiting = {start}, [(0.0, 0, start)]
    best = waiting[0]
    for _ in range(_MAX_VISITS):
        if not waiting:
            break
        loss, _, edges = state = heapq.heappop(waiting)
        best, parents = state if loss < best[0] - 1e-12 else best, dict(fixed)
        for a, b in edges:
            parents[b] |= {a}
        for a, b in sorted(edges):
            if parents[b] != parents[a] | {a} or (turned := edges ^ {(a, b), (b, a)}) in seen:
                continue
            before = local(a, parents[a]) + local(b, parents[b])
            after = local(a, parents[a] | {b}) + local(b, parents[a])
            if after >= before - _TIE - _RELATIVE_TIE * abs(before):
                seen.add(turned)
                heapq.heappush(waiting, (loss + merit[a, b] - merit[b, a], len(seen), turned))
    return best[2]
