"""The exchange between a DAG chain and a tempered order chain, which crosses between modes.

Give the DAG ``G`` an order ``o`` by a random topological sort, with probability ``q(o | G)``, and
draw a DAG ``G'`` for the order chain's ``o'``. The pair ``(G, o)`` has the weight
``score(G) q(o | G)`` in the one chain and ``score(G)`` in the other, so the two pairs swap with
probability ``min(1, q(o' | G') / q(o | G))``. The nearer ``q`` is to uniform, the more often.
"""

import math
from typing import NamedTuple

import numpy as np

from bidag_sk.kernels.chance import Stream, accept, uniform
from bidag_sk.kernels.compiled import by_reference, signed, step
from bidag_sk.mcmc.tempering import Ladder, rung_order
from bidag_sk.tables.dag import Dag, set_family, sort_nodes
from bidag_sk.tables.orders import draw_dag, refresh
from bidag_sk.tables.packed import Tables
from bidag_sk.tables.queries import list_parents


class Sorter(NamedTuple):
    """Room for random topological sorts."""

    order: np.ndarray
    position: np.ndarray
    urgency: np.ndarray
    joining: np.ndarray

    @classmethod
    def empty(cls, n: int) -> "Sorter":
        return cls(np.zeros(n, np.int32), np.zeros(n, np.int32), np.zeros(n), np.zeros(n))


@step
def exchange(tables: Tables, dag: Dag, ladder: Ladder, sorter: Sorter, rng: Stream) -> bool:
    cold = by_reference(rung_order(ladder, 0))
    draw_dag(tables, cold, dag.saved, rng)
    log_ratio = _log_sort_probability(tables, dag.saved, cold.nodes, sorter, dag.parents)
    _draw_order(tables, dag, sorter, rng)
    log_ratio -= _log_sort_probability(tables, dag.families, sorter.order, sorter, dag.parents)
    if not accept(log_ratio, rng):
        return False
    for i in range(len(cold.nodes)):
        set_family(tables, dag, i, dag.saved[i])
        cold.nodes[i] = sorter.order[i]
    ladder.score[ladder.holder[0]] = refresh(tables, cold)
    return True


@step
def _weigh_nodes(
    tables: Tables, families: np.ndarray, order: np.ndarray, sorter: Sorter, parents: np.ndarray
) -> None:
    """A node's urgency is 1 plus its share of its children's.

    Picking the next node by urgency sorts a forest uniformly, by the hook length formula.
    """
    for node in order:
        sorter.urgency[node] = 1.0
    for place in range(len(order) - 1, -1, -1):
        node = signed(order[place])
        count = list_parents(tables, node, families[node], parents)
        for parent in parents[:count]:
            sorter.urgency[parent] += sorter.urgency[node] / count


@step
def _draw_order(tables: Tables, dag: Dag, sorter: Sorter, rng: Stream) -> None:
    order, waiting, ready = sorter.order, dag.lists[0], dag.lists[1]
    sort_nodes(tables, dag, order, sorter.position)
    _weigh_nodes(tables, dag.families, order, sorter, dag.parents)
    n_ready = 0
    for node in range(len(order)):
        waiting[node] = list_parents(tables, node, dag.families[node], dag.parents)
        if waiting[node] == 0:
            ready[n_ready], n_ready = node, n_ready + 1
    for place in range(len(order)):
        chosen, total = 0, 0.0
        for node in ready[:n_ready]:  # Nodes are numbered by tier, so a place has its node's tier.
            total += sorter.urgency[node] * (tables.tier[node] == tables.tier[place])
        target = uniform(rng) * total
        for i in range(n_ready):
            if target >= 0 and tables.tier[ready[i]] == tables.tier[place]:
                chosen, target = i, target - sorter.urgency[ready[i]]
        order[place] = node = ready[chosen]
        n_ready -= 1
        ready[chosen] = ready[n_ready]
        for child in dag.children[node, : dag.n_children[node]]:
            waiting[child] -= 1
            if waiting[child] == 0:
                ready[n_ready], n_ready = child, n_ready + 1


@step
def _log_sort_probability(
    tables: Tables, families: np.ndarray, order: np.ndarray, sorter: Sorter, parents: np.ndarray
) -> float:
    _weigh_nodes(tables, families, order, sorter, parents)
    tier_start = 0
    for place in range(len(order)):
        node = signed(order[place])
        sorter.position[node], sorter.joining[place] = place, 0.0
        if tables.tier[place] != tables.tier[tier_start]:
            tier_start = place
        ready_at = tier_start
        for parent in parents[: list_parents(tables, node, families[node], parents)]:
            ready_at = max(ready_at, sorter.position[parent] + 1)
        sorter.joining[ready_at] += sorter.urgency[node]
    log_probability = ready = 0.0
    for place in range(len(order)):
        ready += sorter.joining[place]
        log_probability += math.log(sorter.urgency[order[place]] / ready)
        ready -= sorter.urgency[order[place]]
    return log_probability
