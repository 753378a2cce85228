"""Direct the edges of a skeleton from its separating sets."""

from collections.abc import Mapping, Set
from itertools import combinations

import numpy as np

from bidag_sk.graphs.dag import reached


def orient(skeleton: np.ndarray, separators: Mapping[tuple[int, int], Set[int]]) -> np.ndarray:
    """Mark v-structures, then apply Meek's (1995) rules.

    ``separators[x, y]``, for ``x < y``, holds the nodes of any set that separated the two. Where
    test errors make v-structures conflict, the first one stands.
    """
    graph = skeleton.copy()
    for middle in range(len(graph)):
        for x, y in combinations(np.flatnonzero(skeleton[middle]).tolist(), 2):
            collider = not skeleton[x, y] and middle not in separators.get((x, y), ())
            if collider and graph[x, middle] and graph[y, middle]:
                graph[middle, [x, y]] = False
    arrows, changed = graph & ~graph.T, True
    while changed:
        changed = False
        for rule in (_no_new_collider, _no_cycle, _kite):
            for a, b in np.argwhere(graph & graph.T).tolist():
                if graph[a, b] and graph[b, a] and rule(graph, a, b) and not reached(arrows, b)[a]:
                    graph[b, a], arrows[a, b], changed = False, True, True
    return graph


def _parents(graph: np.ndarray, node: int) -> np.ndarray:
    return graph[:, node] & ~graph[node]


def _no_new_collider(graph: np.ndarray, a: int, b: int) -> bool:
    return bool(np.any(_parents(graph, a) & ~graph[b] & ~graph[:, b]))


def _no_cycle(graph: np.ndarray, a: int, b: int) -> bool:
    return bool(np.any(_parents(graph.T, a) & _parents(graph, b)))


def _kite(graph: np.ndarray, a: int, b: int) -> bool:
    wings = np.flatnonzero(graph[a] & graph[:, a] & _parents(graph, b))
    return any(not (graph[c, d] or graph[d, c]) for c, d in combinations(wings, 2))
