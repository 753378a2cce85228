"""Chains over all DAGs: independent starts, pilot runs, and companions where they pay."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import sparse

from bidag_sk.graphs.batch import DagBatch
from bidag_sk.graphs.dag import topological_order
from bidag_sk.mcmc.chains import PartitionChain
from bidag_sk.mcmc.full_chain import FullChain, Target, as_batch, log_scores, scorer_for, writeable
from bidag_sk.mcmc.graph import PAGE
from bidag_sk.mcmc.guidance import Slowness, better_guide, first_guide
from bidag_sk.mcmc.sampler import ALWAYS_TEMPERED, Judge, Sampler
from bidag_sk.mcmc.starts import random_order
from bidag_sk.mcmc.tabled_sampler import ChainState, TabledSampler
from bidag_sk.scores.prior.climber import Climber
from bidag_sk.search.annealing import exact_best
from bidag_sk.search.greedy import improved, restart
from bidag_sk.search.plan import Settings
from bidag_sk.tables.build import TableBuilder

MAX_COMPLETE = 18  # Variables. Up to here, tables of all parent sets are worth their cost.
_PILOT_SHARES, _PILOT_SAVES = (0.15, 0.35), 200  # Of the first run. Each guides the next.
_EFFORT = 0.5  # Of a thorough greedy search, for each chain's start and for the best DAG.
_EXTRA_CHAINS = 2
_SCOUTS, _DENSE = 12, 3  # Further chains in the pilot runs, if some edge is in so many triangles.
_MOST_TRIES, _TRIED_NODES = 64, 6400  # Scouts are the best of so many searches, or so many nodes.
_STEP_SECONDS, _STEP_SECONDS_PER_PARENT = 5e-7, 1.5e-7  # When all scores are remembered.
_NEW_SHARE = 0.03  # Of the steps, about, that have to score a page.
_TRADE_SECONDS = 1e-3  # Of moves between two trades, which hides Python's overhead.
_ROUND_SWEEPS = 3  # At least, between two redraws of the latent cells.
_FEWEST_ROUNDS = 400  # In the first run, if cells are latent.
# Blocks and jumps are far cheaper than a companion, which is for deep traps. Latent cells are slow
# in a way that it cannot help, so then only chains that never meet count as trapped.
_STUCK, _STUCK_WITH_LATENT = 1.5, 3.4
_REMEMBERED = 16  # Pages per node, for scoring the saved DAGs.


class FullSampler(Sampler):
    shared: Target

    def __init__(self, builder: TableBuilder, settings: Settings, rng: Generator) -> None:
        super().__init__(builder, settings, rng)
        self.score = builder.problem.score
        self.rules = self.constraints.rules(self.score)
        self.starts: list[np.ndarray] = []
        self.slowness: Slowness | None = None
        self.stuck_error = _STUCK if self.score.unknowns is None else _STUCK_WITH_LATENT
        self.likely = np.zeros(self.constraints.allowed.shape)  # The last look's probabilities.

    @property
    def n_temperatures(self) -> int:
        companion = self.chains[0].companion
        return 1 if companion is None else len(companion.ladder.powers)

    def dags(self, saves: np.ndarray) -> DagBatch:
        return as_batch(saves, self.n)

    def log_scores(self, saves: np.ndarray) -> np.ndarray:
        scores = log_scores(*self._scoring, self.dags(saves.ravel())).reshape(saves.shape)
        return scores - self.shared.power * self.score.log_penalty[self.constraints.required].sum()

    def start(self, first: np.ndarray | None, known: list[np.ndarray]) -> None:
        """Go on from ``known`` DAGs. Each further chain starts where a search of its own ends.

        The first search starts at the order ``first``, and the others at random ones. On a small
        dense network, where searches go astray, the first chain starts at the exact best DAG.
        """
        self.starts = known[: self.settings.n_chains]
        self.starts += self._search_starts(self.settings.n_chains - len(self.starts), first)
        is_small = self.builder.problem.affords_complete(MAX_COMPLETE)
        if is_small and first is None and not known and _is_dense(self.starts[0]):
            tables = self.builder.build(self.constraints.allowed, maximise=True)
            self.starts[0] = exact_best(tables).dag
        likelihood, power = self.score.likelihood, self.settings.inverse_temperature
        guide = first_guide(likelihood, self.rules, self.starts)
        self.shared = Target(likelihood, self.score.unknowns, self.rules, power, guide, 0.0, 1)
        self._scoring = scorer_for(likelihood, self.shared, _REMEMBERED)
        self.chains = [FullChain(self.shared, dag, self.rng) for dag in self.starts]
        self._plan_rounds(self.starts[0].sum() / self.n)

    def prepare(self, judge: Judge) -> None:
        self.pilot(judge)
        settings = self.settings
        is_cheap = self.n <= ALWAYS_TEMPERED and self.score.unknowns is None
        tempered = (settings.n_temperatures or 1 + is_cheap) > 1
        if (tempered or settings.move_probs) and not settings.workers.is_late:
            self.temper()

    def pilot(self, judge: Judge) -> None:
        """Burn in, and learn where moves pay."""
        own = len(self.chains)
        self.chains += self._scouts()
        with self.settings.workers.bar("Pilot run", None, "step") as bar:
            for share in _PILOT_SHARES:
                length = self._preparation(int(share * self._first_length()))
                self.attend(judge(self._run(length, min(length, _PILOT_SAVES), bar)).diagnosis)
        del self.chains[own:]

    def attend(self, diagnosis: Any) -> None:
        seen = diagnosis.wandering()
        self.likely, guide = seen.probabilities, self.shared.guide
        self.slowness = Slowness.of(seen, self.slowness)
        guide = better_guide(guide, self.rules, seen, self.slowness, self.rng)
        self.shared = replace(self.shared, guide=guide)
        self._plan_rounds(self.likely.sum() / self.n)

    def temper(self) -> None:
        """Give each chain a tempered companion, in a space of the edges seen so far."""
        problem, tier = self.builder.problem, self.constraints.layout.tier
        space = problem.likely_space(np.maximum(self.likely, 0.2 * np.any(self.starts, axis=0)))
        companions = TabledSampler(PartitionChain, self.builder, space, self.settings, self.rng)
        orders = [topological_order(chain.graph.matrix(), tier)[None] for chain in self.chains]
        companions.resume(ChainState(orders, np.ones(1)))
        companions.temper()
        for chain, companion in zip(self.chains, companions.chains, strict=True):
            chain.accompany(companion)
        self.shared = replace(self.shared, tables=companions.tables)
        self._plan_rounds(self.likely.sum() / self.n)

    def reconcile(self, saves: np.ndarray, is_stuck: bool) -> bool:
        """Jumps between the modes come with `attend`. If they fail, more chains weigh in."""
        if len(self.chains) != self.settings.n_chains or len(self.chains) == 1 or not is_stuck:
            return False
        added = self._search_starts(_EXTRA_CHAINS, None)
        self.starts += added
        self.add_chains(added)
        return True

    def add_chains(self, starts: list[np.ndarray]) -> None:
        self.chains += [FullChain(self.shared, dag, self.rng) for dag in starts]
        if self.shared.tables is not None:
            self.temper()

    def search_near(self, sampled: np.ndarray) -> np.ndarray:
        """The best DAG near the best sampled one and the starts."""
        dags = [sampled, *self.starts]
        scores = log_scores(*self._scoring, DagBatch.from_matrices(dags))
        best, workers = dags[scores.argmax()], self.settings.workers
        return improved(best, self.score, self.constraints, self.rng, workers, _EFFORT)

    def _scouts(self) -> list[FullChain]:
        """Chains from the best quick searches, which show the pilot runs other modes.

        Thorough searches tend to end in one mode, and chains that share a mode agree however wrong
        they are. A scout only has to find modes, so it leaves latent cells at their estimates.
        """
        if not _is_dense(self.starts[0]):
            return []
        tries = int(np.clip(_TRIED_NODES // self.n, _SCOUTS, _MOST_TRIES))
        found = self._search_starts(tries, None, effort=0)
        scores = log_scores(*self._scoring, DagBatch.from_matrices(found))
        distinct = np.unique(-scores.round(4), return_index=True)[1]
        target, best = replace(self.shared, unknowns=None), [found[i] for i in distinct[:_SCOUTS]]
        self.starts += best
        return [FullChain(target, dag, self.rng) for dag in best]

    def _search_starts(
        self, count: int, first: np.ndarray | None, effort: float = _EFFORT
    ) -> list[np.ndarray]:
        workers, orders = self.settings.workers, [first] * (count > 0 and not self.starts)
        orders += [random_order(self.constraints, self.rng) for _ in range(count - len(orders))]
        shared = self.score.likelihood, self.constraints, self.rules
        tasks = [(shared, each, effort, workers, *self.rng.spawn(1)) for each in orders]
        with workers.bar("Independent starts", None):
            return workers.map(_search_start, tasks)

    def _plan_rounds(self, mean_parents: float) -> None:
        """Share the time about evenly among moves, latent cells and the companion."""
        target, n = self.shared, self.n
        page = target.likelihood.seconds(n - 1, np.arange(0), min(n - 1, PAGE)) * (1 + mean_parents)
        new_share = _NEW_SHARE * mean_parents if target.unknowns is None else 0.5
        step = _STEP_SECONDS + _STEP_SECONDS_PER_PARENT * mean_parents**2 + min(new_share, 1) * page
        latent = 0.0 if target.unknowns is None else target.unknowns.seconds
        period = max(math.ceil((latent or _TRADE_SECONDS) / step), _ROUND_SWEEPS * n)
        seconds, companion_steps = step * period + latent, 0
        rounds = max(round(_TRADE_SECONDS / (step * period)), 1)
        if target.tables is not None:
            cost = self.chains[0].companion.seconds_per_step(target.tables)
            companion_steps = max(math.ceil(rounds * step * period / cost), n)
            seconds += cost * companion_steps / rounds
        self.shared = replace(
            target,
            seconds_per_step=seconds / period,
            period=period,
            companion_steps=companion_steps,
            rounds_per_trade=rounds,
        )

    def _first_length(self) -> int:
        length = super()._first_length()
        if self.score.unknowns is None:
            return length
        return max(length, _FEWEST_ROUNDS * self.shared.period)


def _is_dense(dag: np.ndarray) -> bool:
    links = sparse.csr_array(dag | dag.T, dtype=np.int32)
    return bool((links @ links * links).max() >= _DENSE)


def _search_start(
    shared: tuple, order: np.ndarray | None, effort: float, workers: Any, rng: Generator
) -> np.ndarray:
    likelihood, constraints, rules = shared
    climber = Climber(likelihood, constraints, writeable(rules), rng)
    climber.descend(order)
    return restart(climber, None, workers, effort)
