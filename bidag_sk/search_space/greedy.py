"""A greedy search over orders that needs no score tables."""

from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from numpy.random import Generator
from sklearn.base import BaseEstimator
from sklearn.utils._param_validation import Interval, StrOptions

from bidag_sk.chance import as_generator
from bidag_sk.data.estimator import TableInputMixin
from bidag_sk.graphs.dag import topological_order
from bidag_sk.scores.auto import fit_score
from bidag_sk.scores.base import Score
from bidag_sk.scores.gaussian import Cholesky, Gaussian, GaussianLikelihood
from bidag_sk.scores.likelihood import NO_NODES
from bidag_sk.search_space import reinsertion
from bidag_sk.search_space.constraints import Constraints
from bidag_sk.search_space.reinsertion import ASKING, BEST_PLACE, DONE, HEAD, REGROW, TAIL, UNKNOWN

_MAX_PARENTS = 24
_MEMO_BYTES = 2**27
_LOWEST = -1e200  # Stands in for -inf, so that differences are defined.


class GreedySearch(TableInputMixin, BaseEstimator):
    """A fast search for a high-scoring DAG, whose skeleton makes a good search space.

    It reinserts one node at a time at its best place in an order, and chooses parents by growing
    and shrinking. To leave a local optimum it reverses an edge by force, searches again nearby, and
    keeps the result unless it is worse.

    Parameters
    ----------
    structure_score : Score or "auto", default="auto"
        As the ``search_space`` of an estimator, ``"auto"`` means that estimator's score.
    n_restarts : int or "auto", default="auto"
        The number of forced reversals. ``"auto"`` goes on while they still help.
    random_state : int, RandomState or Generator, default=None

    Attributes
    ----------
    adjacency_matrix_ : ndarray of shape (n, n)
        The skeleton of ``dag_``.
    dag_ : ndarray of shape (n, n)
    log_score_ : float
    node_names_ : ndarray of shape (n,)

    References
    ----------
    Andrews et al. (2023). Fast scalable and accurate discovery of DAGs using the best order score
    search and grow-shrink trees. FLOP, arXiv:2510.04970.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> GreedySearch(random_state=0).fit(load_diabetes().data).adjacency_matrix_.shape
    (10, 10)
    """

    _parameter_constraints: ClassVar[dict[str, list]] = {
        "structure_score": [Score, StrOptions({"auto"})],
        "n_restarts": [Interval(Integral, 0, None, closed="left"), StrOptions({"auto"})],
        "random_state": ["random_state", Generator],
    }

    def __init__(
        self,
        structure_score: Score | str = "auto",
        *,
        n_restarts: int | str = "auto",
        random_state: Any = None,
    ) -> None:
        self.structure_score = structure_score
        self.n_restarts = n_restarts
        self.random_state = random_state

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """Search, and set ``adjacency_matrix_``. The arguments are those of `Score.fit`."""
        self._validate_params()
        score, _ = fit_score(self, self.structure_score, X, sample_weight)
        dag = self._search(score, Constraints.of(score), as_generator(self.random_state))
        dag = score._layout.unfold(dag)
        self.dag_, self.adjacency_matrix_ = dag.astype(int), (dag | dag.T).astype(int)
        self.log_score_, self.node_names_ = score._total(dag), score.node_names_
        return self

    def _search(self, score: Score, constraints: Constraints, rng: Generator) -> np.ndarray:
        """The best folded DAG found."""
        search, n = _Search(score, constraints, rng), constraints.layout.n
        best = search.descend()
        automatic = isinstance(self.n_restarts, str)
        patience, restart, last_gain = PATIENCE * n, 0, 0
        while restart < (
            min(last_gain + patience, 8 * patience) if automatic else int(self.n_restarts)
        ):
            if automatic and search.seconds > 0.5 + 0.02 * n:
                break
            restart += 1
            saved = search.save()
            found = search.restart()
            if found > best + 1e-3:
                last_gain = restart
            if found < best - 1e-6:
                search.restore(saved)
            else:
                best = found
        return search.walk.is_parent.T.copy()


PATIENCE = 5


class _Search:
    """Drives the kernels, and answers their questions about families."""

    def __init__(self, score: Score, constraints: Constraints, rng: Generator) -> None:
        self.likelihood, self.constraints, self.rng = score._likelihood, constraints, rng
        self.seconds = 0.0  # The estimated cost of the answers so far.
        self.known: dict[tuple[int, bytes], float] = {}
        n = constraints.layout.n
        cost = np.where(constraints.allowed, score._log_penalty, np.inf)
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
        is_parent = np.ascontiguousarray(constraints.required.T).copy()
        self.walk = reinsertion.Walk(
            np.arange(n),
            np.arange(n),
            is_parent,
            np.bitwise_xor.reduce(self.memo.salt[0] * is_parent, axis=1) ^ self.memo.salt[1],
            np.full(n, UNKNOWN),
            np.empty((3 * n + 1, 2), np.int64),
            np.zeros(n, dtype=bool),
            np.empty((128 * n, 3), np.int64),
            np.zeros(4, np.int64),
            np.empty(2 * n),
            np.empty(n, dtype=bool),
        )
        self.scorer = self._scorer(max(limit, int(is_parent.sum(axis=1).max())))

    def descend(self) -> float:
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
        walk.order[:] = topological_order(self.constraints.required, self.rules.tier, priority)
        walk.position[walk.order] = np.arange(n)
        score = self._sweep(REGROW)
        for _ in range(100):
            before, score = score, self._sweep(BEST_PLACE)
            if score < before + 1e-3:
                break
        return score

    def restart(self) -> float:
        """Reverse a random edge by force, and repair what that disturbs."""
        walk = self.walk
        for child in self.rng.integers(len(walk.order), size=8):
            parents = walk.is_parent[child].nonzero()[0]
            if len(parents):
                parent = parents[self.rng.integers(len(parents))]
                reinsertion.plan_reversal(walk, parent, child, self.scorer.nodes)
                break
        return self._finish()

    def save(self) -> list[np.ndarray]:
        return [array.copy() for array in self.walk[:4]]

    def restore(self, saved: list[np.ndarray]) -> None:
        for array, values in zip(self.walk, saved, strict=False):
            array[...] = values
        self.walk.entry[:] = UNKNOWN

    def _sweep(self, task: int) -> float:
        walk, n = self.walk, len(self.walk.order)
        walk.tasks[:n, 0], walk.tasks[:n, 1] = self.rng.permutation(n), task
        walk.counters[HEAD], walk.counters[TAIL] = 0, n
        walk.queued[:] = task == BEST_PLACE
        return self._finish()

    def _finish(self) -> float:
        """Do all tasks. Returns the score, without the penalties of required edges."""
        walk, memo, n = self.walk, self.memo, len(self.walk.order)
        last = walk.counters[HEAD] + 100 * n  # Only rounding in huge scores keeps tasks coming.
        while True:
            reinsertion.work_off(walk, memo, self.rules, self.scorer, 1 + 20_000 // n, self.rng)
            if walk.counters[ASKING] != DONE:
                self._answer(int(walk.counters[ASKING]), walk.asked)
            elif walk.counters[HEAD] >= min(walk.counters[TAIL], last):
                walk.counters[HEAD], walk.queued[:] = walk.counters[TAIL], False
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
        self.seconds += 1e-4 + likelihood.seconds(child, NO_NODES, len(others))
        toggled = np.full(len(is_parent), -np.inf)
        toggled[others], toggled[child] = scores[1:], max(scores[0], _LOWEST)
        self.known[child, parents.tobytes()] = scores[0]
        for parent in parents[~self.constraints.required[parents, child]]:
            rest = parents[parents != parent]
            if (key := (child, rest.tobytes())) not in self.known:
                self.known[key] = likelihood.family(child, rest)
            toggled[parent] = self.known[key]
        reinsertion.remember(memo, self.rules, child, is_parent, toggled)

    def _scorer(self, max_parents: int) -> reinsertion.Scorer:
        n = len(self.walk.order)
        if isinstance(self.likelihood, GaussianLikelihood):
            model, widths = self.likelihood.arrays, self.likelihood.moments.widths
            depth = int(np.sort(widths)[-max_parents - 2 :].sum())
        else:
            model, depth = (
                Gaussian(np.zeros((0, 0)), np.zeros(0), 0.0, 0.0, NO_NODES, np.zeros(0), 0.0),
                0,
            )
        work = Cholesky.empty(depth, len(model.mean), n)
        return reinsertion.Scorer(model, work, np.empty(n, np.int64), np.empty((2, n)), np.empty(n))
