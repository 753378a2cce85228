"""Drives the reinsertion kernels, and answers their questions about families."""

import copy

import numpy as np
from numpy.random import Generator

from bidag_sk.chance import new_stream
from bidag_sk.graphs.dag import topological_order
from bidag_sk.scores.fitted import FittedScore
from bidag_sk.scores.gaussian import Cholesky, Gaussian, GaussianLikelihood
from bidag_sk.scores.likelihood import NO_NODES
from bidag_sk.search import reinsertion
from bidag_sk.search.reinsertion import ASKING, BEST_PLACE, DONE, HEAD, REGROW, TAIL, UNKNOWN
from bidag_sk.search_space.constraints import Constraints

_MAX_PARENTS = 24  # No table could hold a larger family.
_MEMO_BYTES = 2**27  # Beyond this, remembered families are forgotten and scored again.
_CALL_SECONDS = 1e-4  # What Python adds to each question.
_GROUP_SIZE = 6  # Parents whose subsets are scored in one call; more cost more than they save.
_LOWEST = -1e200  # Stands in for -inf, so that differences are defined.


class Climber:
    """A DAG with an order. Changes are tentative until they are settled."""

    def __init__(self, score: FittedScore, constraints: Constraints, rng: Generator) -> None:
        self.likelihood, self.constraints, self.rng = score.likelihood, constraints, rng
        self.stream = new_stream(rng)
        self.seconds = 0.0  # The estimated cost of the answers so far.
        self.known: dict[tuple[int, bytes], float] = {}
        n = constraints.layout.n
        cost = np.where(constraints.allowed, score.log_penalty, np.inf)
        cost[constraints.required] = np.nan
        limit = min(constraints.max_parents, _MAX_PARENTS)
        self.rules = reinsertion.Rules(np.ascontiguousarray(cost.T), constraints.layout.tier, limit)
        capacity = int(np.clip(_MEMO_BYTES // (4 * n), 8 * n, 2000 * n))
        self.memo = reinsertion.Memo(
            rng.integers(2**63, size=(2, n)),
            np.full(2 << capacity.bit_length(), UNKNOWN, np.int32),
            np.empty(capacity, np.int64),
            np.empty(capacity),
            np.empty((capacity, n), np.float32),
            np.zeros(1, np.int64),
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
            np.empty(n, dtype=bool),
        )
        self.settled = copy.deepcopy(self.walk._replace(undo=NO_NODES))
        self.settled_score = 0.0
        self._set_parents(constraints.required)
        self.scorer = self._scorer()

    @property
    def dag(self) -> np.ndarray:
        return self.walk.is_parent.T.copy()

    def descend(self) -> None:
        """From an order that keeps related nodes close, reinsert all nodes until none gains."""
        walk, n = self.walk, len(self.walk.order)
        self._finish()
        affinity = self.memo.gains[walk.entry]
        affinity = np.maximum(affinity, affinity.T)
        priority, pull = np.full(n, n), affinity.max(axis=0)
        for place in range(n):  # Prim's order, so that each node follows its strongest link.
            waiting = np.flatnonzero(priority == n)
            node = waiting[pull[waiting].argmax()]
            priority[node] = place
            pull = np.maximum(pull, affinity[node]) if place else affinity[node]
        self._set_order(topological_order(self.constraints.required, self.rules.tier, priority))
        score = self._sweep(REGROW)
        for _ in range(100):
            before, score = score, self._sweep(BEST_PLACE)
            if score < before + 1e-3:
                break
        self.settle(keep=True)

    def start_at(self, dag: np.ndarray) -> None:
        self._set_order(topological_order(dag, self.rules.tier, self.rng.permutation(len(dag))))
        self._set_parents(dag)
        self._sweep(REGROW)
        self.settle(keep=True)

    def force_reversal(self) -> float:
        """Reverse a random edge. Returns the gain since the last settlement."""
        walk = self.walk
        for child in self.rng.integers(len(walk.order), size=8):
            parents = walk.is_parent[child].nonzero()[0]
            if len(parents):
                parent = parents[self.rng.integers(len(parents))]
                reinsertion.plan_reversal(walk, parent, child, self.scorer.nodes)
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
            reinsertion.work_off(walk, memo, self.rules, self.scorer, batch, self.stream)
            if walk.counters[ASKING] != DONE:
                self._answer(int(walk.counters[ASKING]), walk.asked)
            elif walk.counters[HEAD] >= min(walk.counters[TAIL], last):
                return float(memo.scores[walk.entry].sum())

    def _answer(self, child: int, is_parent: np.ndarray) -> None:
        memo, likelihood = self.memo, self.likelihood
        if memo.size[0] == len(memo.keys):
            memo.slots[:], memo.size[0], self.walk.entry[:] = UNKNOWN, 0, UNKNOWN
            return
        parents = is_parent.nonzero()[0]
        others = np.flatnonzero(self.constraints.allowed[:, child] & ~is_parent)
        others = others[: len(others) * (len(parents) < self.rules.max_parents)]
        (scores,) = likelihood.families(child, parents, NO_NODES, others, 1)
        self.seconds += _CALL_SECONDS + likelihood.seconds(child, NO_NODES, len(others))
        toggled = np.full(len(is_parent), -np.inf)
        toggled[others], toggled[child] = scores[1:], max(scores[0], _LOWEST)
        self.known[child, parents.tobytes()] = scores[0]
        optional = parents[~self.constraints.required[parents, child]]
        toggled[optional] = self._without_each(child, parents, optional)
        reinsertion.remember(memo, self.rules, child, is_parent, toggled)

    def _without_each(self, child: int, parents: np.ndarray, optional: np.ndarray) -> list[float]:
        """The score of the family as it loses each of its ``optional`` parents."""
        likelihood, known = self.likelihood, self.known
        keys = {v: (child, parents[parents != v].tobytes()) for v in optional.tolist()}
        new = [v for v, key in keys.items() if key not in known]
        while new:
            # A call has a cost of its own, so one for all subsets of a few parents may be cheaper.
            group = np.array(new[:_GROUP_SIZE])
            if len(group) == 1 or likelihood.seconds(child, group, 0) >= _CALL_SECONDS * len(group):
                parent = new.pop(0)
                known[keys[parent]] = likelihood.family(child, parents[parents != parent])
                continue
            fixed = parents[(parents[:, None] != group).all(axis=1)]
            scores = likelihood.families(child, fixed, group, NO_NODES, len(group))
            for bit in range(len(group)):
                known[keys[new.pop(0)]] = scores[len(scores) - 1 - (1 << bit), 0]
        return [known[key] for key in keys.values()]

    def _scorer(self) -> reinsertion.Scorer:
        n = len(self.walk.order)
        if isinstance(self.likelihood, GaussianLikelihood):
            model, widths = self.likelihood.arrays, self.likelihood.moments.widths
            depth = int(np.sort(widths)[-_MAX_PARENTS - 3 :].sum())
        else:
            model = Gaussian(np.zeros((0, 0)), np.zeros(0), 0.0, 0.0, NO_NODES, np.zeros(0), 0.0)
            depth = 0
        work = Cholesky.empty(depth, len(model.mean), n)
        return reinsertion.Scorer(model, work, np.empty(n, np.int64), np.empty((2, n)), np.empty(n))
