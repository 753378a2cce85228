"""A chain over all DAGs. Between runs of moves, it redraws what is latent and trades patches."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from bidag_sk.chance import Stream, new_stream, uniform, uniform_below
from bidag_sk.compiled import by_reference, kernel
from bidag_sk.graphs.batch import DagBatch
from bidag_sk.mcmc.block_move import Blocks, Room, redraw_block
from bidag_sk.mcmc.chains import PartitionChain
from bidag_sk.mcmc.graph import PAGE, Graph, Scorer, family_score, parents_of
from bidag_sk.mcmc.graph_moves import (
    GRAPH_MOVES,
    Jumps,
    add_or_drop,
    exchange_parent,
    jump,
    turn_edge,
)
from bidag_sk.mcmc.trade import trade
from bidag_sk.scores.likelihood import Likelihood
from bidag_sk.scores.oracle import Oracle
from bidag_sk.scores.prior.constraints import Rules
from bidag_sk.scores.unknowns import Unknowns
from bidag_sk.tables.packed import Tables

_PAGES_PER_NODE, _MOST_PAGES = 512, 2**17  # Remembered by each chain: at most 100 MB in all.
_LATENT_PAGES = 16  # Per node, where each round forgets them.


class Guide(NamedTuple):
    """Where moves are tried. Any guide keeps the posterior."""

    shortlists: np.ndarray  # Page 0 of each node. It may be padded with the node itself.
    pages: np.ndarray  # The other pages, which hold all nodes between them.
    nodes: np.ndarray  # An exchange is for a random one of these,
    pairs: np.ndarray  # and a turn for a random one of these.
    jumps: Jumps
    blocks: Blocks
    shares: np.ndarray  # Cumulative: of exchanges in the shortlist, then of `GRAPH_MOVES`.


@dataclass(frozen=True)
class Target:
    """What the chains share.

    A round is ``period`` steps. Before each trade, the companion takes its steps on ``tables``.
    """

    likelihood: Likelihood
    unknowns: Unknowns | None
    rules: Rules
    power: float
    guide: Guide
    seconds_per_step: float
    period: int
    tables: Tables | None = None
    companion_steps: int = 0
    rounds_per_trade: int = 1

    def frozen(self) -> "Target":
        """As kernels expect it, however it travelled."""
        guide = Guide(*map(writeable, self.guide))
        tables = None if self.tables is None else self.tables.frozen()
        return replace(self, rules=writeable(self.rules), guide=guide, tables=tables)


def writeable(value: Any) -> Any:
    """A read-only array is another type to numba, and would be compiled for again."""
    if isinstance(value, tuple):
        return type(value)(*map(writeable, value))
    is_locked = isinstance(value, np.ndarray) and not value.flags.writeable
    return np.array(value) if is_locked else value


class FullChain:
    """A save is an array of the DAG's edges, each as ``child * n + parent``, ascending."""

    def __init__(self, target: Target, dag: np.ndarray, rng: Generator) -> None:
        self.graph, self.rng = Graph.of(dag, target.rules.max_parents), new_stream(rng)
        self.latent = None if target.unknowns is None else target.unknowns.start(rng)
        self.companion: PartitionChain | None = None
        self.moves, self.n_steps = np.zeros((len(GRAPH_MOVES) + 1, 2), np.int64), 0
        self._scoring: tuple[Oracle, Scorer, np.ndarray] | None = None
        self._room: Room | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_scoring": None, "_room": None}

    def seconds_per_step(self, target: Target) -> float:
        return target.seconds_per_step

    def tallies(self) -> dict[str, np.ndarray]:
        own = dict(zip((*GRAPH_MOVES, "trade"), self.moves, strict=True))
        return own | ({} if self.companion is None else self.companion.tallies())

    def accompany(self, companion: PartitionChain) -> None:
        self.companion, self.spare = companion, Graph(*(each.copy() for each in self.graph))

    def run(self, target: Target, gaps: np.ndarray) -> np.ndarray:
        """The DAG after each gap of steps."""
        saved = np.empty(len(gaps), object)
        if self.latent is None and self.companion is None:
            saved[:] = self._walk(target, gaps)
            return saved
        for i, left in enumerate(gaps.tolist()):
            while left:
                length = min(left, target.period - self.n_steps % target.period)
                (saved[i],), left = self._walk(target, np.array([length])), left - length
                self.n_steps += length
                if self.n_steps % target.period == 0:
                    self._end_round(target)
        return saved

    def _end_round(self, target: Target) -> None:
        oracle, scorer = self._scorer(target)
        companion, tables = self.companion, target.tables
        is_due = self.n_steps % (target.period * target.rounds_per_trade) == 0
        if companion is not None and tables is not None and is_due:
            companion.run(tables, np.array([target.companion_steps]))
            trade(self.graph, self.spare, scorer, tables, companion.dag, self.moves[-1], self.rng)
            oracle.check()
        if self.latent is not None and target.unknowns is not None:
            scorer.epoch[0] += 1
            if self.latent.redraw(target.unknowns, *self.graph.edges()):
                oracle.use(self.latent.likelihood(target.unknowns))
                self._scoring = oracle, scorer._replace(terms=oracle.terms), target.guide.shortlists

    def _scorer(self, target: Target) -> tuple[Oracle, Scorer]:
        if self._scoring is None:
            likelihood, per_node = target.likelihood, _PAGES_PER_NODE
            if self.latent is not None and target.unknowns is not None:
                likelihood, per_node = self.latent.likelihood(target.unknowns), _LATENT_PAGES
            self._scoring = *scorer_for(likelihood, target, per_node), target.guide.shortlists
        oracle, scorer, shortlists = self._scoring
        if shortlists is not target.guide.shortlists:
            scorer.page_keys[:], self._scoring = 0, (oracle, scorer, target.guide.shortlists)
        return oracle, scorer

    def _walk(self, target: Target, gaps: np.ndarray) -> np.ndarray:
        (oracle, scorer), graph = self._scorer(target), self.graph
        saved, done = np.empty(len(gaps), object), 0
        room = self._room = self._room or Room.of(len(graph.parents))
        while done < len(gaps):
            usual = (len(gaps) - done - 1) * (int(graph.n_parents.sum()) + len(graph.parents))
            edges = np.empty(usual + graph.parents.size, np.int32)
            ends = np.zeros(len(gaps) - done + 1, np.int64)
            count = _run_moves(
                graph, scorer, target.guide, room, gaps[done:], edges, ends, self.moves, self.rng
            )
            oracle.check()
            for k in range(count):
                saved[done + k] = edges[ends[k] : ends[k + 1]].copy()
            done += count
        return saved


def scorer_for(likelihood: Likelihood, target: Target, per_node: int) -> tuple[Oracle, Scorer]:
    n = len(target.rules.cost)
    oracle = Oracle(likelihood, n, target.rules.max_parents)
    n_pages = min(1 << (per_node * n - 1).bit_length(), _MOST_PAGES)
    return oracle, Scorer.of(oracle.terms, target.rules, target.power, n_pages)


def as_batch(saves: np.ndarray, n: int) -> DagBatch:
    children, parents = np.divmod(np.concatenate(saves.tolist()), np.int32(n))
    return DagBatch(n, np.cumsum([0, *map(len, saves)]), parents, children)


def log_scores(oracle: Oracle, scorer: Scorer, dags: DagBatch) -> np.ndarray:
    """To the scorer's power, and without the penalties of required edges."""
    scores = np.zeros(dags.size)
    _score_dags(scorer, dags, dags.parents.astype(np.int64), scores)
    oracle.check()
    return scores


@kernel
def _score_dags(scorer: Scorer, dags: DagBatch, parents: np.ndarray, out: np.ndarray) -> None:
    scorer = by_reference(scorer)
    for k in range(len(out)):
        end, total = dags.starts[k], 0.0
        for child in range(dags.n):
            begin = end
            while end < dags.starts[k + 1] and dags.children[end] == child:
                end += 1
            total += family_score(scorer, child, parents[begin:end])
        out[k] = total


@kernel
def _run_moves(
    graph: Graph,
    scorer: Scorer,
    guide: Guide,
    room: Room,
    gaps: np.ndarray,
    edges: np.ndarray,
    ends: np.ndarray,
    tallies: np.ndarray,
    rng: Stream,
) -> int:
    """Save the edges after each gap. Returns how many gaps there was room for."""
    n, largest = len(graph.parents), graph.parents.size
    graph, scorer, jumps = by_reference(graph), by_reference(scorer), guide.jumps
    room, blocks = by_reference(room), guide.blocks
    for k in range(len(gaps)):
        if ends[k] + largest > len(edges):
            return k
        for _ in range(gaps[k]):
            choice = uniform(rng)
            if choice < guide.shares[1]:
                node, page = guide.nodes[uniform_below(len(guide.nodes), rng)], 0
                if choice >= guide.shares[0]:
                    page = 1 + uniform_below(len(guide.pages), rng)
                members = guide.pages[page - 1] if page else guide.shortlists[node]
                move, made = 0, exchange_parent(graph, scorer, node, page, members[:PAGE], rng)
            elif choice < guide.shares[2]:
                node = uniform_below(n, rng)
                move, made = 1, add_or_drop(graph, scorer, node, guide.shortlists[node], rng)
            elif choice < guide.shares[3]:
                pair = guide.pairs[uniform_below(len(guide.pairs), rng)]
                move, made = 2, turn_edge(graph, scorer, pair[0], pair[1], rng)
            elif choice < guide.shares[4]:
                j = uniform_below(len(jumps.starts) - 1, rng)
                toggles = jumps.edges[jumps.starts[j] : jumps.starts[j + 1]]
                move, made = 3, jump(graph, scorer, toggles, rng)
            else:
                j = blocks.lottery[uniform_below(len(blocks.lottery), rng)]
                made = redraw_block(graph, scorer, blocks.nodes[j], blocks.candidates[j], room, rng)
                move = 4
            tallies[move, 0] += 1
            tallies[move, 1] += made
        end = ends[k]
        for child in range(n):
            for parent in parents_of(graph, child):
                edges[end], end = child * n + parent, end + 1
        ends[k + 1] = end
    return len(gaps)
