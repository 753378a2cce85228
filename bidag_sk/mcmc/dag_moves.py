"""Moves on the DAG itself. The random ones keep the posterior, and mix faster than partitions."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bidag_sk.chance import accept, uniform_below
from bidag_sk.compiled import signed, step, unsigned
from bidag_sk.tables.packed import COLUMN_BITS, Tables
from bidag_sk.tables.queries import (
    NO_FLOOR,
    Question,
    ask,
    best_family,
    draw_family,
    family_score,
    list_parents,
    log_weight,
    row_below,
    row_weight,
)

DAG_MOVES = ("redraw_parents", "reverse_edge", "redraw_blanket")
FREE, NEEDED, BARRED = range(3)  # The ranks that these moves give to nodes.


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
def _bar_descendants(dag: Dag, node: int, found: np.ndarray) -> int:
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
def _mark(dag: Dag, nodes: np.ndarray, rank: int) -> None:
    for node in nodes:
        dag.rank[unsigned(node)] = rank


@step
def _any_parents(dag: Dag, node: int) -> Question:
    return ask(node, dag.rank, BARRED, NO_FLOOR)


@step
def _needed_parent(dag: Dag, node: int) -> Question:
    return ask(node, dag.rank, BARRED, NEEDED)


@step
def _redraw(tables: Tables, dag: Dag, node: int, needed: int, draw: bool, rng: Generator) -> float:
    """The log weight of a node's parent sets that make no cycle, and hold ``needed`` if >= 0."""
    barred = dag.lists[0, : _bar_descendants(dag, node, dag.lists[0])]
    question = _any_parents(dag, node)
    if needed >= 0:
        dag.rank[needed], question = NEEDED, _needed_parent(dag, node)
    total = log_weight(tables, question)
    if draw and total > -math.inf:
        set_family(tables, dag, node, draw_family(tables, question, total, rng))
    _mark(dag, barred, FREE)
    dag.rank[max(needed, 0)] = FREE
    return total


@step
def redraw_parents(tables: Tables, dag: Dag, node: int, rng: Generator) -> bool:
    """Gibbs step on one parent set. Any set of non-descendants keeps the graph acyclic."""
    before = dag.families[node]
    _redraw(tables, dag, node, -1, True, rng)
    return dag.families[node] != before


@step
def improve_parents(tables: Tables, dag: Dag, node: int, least_gain: float) -> bool:
    """From max tables, give a node its best parents among its non-descendants, if that gains."""
    barred = dag.lists[0, : _bar_descendants(dag, node, dag.lists[0])]
    question, family = _any_parents(dag, node), dag.families[node]
    row = row_below(tables, node, dag.rank, signed(BARRED))
    level, total = row_weight(tables, question, row)
    better = best_family(tables, question, row, level + math.log(total))
    _mark(dag, barred, FREE)
    gains = family_score(tables, node, better) > family_score(tables, node, family) + least_gain
    if gains:
        set_family(tables, dag, node, better)
    return gains


@step
def reverse_edge(tables: Tables, dag: Dag, child: int, rng: Generator) -> bool:
    """Reverse an edge and redraw the parents of both its ends (Grzegorczyk and Husmeier 2008)."""
    n_parents = list_parents(tables, child, dag.families[child], dag.parents)
    parent = signed(dag.parents[uniform_below(n_parents, rng)])
    if n_parents == 0 or tables.slot[parent, child] == 0:
        return False
    # The descendants of each, once both have lost their parents.
    below_child = dag.lists[0, : _bar_descendants(dag, child, dag.lists[0])]
    _mark(dag, below_child, FREE)
    dag.rank[child] = NEEDED
    below_parent = dag.lists[1, : _bar_descendants(dag, parent, dag.lists[1])]
    new_first = log_weight(tables, _needed_parent(dag, parent))
    _mark(dag, below_child, BARRED)
    new_second = log_weight(tables, _any_parents(dag, child))
    old_second = log_weight(tables, _any_parents(dag, parent))
    _mark(dag, below_parent, FREE)
    _mark(dag, below_child, BARRED)
    dag.rank[parent] = NEEDED
    old_first = log_weight(tables, _needed_parent(dag, child))
    _mark(dag, below_child, FREE)

    # The edge was picked through the child, and on the way back would be through the parent.
    odds = n_parents * dag.attention[parent] / dag.attention[child]
    most_parents = odds * math.exp(new_first + new_second - old_first - old_second) / rng.random()
    accepted = False
    if most_parents > 1:
        _mark(dag, below_parent, BARRED)
        dag.rank[child] = NEEDED
        family = draw_family(tables, _needed_parent(dag, parent), new_first, rng)
        accepted = list_parents(tables, parent, family, dag.parents) < most_parents
        if accepted:
            _mark(dag, below_child, BARRED)
            set_family(
                tables, dag, child, draw_family(tables, _any_parents(dag, child), new_second, rng)
            )
            set_family(tables, dag, parent, family)
        _mark(dag, below_child, FREE)
    _mark(dag, below_parent, FREE)
    return accepted


@step
def redraw_blanket(tables: Tables, dag: Dag, node: int, rng: Generator) -> bool:
    """Redraw a node's parents and its children's other parents (after Su and Borsuk 2016).

    Both the old and the new graph grow from the same stripped one, a parent set at a time, so the
    Metropolis ratio is that of the children's weights on the two ways.
    """
    children = dag.lists[1, : dag.n_children[node]]
    for i in range(len(children)):
        j = uniform_below(i + 1, rng)
        children[i] = children[j]
        children[j] = dag.children[node, i]
    log_ratio, dag.saved[node] = 0.0, dag.families[node]
    for i in range(len(children) - 1, -1, -1):
        child = signed(children[i])
        log_ratio -= _redraw(tables, dag, child, node, False, rng)
        dag.saved[child], slot = dag.families[child], signed(tables.slot[child, node])
        set_family(tables, dag, child, slot if slot > 0 else 1 << (COLUMN_BITS - 1 - slot))
    _redraw(tables, dag, node, -1, True, rng)
    for child in children:  # A weight of 0 means that a required parent would now close a cycle.
        log_ratio += _redraw(tables, dag, signed(child), node, True, rng)
    if accept(log_ratio, rng):
        return True
    set_family(tables, dag, node, dag.saved[node])
    for child in children:
        set_family(tables, dag, signed(child), dag.saved[child])
    return False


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
