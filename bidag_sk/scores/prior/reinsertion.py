"""The compiled part of the greedy search: move a node through the order, and regrow parent sets.

All that the search asks of a score is one vector per parent set: what adding or removing each other
node gains. The vectors are remembered.
"""

import math
from typing import NamedTuple

import numpy as np

from bidag_sk.kernels.chance import Stream, draw_index, scramble, uniform_below
from bidag_sk.kernels.compiled import by_reference, kernel, signed, step
from bidag_sk.scores.oracle import Terms, extend
from bidag_sk.scores.prior.constraints import Rules

BEST_PLACE, REGROW = -1, -2  # Tasks other than a move to a given place.
UNKNOWN = -1
_MIN_GAIN, CLEAR_GAIN = 1e-6, 1e-3
TASKS_PER_NODE = 100  # In a round. Only rounding in huge scores keeps tasks coming for ever.
_COLD = 1e4  # A power at which a draw picks evenly among the best places.


class Memo(NamedTuple):
    """A hash table from a family's key to its entry: its score, and the gain of each toggle."""

    salt: np.ndarray  # A family's key is the XOR of one random number per parent, and the child's.
    slots: np.ndarray
    keys: np.ndarray
    scores: np.ndarray
    gains: np.ndarray
    size: np.ndarray  # Now, and at which the kernel undoes its move and returns.


class Scorer(NamedTuple):
    """An oracle's terms, with room to ask them."""

    terms: Terms
    nodes: np.ndarray  # Parents, and others.
    answers: np.ndarray
    toggled: np.ndarray


class Walk(NamedTuple):
    """An order with a parent set for each node, and the tasks that are still to be done."""

    order: np.ndarray
    position: np.ndarray
    is_parent: np.ndarray  # [child, parent]
    key: np.ndarray
    entry: np.ndarray
    tasks: np.ndarray  # A ring of (node, place).
    queued: np.ndarray
    undo: np.ndarray  # Rows of (child, parent, entry before).
    counters: np.ndarray
    change: np.ndarray  # By place, for the node on the move, and as much room again.


class Settled(NamedTuple):
    """The best walk so far, to which a reversal that does not pay returns."""

    order: np.ndarray
    is_parent: np.ndarray
    key: np.ndarray
    score: np.ndarray


# Indices of Walk.counters. A round of tasks ends when none is left, or at task number LAST. Then
# the next of REVERSALS starts. IDLE counts the rounds since the last gain.
HEAD, TAIL, N_UNDO, FULL, LAST, REVERSALS, IDLE = range(7)


@step
def _remember(
    memo: Memo, rules: Rules, child: int, is_parent: np.ndarray, toggled: np.ndarray
) -> int:
    """Store a family. ``toggled[v]`` is its likelihood with v toggled, ``toggled[child]`` as is."""
    entry, key, n_parents, score = memo.size[0], memo.salt[1, child], 0, toggled[child]
    memo.size[0] += 1
    cost = rules.cost[child]
    for other in range(len(cost)):
        if is_parent[other]:
            key, n_parents = key ^ memo.salt[0, other], n_parents + 1
            score -= 0.0 if math.isnan(cost[other]) else cost[other]
    for other in range(len(cost)):
        gain = toggled[other] - toggled[child] + (cost[other] if is_parent[other] else -cost[other])
        possible = gain > -math.inf and (is_parent[other] or n_parents < rules.max_parents)
        memo.gains[entry, other] = gain if possible else -math.inf
    memo.keys[entry], memo.scores[entry] = key, score
    memo.slots[_slot(memo, key)] = entry
    return entry


@step
def _slot(memo: Memo, key: int) -> int:
    slot = scramble(key) & (len(memo.slots) - 1)
    while memo.slots[slot] != UNKNOWN and memo.keys[memo.slots[slot]] != key:
        slot = (slot + 1) & (len(memo.slots) - 1)
    return slot


@step
def _score_toggles(scorer: Scorer, rules: Rules, child: int, is_parent: np.ndarray) -> None:
    terms, answers, toggled = by_reference(scorer.terms), scorer.answers, scorer.toggled
    parents, others, k, m = scorer.nodes[0], scorer.nodes[1], 0, 0
    for other in range(len(is_parent)):
        toggled[other] = -math.inf
        if is_parent[other]:
            parents[k], k = other, k + 1
        elif rules.cost[child, other] < math.inf:
            others[m], m = other, m + 1
    m *= k < rules.max_parents
    extend(terms, child, parents[:k], others[:m], answers)
    toggled[child] = answers[0]
    for i in range(m):
        toggled[others[i]] = answers[1 + i]
    for i in range(k):
        removed, parents[i] = parents[i], parents[k - 1]
        extend(terms, child, parents[: k - 1], others[:0], answers)
        parents[i], toggled[removed] = removed, answers[0]


@step
def _look_up(walk: Walk, memo: Memo, rules: Rules, scorer: Scorer, child: int) -> bool:
    """Find the entry of a node's family. False if it is new, and the memo may take no more."""
    entry = signed(memo.slots[_slot(memo, walk.key[child])])
    if entry == UNKNOWN:
        if memo.size[0] == memo.size[1]:
            walk.counters[FULL] = True
            return False
        _score_toggles(scorer, rules, child, walk.is_parent[child])
        entry = _remember(memo, rules, child, walk.is_parent[child], scorer.toggled)
    walk.entry[child] = entry
    return True


@step
def _flip(walk: Walk, memo: Memo, child: int, parent: int) -> None:
    walk.is_parent[child, parent] = not walk.is_parent[child, parent]
    walk.key[child] ^= memo.salt[0, parent]


@step
def _best_toggle(walk: Walk, memo: Memo, child: int) -> int:
    gains, best, top = memo.gains[walk.entry[child]], -1, np.float32(_MIN_GAIN)
    for other in range(len(gains)):
        if gains[other] > top and walk.position[other] < walk.position[child]:
            best, top = other, gains[other]
    return best


@step
def _regrow(walk: Walk, memo: Memo, rules: Rules, scorer: Scorer, child: int, parent: int) -> float:
    """Toggle one parent, then others while that gains. The change, or NaN if the memo is full."""
    before = memo.scores[walk.entry[child]]
    for _ in range(64):  # Rounding can make a circle of gains when scores are huge.
        if parent < 0:
            break
        record = walk.undo[walk.counters[N_UNDO]]
        record[0], record[1], record[2] = child, parent, walk.entry[child]
        walk.counters[N_UNDO] += 1
        _flip(walk, memo, child, parent)
        if not _look_up(walk, memo, rules, scorer, child):
            return math.nan
        parent = _best_toggle(walk, memo, child)
    return memo.scores[walk.entry[child]] - before


@step
def _swap(walk: Walk, place: int) -> None:
    first, second = walk.order[place], walk.order[place + 1]
    walk.order[place], walk.order[place + 1] = second, first
    walk.position[first], walk.position[second] = place + 1, place


@step
def _slide(walk: Walk, memo: Memo, rules: Rules, scorer: Scorer, node: int, target: int) -> None:
    """Move a node towards a place, as far as the rules allow, and note the change at each."""
    total = 0.0
    while walk.position[node] != target and not walk.counters[FULL]:
        place = walk.position[node] - (target < walk.position[node])
        first, second = walk.order[place], walk.order[place + 1]
        loses = walk.is_parent[second, first]
        if rules.tier[first] != rules.tier[second] or (
            loses and math.isnan(rules.cost[second, first])
        ):
            break
        _swap(walk, place)
        if loses:
            total += _regrow(walk, memo, rules, scorer, second, first)
        if memo.gains[walk.entry[first], second] > _MIN_GAIN and not walk.counters[FULL]:
            total += _regrow(walk, memo, rules, scorer, first, second)
        walk.change[walk.position[node]] = total


@step
def _take_back(walk: Walk, memo: Memo, node: int, home: int) -> None:
    while walk.position[node] != home:
        _swap(walk, walk.position[node] - (home < walk.position[node]))
    for i in range(walk.counters[N_UNDO] - 1, -1, -1):
        _flip(walk, memo, walk.undo[i, 0], walk.undo[i, 1])
        walk.entry[walk.undo[i, 0]] = walk.undo[i, 2]
    walk.counters[N_UNDO] = 0


@step
def _add_task(walk: Walk, node: int, place: int) -> None:
    task = walk.tasks[walk.counters[TAIL] % len(walk.tasks)]
    task[0], task[1] = node, place
    walk.counters[TAIL] += 1


@step
def _revisit_changed(walk: Walk) -> None:
    for i in range(walk.counters[N_UNDO]):
        for node in walk.undo[i, :2]:
            if not walk.queued[node]:
                walk.queued[node] = True
                _add_task(walk, node, BEST_PLACE)


@step
def _settle(walk: Walk, settled: Settled, memo: Memo) -> None:
    """End a round: keep its changes unless they lose."""
    score, counters = 0.0, walk.counters
    for entry in walk.entry:
        score += memo.scores[entry]
    gain = score - settled.score[0]
    counters[IDLE] = 0 if gain > CLEAR_GAIN else counters[IDLE] + 1
    counters[HEAD], counters[LAST], keep = counters[TAIL], -1, not gain <= -_MIN_GAIN
    settled.score[0] = score if keep else settled.score[0]
    for i in range(len(walk.order)):
        settled.order[i] = walk.order[i] = walk.order[i] if keep else settled.order[i]
        walk.position[walk.order[i]], walk.queued[i] = i, False
        if walk.key[i] != settled.key[i]:
            settled.key[i] = walk.key[i] = walk.key[i] if keep else settled.key[i]
            source = walk.is_parent[i] if keep else settled.is_parent[i]
            for other in range(len(source)):
                settled.is_parent[i, other] = walk.is_parent[i, other] = source[other]
            walk.entry[i] = UNKNOWN


@step
def _plan_reversal(walk: Walk, moving: np.ndarray, rng: Stream) -> None:
    """For a random edge, put the child, and its ancestors after the parent, before the parent."""
    n, count, child = len(walk.order), 0, 0
    for _ in range(8):
        child = walk.order[uniform_below(n, rng)] if count == 0 else child
        for other in walk.order[: n * (count == 0)]:
            moving[count] = other
            count += walk.is_parent[child, other]
    if count == 0:
        return
    parent = moving[uniform_below(count, rng)]
    count, moving[0] = 1, child
    for place in range(walk.position[child] - 1, walk.position[parent], -1):
        for i in range(count):
            if walk.is_parent[moving[i], walk.order[place]]:
                moving[count], count = walk.order[place], count + 1
                break
    for i in range(count):
        _add_task(walk, moving[count - 1 - i], walk.position[parent] + i)


@kernel
def work_off(
    walk: Walk,
    settled: Settled,
    memo: Memo,
    rules: Rules,
    scorer: Scorer,
    n_tasks: int,
    rng: Stream,
) -> None:
    """Do up to ``n_tasks`` tasks. A move that changes the score queues the nodes it touched."""
    walk, memo, rules = by_reference(walk), by_reference(memo), by_reference(rules)
    scorer, n, counters = by_reference(scorer), len(walk.order), walk.counters
    counters[FULL], is_known = False, False
    for _ in range(n_tasks):
        for node in range(n * (not is_known)):
            if walk.entry[node] == UNKNOWN and not _look_up(walk, memo, rules, scorer, node):
                return
        is_known = True
        if counters[LAST] < 0:
            if counters[REVERSALS] == 0:
                return
            counters[REVERSALS] -= 1
            counters[LAST] = counters[HEAD] + TASKS_PER_NODE * n
            _plan_reversal(walk, scorer.nodes[0], rng)
        if counters[HEAD] >= min(counters[TAIL], counters[LAST]):
            _settle(walk, by_reference(settled), memo)
            is_known = False
            continue
        task = walk.tasks[counters[HEAD] % len(walk.tasks)]
        node, target, home = task[0], task[1], walk.position[task[0]]
        if target == BEST_PLACE:
            walk.change[home] = 0.0
            _slide(walk, memo, rules, scorer, node, n - n)
            low = walk.position[node]
            _take_back(walk, memo, node, home)
            _slide(walk, memo, rules, scorer, node, n - 1)
            high = walk.position[node]
            _take_back(walk, memo, node, home)
            if counters[FULL]:
                return
            target = draw_index(walk.change, low, high + 1, _COLD, walk.change[n:], rng)
        if target == REGROW:
            _regrow(walk, memo, rules, scorer, node, _best_toggle(walk, memo, node))
        else:
            walk.change[home] = 0.0
            _slide(walk, memo, rules, scorer, node, target)
        if counters[FULL]:
            _take_back(walk, memo, node, home)
            return
        counters[HEAD] += 1
        if task[1] >= 0 or (
            task[1] == BEST_PLACE and walk.change[walk.position[node]] > CLEAR_GAIN
        ):
            _revisit_changed(walk)
        if task[1] == BEST_PLACE:
            walk.queued[node] = False
        counters[N_UNDO] = 0
