"""Drives the reinsertion kernels."""

import copy

import numpy as np
from numpy.random import Generator

from bidag_sk.chance import new_stream
from bidag_sk.graphs.dag import topological_order
from bidag_sk.scores.likelihood import NO_NODES, Likelihood
from bidag_sk.scores.oracle import Oracle
from bidag_sk.search import reinsertion
from bidag_sk.search.reinsertion import BEST_PLACE, FULL, HEAD, REGROW, TAIL, UNKNOWN
from bidag_sk.search_space.constraints import Constraints, Rules

_MAX_PARENTS = 24  # No table could hold a larger family.
_MEMO_BYTES = 2**26  # Beyond this, remembered families are forgotten and scored again.
_SECONDS_PER_CALL = 0.3  # Of scoring in one kernel, so that Ctrl-C is heard.


class Climber:
    """A DAG with an order. Changes are tentative until they are settled."""

    def __init__(
        self, likelihood: Likelihood, constraints: Constraints, rules: Rules, rng: Generator
    ) -> None:
        self.constraints, self.rng, n = constraints, rng, constraints.layout.n
        self.stream = new_stream(rng)
        self.seconds = 0.0  # The estimated cost of the families scored so far.
        self.seconds_per_family = likelihood.seconds(n - 1, np.arange(min(2, n - 1)), n) / 2
        self.rules = rules._replace(max_parents=min(rules.max_parents, _MAX_PARENTS))
        self.oracle = Oracle(likelihood, n, rules.max_parents)
        capacity = int(np.clip(_MEMO_BYTES // (4 * n), 8 * n, 2000 * n))
        self.memo = reinsertion.Memo(
            rng.integers(2**63, size=(2, n)),
            np.full(2 << capacity.bit_length(), UNKNOWN, np.int32),
            np.empty(capacity, np.int64),
            np.empty(capacity),
            np.empty((capacity, n), np.float32),
            np.zeros(2, np.int64),
        )
        self.walk = reinsertion.Walk(
            np.arange(n),
            np.arange(n),
            np.zeros((n, n), dtype=bool),
            np.zeros(n, np.int64),
            np.full(n, UNKNOWN),
            np.empty((3 * n + 1, 2), np.int64),
            np.zeros(n, dtype=bool),
            np.empty((128 * n, 3), np.int64),
            np.zeros(4, np.int64),
            np.empty(2 * n),
        )
        self.settled = copy.deepcopy(self.walk._replace(undo=NO_NODES))
        self.settled_score = 0.0
        self._set_parents(constraints.required)
        room = np.empty((2, n), np.int64), np.empty(n + 1), np.empty(n)
        self.scorer = reinsertion.Scorer(self.oracle.terms, *room)

    @property
    def dag(self) -> np.ndarray:
        return self.walk.is_parent.T.copy()

    def descend(self, order: np.ndarray | None = None) -> None:
        """Reinsert all nodes until none gains."""
        self._set_order(self._close_order() if order is None else order)
        score = self._sweep(REGROW)
        for _ in range(100):
            before, score = score, self._sweep(BEST_PLACE)
            if score < before + 1e-3:
                break
        self.settle(keep=True)

    def start_at(self, dag: np.ndarray) -> None:
        self._set_order(topological_order(dag, self.rules.tier, self.rng.permutation(len(dag))))
        self._set_parents(
            dag & (dag.sum(axis=0) <= self.rules.max_parents) | self.constraints.required
        )
        self._sweep(REGROW)
        self.settle(keep=True)

    def force_reversal(self) -> float:
        """Reverse a random edge. Returns the gain since the last settlement."""
        walk = self.walk
        for child in self.rng.integers(len(walk.order), size=8):
            parents = walk.is_parent[child].nonzero()[0]
            if len(parents):
                parent = parents[self.rng.integers(len(parents))]
                reinsertion.plan_reversal(walk, parent, child, self.scorer.nodes[0])
                break
        return self._finish(walk.counters[TAIL] - walk.counters[HEAD]) - self.settled_score

    def repair(self) -> float:
        """Reinsert the nodes that were disturbed. Returns the gain since the last settlement."""
        return self._finish() - self.settled_score

    def changed(self) -> np.ndarray:
        return (self.walk.key != self.settled.key).nonzero()[0]

    def settle(self, keep: bool) -> None:
        """Keep the changes, or take them back."""
        walk, changed = self.walk, self.changed()
        source, target = (walk, self.settled) if keep else (self.settled, walk)
        target.order[:], target.position[:] = source.order, source.position
        target.is_parent[changed], target.key[changed] = (
            source.is_parent[changed],
            source.key[changed],
        )
        walk.counters[HEAD], walk.queued[:] = walk.counters[TAIL], False
        if keep:
            self.settled_score = self._finish(0)
        else:
            walk.entry[changed] = UNKNOWN

    def _close_order(self) -> np.ndarray:
        """Prim's order, in which each node follows its strongest link."""
        self._finish()
        affinity, n = self.memo.gains[self.walk.entry], len(self.walk.order)
        affinity = np.maximum(affinity, affinity.T)
        priority, pull = np.full(n, n), affinity.max(axis=0)
        for place in range(n):
            waiting = np.flatnonzero(priority == n)
            node = waiting[pull[waiting].argmax()]
            priority[node] = place
            pull = np.maximum(pull, affinity[node]) if place else affinity[node]
        return topological_order(self.constraints.required, self.rules.tier, priority)

    def _set_order(self, order: np.ndarray) -> None:
        self.walk.order[:], self.walk.position[:] = order, np.argsort(order)

    def _set_parents(self, dag: np.ndarray) -> None:
        walk, salt = self.walk, self.memo.salt
        walk.is_parent[:], walk.entry[:] = dag.T, UNKNOWN
        walk.key[:] = np.bitwise_xor.reduce(salt[0] * dag.T, axis=1) ^ salt[1]

    def _sweep(self, task: int) -> float:
        walk, n = self.walk, len(self.walk.order)
        walk.tasks[:n, 0], walk.tasks[:n, 1] = self.rng.permutation(n), task
        walk.counters[HEAD], walk.counters[TAIL] = 0, n
        walk.queued[:] = task == BEST_PLACE
        return self._finish()

    def _finish(self, n_tasks: int | None = None) -> float:
        """Do some or all tasks. Returns the score, without the penalties of required edges."""
        walk, memo, n = self.walk, self.memo, len(self.walk.order)
        # Only rounding in huge scores keeps tasks coming for ever.
        last = walk.counters[HEAD] + (100 * n if n_tasks is None else n_tasks)
        while True:
            batch = min(1 + 20_000 // n, int(last - walk.counters[HEAD]))
            before = int(memo.size[0])
            memo.size[1] = min(
                before + 1 + _SECONDS_PER_CALL / self.seconds_per_family, len(memo.keys)
            )
            reinsertion.work_off(walk, memo, self.rules, self.scorer, batch, self.stream)
            self.oracle.check()
            self.seconds += (int(memo.size[0]) - before) * self.seconds_per_family
            if not walk.counters[FULL]:
                if walk.counters[HEAD] >= min(walk.counters[TAIL], last):
                    return float(memo.scores[walk.entry].sum())
            elif memo.size[0] == len(memo.keys):
                memo.slots[:], memo.size[0], walk.entry[:] = UNKNOWN, 0, UNKNOWN
