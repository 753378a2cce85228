"""Chains in a search space: dispersed starts, and the tuning of their ladders."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from bidag_sk.draws.diagnostics import Diagnosis
from bidag_sk.graphs.batch import DagBatch
from bidag_sk.mcmc.chains import OrderChain
from bidag_sk.mcmc.runner import advance
from bidag_sk.mcmc.sampler import APART, Sampler
from bidag_sk.mcmc.starts import random_order
from bidag_sk.mcmc.tempering import TRIAL_RUNGS, respaced
from bidag_sk.mcmc.traps import freed_orders
from bidag_sk.scores.prior.constraints import Constraints
from bidag_sk.search.plan import Settings, even_gaps
from bidag_sk.tables.build import TableBuilder
from bidag_sk.tables.packed import Tables

_ALWAYS_TEMPERED = 40  # Nodes.
_MAX_RESTARTS = 5
_COOLING_SWEEPS, _HOTTEST = 100, 0.003  # A dispersed start cools from where any order is likely.
_TRIAL_SWEEPS = 10, 20, 40  # Each trial run spaces the ladder for the next.
_LEAST_ATTENTION, _MEAN_ATTENTION = 2, 5  # Lots for every node, and for one of average slowness.


@dataclass(frozen=True)
class ChainState:
    """Where the chains stand, in a form that a later fit can start from."""

    orders: list[np.ndarray]  # By chain: one order per rung.
    powers: np.ndarray

    def suits(self, constraints: Constraints, settings: Settings) -> bool:
        """Whether chains with these constraints and settings can go on from here."""
        parents, children = np.nonzero(constraints.required)
        position = np.argsort(self.orders, axis=-1)
        same_shape = (len(self.orders), len(self.powers)) == (
            settings.n_chains,
            settings.n_temperatures or len(self.powers),
        )
        return same_shape and bool(np.all(position[..., parents] < position[..., children]))


class TabledSampler(Sampler):
    """A set of chains of one kind, on the sum tables of a space."""

    def __init__(
        self,
        kind: type[OrderChain],
        builder: TableBuilder,
        space: np.ndarray,
        settings: Settings,
        rng: Generator,
    ) -> None:
        super().__init__(builder.problem, settings, rng)
        self.kind, self.space, power = kind, space, settings.inverse_temperature
        self.builder, self.n_restarts = builder, 0
        self.tables = self.shared = builder.build(space, maximise=False, power=power)

    @property
    def state(self) -> ChainState:
        orders = [chain.orders(self.tables) for chain in self.chains]
        return ChainState(orders, self.chains[0].ladder.powers)

    def adapt(self) -> None:
        if self.n_temperatures == 1 and (
            self.n <= _ALWAYS_TEMPERED or self.settings.n_temperatures
        ):
            self.adapt_again(None)

    def resume(self, state: ChainState) -> None:
        moves = self.settings.move_probs
        self.chains = [
            self.kind(self.tables, orders, state.powers, moves, self.rng) for orders in state.orders
        ]

    def start(self, first: np.ndarray) -> None:
        """One chain starts at ``first``, and each of the others cools from a random order.

        So chains that miss the best known mode disagree with the first, and are found out.
        """
        tables, settings, constraints = self.tables, self.settings, self.constraints
        orders = [
            first,
            *(random_order(constraints, self.rng) for _ in range(settings.n_chains - 1)),
        ]
        if len(orders) > 1:
            length = self._preparation(_COOLING_SWEEPS * tables.n)
            n_gaps = min(length, max(_COOLING_SWEEPS, tables.n))
            schedule = even_gaps(length, n_gaps), np.geomspace(_HOTTEST, 1, n_gaps + 1)[1:]
            walkers = OrderWalkers(self.builder, replace(settings, move_probs=None))
            with settings.workers.bar("Dispersed starts", length, "step") as bar:
                saved = walkers.anneal(tables, orders[1:], schedule, self.rng, bar)
            orders[1:] = saved["order"][:, -1]
        self.resume(ChainState([order[None] for order in orders], np.ones(1)))

    def adapt_again(self, failed: Diagnosis | None) -> None:
        """Give each chain a ladder from its current state up to random orders, and space it."""
        wanted = self.settings.n_temperatures
        if wanted == 1 or self.tables.n < 3:
            return
        count = wanted or TRIAL_RUNGS
        powers = np.append(np.geomspace(1, 1e-3, count - 1), 0)
        orders = [np.repeat(each[:1], count, axis=0) for each in self.state.orders]
        moves = self.settings.move_probs if self.kind is OrderChain else None
        with self.settings.workers.bar("Tempering", None, "step") as bar:
            for sweeps in _TRIAL_SWEEPS:
                chains = [OrderChain(self.tables, each, powers, moves, self.rng) for each in orders]
                gaps = even_gaps(
                    self._preparation(sweeps * max(self.tables.n, 25)), 10 * self.tables.n
                )
                schedule = gaps, np.ones(len(gaps))
                advance(chains, OrderChain.walk, self.tables, schedule, self.settings.workers, bar)
                nearest, powers = respaced(powers, [x.ladder.swaps for x in chains], wanted)
                orders = [chain.ladder.orders[nearest] for chain in chains]
        for each, before in zip(orders, self.state.orders, strict=True):
            each[0] = before[0]
        self.resume(ChainState(orders, powers))

    def pilot(self) -> DagBatch:
        """The DAGs of a short run, after burn-in."""
        length = self._preparation(self._first_length() // 3)
        with self.settings.workers.bar("Pilot run", length, "step") as bar:
            families = self._run(length, min(length, self.settings.n_samples), bar)
        return self.tables.dags(families[:, families.shape[1] // 5 :].reshape(-1, self.tables.n))

    def attend(self, diagnosis: Diagnosis) -> None:
        if (slowness := diagnosis.slowness()).sum() > 0:
            counts = np.rint(_LEAST_ATTENTION + _MEAN_ATTENTION * slowness / slowness.mean())
            for chain in self.chains:
                chain.attend(counts.astype(np.int64))

    def restarts(self, saves: np.ndarray, diagnosis: Diagnosis) -> bool:
        is_trapped = diagnosis.max_disagreement > APART and not diagnosis.is_too_short
        if not is_trapped or self.n_restarts == _MAX_RESTARTS or self.seconds > self.cap / 4:
            return False
        freed = freed_orders(self.tables, saves[:, saves.shape[1] // 2 :], self.rng)
        if freed:
            state = self.state
            for chain, order in freed.items():
                state.orders[chain][0] = order
            self.resume(state)
            self.n_restarts += 1
        return bool(freed)


@dataclass(frozen=True)
class OrderWalkers:
    """The `Walkers` of a search."""

    builder: TableBuilder
    settings: Settings

    def anneal(
        self, tables: Tables, starts: list[np.ndarray], schedule: tuple, rng: Generator, bar: Any
    ) -> np.ndarray:
        moves = self.settings.move_probs
        chains = [OrderChain(tables, start[None], np.ones(1), moves, rng) for start in starts]
        return advance(chains, OrderChain.walk, tables, schedule, self.settings.workers, bar)

    def sample(self, space: np.ndarray, start: np.ndarray, rng: Generator) -> DagBatch:
        sampler = TabledSampler(OrderChain, self.builder, space, self.settings, rng)
        sampler.start(start)
        return sampler.pilot()
