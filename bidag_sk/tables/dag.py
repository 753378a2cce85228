"""A DAG whose families are cells of the tables."""

import math
from typing import NamedTuple

import numpy as np

from bidag_sk.kernels.compiled import signed, step, unsigned
from bidag_sk.tables import queries
from bidag_sk.tables.packed import Tables
from bidag_sk.tables.queries import NO_FLOOR, Question, ask, family_score, list_parents

FREE, NEEDED, BARRED = range(3)  # The ranks that moves give to nodes.


class Dag(NamedTuple):
    families: np.ndarray
    children: np.ndarray  # [node, :n_children[node]]
    n_children: np.ndarray
    rank: np.ndarray  # FREE between moves.
    lists: np.ndarray  # Room for three lists of nodes.
    parents: np.ndarray  # Room for one parent set.
    saved: np.ndarray  # Room for a family per node.
    attention: np.ndarray  # How often each node is in ``lottery``.
    lottery: np.ndarray  # Moves start at a random one of these nodes.

    @classmethod
    def empty(cls, n: int) -> "Dag":
        families, saved = np.zeros((2, n), np.int64)
        n_children, rank = np.zeros((2, n), np.int32)
        children, lists = np.zeros((n, n), np.int32), np.zeros((3, n), np.int32)
        return cls(
            families,
            children,
            n_children,
            rank,
            lists,
            np.zeros(n + 1, np.int32),
            saved,
            np.ones(n),
            np.arange(n),
        )


@step
def set_family(tables: Tables, dag: Dag, node: int, family: int) -> None:
    if family == dag.families[node]:
        return
    for parent in dag.parents[: list_parents(tables, node, dag.families[node], dag.parents)]:
        children, i = dag.children[parent], 0
        while children[i] != node:
            i += 1
        dag.n_children[parent] -= 1
        children[i] = children[dag.n_children[parent]]
    dag.families[node] = family
    for parent in dag.parents[: list_parents(tables, node, family, dag.parents)]:
        dag.children[parent, dag.n_children[parent]] = node
        dag.n_children[parent] += 1


@step
def bar_descendants(dag: Dag, node: int, found: np.ndarray) -> int:
    """Bar, list and count a node and its descendants. Paths end at nodes that are not free."""
    found[0], dag.rank[node], done, count = node, BARRED, 0, 1
    while done < count:
        parent, done = unsigned(found[done]), done + 1
        for i in range(dag.n_children[parent]):
            child = unsigned(dag.children[parent, i])
            if dag.rank[child] == FREE:
                found[count], dag.rank[child], count = child, BARRED, count + 1
    return count


@step
def mark(dag: Dag, nodes: np.ndarray, rank: int) -> None:
    for node in nodes:
        dag.rank[unsigned(node)] = rank


@step
def any_parents(dag: Dag, node: int) -> Question:
    return ask(node, dag.rank, BARRED, NO_FLOOR)


@step
def improve_parents(tables: Tables, dag: Dag, node: int, least_gain: float) -> bool:
    """From max tables, give a node its best parents among its non-descendants, if that gains."""
    barred = dag.lists[0, : bar_descendants(dag, node, dag.lists[0])]
    question, family = any_parents(dag, node), dag.families[node]
    row = queries.row_below(tables, node, dag.rank, signed(BARRED))
    level, total = queries.row_weight(tables, question, row)
    better = queries.best_family(tables, question, row, level + math.log(total))
    mark(dag, barred, FREE)
    gains = family_score(tables, node, better) > family_score(tables, node, family) + least_gain
    if gains:
        set_family(tables, dag, node, better)
    return gains


@step
def sort_nodes(tables: Tables, dag: Dag, order: np.ndarray, depth: np.ndarray) -> None:
    """A topological order, and the longest path into each node."""
    waiting, count = dag.lists[0], 0
    for node in range(len(order)):
        waiting[node], depth[node] = list_parents(tables, node, dag.families[node], dag.parents), 0
        if waiting[node] == 0:
            order[count], count = node, count + 1
    for place in range(len(order)):
        node = order[place]
        for child in dag.children[node, : dag.n_children[node]]:
            waiting[child] -= 1
            depth[child] = depth[node] + 1  # The deepest parent comes last.
            if waiting[child] == 0:
                order[count], count = child, count + 1
