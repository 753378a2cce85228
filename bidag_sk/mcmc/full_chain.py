"""A chain over all DAGs: what it samples, its state, and what its kernel needs."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from bidag_sk.graphs.batch import DagBatch
from bidag_sk.kernels.chance import new_stream
from bidag_sk.kernels.compiled import by_reference, kernel
from bidag_sk.kernels.pointers import Pinned, writeable
from bidag_sk.mcmc.block_move import Room
from bidag_sk.mcmc.graph import Graph, Scorer, own_score
from bidag_sk.mcmc.ladder import ROUND_TRIPS, Ladder, Schedule, run_ladder
from bidag_sk.mcmc.moves import MOVES, Guide
from bidag_sk.scores.gaussian.cells import GaussianCells
from bidag_sk.scores.latent.table import LatentTable, Request
from bidag_sk.scores.likelihood import Likelihood
from bidag_sk.scores.oracle import Oracle, Terms
from bidag_sk.scores.prior.constraints import Rules

# Pages of scores that a chain remembers, for each node and in all (100 MB). Cells make them stale.
_PAGES_PER_NODE, _MOST_PAGES, _FLEETING_PAGES = 512, 2**17, 16
SAVE = np.dtype([("edges", object), ("score", float)])  # Each edge is ``child * n + parent``.


class Reference(NamedTuple):
    """What takes the score's place as a rung heats up."""

    edges: np.ndarray = np.zeros((0, 0))  # Their costs, by child and parent.
    cells: np.ndarray | None = None


@dataclass(frozen=True)
class Target:
    """What the chains share. ``period`` and ``stride`` are those of a `Schedule`."""

    likelihood: Likelihood
    unknowns: LatentTable | None
    rules: Rules
    power: float
    guide: Guide
    seconds_per_step: float = 1e-6  # Of one rung.
    period: int = 1
    betas: np.ndarray = field(default_factory=lambda: np.ones(1))
    reference: Reference = field(default_factory=Reference)
    fixed_penalty: float = 0.0  # That of the required edges.
    stride: int = 1

    def frozen(self) -> "Target":
        """As kernels expect it, however it travelled."""
        fields = {name: writeable(getattr(self, name)) for name in ("rules", "guide", "reference")}
        return replace(self, **fields)

    def dags(self, saves: np.ndarray) -> DagBatch:
        edges, n = saves["edges"].tolist(), len(self.rules.cost)
        children, parents = np.divmod(np.concatenate(edges), np.int32(n))
        return DagBatch(n, np.cumsum([0, *map(len, edges)]), parents, children)

    def log_scores(self, saves: np.ndarray) -> np.ndarray:
        return self.power * (saves["score"] - self.fixed_penalty)

    def score_dags(self, dags: DagBatch) -> np.ndarray:
        """By the target's own likelihood, and without the penalties of required edges."""
        oracle = Oracle(self.likelihood, dags.n, self.rules.max_parents)
        scorer, scores = self.scorer(oracle.terms, _FLEETING_PAGES), np.zeros(dags.size)
        _score_dags(scorer, dags, dags.parents.astype(np.int64), scores)
        oracle.check()
        return scores

    def scorer(self, terms: Terms, per_node: int) -> Scorer:
        n_pages = min(1 << (per_node * len(self.rules.cost) - 1).bit_length(), _MOST_PAGES)
        is_latent, table = np.ones(len(self.rules.cost), bool), self.unknowns
        if table is not None and isinstance(table.model, GaussianCells):  # Others refit all scores.
            is_latent = np.isin(table.windows.variable, table.cells.variables)
        return Scorer.of(terms, self.rules, self.reference.edges, n_pages, is_latent)


class Replica(NamedTuple):
    dag: np.ndarray
    cells: Any = None  # A state of the table's cell model.


class FullChain:
    MOVES = tuple(move.name for move in MOVES)

    def __init__(self, target: Target, replicas: list[Replica], rng: Generator) -> None:
        graphs = [Graph.of(each.dag, target.rules.max_parents) for each in replicas]
        self.ladder, self.rng = Ladder.of(graphs), new_stream(rng)
        self.cells = [copy.deepcopy(each.cells) for each in replicas]
        self._bound: _Bound | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bound": None}

    @property
    def round_trips(self) -> int:
        """How often a replica went from the first rung to the last, and back."""
        return int(self.ladder.counters[ROUND_TRIPS])

    def dags(self) -> list[np.ndarray]:
        """By rung."""
        return [Graph(*(x[k] for x in self.ladder.graphs)).matrix() for k in self.ladder.holder]

    def replicas(self) -> list[Replica]:
        """By rung. They stay as they are when the chain moves on."""
        return [
            *map(Replica, self.dags(), copy.deepcopy([self.cells[k] for k in self.ladder.holder]))
        ]

    def seconds_per_step(self, target: Target) -> float:
        return target.seconds_per_step * len(self.cells)

    def tallies(self) -> np.ndarray:
        return self.ladder.moves[0]

    def redraw(self, target: Target, count: int) -> np.ndarray:
        """Redraw the first replica's cells alone. Returns their mean estimate of a reference."""
        assert target.unknowns is not None
        bound, total = self._bind(target), np.zeros(())
        self.ladder.heat[0, :2] = target.power, 0
        for _ in range(count):
            bound.redraws[0](bound.requests[0])
            bound.check()
            total = total + target.unknowns.model.estimate(self.cells[0]) / count
        self.ladder.epochs[0] += len(self.cells)
        return total

    def run(self, target: Target, gaps: np.ndarray, betas: np.ndarray | None = None) -> np.ndarray:
        """A `SAVE` after each gap of steps. ``betas`` heat the first rung during each."""
        bound, saved, done = self._bind(target), np.empty(len(gaps), SAVE), 0
        betas, graphs = np.ones(len(gaps)) if betas is None else betas, self.ladder.graphs
        rounds = np.array(target.betas), target.power, target.period, target.stride
        schedule = Schedule(*rounds, bound.addresses, bound.tables)
        while done < len(gaps):
            left, n = len(gaps) - done, graphs.parents.shape[1]
            usual = (left - 1) * (int(graphs.n_parents.sum(axis=1).max()) + n)
            edges = np.empty(usual + graphs.parents[0].size, np.int32)
            ends, scores = np.zeros(left + 1, np.int64), np.empty(left)
            state = self.ladder, schedule, bound.scorer, target.guide, bound.room
            count = run_ladder(*state, gaps[done:], betas[done:], edges, ends, scores, self.rng)
            bound.check()
            for k in range(count):
                saved[done + k] = edges[ends[k] : ends[k + 1]].copy(), scores[k]
            done += count
        return saved

    def _bind(self, target: Target) -> "_Bound":
        if self._bound is None or self._bound.reference is not target.reference:
            self._bound = _Bound(self, target)
        if self._bound.shortlists is not target.guide.shortlists:
            self._bound.scorer.page_keys[:], self._bound.shortlists = 0, target.guide.shortlists
        return self._bound


class _Bound:
    """What a chain's kernel points to. It holds no state of the chain, and cannot be pickled."""

    def __init__(self, chain: FullChain, target: Target) -> None:
        n, most, ladder = len(target.rules.cost), target.rules.max_parents, chain.ladder
        self.reference, self.shortlists = target.reference, target.guide.shortlists
        self.room, self.requests, self.redraws = Room.of(n), [], []
        model = target.unknowns and target.unknowns.model
        likelihoods = map(model.likelihood, chain.cells) if model else [target.likelihood]
        self.oracles = [Oracle(each, n, most) for each in likelihoods]
        self.tables = np.array([oracle.terms.terms for oracle in self.oracles])
        for k, oracle in enumerate(self.oracles):
            oracle.table = self.tables[k]
            if model:
                own = ladder.graphs.parents[k], ladder.graphs.n_parents[k], ladder.heat[k]
                self.requests.append(request := Pinned(Request(*own, chain.rng)))
                self.redraws.append(
                    model.bind(chain.cells[k], oracle, request, self.reference.cells)
                )
        pairs = zip(self.redraws, self.requests, strict=True)
        self.addresses = np.array([(*x[:2], y.address) for x, y in pairs], int).reshape(-1, 3)
        terms = self.oracles[0].terms
        terms = terms._replace(terms=terms.terms.copy())
        self.scorer = target.scorer(terms, _FLEETING_PAGES if model else _PAGES_PER_NODE)

    def check(self) -> None:
        for oracle in self.oracles:
            oracle.check()


@kernel
def _score_dags(scorer: Scorer, dags: DagBatch, parents: np.ndarray, out: np.ndarray) -> None:
    scorer = by_reference(scorer)
    for k in range(len(out)):
        end, total = dags.starts[k], 0.0
        for child in range(dags.n):
            begin = end
            while end < dags.starts[k + 1] and dags.children[end] == child:
                end += 1
            total += own_score(scorer, child, parents[begin:end])
        out[k] = total
