"""Redraw the edges into a few nodes all at once, which crosses any barrier among them.

Each node of a block has a few candidate parents, and keeps its other parents. A parent stands for
the block's nodes that it is or descends from, which must precede its child. That leaves a small
problem of orders, whose sums are exact. Orders propose a DAG once for each order that it fits, and
a Metropolis step takes that back.
"""

import math
from typing import NamedTuple

import numpy as np

from bidag_sk.kernels.chance import Stream, draw_index, uniform
from bidag_sk.kernels.compiled import signed, step, unsigned
from bidag_sk.mcmc.graph import Graph, Scorer, family_score, holds, parents_of, set_parents, toggled
from bidag_sk.scores.oracle import LOWEST, log_sum

BLOCK, CANDIDATES = 12, 8  # At most: nodes in a block, and candidates of each.


class Blocks(NamedTuple):
    """Both lists are padded with -1. A candidate's edge is neither forbidden nor required."""

    nodes: np.ndarray  # [block, place]
    candidates: np.ndarray  # [block, place, :]
    lottery: np.ndarray  # A move is for a random one of these blocks.


class Room(NamedTuple):
    """A *set* has a bit for each place in the block, and a *choice* one for each candidate."""

    above: np.ndarray  # By node: the set that it is or descends from. Zero between moves.
    touched: np.ndarray
    needs: np.ndarray  # [place, choice]: the set that must precede.
    scores: np.ndarray  # [place, choice]
    sums: np.ndarray  # [place, set]: over the choices that this set of predecessors permits.
    totals: np.ndarray  # By set: over its orders.
    notes: np.ndarray  # By place: the bits that matter to it, its old choice, and its new one.
    weights: np.ndarray

    @classmethod
    def of(cls, n: int) -> "Room":
        by_choice = BLOCK, 1 << CANDIDATES
        return cls(
            np.zeros(n, np.int64),
            np.zeros(n + 1, np.int64),
            np.zeros(by_choice, np.int64),
            np.zeros(by_choice),
            np.zeros((BLOCK, 1 << BLOCK)),
            np.zeros(1 << BLOCK),
            np.zeros((3, BLOCK), np.int64),
            np.zeros((2, 1 << CANDIDATES)),
        )


_BITS, _OLD, _NEW = range(3)


@step
def redraw_block(
    graph: Graph, scorer: Scorer, nodes: np.ndarray, candidates: np.ndarray, room: Room, rng: Stream
) -> bool:
    nodes = nodes[: _count(nodes)]
    k, n_touched = len(nodes), _trace_descent(graph, nodes, room)
    for place in range(k):
        _weigh_choices(graph, scorer, nodes[place], place, candidates[place], room)
    for node in room.touched[:n_touched]:
        room.above[node] = 0
    _draw_choices(k, candidates, room, rng)
    old, new, changes = room.notes[_OLD], room.notes[_NEW], False
    for place in range(k):
        changes |= old[place] != new[place]
    if not changes or uniform(rng) * _count_orders(k, new, room) >= _count_orders(k, old, room):
        return False
    for place in range(k):
        for bit in range(CANDIDATES):
            if (old[place] ^ new[place]) >> bit & 1:
                parents = parents_of(graph, nodes[place])
                parents = toggled(parents, candidates[place, bit], graph.lists[0])
                set_parents(graph, nodes[place], parents)
    return True


@step
def _count(padded: np.ndarray) -> int:
    count = 0
    for each in padded:
        count += each >= 0
    return count


@step
def _trace_descent(graph: Graph, nodes: np.ndarray, room: Room) -> int:
    """Fill ``above``, along paths outside the block. Returns how many nodes were touched."""
    above, queue, n_touched = room.above, graph.found, len(nodes)
    for place in range(len(nodes)):
        above[nodes[place]], room.touched[place] = 1 << place | 1 << BLOCK, nodes[place]
    for place in range(len(nodes)):
        queue[0], done, count = nodes[place], 0, 1
        while done < count:
            parent, done = unsigned(queue[done]), done + 1
            for i in range(graph.n_children[parent]):
                child = unsigned(graph.children[parent, i])
                if not above[child] & (1 << place | 1 << BLOCK):
                    room.touched[n_touched], n_touched = child, n_touched + (above[child] == 0)
                    above[child] |= 1 << place
                    queue[count], count = child, count + 1
    for node in nodes:
        above[node] ^= 1 << BLOCK
    return n_touched


@step
def _weigh_choices(
    graph: Graph, scorer: Scorer, node: int, place: int, candidates: np.ndarray, room: Room
) -> None:
    needs, scores, sums = room.needs[place], room.scores[place], room.sums[place]
    parents, choice, needs[0], count = parents_of(graph, node), 0, 0, _count(candidates)
    for parent in parents:
        needs[0] |= 0 if holds(candidates, parent) else room.above[parent]
    for bit in range(count):
        choice |= holds(parents, candidates[bit]) << bit
        for lower in range(1 << bit):
            needs[1 << bit | lower] = needs[lower] | room.above[candidates[bit]]
    bits = needs[(1 << count) - 1] & ~(1 << place)
    room.notes[_BITS, place], room.notes[_OLD, place], subset = bits, choice, bits
    sums[0] = LOWEST
    while subset:
        sums[subset], subset = LOWEST, (subset - 1) & bits
    for visit in range(1, 1 + (1 << count)):  # In a Gray code, each choice is one toggle on.
        scores[choice] = LOWEST
        if not needs[choice] >> place & 1:
            scores[choice] = family_score(scorer, node, parents)
            sums[needs[choice]] = log_sum(sums[needs[choice]], scores[choice])
        bit = 0
        while not visit >> bit & 1:
            bit += 1
        if bit < count:
            parents = toggled(parents, candidates[bit], graph.lists[visit & 1])
            choice ^= 1 << bit
    for bit in range(BLOCK):
        subset = bits * (bits >> bit & 1)
        while subset:
            if subset >> bit & 1:
                sums[subset] = log_sum(sums[subset], sums[subset ^ 1 << bit])
            subset = (subset - 1) & bits


@step
def _weigh_last(k: int, nodes: int, room: Room) -> float:
    """Write the weight of each node of a set as its last, and return the largest."""
    top, weights = -math.inf, room.weights[0]
    for place in range(k):
        rest, weights[place] = nodes ^ 1 << place, -math.inf
        if rest < nodes:
            weights[place] = room.totals[rest] + room.sums[place, rest & room.notes[_BITS, place]]
            top = max(top, weights[place])
    return top


@step
def _draw_choices(k: int, candidates: np.ndarray, room: Room, rng: Stream) -> None:
    weights, spare, room.totals[0] = room.weights[0], room.weights[1], 0.0
    for nodes in range(1, 1 << k):
        top, total = _weigh_last(k, nodes, room), 0.0
        if top > LOWEST:
            for place in range(k):
                total += math.exp(weights[place] - top) if weights[place] > top - 37 else 0.0
        room.totals[nodes] = top + math.log(total) if total > 1 else top
    nodes = (1 << k) - 1
    while nodes:
        _weigh_last(k, nodes, room)
        place = draw_index(weights, signed(0), k, 1.0, spare, rng)
        nodes, count = nodes ^ 1 << place, 1 << _count(candidates[place])
        for choice in range(count):
            fits = not room.needs[place, choice] & ~nodes
            weights[choice] = room.scores[place, choice] if fits else -math.inf
        room.notes[_NEW, place] = draw_index(weights, signed(0), count, 1.0, spare, rng)


@step
def _count_orders(k: int, choices: np.ndarray, room: Room) -> float:
    counts = room.totals
    for nodes in range(1 << k):
        counts[nodes] = nodes == 0
    for nodes in range(1 << k):
        for place in range(k * (counts[nodes] > 0)):
            if not nodes >> place & 1 and not room.needs[place, choices[place]] & ~nodes:
                counts[nodes | 1 << place] += counts[nodes]
    return counts[(1 << k) - 1]
