"""The moves over all DAGs: structure MCMC (Madigan and York 1995) with larger steps.

They score families on demand, so they need no search space. Each keeps the posterior by itself, and
returns whether it changed the graph.
"""

import math
from typing import NamedTuple

import numpy as np

from bidag_sk.kernels.compiled import pasted, signed, step, unsigned
from bidag_sk.kernels.random import Stream, accept, draw_index, uniform, uniform_below
from bidag_sk.sampling.all_dags.block_move import Blocks, BlockWorkspace, redraw_block
from bidag_sk.sampling.all_dags.graph import (
    CANDIDATE_BLOCK,
    LARGEST_GAIN,
    Graph,
    TemperedScorer,
    bar_children,
    bar_descendants,
    family_score,
    holds,
    lift_bars,
    parents_of,
    reaches,
    set_parents,
    toggled,
    weigh_candidate_block,
)
from bidag_sk.sampling.tempering import tally

_FLOOR = 0.001  # The least relative weight of a choice in `turn_edge`, so that it has a way back.
_OVERFLOW = math.exp(LARGEST_GAIN - 10)  # A larger sum may hold a weight that was cut off.


class Jumps(NamedTuple):
    """Jump ``j`` toggles ``edges[starts[j]:starts[j + 1]]``, which are sorted by child."""

    starts: np.ndarray
    edges: np.ndarray  # Rows of parent, child, and whether the first of the two modes has the edge.


@step
def exchange_parent(
    graph: Graph,
    scorer: TemperedScorer,
    node: int,
    candidate_block: int,
    members: np.ndarray,
    rng: Stream,
) -> bool:
    """Gibbs step: drop one parent of a block of candidates or none, then add one of it or none.

    A parent set with ``k`` parents in the block gets to each of its ``k + 1`` bases equally often,
    so given the base it has the weight ``score / (k + 1)``.
    """
    parents = parents_of(graph, node)
    droppable = graph.lists[0]
    k = 0
    for parent in parents:
        droppable[k] = parent
        k += holds(members, parent) and not math.isnan(scorer.cost[node, parent])
    droppable[k] = -1
    dropped = droppable[uniform_below(k + 1, rng)]
    base = toggled(parents, dropped, graph.lists[1])
    k = k - (dropped >= 0)
    if len(base) >= scorer.max_parents:
        return False
    slot = weigh_candidate_block(scorer, node, base, candidate_block, members)
    entry = scorer.block_weights[slot]
    stay = (k + 2) / (k + 1)  # The relative weight of adding no parent.
    # Most draws change nothing. If one does, look for descendants, and draw again if it hit one.
    count = bar_children(graph, node)
    chosen = _draw_member(graph, entry, members, stay, scorer.answers, rng)
    if chosen < CANDIDATE_BLOCK and members[chosen] != dropped:
        lift_bars(graph, count)
        count = bar_descendants(graph, node)
        if graph.barred[members[chosen]]:
            chosen = _draw_member(graph, entry, members, stay, scorer.answers, rng)
    lift_bars(graph, count)
    added = members[chosen] if chosen < CANDIDATE_BLOCK else -1
    if added != dropped:
        set_parents(graph, node, toggled(base, added, graph.lists[0]))
    return added != dropped


@step
def _draw_member(
    graph: Graph, entry: np.ndarray, members: np.ndarray, stay: float, sums: np.ndarray, rng: Stream
) -> int:
    """Draw the place of a member that is not barred; or, by weight ``stay``, `CANDIDATE_BLOCK`."""
    total = 0.0
    weights = entry[0]
    barred = graph.barred
    for i in range(CANDIDATE_BLOCK):
        total += weights[i] * (not barred[unsigned(members[i])])
        sums[i] = total
    if total < _OVERFLOW:
        target = uniform(rng) * (total + stay)
        chosen = 0
        for i in range(CANDIDATE_BLOCK):
            chosen += sums[i] <= target
        return chosen
    for i in range(CANDIDATE_BLOCK):
        sums[i] = -math.inf if barred[members[i]] else entry[1, i]
    sums[CANDIDATE_BLOCK] = entry[1, CANDIDATE_BLOCK] + math.log(stay)
    return draw_index(
        sums, signed(0), signed(CANDIDATE_BLOCK + 1), 1.0, sums[CANDIDATE_BLOCK + 1 :], rng
    )


@step
def add_or_drop(
    graph: Graph, scorer: TemperedScorer, node: int, shortlist: np.ndarray, rng: Stream
) -> bool:
    """Metropolis step: add a random node as a parent, or drop a parent, outside the shortlist.

    An unlikely parent is then soon dropped again. An exchange would have to wait until it picked
    that parent's block of candidates.
    """
    parents = parents_of(graph, node)
    unlisted = graph.lists[0]
    k = 0
    n = len(graph.parents)
    for parent in parents:
        unlisted[k] = parent
        k += not holds(shortlist, parent)
    other = uniform_below(2 * n, rng)
    if other < n and not holds(shortlist, other) and not holds(parents, other):
        log_ratio = math.log(n / (k + 1))
    elif other >= n and k:
        other = unlisted[uniform_below(k, rng)]
        log_ratio = math.log(k / n)
    else:
        return False
    if not scorer.cost[node, other] < math.inf:
        return False
    changed = toggled(parents, other, graph.lists[1])
    log_ratio += family_score(scorer, node, changed) - family_score(scorer, node, parents)
    is_added = len(changed) > len(parents)
    if not accept(log_ratio, rng) or (is_added and reaches(graph, node, changed)):
        return False
    set_parents(graph, node, changed)
    return True


@step
def turn_edge(graph: Graph, scorer: TemperedScorer, one: int, two: int, rng: Stream) -> bool:
    """Metropolis step: reverse the edge between two nodes, and divide their other parents anew.

    The union of their parents stays the same, so the way back is the same sequence of choices,
    replayed. The idea is that of Grzegorczyk and Husmeier (2008), without sums over all parent
    sets.
    """
    parent, child = (one, two) if holds(parents_of(graph, two), one) else (two, one)
    if not holds(parents_of(graph, child), parent) or math.isnan(scorer.cost[child, parent]):
        return False
    pool = toggled(parents_of(graph, child), parent, graph.lists[0])
    if not scorer.cost[parent, child] < math.inf or reaches(graph, parent, pool):
        return False
    size = len(pool)
    for other in parents_of(graph, parent):
        graph.lists[0, size] = other
        size += not holds(pool, other)
    pool = graph.lists[0][:size]
    for i in range(size):  # Shuffle.
        j = uniform_below(i + 1, rng)
        pool[i], pool[j] = pool[j], pool[i]
    old = family_score(scorer, parent, parents_of(graph, parent))
    old += family_score(scorer, child, parents_of(graph, child))
    new, forward, n_upper, n_lower = _divide_parents(
        graph, scorer, child, parent, pool, signed(1), rng
    )
    needed = math.log(uniform(rng)) + old - new + forward
    if not needed < 0:  # No log probability of the way back could be high enough.
        return False
    backward = _divide_parents(graph, scorer, parent, child, pool, signed(3), rng)[1]
    if backward < needed:
        return False
    set_parents(graph, child, graph.lists[1][:n_upper])
    set_parents(graph, parent, graph.lists[2][:n_lower])
    return True


@step
def _divide_parents(
    graph: Graph,
    scorer: TemperedScorer,
    upper: int,
    lower: int,
    pool: np.ndarray,
    row: int,
    rng: Stream,
) -> tuple[float, float, int, int]:
    """Start from ``upper -> lower`` with all of ``pool`` as parents of both, and thin them out.

    Each node of the pool in turn leaves one of the two parent sets, or neither. The sets end in
    ``lists[row]`` and the row after it. With ``row`` 1 the choices are drawn; with 3 they are those
    that lead to the graph. Returns the sets' log score, the choices' log probability, and the two
    sizes.
    """
    above, below, spare = graph.lists[row], graph.lists[row + 1], graph.lists[5]
    first = above[:0]
    second = toggled(below[:0], upper, below)
    cost = scorer.cost
    for other in pool:
        if cost[upper, other] != math.inf:
            first = toggled(toggled(first, other, spare), signed(-1), above)
        if cost[lower, other] != math.inf:
            second = toggled(toggled(second, other, spare), signed(-1), below)
    upper_score, lower_score = (
        family_score(scorer, upper, first),
        family_score(scorer, lower, second),
    )
    log_probability = 0.0
    probability = 1.0
    for other in pool:
        if cost[upper, other] == math.inf or cost[lower, other] == math.inf:
            continue
        upper_without = family_score(scorer, upper, toggled(first, other, spare))
        lower_without = family_score(scorer, lower, toggled(second, other, spare))
        top = max(0.0, upper_without - upper_score, lower_without - lower_score)
        upper_drops = _floored(upper_without - upper_score - top) * (
            not math.isnan(cost[upper, other])
        )
        lower_drops = _floored(lower_without - lower_score - top) * (
            not math.isnan(cost[lower, other])
        )
        weight = _floored(-top)
        total = weight + upper_drops + lower_drops
        if row == 1:
            target = uniform(rng) * total
            leaves_upper = target < upper_drops
            leaves_lower = upper_drops <= target < upper_drops + lower_drops
        else:
            leaves_upper = not holds(parents_of(graph, upper), other)
            leaves_lower = not holds(parents_of(graph, lower), other)
        if leaves_upper:
            first = toggled(first, other, above)
            upper_score = upper_without
            weight = upper_drops
        elif leaves_lower:
            second = toggled(second, other, below)
            lower_score = lower_without
            weight = lower_drops
        probability *= weight / total
        if probability < 1 / _OVERFLOW:
            log_probability = log_probability + math.log(probability)
            probability = 1.0
    return (
        upper_score + lower_score,
        log_probability + math.log(probability),
        len(first),
        len(second),
    )


@step
def _floored(gap: float) -> float:
    """The exponential of a log ratio that is at most 0, but at least `_FLOOR`."""
    if gap == 0:
        return 1.0
    return math.exp(gap) if gap > math.log(_FLOOR) else _FLOOR


@step
def jump(graph: Graph, scorer: TemperedScorer, edges: np.ndarray, rng: Stream) -> bool:
    """Metropolis step: if the graph is in one of two modes on ``edges``, propose the other."""
    matches = 0
    for i in range(len(edges)):
        matches += holds(parents_of(graph, edges[i, 1]), edges[i, 0]) == edges[i, 2]
        if 0 < matches <= i:  # The graph has some edges as in one mode, and some as in the other.
            return False
    log_ratio = _toggle_all(graph, scorer, edges)
    made = accept(log_ratio, rng)
    for i in range(len(edges)):
        made = made and not reaches(graph, edges[i, 1], parents_of(graph, edges[i, 1]))
    if not made:
        _toggle_all(graph, scorer, edges)
    return made


@step
def _toggle_all(graph: Graph, scorer: TemperedScorer, edges: np.ndarray) -> float:
    """Add or drop each of the edges. Returns the change in log score."""
    before = after = 0.0
    for i in range(len(edges)):
        parent, child = edges[i, 0], edges[i, 1]
        if i == 0 or edges[i - 1, 1] != child:
            before += family_score(scorer, child, parents_of(graph, child))
        set_parents(graph, child, toggled(parents_of(graph, child), parent, graph.lists[0]))
        if i == len(edges) - 1 or edges[i + 1, 1] != child:
            after += family_score(scorer, child, parents_of(graph, child))
    return after - before


# ------------------------------------------------------------------------------------------------
# The table of the moves, and the loop that picks among them.


class Move(NamedTuple):
    """A row of `MOVES`."""

    name: str  # Its key in ``acceptance_rates``.
    share: float  # Of the steps; for the block move, of the time.
    proposals: str  # The field of `ProposalWeights` that it picks from. If empty, the move is off.
    keys: tuple[str, ...] = ()  # The keys of the user's ``move_probs`` that count for it.


# In the order of the branches of `make_moves`.
MOVES = (
    Move(
        "exchange_parent",
        0.35,
        "nodes",
        ("redraw_parents", "redraw_blanket", "split_join", "move_node", "exchange"),
    ),
    Move("exchange_other_parent", 0.12, "candidate_blocks"),
    Move("add_or_drop", 0.2, "candidate_blocks"),
    Move("turn_edge", 0.27, "pairs", ("reverse_edge", "swap_adjacent", "swap_any")),
    Move("jump", 0.06, "jumps"),
    Move("redraw_block", 0.3, "blocks"),
)


class ProposalWeights(NamedTuple):
    """Where each move is proposed, and how often. Any such choice keeps the posterior."""

    shortlists: np.ndarray  # Each node's likeliest parents, its block 0. It may pad with itself.
    candidate_blocks: np.ndarray  # The further blocks of candidates, which together hold all nodes.
    nodes: np.ndarray  # Each node, as often as its selection weight for `exchange_parent`.
    pairs: np.ndarray  # Each pair, as often as its selection weight for `turn_edge`.
    jumps: Jumps
    blocks: Blocks
    shares: np.ndarray  # The cumulative probabilities of `MOVES`.


@pasted
def make_moves(
    graph: Graph,
    scorer: TemperedScorer,
    proposals: ProposalWeights,
    workspace: BlockWorkspace,
    count: int,
    tallies: np.ndarray,
    rng: Stream,
) -> None:
    """Make ``count`` random moves, and tally them. ``move`` is an index into `MOVES`."""
    n = len(graph.parents)
    jumps = proposals.jumps
    blocks = proposals.blocks
    for _ in range(count):
        choice = uniform(rng)
        move = 0
        while choice >= proposals.shares[move]:
            move += 1
        if move <= 1:  # Among the shortlist, or among a random block of all nodes.
            node = proposals.nodes[uniform_below(len(proposals.nodes), rng)]
            block = uniform_below(len(proposals.candidate_blocks), rng) if move else -1
            members = proposals.candidate_blocks[block] if move else proposals.shortlists[node]
            made = exchange_parent(graph, scorer, node, block + 1, members[:CANDIDATE_BLOCK], rng)
        elif move == 2:
            node = uniform_below(n, rng)
            made = add_or_drop(graph, scorer, node, proposals.shortlists[node], rng)
        elif move == 3:
            pair = proposals.pairs[uniform_below(len(proposals.pairs), rng)]
            made = turn_edge(graph, scorer, pair[0], pair[1], rng)
        elif move == 4:
            j = uniform_below(len(jumps.starts) - 1, rng)
            made = jump(graph, scorer, jumps.edges[jumps.starts[j] : jumps.starts[j + 1]], rng)
        else:
            j = blocks.selection_table[uniform_below(len(blocks.selection_table), rng)]
            made = redraw_block(
                graph, scorer, blocks.nodes[j], blocks.candidates[j], workspace, rng
            )
        tally(tallies, move, made)
