"""The DAG that a chain over all DAGs changes, and the local scores that it computes on demand."""

import math
from typing import NamedTuple

import numpy as np

from bidag_sk.kernels.compiled import by_reference, pasted, signed, step, unsigned
from bidag_sk.kernels.random import scramble
from bidag_sk.kernels.simd import exp
from bidag_sk.likelihoods.evaluator import LOWEST, Terms, extend
from bidag_sk.likelihoods.fitted import Rules

CANDIDATE_BLOCK = 32  # An exchange scores this many possible parents at once, in vector registers.
LARGEST_GAIN = 500.0  # The log of a relative weight is cut off here, so that it cannot overflow.
_TOO_MANY = -1e100  # The log score for each parent above the limit. Dropping one is then a gain.
# An entry in the cache of local scores.
_FAMILY = np.dtype([("key", "i8"), ("score", "f8")], align=True)


class Graph(NamedTuple):
    """A DAG as lists of parents and children, with a workspace for moves."""

    parents: np.ndarray  # [node, :n_parents[node]], ascending, so that a score's rounding is fixed.
    n_parents: np.ndarray
    children: np.ndarray  # [node, :n_children[node]]
    n_children: np.ndarray
    barred: np.ndarray  # Marks the nodes that would close a cycle. All False between moves.
    found: np.ndarray  # Workspace: a list of the barred nodes.
    lists: np.ndarray  # Workspace: six parent sets.

    @classmethod
    def of(cls, dag: np.ndarray, max_parents: int) -> "Graph":
        n = len(dag)
        width = max(2 * max_parents + 2, CANDIDATE_BLOCK)
        graph = cls(
            np.zeros((n, width), np.int64),
            dag.sum(axis=0, dtype=np.int64),
            np.zeros((n, n), np.int16),
            dag.sum(axis=1, dtype=np.int64),
            np.zeros(n, bool),
            np.zeros(n + 1, np.int64),
            np.zeros((6, width), np.int64),
        )
        for lists, matrix in ((graph.parents, dag.T), (graph.children, dag)):
            owners, members = np.nonzero(matrix)
            lists[owners, np.arange(len(owners)) - np.searchsorted(owners, owners)] = members
        return graph

    def matrix(self) -> np.ndarray:
        children, places = np.nonzero(np.arange(self.parents.shape[1]) < self.n_parents[:, None])
        dag = np.zeros((len(self.parents),) * 2, bool)
        dag[self.parents[children, places], children] = True
        return dag


class TemperedScorer(NamedTuple):
    """Local scores with the edge prior, at one temperature, and two caches that change no answer.

    A hot replica's weights are blended with those of a *reference distribution*, which has only a
    penalty for each edge.

    The caches use Zobrist hashing: a family's key is the XOR of a random number for each parent
    and one for the child. An odd number marks a node with latent values. The key of a family
    with such a node also holds the ``epoch``, so that a redraw makes its cached score stale.
    """

    terms: Terms
    cost: np.ndarray  # The log penalty by [child, parent]: inf if forbidden, NaN if required.
    max_parents: int
    power: np.ndarray  # One number: the exponent of the score at this temperature.
    reference_power: np.ndarray  # One number: the exponent of the reference, 0 when coldest.
    reference: np.ndarray  # The log penalty of each edge under the reference distribution.
    salt: np.ndarray  # Random numbers for a node as parent, as child, and for a candidate block.
    epoch: np.ndarray  # One number: how often the latent values have been redrawn.
    families: np.ndarray  # The cache of local scores.
    block_keys: np.ndarray  # The keys of the cache of candidate blocks.
    # By slot: the weight of adding each candidate relative to adding none, and then its log
    # score. Adding none comes last in both rows.
    block_weights: np.ndarray
    others: np.ndarray  # This and the next are the workspace for scoring.
    answers: np.ndarray

    @classmethod
    def of(
        cls,
        terms: Terms,
        rules: Rules,
        reference: np.ndarray,
        n_slots: int,
        is_latent: np.ndarray,
    ) -> "TemperedScorer":
        """A scorer with empty caches. ``n_slots``, for candidate blocks, is a power of two."""
        salt = 2 * np.random.default_rng(0).integers(2**62, size=(3, len(rules.cost) + 1))
        salt[:2, :-1] += is_latent
        return cls(
            terms,
            rules.cost,
            rules.max_parents,
            np.ones(1),
            np.zeros(1),
            reference,
            salt,
            np.zeros(1, np.int64),
            np.zeros(16 * n_slots, _FAMILY),
            np.zeros(n_slots, np.int64),
            np.empty((n_slots, 2, CANDIDATE_BLOCK + 1)),
            np.zeros(CANDIDATE_BLOCK, np.int64),
            np.zeros(2 * CANDIDATE_BLOCK + 2),
        )


@pasted
def parents_of(graph: Graph, node: int) -> np.ndarray:
    """A view of a node's parents."""
    return graph.parents[node][: graph.n_parents[node]]


@step
def holds(nodes: np.ndarray, node: int) -> bool:
    """Whether ``node`` is among ``nodes``."""
    found = False
    for each in nodes:
        found |= each == node
    return found


@pasted
def toggled(nodes: np.ndarray, node: int, workspace: np.ndarray) -> np.ndarray:
    """Ascending ``nodes`` with ``node`` added or taken out, or just copied if it is -1."""
    return workspace[: _toggle(nodes, node, workspace)]


@step
def _toggle(nodes: np.ndarray, node: int, workspace: np.ndarray) -> int:
    """Write the result of `toggled`, and return its length."""
    count = 0
    waiting = node >= 0
    for each in nodes:  # While ``waiting``, the node's place has not been reached.
        if waiting and each > node:
            workspace[count] = node
            count = count + 1
        workspace[count] = each
        count = count + (each != node)
        waiting = waiting and each < node
    workspace[count] = node
    return count + waiting


@step
def set_parents(graph: Graph, node: int, parents: np.ndarray) -> None:
    """Replace a node's parents, and update the lists of children."""
    for parent in parents_of(graph, node):
        children = graph.children[parent]
        i = 0
        while children[i] != node:
            i += 1
        graph.n_children[parent] -= 1
        children[i] = children[graph.n_children[parent]]
    graph.n_parents[node] = len(parents)
    for i in range(len(parents)):
        graph.parents[node, i] = parent = parents[i]
        graph.children[parent, graph.n_children[parent]] = node
        graph.n_children[parent] += 1


@step
def bar_children(graph: Graph, node: int) -> int:
    """Bar a node's children, and count them for `lift_bars`."""
    for i in range(graph.n_children[node]):
        graph.found[i] = child = graph.children[node, i]
        graph.barred[unsigned(child)] = True
    return graph.n_children[node]


@step
def bar_descendants(graph: Graph, node: int) -> int:
    """Bar a node and its descendants, and count them for `lift_bars`."""
    found, barred = graph.found, graph.barred
    found[0] = node
    barred[node] = True
    done = 0
    count = 1
    while done < count:
        parent = unsigned(found[done])
        done = done + 1
        children = graph.children[parent]
        for i in range(graph.n_children[parent]):
            child = unsigned(children[i])
            found[count] = child  # Without a branch, which would often be mispredicted.
            count = count + (not barred[child])
            barred[child] = True
    return count


@step
def lift_bars(graph: Graph, count: int) -> None:
    """Free the ``count`` nodes that were barred last."""
    for node in graph.found[:count]:
        graph.barred[unsigned(node)] = False


@step
def reaches(graph: Graph, node: int, targets: np.ndarray) -> bool:
    """Whether one of ``targets`` is the node or descends from it."""
    count = bar_descendants(graph, node)
    found = False
    for target in targets:
        found |= graph.barred[target]
    lift_bars(graph, count)
    return found


@step
def _key(scorer: TemperedScorer, child: int, parents: np.ndarray, uses_epoch: int) -> int:
    """A family's hash. With ``uses_epoch`` it expires at each redraw, whatever its nodes."""
    key = scorer.salt[1, child]
    marks = key | uses_epoch
    for parent in parents:
        salt = scorer.salt[0, unsigned(parent)]
        key, marks = key ^ salt, marks | salt
    return key ^ scorer.epoch[0] * (marks & 1)


@step
def penalty(costs: np.ndarray, parents: np.ndarray) -> float:
    """The summed log penalties of the edges from ``parents``. Required edges are free."""
    total = 0.0
    for parent in parents:
        cost = costs[unsigned(parent)]
        total += 0.0 if math.isnan(cost) else cost
    return total


@step
def own_score(scorer: TemperedScorer, child: int, parents: np.ndarray) -> float:
    """A family's log score at no temperature, without the penalties of required edges."""
    key = _key(scorer, child, parents, signed(0))
    entry = scorer.families[unsigned(scramble(key) & (len(scorer.families) - 1))]
    if entry.key != key:
        extend(by_reference(scorer.terms), child, parents, parents[:0], scorer.answers)
        entry.key = key
        entry.score = scorer.answers[0] - penalty(scorer.cost[child], parents)
    return entry.score


@step
def family_score(scorer: TemperedScorer, child: int, parents: np.ndarray) -> float:
    """A family's log weight at the scorer's temperature."""
    if len(parents) > scorer.max_parents:
        return _TOO_MANY * (len(parents) - scorer.max_parents)
    score = scorer.power[0] * own_score(scorer, child, parents)
    share = scorer.reference_power[0]
    return score - share * penalty(scorer.reference[child], parents) if share else score


@step
def weigh_candidate_block(
    scorer: TemperedScorer, child: int, base: np.ndarray, candidate_block: int, members: np.ndarray
) -> int:
    """Weigh the parents ``base`` with each of a block's ``members``. Returns the cache slot."""
    power, share = scorer.power[0], scorer.reference_power[0]
    key = _key(scorer, child, base, signed(1)) ^ scorer.salt[2, candidate_block]
    key ^= np.float64(share).view(np.int64)
    slot = unsigned(scramble(key) & (len(scorer.block_keys) - 1))
    entry = scorer.block_weights[slot]
    answers = scorer.answers
    cost = scorer.cost[child]
    if scorer.block_keys[slot] == key:
        return slot
    others = scorer.others
    count = 0
    for member in members:
        others[count] = member
        count += cost[unsigned(member)] < math.inf and not holds(base, signed(member))
    extend(by_reference(scorer.terms), child, base, others[:count], answers)
    scorer.block_keys[slot] = key
    done = 0
    weights = entry[0]
    logs = entry[1]
    own = power * answers[0]
    weights[CANDIDATE_BLOCK] = 1.0
    logs[CANDIDATE_BLOCK] = own
    for i in range(CANDIDATE_BLOCK):
        logs[i] = -math.inf
        if done < count and members[i] == others[done]:
            done += 1
            if answers[done] > LOWEST:
                logs[i] = power * (answers[done] - cost[unsigned(members[i])])
                logs[i] -= share * scorer.reference[child, unsigned(members[i])] if share else 0.0
    for i in range(CANDIDATE_BLOCK):
        weights[i] = exp(min(logs[i] - own, LARGEST_GAIN))
    return slot
