"""Sampling: dispersed starts, the tuning of the ladder, pilot runs, and the run that counts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from bidag_sk.graphs.batch import DagBatch
from bidag_sk.mcmc.chains import OrderChain
from bidag_sk.mcmc.runner import advance
from bidag_sk.mcmc.starts import random_order
from bidag_sk.mcmc.traps import freed_orders
from bidag_sk.search.plan import Settings, even_gaps
from bidag_sk.search_space.constraints import Constraints
from bidag_sk.tables.build import TableBuilder
from bidag_sk.tables.packed import Tables

# Numbers of nodes. A ladder needs more rungs, and exchanges fewer DAGs, the more there are.
ALWAYS_TEMPERED, TEMPERED_IF_STUCK = 40, 120
_PILOT_SAVES = 1000  # Enough to see an edge of probability 0.01.
_COOLING_SWEEPS, _HOTTEST = 100, 0.003  # A dispersed start cools from where any order is likely.
_TRIAL_RUNGS, _TRIAL_SWEEPS = 12, (10, 20, 40)  # Each trial run spaces the ladder for the next.
_FIRST_SWEEPS = 50, 4000  # The first run has from so many to so many steps per node,
_FIRST_SECONDS, _FIRST_SECONDS_PER_NODE = 0.2, 0.003  # as many as cost about what a check does.
_LEAST_ATTENTION, _MEAN_ATTENTION = 2, 5  # Lots for every node, and for one of average slowness.
_LONGEST_GAP = 0.05  # Seconds between two returns from a kernel.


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


class Sampler:
    """A set of chains of one kind, on the sum tables of a space."""

    def __init__(
        self,
        kind: type[OrderChain],
        builder: TableBuilder,
        space: np.ndarray,
        settings: Settings,
        rng: Generator,
    ) -> None:
        self.kind, self.builder, self.settings, self.rng = kind, builder, settings, rng
        self.chains: list[OrderChain] = []
        self.n_steps = 0  # Per chain, in the run that counts.
        self.move_to(space)

    @property
    def state(self) -> ChainState:
        orders = [chain.orders(self.tables) for chain in self.chains]
        return ChainState(orders, self.chains[0].ladder.powers)

    @property
    def is_tempered(self) -> bool:
        return len(self.chains[0].ladder.powers) > 1

    @property
    def seconds(self) -> float:
        """The estimated cost, per chain, of the run that counts."""
        return self.n_steps * self.chains[0].seconds_per_step(self.tables)

    def resume(self, state: ChainState) -> None:
        moves = self.settings.move_probs
        self.chains = [
            self.kind(self.tables, orders, state.powers, moves, self.rng) for orders in state.orders
        ]

    def start(self, first: np.ndarray) -> None:
        """One chain starts at ``first``, and each of the others cools from a random order.

        So chains that miss the best known mode disagree with the first, and are found out.
        """
        tables, settings, constraints = self.tables, self.settings, self.builder.problem.constraints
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

    def temper(self) -> None:
        """Give each chain a ladder from its current state up to random orders, and space it."""
        wanted = self.settings.n_temperatures
        if wanted == 1 or self.tables.n < 3:
            return
        count = wanted or _TRIAL_RUNGS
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
                swaps = np.sum([chain.ladder.swaps for chain in chains], axis=0)
                ladders = [chain.ladder._replace(swaps=swaps).respaced(wanted) for chain in chains]
                orders, powers = [each for each, _ in ladders], ladders[0][1]
        for each, before in zip(orders, self.state.orders, strict=True):
            each[0] = before[0]
        self.resume(ChainState(orders, powers))

    def pilot(self) -> DagBatch:
        """The DAGs of a short run, after burn-in."""
        length = self._preparation(self._first_length() // 3)
        with self.settings.workers.bar("Pilot run", length, "step") as bar:
            families = self._run(length, min(length, _PILOT_SAVES), bar)
        return self.tables.dags(families[:, families.shape[1] // 5 :].reshape(-1, self.tables.n))

    def runs(self) -> Iterator[np.ndarray]:
        """Families by chain, time and node, for ever longer runs. A given length makes one run."""
        settings = self.settings
        self.n_steps = settings.n_iter or self._first_length()
        n_saves = min(settings.n_samples, self.n_steps)
        with settings.workers.bar("Sampling", settings.n_iter, "step") as bar:
            saved = self._run(self.n_steps, n_saves, bar)
            yield saved
            while settings.n_iter is None:
                # Half as long again, then twice as long, when every other save is dropped.
                length, half = self.n_steps, (n_saves + 1) // 2
                for count, steps in ((half, length // 2), (n_saves - half, length - length // 2)):
                    if count:
                        saved = np.concatenate([saved, self._run(steps, count, bar)], axis=1)
                        self.n_steps += steps
                        kept = saved[:, np.cumsum(even_gaps(saved.shape[1], n_saves)) - 1]
                        yield kept
                saved = kept

    def attend(self, slowness: np.ndarray) -> None:
        """Give most moves to the nodes that mix slowly. Any shares keep the posterior."""
        if slowness.sum() > 0:
            counts = np.rint(_LEAST_ATTENTION + _MEAN_ATTENTION * slowness / slowness.mean())
            for chain in self.chains:
                chain.attend(counts.astype(np.int64))

    def free_trapped_chains(self, families: np.ndarray) -> bool:
        """Restart the chains that ``families`` shows in a hopeless mode. Whether there were any."""
        freed = freed_orders(self.tables, families[:, families.shape[1] // 2 :], self.rng)
        if freed:
            state = self.state
            for chain, order in freed.items():
                state.orders[chain][0] = order
            self.resume(state)
        return bool(freed)

    def acceptance_rates(self) -> dict[str, float]:
        tallies = [chain.tallies() for chain in self.chains]
        pooled = {move: np.sum([each[move] for each in tallies], axis=0) for move in tallies[0]}
        return {move: float(made / tried) for move, (tried, made) in pooled.items() if tried}

    def move_to(self, space: np.ndarray) -> None:
        """Use the tables of another space. The chains go on from where they are."""
        state, self.space = self.state if self.chains else None, space
        vars(self).pop("tables", None)
        power = self.settings.inverse_temperature
        self.tables = self.builder.build(space, maximise=False, power=power)
        if state is not None:
            self.resume(state)

    def _first_length(self) -> int:
        """Enough steps to visit each node often between saves, if that is cheap."""
        n, n_samples = self.tables.n, self.settings.n_samples
        seconds = _FIRST_SECONDS + _FIRST_SECONDS_PER_NODE * n
        affordable = seconds / self.chains[0].seconds_per_step(self.tables)
        steps = np.clip(affordable / n, *_FIRST_SWEEPS) * n
        return n_samples * math.ceil(steps / n_samples)

    def _preparation(self, length: int) -> int:
        """A user who asks for a short run does not wait for a long preparation."""
        return max(1, min(length, self.settings.n_iter or length))

    def _run(self, n_steps: int, n_saves: int, bar: Any) -> np.ndarray:
        workers, cost = self.settings.workers, self.chains[0].seconds_per_step(self.tables)
        pieces = math.ceil(n_steps / n_saves * cost / _LONGEST_GAP)
        gaps = even_gaps(n_steps, n_saves)
        if pieces == 1:
            return advance(self.chains, self.kind.run, self.tables, (gaps,), workers, bar)
        saves = []
        for gap in gaps.tolist():  # Ctrl-C must be heard within a gap, so save and drop more.
            for part in even_gaps(gap, math.ceil(pieces / 1000)).tolist():
                schedule = (even_gaps(part, min(pieces, 1000)),)
                last = advance(self.chains, self.kind.run, self.tables, schedule, workers, bar)[
                    :, -1
                ]
            saves.append(last.copy())
        return np.stack(saves, axis=1)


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
        sampler = Sampler(OrderChain, self.builder, space, self.settings, rng)
        sampler.start(start)
        return sampler.pilot()
